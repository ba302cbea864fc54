"""From a structured model to a reduced model of its class."""
