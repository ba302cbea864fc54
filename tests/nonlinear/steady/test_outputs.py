import numpy as np
import pytest
from helpers import relative

from pymor_lsmm.nonlinear.polynomial.scores import errors_by_output, output_sizes
from pymor_lsmm.nonlinear.steady.outputs import Data, OutputFit

XI = np.array([[1e-4, 1e-4], [0, 1e3]]) @ np.random.default_rng(0).normal(size=(2, 200))


def fit(y, xi=XI, degree=3):
    return OutputFit(Data(xi, y[None], 0 * xi, np.zeros(len(y), dtype=int), np.zeros(1)), xi, degree, 0)


def test_a_polynomial_is_recovered_whatever_the_units_of_the_states():
    def kappa(xi):
        return 1e4 * xi[0] + (xi[1] / 1e3) ** 3 - 10 * xi[0] * xi[1]

    result = fit(kappa(XI))
    assert relative(result.polynomial(result.W @ XI * 2)[0], kappa(2 * XI)) < 1e-10


def test_an_offset_shows():
    assert fit(1 + 1e4 * XI[0]).share_of_constant() == pytest.approx(1)


def test_the_jacobian_gives_the_gradient_of_the_error():
    y, change = np.tanh(XI[1] / 1e3 + 1e4 * XI[0]), 1e-6 * XI[:, ::-1]
    slope = fit(y).residual.ravel() @ fit(y).jacobian([change])
    assert slope == pytest.approx((fit(y, XI + change).objective ** 2 - fit(y, XI - change).objective ** 2) / 4,
                                  rel=1e-5)


def test_each_run_counts_by_its_relative_error():
    outputs = [np.full((1, 4), 1e-9), np.full((1, 4), 3e-9)]
    errors = errors_by_output([0.1 * outputs[0], 0.7 * outputs[1]], outputs, output_sizes(outputs))
    assert errors == pytest.approx(0.5)
