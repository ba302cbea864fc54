"""Judges a finished model. It knows nothing of how that was found."""
