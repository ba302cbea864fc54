import numpy as np
import pytest
from helpers import relative
from scipy.integrate import solve_ivp

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial.collocation import Field, Linearization, drive_of, follows, solve, variables
from pymor_lsmm.nonlinear.polynomial.descent import Target, fit_output, improve
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps

MONOMIALS = Monomials(np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [3, 0, 0]]))


def field_of(coefficients, start=(0.0, 0.0)):
    return Field(MONOMIALS, np.array(coefficients), np.array(start))


DUFFING = field_of([[0.0, 1, 0, 0], [-2, -1, 1, -1]])


def drive(steps):
    """sin t over one period, from rest and in steady state. Each run takes several blocks."""
    t = np.linspace(0, 2 * np.pi, steps + 1)
    return drive_of([Run(t, lambda t: np.sin(t)[None], t[None], periodic=periodic) for periodic in (False, True)],
                    np.zeros(1), np.ones(1))


def ends(steps):
    X = solve(DUFFING, drive(steps), 1e-12)
    return X[-1, [X.shape[1] // 2 - 1, -1], 2]


def test_runs_from_rest_and_periodic_ones_converge_with_order_five():
    exact = solve_ivp(lambda t, x: [x[1], np.sin(t) - 2 * x[0] - x[1] - x[0] ** 3], (0, 20 * np.pi), [0, 0],
                      t_eval=[2 * np.pi, 20 * np.pi], method='DOP853', rtol=1e-11, atol=1e-13).y.T
    coarse, fine = (np.linalg.norm(ends(steps) - exact, axis=1) for steps in (24, 48))
    assert np.log2(coarse / fine) == pytest.approx([5, 5], abs=0.3)


def test_the_sensitivities_are_the_derivatives_of_the_discrete_solution():
    inputs, change = drive(36), 1e-6 * np.random.default_rng(0).normal(size=10)
    X = solve(DUFFING, inputs, 1e-14)
    S = Linearization(DUFFING, inputs, X).sensitivities(MONOMIALS(variables(inputs.inputs, X)),
                                                        np.tile(np.eye(2), (*X.shape[:2], 1, 1)))
    ahead, behind = (solve(field_of(DUFFING.coefficients + move[:8].reshape(2, 4), move[8:]), inputs, 1e-14)
                     for move in (change, -change))
    assert relative((S @ change).swapaxes(0, 1), (ahead - behind)[:, :, 2] / 2) < 1e-7


def test_a_run_that_blows_up_has_no_solution():
    with np.errstate(all='ignore'):
        assert solve(field_of([[0.0, 1, 0, 0], [-2, -1, 50, 5]]), drive(24)) is None


@pytest.mark.parametrize('pole', [-1000, -1 + 300j, 0.5, 0.5 + 1j, 1000, 0.5 + 300j])
def test_runs_are_followed_unless_the_scheme_hides_their_growth(pole):
    field = field_of([[pole.real, pole.imag, 1, 0], [-pole.imag, pole.real, 0, 0]])
    inputs = drive(24)
    X = solve(field, inputs)
    hidden = pole.real > 0 and np.abs(X[:, :2]).max() < 1
    assert hidden == (pole in (1000, 0.5 + 300j))
    assert list(follows(field, inputs, X)) == [not hidden] * 2


def test_the_descent_recovers_dynamics_from_their_output():
    inputs = drive(24)
    target = Target(inputs, solve(DUFFING, inputs, 1e-12)[:, :, 2, :1], 0.2 * (inputs.lengths > 0),
                    np.ones(2, dtype=bool), Form(2, 1), Monomials(MONOMIALS.exponents[:2]), Jumps(0.25, 1.5), 0.01)
    linear = field_of(DUFFING.coefficients * [1.2, 0.8, 1, 0])
    start = fit_output(target, linear, solve(linear, inputs))
    best = improve(target, start, MONOMIALS, 40)
    assert best.error < 1e-5 * start.error
    assert np.poly(best.field.F) == pytest.approx([1, 1, 2], rel=1e-4)
