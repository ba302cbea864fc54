import warnings
from functools import cache

import numpy as np
import pytest
from helpers import relative, response
from linear.references import batched
from problems import misfit, realization, sampled, transfer
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMReductor, LSMMWarning, SignalGenerator
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.collocated import CollocatedModes
from pymor_lsmm.linear.fit.cutting_planes import limited_output
from pymor_lsmm.linear.fit.enforcement import limited
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.properties import warn_of_costly_limit

PASSIVE = Limit(True, np.inf, np.zeros((3, 3)))
W = np.geomspace(0.003, 1, 30)
DENSE = 1j * np.geomspace(1e-3, 1e3, 3000)


def resonant_model(seed, gain):
    """A passive three-port with slow real poles, and with lightly damped resonances above the points."""
    random = np.random.default_rng(seed)
    A = np.kron(np.diag(np.geomspace(2, 20, 8)), [[-1e-6, 1], [-1, -1e-6]])
    A[:2, :2] = np.diag([-0.01, -0.03])
    B = random.normal(size=(16, 3)) * np.sqrt(gain)
    return Realization.of(A, B, B.T, np.zeros((3, 3)))


def nearly_lossless(seed, gain=1):
    return sampled(resonant_model(seed, gain), W)


@cache
def free_fit(seed, gain):
    return fit_model(nearly_lossless(seed, gain), 10)


def least_loss(model):
    values = batched(LTIModel.from_matrices(*model[:4]), np.r_[DENSE, 1j * np.linalg.eigvals(model.F).imag])
    return (np.linalg.eigvalsh(values + values.conj().mT)[:, 0] / np.abs(values).max(axis=(1, 2))).min()


def test_collocated_modes_are_passive_and_have_the_jacobian_by_differences():
    conditions = sampled(realization(9, 2, 2))
    family = CollocatedModes(conditions, realization(5, 2, 2, seed=1))
    x = family.origin
    step = 1e-6 * np.random.default_rng(0).normal(size=len(x))
    assert relative(family.jacobian(x) @ step, (family.residual(x + step) - family.residual(x - step)) / 2) < 1e-7
    assert np.linalg.norm(family.residual(x)) == pytest.approx(misfit(conditions, family.model(x)))
    assert least_loss(family.model(x)) > 0


@pytest.mark.slow
@pytest.mark.parametrize(('seed', 'gain'), [(0, 1), (2, 1e-8)])
def test_a_nearly_lossless_response_gets_an_accurate_passive_model(seed, gain):
    conditions = nearly_lossless(seed, gain)
    free = free_fit(seed, gain)
    model = limited(conditions, free, PASSIVE, prior=0, move_poles=True).model
    assert least_loss(free.model) < -1e-6
    assert least_loss(model) > -1e-10
    assert misfit(conditions, model) < 2 * free.model.misfit


@pytest.mark.slow
@pytest.mark.parametrize('gain', [1, 1e-8])
def test_a_nearly_lossless_response_is_matched_exactly_at_zero_by_a_passive_model(gain):
    fom = resonant_model(2, gain)
    generator = SignalGenerator.from_frequencies(W)
    reductor = LSMMReductor(LTIModel.from_matrices(*fom[:3]), generator)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'The reduced model has a false resonance')  # The points end below them all.
        rom = reductor.reduce(10, exact=[0], passive=True)
    model = Realization.of(*rom.to_abcde_matrices('dense')[:3], fom.D)
    assert relative(transfer(model, [0]), transfer(fom, [0])) < 1e-9
    assert least_loss(model) > -1e-10
    assert reductor.report.misfit < 1e-5


def test_the_margin_never_makes_a_passive_output_worse_than_zero():
    conditions = nearly_lossless(0)
    free = free_fit(0, 1).model
    model, _ = limited_output(conditions, free.F, free.G, PASSIVE, expected_misfit=0.5)
    assert model.misfit < 1


def test_a_limit_that_costs_orders_of_magnitude_is_warned_of_unless_the_data_break_it():
    with pytest.warns(LSMMWarning, match='from 1e-06 to 0.1'):
        warn_of_costly_limit(nearly_lossless(0), PASSIVE, 0.1, 1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter('error')
        warn_of_costly_limit(nearly_lossless(0), PASSIVE, 1e-5, 1e-6)
        warn_of_costly_limit(sampled(realization(6, 3, 3)), PASSIVE, 0.1, 1e-6)


def blocked_line(sections, loss, gain):
    """The admittance of an RLC line whose capacitors block a direct current at both ports, so that it is 0 at s = 0."""
    links = np.eye(sections, sections - 1) - np.eye(sections, sections - 1, -1)
    incidence = np.c_[links, np.eye(sections, 1)]
    A = np.block([[-loss * np.eye(sections), -incidence], [incidence.T, np.zeros((sections, sections))]])
    B = np.eye(2 * sections)[:, [0, sections - 1]]
    return LTIModel.from_matrices(A, B, gain * B.T)


@pytest.mark.parametrize(('loss', 'gain'), [(0.18, 1e-8), (0.28, 1)])
def test_a_passive_model_can_match_a_point_at_which_the_response_has_no_loss(loss, gain):
    reductor = LSMMReductor(blocked_line(12, loss, gain))
    A, B, C, _, _ = reductor.reduce(12, exact=[0], passive=True).to_abcde_matrices('dense')
    model = Realization.of(A, B, C, np.zeros((2, 2)))
    slope = C @ np.linalg.matrix_power(np.linalg.inv(A), 2) @ B
    assert np.abs(transfer(model, [0])).max() < 1e-10 * gain
    assert relative(slope, slope.T) < 1e-9
    values = transfer(model, DENSE)
    assert np.linalg.eigvalsh(values + values.conj().mT).min() > -1e-10 * gain
    assert reductor.report.misfit < 1.02 * reductor.report.unconstrained_misfit


@pytest.mark.parametrize('sampling_time', [0, 0.3])
def test_a_bounded_model_can_match_a_point_at_which_the_gain_is_on_the_bound(sampling_time):
    A, B, C, _, _ = blocked_line(6, 0.3, 1).to_abcde_matrices('dense')
    scattering = LTIModel.from_matrices(A - B @ C, B, -2 * C, np.eye(2))  # (I - Y) / (I + Y), which is I at s = 0.
    fom = scattering.to_discrete(sampling_time) if sampling_time else scattering
    reductor = LSMMReductor(fom)
    rom = reductor.reduce(7, exact=[1 if sampling_time else 0], max_gain=1)
    points = np.exp(1j * np.geomspace(1e-5, np.pi, 500)) if sampling_time else 1j * np.geomspace(1e-5, 1e3, 500)
    assert np.linalg.norm(response(rom, points), 2, axis=(1, 2)).max() < 1 + 1e-9
    assert reductor.report.misfit < 1.5 * reductor.report.unconstrained_misfit


def test_a_reduction_warns_of_a_limit_that_has_cost_orders_of_magnitude(monkeypatch):
    def useless(conditions, fit, limit, **options):
        return fit._replace(model=fit.model._replace(H=0 * fit.model.H))

    monkeypatch.setattr('pymor_lsmm.linear.problems.limited', useless)
    with pytest.warns(LSMMWarning, match='has raised the misfit from .* to 1,'):
        LSMMReductor(blocked_line(2, 1, 1)).reduce(4, passive=True)
