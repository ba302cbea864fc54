"""True steady states of a model under a signal generator, and the reduced models that are fitted to them.

The power series of the moment holds only for small amplitudes. This folder goes beyond the paper to reach larger ones.
`states` computes steady states, by `harmonic_balance` or by `settling`, and `orbits` reads recorded ones. `fits`
chooses the data for a fit. `linear_dynamics` fits linear dynamics and a polynomial output to them, by the descent in
`outputs`.
"""
