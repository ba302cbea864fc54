import numpy as np
import pytest
import scipy.sparse as sps

from pymor_lsmm.algebra.differences import DifferenceJacobian, directional_derivative, guarded


@pytest.mark.parametrize('unit', [1e-12, 1e-6, 1, 1e6])
@pytest.mark.parametrize(('function', 'slope'), [
    (lambda x: x + np.exp(40 * x) - 1, 41), (lambda x: x + np.tanh(x), 2), (lambda x: x + x**2, 1),
    (lambda x: np.log(1 + x), 1), (lambda x: np.sin(3 + x) - np.sin(3), np.cos(3)), (lambda x: 2 * x, 2),
])
def test_the_step_is_found_in_any_units(function, slope, unit):
    found = directional_derivative(guarded(lambda x: function(x / unit), 1), np.zeros(1), np.ones(1))[0]
    assert found[0] * unit == pytest.approx(slope, rel=1e-10)


def test_a_sparse_jacobian_takes_few_calls():
    A = sps.diags_array([1.0, -3, 2, 0.5], offsets=[-1, 0, 1, 70], shape=(3000, 3000), format='csr')
    calls = []

    def function(X):
        calls.append(X.shape[1])
        return A @ np.tanh(X)

    jacobian = DifferenceJacobian(3000)(function, np.zeros(3000), accurate=True)
    assert abs(jacobian - A).max() < 1e-11
    assert sum(calls) < 1500
