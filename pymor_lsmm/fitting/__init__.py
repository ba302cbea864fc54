"""The small step: dense NumPy and SciPy on moments, with no knowledge of pyMOR."""
