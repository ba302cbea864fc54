"""Fits of nonlinear models."""
