"""The one measure of errors, against its definitions."""

import numpy as np
import pytest
from helpers import modal_model, random_model, response

from pymor_lsmm import LSMMReductor, SignalGenerator
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.reductors.linear import points_of


@pytest.mark.parametrize('evaluated', [SmallModel.of, response_of])
def test_the_index_is_the_weighted_sum_over_points_and_conjugates(evaluated):
    fom, rom = random_model(6, 2, 3), random_model(3, 2, 3, seed=1)
    s, weights = np.array([0.5j, 2j, 1 + 3j]), np.array([1.0, 2, 5])
    reference = points_of(LSMMReductor(fom, SignalGenerator.from_points(s), weights=weights)).problem.reference()
    errors = weights[:, None, None] * (response(fom, s) - response(rom, s))
    size = np.linalg.norm(weights[:, None, None] * response(fom, s))
    assert reference.index(evaluated(rom)) == pytest.approx(2 * np.linalg.norm(errors) ** 2)
    assert reference.misfit(evaluated(rom)) == pytest.approx(np.linalg.norm(errors) / size)


@pytest.mark.parametrize(('sampling_time', 'poles'), [(0, [-1, -3, -10]), (0.1, [0.9, 0.5, -0.3])])
def test_chosen_points_measure_the_norms_of_any_model_in_both_kinds_of_time(sampling_time, poles):
    fom = modal_model(poles, sampling_time=sampling_time)
    rom = modal_model(poles[:1], sampling_time=sampling_time)
    points, model = points_of(LSMMReductor(fom)), SmallModel.of(rom)
    reference = points.peak_reference(points.problem, model)
    assert reference.misfit(model) == pytest.approx((fom - rom).h2_norm() / fom.h2_norm(), rel=1e-3)
    assert reference.peak(model) == pytest.approx((fom - rom).hinf_norm(), rel=1e-3)


def test_adding_a_part_to_both_sides_leaves_the_errors():
    points = points_of(LSMMReductor(modal_model([-1, -3])))
    model, part, whole = (SmallModel.of(modal_model(poles)) for poles in ([-1], [2], [2, -1]))
    reference = points.peak_reference(points.problem, model)
    assert reference.plus(part).misfit(whole) == pytest.approx(reference.misfit(model))
    assert reference.plus(part).peak(whole) == pytest.approx(reference.peak(model))
