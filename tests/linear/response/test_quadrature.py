import numpy as np
import pytest

from pymor_lsmm.linear.response.quadrature import Band, Rule


@pytest.mark.parametrize('interleaved', [False, True])
@pytest.mark.parametrize(('low', 'high'), [(0, np.inf), (0, 5), (1, 4), (2.5, np.inf)])
@pytest.mark.parametrize('width', [1e-7, 1e-2, 2])
def test_the_rule_integrates_a_resonance_of_any_width(width, low, high, interleaved):
    rule = Rule(Band(low, high), (1e-2, 3e2), np.zeros(0, dtype=complex)).resolving(np.array([-width + 3j]))
    w, weights = rule.nodes(interleaved=interleaved)
    integral = weights @ (1 / (width**2 + (w - 3) ** 2) + 1 / (width**2 + (w + 3) ** 2))
    exact = sum(np.arctan((high + c) / width) - np.arctan((low + c) / width) for c in (-3, 3)) / width
    assert integral == pytest.approx(exact, rel=1e-4)
    assert len(w) < 100
