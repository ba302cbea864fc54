"""From a nonlinear model to polynomial dynamics and outputs."""
