import numpy as np
import pytest
from problems import misfit, realization, resonators, sampled

from pymor_lsmm.linear.fit.limits import Limit, keeps
from pymor_lsmm.linear.fit.objective import PRIOR, Objective
from pymor_lsmm.linear.fit.search import fit_model

CONDITIONS = sampled(resonators([-0.3 + 1j, -1 + 6j, -2 + 20j], [1, 2, 0.3]))
START = resonators([-0.5 + 1.3j, -1 + 5j], [1, 1])


def descended(objective, model, max_steps, tolerance):
    return objective.descend(objective.start(model), max_steps=max_steps, tolerance=tolerance).point


def test_without_a_prior_it_ends_where_variable_projection_does():
    objective = Objective(CONDITIONS)
    best = descended(objective, START, 50, 1e-8).model
    assert misfit(CONDITIONS, best) == pytest.approx(fit_model(CONDITIONS, 4).model.misfit, rel=1e-5)


def test_an_exact_fit_is_not_biased_by_the_prior():
    model = realization(4)
    objective = Objective(sampled(model), PRIOR)
    assert descended(objective, model._replace(F=1.05 * model.F), 50, 1e-8).model.misfit < 1e-10


def test_moving_the_poles_gains_within_a_limit():
    limit = Limit(False, np.abs(CONDITIONS.values).max() / 2, START.D)
    objective = Objective(CONDITIONS, limit=limit)
    first = objective.start(START)
    last = descended(objective, START, 20, 1e-4)
    assert last.cost < 0.9 * first.cost
    assert keeps(CONDITIONS, objective.fit_output(*last.model[:2], near=last, certify=True).model, limit)
