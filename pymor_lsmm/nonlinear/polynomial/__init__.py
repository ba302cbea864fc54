"""Polynomial dynamics xi' = phi(xi, u), psi = kappa(xi, u), fitted to runs of the full model.

A *run* is one simulation of the full model under one input signal. The modules, in the order in which they act:

- The runs: `operating` finds the equilibrium, and `integrators` the poles at 0. `signals` holds the kinds of test
  signal, which are built from `waveforms`; `generated` holds those of a signal generator, and `given` the user's own.
  `experiments` runs the model under them, `spaces` does so over a parameter space, and `trials` holds the results.
- The fit: `fit` leads through it. `training` scales the runs, `forms` selects the monomials, `starts` gives the first
  guesses by projection on the `subspaces`, `descent` improves one of the `candidates`, and `search` picks the best.
  `collocation` simulates a candidate, and `jumps` tests its stability.
- The result: `units` converts it to the user's units.
"""
