"""Reduced models that keep their class: second-order, port-Hamiltonian or parametric. Start reading at `reduce`."""
