"""From a checked request to a model."""
