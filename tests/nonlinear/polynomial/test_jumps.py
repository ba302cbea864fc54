import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps, survives, with_spikes

RATE, JUMPS = 1000, Jumps(0.1, 1.5)
MONOMIALS = Monomials(np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 3, 0]]))
POINTS = np.outer([1, 0, 1], np.linspace(-1, 1, 50))


def differentiator(cubic):
    """The first state follows the input. The second is its slope, which vanishes at the `POINTS`."""
    return Field(MONOMIALS, np.array([[0, 1, 0, 0], [-RATE**2, -2 * RATE, RATE**2, cubic]]), np.zeros(2))


def test_the_spikes_come_near_the_peak_of_the_largest_jump():
    peak = (1 + JUMPS.overshoot) * RATE / np.e
    assert 0.85 * peak < np.abs(with_spikes(differentiator(0).linear, POINTS, JUMPS)[1]).max() <= peak


@pytest.mark.parametrize(('cubic', 'settles'), [(0, True), (-0.01, True), (1e-4, True), (0.01, False)])
def test_a_model_survives_if_it_settles_after_a_jump(cubic, settles):
    field = differentiator(cubic)
    with np.errstate(all='ignore'):
        run = solve_ivp(lambda t, x: field.coefficients @ MONOMIALS(np.r_[x, 1]), (0, 0.02), [-1, 0])
        assert np.allclose(run.y[:, -1], [1, 0], atol=0.01) == settles
        assert survives(field, POINTS, JUMPS) == settles
