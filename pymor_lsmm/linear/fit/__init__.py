"""Fits of small linear models to moments, in NumPy and SciPy alone."""
