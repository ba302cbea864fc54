"""Polynomial dynamics that are fitted to runs of the full model, and the signals of those runs."""
