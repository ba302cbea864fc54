"""Models from sources without equations: time records and outside simulators.

Start reading at `reduce` for linear models, and at `nonlinear` for polynomial ones.
"""
