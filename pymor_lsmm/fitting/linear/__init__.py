"""Fits of linear models to moments."""
