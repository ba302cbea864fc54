from math import comb

import numpy as np
import pytest
from helpers import relative

from pymor_lsmm.fitting.nonlinear.starts import chosen_monomials, galerkin, useful_order

RANDOM = np.random.default_rng(0)
BASIS = np.linalg.qr(RANDOM.normal(size=(9, 2)))[0]
SNAPSHOTS, U = BASIS @ RANDOM.normal(size=(2, 200)), RANDOM.normal(size=(1, 200))


def test_which_monomials_are_chosen():
    assert len(chosen_monomials(4, 1, 3, False, 1000)) == comb(8, 3) - 1
    limited = chosen_monomials(8, 2, 5, True, 100)
    assert len(limited) <= 100
    assert (set(limited.degrees), np.count_nonzero(limited.degrees == 1)) == ({1, 3, 5}, 10)


def test_only_excited_states_count():
    assert useful_order(SNAPSHOTS + 1e-9 * RANDOM.normal(size=SNAPSHOTS.shape), 5) == 2


def test_the_projection_of_a_cubic_model_is_its_galerkin_projection():
    masses = np.arange(1.0, 10)[:, None]

    def f(X, U):
        return -X - X**3 + U

    projection = next(galerkin(f, lambda X: masses * X, SNAPSHOTS, U, SNAPSHOTS[:1], np.ones(200), 2, 0.1))
    field, (*states, inputs) = next(projection.fields(chosen_monomials(2, 1, 3, True, 100))), projection.points
    V = SNAPSHOTS @ np.linalg.pinv(projection.points[:2, :200])
    exact = np.linalg.solve(V.T @ (masses * V), V.T @ f(V @ states, inputs))
    assert relative(field.coefficients @ field.monomials(projection.points), exact) < 1e-5
    assert np.inner(states, states) / len(inputs) == pytest.approx(np.eye(2))
