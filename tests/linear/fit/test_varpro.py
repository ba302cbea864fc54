import numpy as np
import pytest
from helpers import all_moments, random_model

from pymor_lsmm import SignalGenerator
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.linear.fit.cascade import cascade, fit_output
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes
from pymor_lsmm.linear.fit.varpro import Coordinates, ProjectedResidual
from pymor_lsmm.linear.response.axis import time_domain


def setting(inputs, outputs, discrete=False):
    jets = Jets(np.array([0, 0.3j, 0.7j, 0.1 + 1.1j, 1.5j, 0.2]), np.array([1, 0, 2, 0, 1, 0]))
    generator = SignalGenerator.from_points(jets.points, jets.orders)
    upper = np.repeat(generator.points.imag >= 0, generator.orders + 1)
    values = all_moments(random_model(9, inputs, outputs), generator)[upper] * (-1.0) ** jets.level[:, None, None]
    poles, random = np.array([-0.2 + 1j, -0.5, -0.6, -1.5]), np.random.default_rng(0)
    directions = random.normal(size=(4, inputs)) + 1j * random.normal(size=(4, inputs)) * (poles.imag[:, None] != 0)
    directions[2] = directions[1] * (1 + 0.01 * np.arange(inputs))
    return Conditions(jets, values, jets.to_real, time=time_domain(1 if discrete else 0)), Modes(poles, directions)


@pytest.mark.parametrize('discrete', [False, True])
@pytest.mark.parametrize('stable', [False, True])
@pytest.mark.parametrize('channels', [(1, 1), (2, 3), (2, 9)])
def test_the_jacobian_gives_the_gradient_of_the_misfit(channels, stable, discrete):
    coords = Coordinates(*setting(*channels, discrete), stable=stable)
    x = np.full(coords.size, 0.01)
    differences = [(ProjectedResidual(coords, x + h).misfit - ProjectedResidual(coords, x - h).misfit) / 2e-6
                   for h in 1e-6 * np.eye(len(x))]
    assert np.allclose(ProjectedResidual(coords, x).jacobian()[0], differences, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize('discrete', [False, True])
@pytest.mark.parametrize('channels', [(1, 1), (3, 2)])
def test_partial_fractions_and_the_cascade_are_the_same_model(channels, discrete):
    conditions, modes = setting(*channels, discrete)
    coords = Coordinates(conditions, modes, stable=True)
    x = np.full(coords.size, 0.05)
    model = fit_output(conditions, *cascade(conditions, coords.modes(x)))
    assert model.misfit == pytest.approx(ProjectedResidual(coords, x).misfit)


def test_the_cascade_is_input_normal():
    F, G = cascade(*setting(3, 1))
    assert np.allclose(F + F.T + G @ G.T, 0)
