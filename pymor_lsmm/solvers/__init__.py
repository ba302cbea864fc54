"""Factorizations, eigenvalues, threads and pools."""
