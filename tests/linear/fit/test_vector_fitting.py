import numpy as np
import pytest
from problems import realization, sampled
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

from pymor_lsmm.linear.fit.vector_fitting import balanced, spread_poles, vector_fit
from pymor_lsmm.linear.response.quadrature import Band, Rule


def upper(F):
    poles = np.linalg.eigvals(F)
    return np.sort_complex(poles[poles.imag >= 0])


@pytest.mark.parametrize('shift', [0, 2])
def test_vector_fitting_recovers_stable_and_unstable_poles(shift):
    model = realization(7, 2, 3)
    model = model._replace(F=model.F + shift * np.eye(7))
    conditions = sampled(model)
    found = vector_fit(conditions, spread_poles(conditions, 7), stable=not shift, sweeps=10)
    assert np.sort_complex(found) == pytest.approx(upper(model.F), rel=1e-8)


def test_with_the_weights_of_a_quadrature_the_pair_is_that_of_balanced_truncation():
    model = realization(8, 2, 2)
    w, widths = Rule(Band(), (0.1, 30), upper(model.F)).nodes()
    F, _ = balanced(sampled(model, w), upper(model.F), 4, np.sqrt(widths))
    peer = BTReductor(LTIModel.from_matrices(*model[:3])).reduce(4, projection='sr')
    assert upper(F) == pytest.approx(upper(peer.A.matrix), rel=1e-5)
