"""The large step: all that sees the full order."""
