"""Each figure of a linear report, against its definition."""

import numpy as np
import pytest
from helpers import grid, modal_model, random_model, response
from linear.references import solved

from pymor_lsmm import LSMMReductor, LSMMWarning
from pymor_lsmm.linear.audit import confirm_peak
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.models.examples import convection_diffusion
from pymor_lsmm.reductors.linear import points_of

FOM = random_model(10, 2, 2)


def test_the_figures_for_chosen_points_are_the_norms():
    reductor = LSMMReductor(FOM)
    rom, report = reductor.reduce(4), reductor.report
    assert report.misfit == pytest.approx((FOM - rom).h2_norm() / FOM.h2_norm(), rel=0.01)
    assert report.validation == pytest.approx(report.misfit, rel=0.01)
    assert report.validation != report.misfit
    assert report.peak_error == pytest.approx((FOM - rom).hinf_norm(), rel=0.01)
    assert report.gain == pytest.approx(rom.hinf_norm(), rel=1e-3)
    assert (report.order, report.stop, report.grows) == (4, 'converged', False)
    assert report.iterations > 0


def test_the_figures_for_given_points_are_sums_over_them():
    reductor = LSMMReductor(FOM, generator := grid(), moment_tol=0)
    rom, report = reductor.reduce(4), reductor.report
    full, P = response(FOM, generator.points), reductor.parameters(rom)[0]
    errors = full - response(rom, generator.points)
    assert report.misfit == pytest.approx(np.linalg.norm(errors) / np.linalg.norm(full))
    assert report.peak_error == pytest.approx(np.linalg.norm(errors, 2, axis=(1, 2)).max())
    assert report.condition == pytest.approx(np.linalg.cond(P / np.linalg.norm(P, axis=1, keepdims=True)))
    assert (report.factorizations, report.moment_error, report.validation) == (40, 0, None)


def test_shared_solves_are_counted_and_their_error_is_stated():
    fom = convection_diffusion(40)
    reductor = LSMMReductor(fom, generator := grid(), moment_tol=1e-5)
    reductor.reduce(4)
    full = solved(fom, generator.points[:20:4])
    error = np.abs(reductor.moments[:20:4] - full).max() / np.abs(reductor.moments).max()
    assert 0 < reductor.report.factorizations < 20
    assert error < 10 * reductor.report.moment_error < 1e-4


@pytest.mark.parametrize('fault', [5e-4, 0.5])
def test_a_model_that_direct_solves_contradict_gets_a_warning(fault):
    points = points_of(LSMMReductor(modal_model([-1])))
    model = SmallModel.of(modal_model([-1], [1 + fault]))
    with pytest.warns(LSMMWarning, match='though the sweep shows'):
        peak = confirm_peak(model, points.response, points.axis, np.array([1j]), 0)
    assert peak == pytest.approx(fault / np.sqrt(2))
