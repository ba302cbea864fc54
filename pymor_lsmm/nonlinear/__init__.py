"""The reduction of nonlinear models. Start reading at `reduce`."""
