import numpy as np
import pytest
from helpers import relative
from problems import realization, sampled, transfer

from pymor_lsmm.linear.fit.newton import StepConstraints, Tangent, damped_step, normal_equations


def moved(tangent, model, x, points):
    """The response after the step `x`, from its partial fractions."""
    z, count, (outputs, inputs) = tangent.parameters(x), len(tangent.poles), model.D.shape
    p, b, c, D = np.split(z, np.cumsum([count, count * inputs, count * outputs]))
    residues = (tangent.u[:count] + c.reshape(count, -1))[:, :, None] * (tangent.b + b.reshape(count, -1))[:, None]
    halves = (np.tensordot(1 / (s[:, None] - tangent.poles - p), residues, 1) for s in (points, points.conj()))
    return (next(halves) + next(halves).conj()) / 2 + model.D + D.real.reshape(outputs, inputs)


@pytest.mark.parametrize('channels', [(1, 1), (3, 2)])
def test_the_normal_equations_are_those_of_the_jacobian_by_differences(channels):
    conditions, model = sampled(realization(9, *channels), feedthrough=True), realization(5, *channels, seed=1)
    tangent, points = Tangent.at(conditions, model), conditions.jets.points
    steps = 1e-6 * np.eye(tangent.free.sum())
    assert len(steps) == 5 * sum(channels) + np.prod(channels)
    assert relative(moved(tangent, model, 0 * steps[0], points), transfer(model, points)) < 1e-13
    J = np.array([(moved(tangent, model, h, points) - moved(tangent, model, -h, points)).ravel() / 2e-6 for h in steps])
    hessian, gradient = normal_equations(conditions, tangent, model)
    assert relative(hessian, 2 * (J.conj() @ J.T).real) < 1e-8
    assert relative(gradient, 2 * (J.conj() @ (transfer(model, points) - conditions.values).ravel()).real) < 1e-8
    assert relative(tangent.change(conditions.jets, steps.sum(axis=0)).ravel(), 1e-6 * J.sum(axis=0)) < 1e-8


def test_a_step_stops_at_its_cut():
    hessian, gradient = np.diag([1.0, 3]), np.array([-4.0, -4])
    assert damped_step(hessian, gradient, 1) == pytest.approx([2, 1])
    constraints = StepConstraints(np.eye(1, 2), np.ones(1), np.zeros((0, 2)))
    assert damped_step(hessian, gradient, 1, constraints) == pytest.approx([1, 1])
