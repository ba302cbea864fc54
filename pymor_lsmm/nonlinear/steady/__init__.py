"""True steady states under a signal generator, and the models that are fitted to them."""
