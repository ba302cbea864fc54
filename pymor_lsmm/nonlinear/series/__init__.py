"""The nonlinear constructions of the paper: the moment as a power series, and the models that match it."""
