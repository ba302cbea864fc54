import numpy as np
import pytest
from problems import misfit, realization, sampled
from pymor.models.iosys import LTIModel
from scipy.optimize import minimize_scalar

from pymor_lsmm.linear.fit.ports import fit_ports
from pymor_lsmm.linear.fit.search import fit_model


def test_order_one_is_the_minimum_of_a_scan_over_the_pole():
    conditions = sampled(realization(8, seed=2))
    s, data = conditions.jets.points, conditions.values.ravel()

    def error(log_rate):
        f = 1 / (s + np.exp(log_rate))
        return np.linalg.norm(data - f * np.vdot(f, data).real / np.vdot(f, f).real) / np.linalg.norm(data)

    start = min(np.linspace(-5, 5, 101), key=error)
    peer = minimize_scalar(error, bounds=(start - 0.1, start + 0.1))
    assert fit_model(conditions, 1).model.misfit == pytest.approx(peer.fun, rel=1e-6)


@pytest.mark.parametrize('channels', [(1, 1), (3, 1), (2, 2)])
def test_states_that_are_not_needed_do_not_reach_the_output(channels):
    conditions = sampled(realization(4, *channels))
    model, _, stop = fit_model(conditions, 6)
    assert (stop, len(model.F)) == ('exact fit', 6)
    assert misfit(conditions, model) < 1e-12
    assert np.count_nonzero(LTIModel.from_matrices(*model[:3]).hsv() > 1e-7) == 4


def test_given_poles_get_the_true_directions():
    full = realization(5, 3, 3)
    poles = np.linalg.eigvals(full.F)
    assert misfit(sampled(full), fit_model(sampled(full), 5, poles[poles.imag >= 0]).model) < 1e-12


def test_the_light_search_is_nearly_as_good_as_the_full_one():
    conditions = sampled(realization(16, 3, 3))
    assert misfit(conditions, fit_ports(conditions, 8, None)[0]) < 1.05 * fit_model(conditions, 8).model.misfit
