"""Comparisons of reductors, as tables and plots."""
