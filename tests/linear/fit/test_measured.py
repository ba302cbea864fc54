import numpy as np
import pytest
from helpers import relative
from problems import W, resonators, sampled, transfer

from pymor_lsmm.linear.fit.measured import FOLDS, cross_validation, fit_samples, is_noise
from pymor_lsmm.linear.fit.search import fit_model

TRUE = resonators([-0.3 + 1j, -1 + 6j], [1, 2])
NOISY = sampled(TRUE, noise=0.02)


def test_the_linearized_validation_is_that_of_true_refits():
    model, errors = fit_model(NOISY, 4).model, np.zeros_like(NOISY.values)
    for fold in range(FOLDS):
        held = np.arange(len(W)) % FOLDS == fold
        rest = sampled(TRUE, W[~held])
        rest.values[:] = NOISY.values[~held]
        errors[held] = transfer(fit_model(rest, 4, start=model).model, 1j * W[held]) - NOISY.values[held]
    expected = np.linalg.norm(errors) / np.linalg.norm(NOISY.values)
    assert expected > 1.03 * model.misfit
    assert cross_validation(NOISY, model, move_poles=True, prior=0) == pytest.approx(expected, rel=0.005)


def test_spare_states_add_no_feature_and_leave_only_noise():
    model, dense = fit_samples(NOISY, 8)[0].model, 1j * np.geomspace(0.01, 300, 3000)
    assert relative(transfer(model, dense), transfer(TRUE, dense)) < 0.02
    assert is_noise(NOISY, model)
    assert not is_noise(NOISY, fit_model(NOISY, 2).model)
