import numpy as np
import pytest
from problems import resonators, sampled

from pymor_lsmm.linear.fit.modes import Modes, grow, removal_costs, resize

POLES = np.array([-0.1 + 1j, -0.2 + 3j, -0.5 + 9j])
MODES, CONDITIONS = Modes(POLES, np.ones((3, 1))), sampled(resonators(POLES, [1, 0.01, 1]))


def test_the_cost_of_a_removal_is_that_of_a_new_fit():
    matrix = np.random.default_rng(0).normal(size=(20, 7))

    def index(columns):
        return np.linalg.lstsq(matrix[:, columns], matrix[:, 5:], rcond=None)[1].sum()

    expected = [index(kept) - index(range(5)) for kept in ([2, 3, 4], [0, 1, 3, 4], [0, 1, 2])]
    assert removal_costs(np.linalg.qr(matrix, mode='r'), 5, np.array([2, 1, 2])) == pytest.approx(expected)


def test_the_weak_mode_goes_and_the_missing_one_comes():
    assert resize(CONDITIONS, MODES, 4, stable=True).poles == pytest.approx(POLES[[0, 2]])
    grown = grow(CONDITIONS, MODES.take([0, 1]), stable=True, pool=np.array([-1 + 5j, POLES[2]]))
    assert grown.poles == pytest.approx(POLES)
