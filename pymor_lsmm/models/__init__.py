"""Operators and example models."""
