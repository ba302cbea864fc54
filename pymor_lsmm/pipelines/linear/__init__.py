"""From a linear model and a request to a reduced model."""
