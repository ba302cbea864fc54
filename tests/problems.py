"""Small least squares problems for the tests of single kernels."""

import numpy as np
import scipy.linalg as spla
from helpers import random_matrices

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions

W = np.geomspace(0.1, 30, 60)


def transfer(model, points):
    """H (sI - F)^-1 G + D, by its definition."""
    F, G, H, D = model[:4]
    return np.array([H @ np.linalg.solve(s * np.eye(len(F)) - F, G) + D for s in points])


def realization(order, inputs=1, outputs=1, seed=0):
    return Realization.of(*random_matrices(order, inputs, outputs, seed), np.zeros((outputs, inputs)))


def resonators(poles, residues):
    """The sum of 2 Re residue / (s - pole), for real residues."""
    F = spla.block_diag(*([[p.real, p.imag], [-p.imag, p.real]] for p in poles))
    return Realization(F, np.tile([[2.0], [0]], (len(poles), 1)), np.kron(residues, [[1.0, 0]]), np.zeros((1, 1)), 1.0)


def sampled(model, w=W, noise=0, **options):
    """The conditions of `model` at the frequencies `w`, with unit weights."""
    jets, values = Jets(1j * w), transfer(model, 1j * w)
    values = values + noise * np.random.default_rng(0).normal(size=(*values.shape, 2)) @ [1, 1j]
    return Conditions(jets, values, jets.to_real, **options)


def misfit(conditions, model):
    """By its definition, for unit weights."""
    return np.linalg.norm(transfer(model, conditions.jets.points)
                          - conditions.values) / np.linalg.norm(conditions.values)
