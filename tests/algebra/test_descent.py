from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pymor_lsmm.algebra.descent import Progress, Stage, dampings_to_try, descend, next_damping, race


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def levenberg_marquardt(progress):
    x = progress.point
    residual, jacobian = rosenbrock(x), np.array([[-20 * x[0], 10], [-1, 0]])
    for damping in dampings_to_try(progress.damping):
        step = np.linalg.solve(jacobian.T @ jacobian + damping * np.eye(2), -jacobian.T @ residual)
        cost = np.sum(rosenbrock(x + step) ** 2)
        if cost < progress.cost:
            predicted = progress.cost - np.sum((residual + jacobian @ step) ** 2)
            return progress.after_step(x + step, cost, next_damping(damping, (progress.cost - cost) / predicted))
    return None


def scripted(progress):
    """The point is the list of the costs that are still to come."""
    return progress.after_step(progress.point[1:], progress.point[0], 1) if progress.point else None


@pytest.mark.parametrize('damping', [1e-3, 1, 1e12])
def test_the_minimum_is_found_even_if_the_first_steps_are_damped_to_nothing(damping):
    x = np.array([-1.2, 1])
    start = Progress(x, np.sum(rosenbrock(x) ** 2), damping)
    end = descend(levenberg_marquardt, start, max_steps=200, tolerance=1e-3, patience=2)
    assert end.converged
    assert end.point == pytest.approx([1, 1])


@pytest.mark.parametrize(('options', 'steps', 'converged'), [
    ({}, 2, True), ({'patience': 2}, 5, True), ({'patience': 3}, 6, True), ({'max_steps': 1}, 1, False),
    ({'goal': 6}, 1, True)])
def test_the_stopping_rule(options, steps, converged):
    start = Progress([5, 4.99, 3, 2.99, 2.98, 1], 10, steps=100)
    end = descend(scripted, start, **{'max_steps': 50, 'tolerance': 0.01} | options)
    assert (end.steps - 100, end.converged) == (steps, converged)


def test_a_converged_descent_is_not_resumed():
    start = replace(Progress([1], 2), converged=True)
    assert descend(scripted, start, max_steps=5, tolerance=0) is start


@pytest.mark.parametrize(('entry', 'cost', 'steps'), [
    ({}, 0.1, 4), ({'keep': 2}, 0.5, 3), ({'within': 3}, 0.5, 3), ({'keep': 1}, 0.8, 2)])
def test_a_race_is_won_by_the_best_that_was_let_in(entry, cost, steps):
    starts = [Progress([0.2, 0.1], 9), Progress([0.9, 0.8], 1), Progress([0.6, 0.5], 2)]
    one_step = partial(descend, scripted, max_steps=1, tolerance=0)
    winner = race(starts, Stage(one_step, **entry), Stage(one_step, keep=1))
    assert (winner.cost, winner.steps) == (cost, steps)
