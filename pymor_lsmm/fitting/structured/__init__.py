"""The small step for models that keep a structure."""
