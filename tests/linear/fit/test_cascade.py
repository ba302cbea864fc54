import numpy as np
import pytest
from helpers import relative
from problems import misfit, realization, sampled, transfer

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.linear.fit.cascade import cascade, fit_output
from pymor_lsmm.linear.fit.modes import Modes, modes_of


@pytest.mark.parametrize('channels', [(1, 1), (3, 2)])
def test_the_modes_of_a_model_give_it_back(channels):
    model = realization(7, *channels)
    conditions = sampled(model)
    fitted = fit_output(conditions, *cascade(conditions, modes_of(conditions, model.F, model.G)))
    assert relative(transfer(fitted, [0, 100j]), transfer(model, [0, 100j])) < 1e-12


def test_a_repeated_pole_gives_an_input_normal_chain():
    F, G = cascade(sampled(realization(4, 2)), Modes(np.full(4, -1 + 2j), np.ones((4, 2))))
    assert np.allclose(F + F.T + G @ G.T, 0)
    assert np.allclose(np.poly(F), np.poly([-1 + 2j, -1 - 2j] * 4))


def test_exact_conditions_hold_and_the_misfit_is_the_true_one():
    full, (F, G, *_) = realization(9), realization(3, seed=1)
    conditions = sampled(full, feedthrough=True)
    free = fit_output(conditions, F, G)
    held = fit_output(conditions.with_exact(Jets(np.zeros(1)), transfer(full, [0j])), F, G)
    assert transfer(held, [0]) == pytest.approx(transfer(full, [0]), rel=1e-12)
    assert free.misfit == pytest.approx(misfit(conditions, free))
    assert free.misfit < misfit(conditions, held)
