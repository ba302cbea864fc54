"""The nonlinear constructions of the paper: the moment as a power series, and the models that match it.

==================================================  ==========================================
In the paper                                        Here
==================================================  ==========================================
the invariance equation, and its solution pi        `invariance.Series.state`
the moment h(pi(omega))                             `invariance.Series.output`
the family of models with parameters (p, q, delta)  `constructions.family_field`, `family_output`
the conditions (A_p), (A_q) and (A_delta)           `admissibility.check_admissible`
linear dynamics with the output h(pi(q(xi)))        `model.expand`
the bound on the r.m.s. gain of the error           `constructions.gradient_bound`
==================================================  ==========================================

`taylor` samples the Taylor coefficients of f and h, and `reach` finds the amplitude up to which a series holds.
"""
