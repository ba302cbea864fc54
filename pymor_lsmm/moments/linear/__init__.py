"""The moments of linear models."""
