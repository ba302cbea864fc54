import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

from pymor_lsmm import LSMMReductor, SignalGenerator


def diffusion(inputs, outputs, sampling_time=0):
    random = np.random.default_rng(0)
    poles = -np.geomspace(0.1, 30, 80)
    A = np.diag(np.exp(sampling_time * poles) if sampling_time else poles)
    return LTIModel.from_matrices(A, random.normal(size=(80, inputs)), random.normal(size=(outputs, 80)),
                                  sampling_time=sampling_time)


@pytest.mark.slow
@pytest.mark.parametrize('fom', [diffusion(12, 12), diffusion(30, 6), diffusion(8, 9, 0.01)])
def test_many_ports_beat_balanced_truncation_in_the_h2_norm(fom):
    reductor = LSMMReductor(fom)
    error = (fom - reductor.reduce(20)).h2_norm()
    assert error < 0.99 * (fom - BTReductor(fom).reduce(20)).h2_norm()
    assert reductor.report.validation == pytest.approx(error / fom.h2_norm(), rel=0.01)


@pytest.mark.parametrize('options', [{}, {'exact': [0]}, {'fit_feedthrough': True}])
def test_the_steps_without_a_jacobian_find_the_minimum_of_the_full_search(options, monkeypatch):
    generator, misfits = SignalGenerator.from_points(1j * np.geomspace(0.2, 20, 8), orders=1), []
    for many in (0, 1000):
        monkeypatch.setattr('pymor_lsmm.linear.fit.search.MANY', many)
        reductor = LSMMReductor(diffusion(3, 4), generator)
        reductor.reduce(7, **options)
        misfits.append(reductor.report.misfit)
    assert misfits[0] < 1.05 * misfits[1]


def test_many_ports_of_a_low_order_are_fitted_exactly():
    random = np.random.default_rng(1)
    fom = LTIModel.from_matrices(-np.diag([1.0, 2, 5]), random.normal(size=(3, 20)), random.normal(size=(20, 3)))
    reductor = LSMMReductor(fom)
    assert reductor.reduce(8).order == 8
    assert reductor.report.validation < 1e-10
