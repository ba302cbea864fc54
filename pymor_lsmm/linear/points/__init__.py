"""The interpolation points and their weights: given by the user, or chosen for a band."""
