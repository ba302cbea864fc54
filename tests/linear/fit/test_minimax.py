import numpy as np
import pytest
import scipy.linalg as spla
from problems import realization, resonators, sampled

from pymor_lsmm.algebra.peaks import Grid, Sweep
from pymor_lsmm.linear.fit.minimax import Minimax
from pymor_lsmm.linear.fit.search import fit_model


def values_at(model, points):
    F, G, H, D = model[:4]
    return H @ np.linalg.solve(points[:, None, None] * np.eye(len(F)) - F, G[None]) + D


@pytest.mark.parametrize('seed', range(2))
def test_one_state_less_reaches_the_last_hankel_singular_value(seed):
    """With a free D this bound is attained, by an error that is all-pass."""
    full, w = realization(4, seed=seed), np.r_[0, np.geomspace(0.01, 1e4, 150)]
    gramians = [spla.solve_continuous_lyapunov(A, -B @ B.T) for A, B in ((full.F, full.G), (full.F.T, full.H.T))]
    least = np.sqrt(np.linalg.eigvals(gramians[0] @ gramians[1]).real.min())

    def sample(w):
        return Grid(1j * w, values_at(full, 1j * w), np.ones(len(w)))

    conditions = sampled(full, w, feedthrough=True)
    best = Minimax(conditions, Sweep(sample(w), 0 * w, sample)).solve([fit_model(conditions, 3).model]).point
    dense = 1j * np.geomspace(0.001, 1e4, 3000)
    assert best.error == pytest.approx(np.abs(values_at(best.model, dense) - values_at(full, dense)).max(), rel=1e-3)
    assert best.error == pytest.approx(least, rel=0.02)


@pytest.mark.slow
def test_a_further_start_never_raises_the_peak_error():
    full = resonators([-0.002 + 1j, -0.01 + 1.7j, -0.01 + 3j, -0.05 + 6j], [0.1, 0.4, 0.45, 2])
    w = np.unique(np.r_[np.geomspace(0.3, 20, 60), 1, 1.7, 3, 6])

    def sample(w):
        return Grid(1j * w, values_at(full, 1j * w), np.ones(len(w)))

    conditions = sampled(full, w)
    minimax = Minimax(conditions, Sweep(sample(w), 0 * w, sample))
    starts = [*minimax.truncated(4), fit_model(conditions, 4).model, resonators([-0.002 + 1j, -0.01 + 3j], [0.1, 0.45])]
    for ordered in (starts, starts[::-1]):
        errors = [minimax.solve(ordered[:1], ordered[1:count]).cost for count in (1, 2, 3)]
        assert errors == sorted(errors, reverse=True)
