import numpy as np
import pytest
from problems import W, realization, resonators, sampled, transfer
from pymor.models.iosys import LTIModel
from scipy.optimize import minimize

from pymor_lsmm.linear.fit.cascade import fit_output
from pymor_lsmm.linear.fit.cutting_planes import limited_output
from pymor_lsmm.linear.fit.limits import Limit, keeps

DENSE = 1j * np.r_[0, np.geomspace(0.01, 1000, 1500)]


@pytest.mark.parametrize('seed', range(3))
def test_the_gain_is_certified_at_the_h_infinity_norm(seed):
    model = realization(6, 2, 3, seed)
    norm = LTIModel.from_matrices(*model[:3]).hinf_norm(tol=1e-12)
    assert [keeps(sampled(model), model, Limit(False, factor * norm, model.D)) for factor in (0.99999, 1.00001)] == [
        False, True]


def test_a_narrow_loss_of_passivity_far_from_the_points_is_found():
    for residue, passive in ((1e-7, True), (-1e-7, False)):
        model = resonators([-1 + 1j, -1e-6 + 500j], [1, residue])
        assert keeps(sampled(model), model, Limit(True, np.inf, model.D)) == passive


@pytest.mark.parametrize('seed', range(5))
def test_a_shallow_dip_is_found_behind_dependent_ports(seed):
    model, random = realization(5, seed=seed), np.random.default_rng(seed)
    w = np.linspace(0, 10, 2001)
    lowest = minimize(lambda w: transfer(model, 1j * w).real.item(), w[transfer(model, 1j * w).real.argmin()],
                      tol=1e-12)
    v = random.normal(size=(1, 3))
    wide = model._replace(G=model.G @ v, H=v.T @ model.H, D=np.zeros((3, 3)))
    assert [keeps(sampled(wide), wide, Limit(True, np.inf, (shift - min(lowest.fun, 0)) * v.T @ v))
            for shift in (-1e-6, 1e-6)] == [False, True]


def test_the_best_passive_output_is_that_of_a_general_optimizer():
    conditions, (F, G, *_) = sampled(realization(6, seed=3)), realization(3, seed=1)
    limit = Limit(True, np.inf, np.zeros((1, 1)))
    model, _ = limited_output(conditions, F, G, limit, expected_misfit=fit_output(conditions, F, G).misfit,
                              certify=True)
    basis, dense = (transfer((F, G, np.eye(3), 0), points)[:, :, 0] for points in (1j * W, DENSE))
    data = conditions.values.ravel()
    peer = minimize(lambda h: (np.linalg.norm(basis @ h - data) / np.linalg.norm(data)) ** 2, np.zeros(3), tol=1e-12,
                    constraints={'type': 'ineq', 'fun': lambda h: (dense @ h).real * (1 + np.abs(DENSE) ** 2)})
    assert transfer(model, DENSE).real.min() >= 0
    assert fit_output(conditions, F, G).misfit < 0.99 * model.misfit
    assert model.misfit == pytest.approx(np.sqrt(peer.fun), rel=0.005)
