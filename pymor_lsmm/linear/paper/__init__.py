"""The linear constructions of the paper, one to a function.

`constructions` has the surrogate and the families of reduced models, `family` the conditions on their parameters
(P, Q, Delta), and `bounds` the steady-state error with its bounds.
"""
