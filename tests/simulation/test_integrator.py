import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from pymor_lsmm import nonlinear_model
from pymor_lsmm.simulation.courses import Cause, Course
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.runs import run_all

TIMES = np.linspace(0, 4, 9)


def runs(f, start, levels, times=TIMES, mass=None, **options):
    model = nonlinear_model(f, np.eye(len(start)), len(start), mass=mass, vectorized=True)
    courses = [Course(times, lambda t, level=level: np.full((1, len(t)), float(level))) for level in levels]
    return run_all(Equations(model), np.array(start, dtype=float), courses, **options)


@pytest.mark.parametrize('tolerance', [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize('A', [
    np.array([[-1e9, 1e9], [0, -1.0]]), np.array([[0, 1.0], [-900, -0.03]]),
    sps.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(60, 60)).toarray() * 1e3],
    ids=['stiff', 'ringing', 'sparse'])
def test_the_error_is_below_the_tolerance(A, tolerance):
    b = np.eye(len(A))[:, -1:]
    exact = np.hstack([np.linalg.solve(A, spla.expm(A * t) @ b - b) for t in TIMES])
    run, = runs(lambda x, u: A @ x + b * u, np.zeros(len(A)), [1], tolerance=tolerance)
    assert relative(run.y, exact) < tolerance


@pytest.mark.parametrize('delay', [0, 2])
def test_the_tiny_states_ahead_of_a_front_cost_no_steps(delay):
    def respond(order):
        calls, A = [], sps.diags_array([40.0, -80, 40], offsets=[-1, 0, 1], shape=(order, order))

        def f(x, u):
            calls.append(x.shape[1])
            return A @ x + np.eye(order, 1) * u

        model = nonlinear_model(f, np.eye(1, order), order, sparsity=A, vectorized=True)
        course = Course(np.linspace(0, 6, 61), lambda t: np.sin(3 * (t[None] - delay).clip(0)) ** 2)
        return run_all(Equations(model), np.zeros(order), [course], tolerance=1e-4)[0].y, sum(calls)

    (short, few), (long, many) = respond(60), respond(600)
    assert relative(long, short) < 1e-4
    assert many < 1.3 * few < 40 * 61


@pytest.mark.slow
@given(*[st.sampled_from([1e-12, 1, 1e9])] * 3, st.sampled_from([0, 1e4]))
def test_units_and_offsets_do_not_matter(first, second, speed, offset):
    scale = np.array([[first], [second]])

    def f(x, u):
        z = x / scale - offset
        return speed * scale * np.array([u[0] - z[0] ** 2, z[0] ** 2])

    z = runs(f, scale[:, 0] * offset, [1], TIMES / speed)[0].y / scale - offset
    assert np.abs(z - [np.tanh(TIMES), TIMES - np.tanh(TIMES)]).max() < 1e-6


def test_a_floating_capacitor_starts_with_its_nodes_where_the_input_puts_them():
    run, = runs(lambda x, u: np.array([u[0] - x[0], -x[1]]), [0, 0], [1], mass=1e-12 * np.array([[1, -1], [-1, 1]]),
                times=1e-12 * TIMES)
    assert run.y[1] == pytest.approx(np.exp(-TIMES / 2) / 2, abs=1e-6)


def test_an_algebraic_state_follows_a_jump_of_the_input():
    run, = runs(lambda x, u: np.array([x[1] - x[0], u[0] - x[1] ** 3 - x[1]]), [0, 0], [10], mass=np.diag([1, 0]))
    assert np.abs(run.y[:, 1:] - [2 - 2 * np.exp(-TIMES[1:]), np.full(8, 2)]).max() < 1e-6


@pytest.mark.parametrize('jump', [0, 0.7])
def test_a_diode_that_is_switched_on_at_any_time(jump):
    model = nonlinear_model(lambda x, u: np.array([x[1] - x[0], u[0] - 1e-12 * np.expm1(x[1] / 0.025)]), np.eye(2), 2,
                            mass=np.diag([1, 0]), vectorized=True)
    run, = run_all(Equations(model), np.zeros(2), [Course(TIMES, lambda t: 1e-3 * (t > jump)[None])])
    assert run.y[:, -1] == pytest.approx(0.025 * np.log1p(1e9) * np.array([1 - np.exp(jump - 4), 1]), rel=1e-6)


@pytest.mark.parametrize(('f', 'cause', 'time'), [
    (lambda x, u: u * (1 + x**2), Cause.DIVERGES, np.pi / 2),
    (lambda x, u: u + 0 * np.sqrt(1.2 - x), Cause.UNDEFINED, 1.2),
    (lambda x, u: u / (2 - x) ** 2, Cause.SINGULAR, 8 / 3),
    (lambda x, u: np.where(x < 1.3, u, -u), Cause.EXHAUSTED, 1.3)], ids=lambda value: getattr(value, 'name', ''))
def test_a_failure_is_named_and_costs_no_other_run(f, cause, time):
    before, failure, after = runs(f, [0], [0.1, 1, 0.2], effort=600)
    assert failure.cause is cause
    assert failure.time == pytest.approx(time, rel=1e-3)
    assert np.array_equal(np.hstack([before.y, after.y]), np.hstack([runs(f, [0], [u])[0].y for u in (0.1, 0.2)]))


def test_the_users_own_error_in_mid_run_is_shown():
    def f(x, u):
        if x.max() > 0.5:
            raise RuntimeError('beyond the table')
        return u - x

    with pytest.raises(RuntimeError, match='beyond the table'):
        runs(f, [0], [1])
