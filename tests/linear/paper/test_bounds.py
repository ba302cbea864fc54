import numpy as np
import pytest
import scipy.linalg as spla
from helpers import rms

from pymor_lsmm import SignalGenerator
from pymor_lsmm.linear.paper.bounds import rms_gain, rms_value


def test_the_rms_values_are_means_over_a_period_and_the_gain_is_their_supremum():
    generator, random = SignalGenerator.from_frequencies([0, 1, 3]), np.random.default_rng(0)
    form, error = generator._form, random.normal(size=(2, 5))
    flows = spla.expm(generator.S * np.linspace(0, 2 * np.pi, 16, endpoint=False)[:, None, None])
    omega0 = random.normal(size=5)
    assert rms_value(form, error, omega0) == pytest.approx(rms(error @ (flows @ omega0).T))
    mean_square = (flows.mT @ error.T @ error @ flows).mean(axis=0)
    assert rms_gain(form, error) == pytest.approx(np.sqrt(np.linalg.eigvalsh(mean_square)[-1]))
