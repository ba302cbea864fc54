import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import realization, sampled
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.peaks import find_false_peak, gains, local_maxima
from pymor_lsmm.linear.fit.cascade import largest_gain


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1, 1e9]))
def test_the_largest_gain_is_the_h_infinity_norm_in_any_unit_of_time(seed, rate):
    model = realization(6, 2, 2, seed)
    norm = LTIModel.from_matrices(*model[:3]).hinf_norm(tol=1e-10)
    faster = model._replace(F=rate * model.F, G=rate * model.G)
    assert largest_gain(sampled(model), faster)[1] == pytest.approx(norm, rel=1e-4)


@pytest.mark.parametrize('size', [1e-200, 1, 1e200])
def test_gains_neither_overflow_nor_underflow(size):
    values = np.random.default_rng(0).normal(size=(3, 4, 2)) + 0j
    assert gains(size * values) / size == pytest.approx(np.linalg.norm(values, 2, axis=(1, 2)))


def test_peaks_inside_and_at_the_ends():
    w, heights = local_maxima(np.sin, np.linspace(0, 7, 9), rounds=6)
    assert (*w, *heights) == pytest.approx((np.pi / 2, 7, 1, np.sin(7)), abs=1e-3)


def test_a_peak_is_false_only_if_neither_the_known_gain_nor_a_solve_accounts_for_it():
    w, heights, solved = np.array([1.0, 2, 3]), np.array([1.5, 50, 9]), []

    def solve_gain(frequency):
        solved.append(frequency)
        return {2: 40, 3: 4}[frequency]

    assert find_false_peak(w, heights, 1, solve_gain) == (3, 9, 4)
    assert solved == [2, 3]
    assert find_false_peak(w, heights, 1, solve_gain, factor=3) is None
    assert find_false_peak(w, heights, 1) == (2, 50, 1)
