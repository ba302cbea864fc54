"""The equations of a model as arrays, and their solution in time."""
