import numpy as np
import pytest
from problems import W, resonators, transfer

from pymor_lsmm.linear.points.resonances import find_resonances


def test_resonances_far_narrower_than_the_spacing_are_found_strongest_first():
    poles = np.array([-1e-5 + 2.345j, -1e-4 + 11.1j])
    model = resonators([*poles, -3 + 1j], [1e-2, 1e-3, 1])
    found = find_resonances(lambda w: transfer(model, 1j * w), W, np.ones_like, (0, np.inf), 1e-11)
    assert found.imag == pytest.approx(poles.imag, rel=1e-8)
    assert found.real == pytest.approx(poles.real, rel=1e-3)
