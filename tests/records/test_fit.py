"""The parts of the linear fit to records, against SciPy and against difference quotients."""

import numpy as np
import pytest
from helpers import relative
from scipy.linalg import block_diag
from scipy.signal import lfilter, lsim

from pymor_lsmm.records.fit.descent import refined
from pymor_lsmm.records.fit.output_error import Fit, Setup
from pymor_lsmm.records.fit.sections import Mode, PoleRange, Section, modes_of, sections_of
from pymor_lsmm.records.fit.significance import correlation_lengths, step_responses, step_uncertainty
from pymor_lsmm.records.fit.span import BlockSpan, Span
from pymor_lsmm.records.stretches import Stretch, cycle_positions, thinned

T = 0.1 * np.arange(200)
U = np.random.default_rng(0).normal(size=(2, 200))
Y = np.random.default_rng(1).normal(size=(3, 200))
LIMITS = PoleRange(step=0.1, duration=20, shift=0)
C = np.array([[1, 0.5], [-2, 1], [0.3, 0]])
SECTIONS = {'real': Section(np.array([2.0]), C[:, :1], LIMITS), 'far apart': Section(np.array([20, 0.1]), C, LIMITS),
            'double': Section(np.array([2, 0.5]), C, LIMITS), 'complex': Section(np.array([0.2, 30]), C, LIMITS),
            'integrator': Section(np.zeros(0), C[:, :1], LIMITS), 'two integrators': Section(np.zeros(0), C, LIMITS)}


@pytest.mark.parametrize('hold', [False, True])
@pytest.mark.parametrize('name', SECTIONS)
def test_the_outputs_of_a_fit_are_those_of_its_matrices(name, hold):
    stretch = Stretch(T, U, Y, hold, rest=np.zeros(2))
    fit = Fit(Setup([stretch], (True,), LIMITS, feedthrough=True), [SECTIONS[name]], np.zeros(2))
    outputs, _ = fit.simulated(stretch)
    assert relative(outputs.reshape(3, -1), lsim(fit.matrices(), U.T, T, interp=not hold)[1].T) < 1e-7


@pytest.mark.parametrize('feedthrough', [False, True])
@pytest.mark.parametrize('at_rest', [False, True])
def test_the_jacobian_gives_the_gradient_of_the_cost(at_rest, feedthrough):
    times = np.cumsum(np.random.default_rng(2).uniform(0.05, 0.15, 200))
    setup = Setup([Stretch(times, U, np.where(Y > 2, np.nan, Y))], (at_rest,), LIMITS, feedthrough, free_delays=True)
    fit = Fit(setup, [SECTIONS[name] for name in ('integrator', 'double', 'complex')], np.array([0.33, 1.01]))
    gradient = -2 * fit.projected_jacobian() @ fit.residual
    quotients = [(Fit(setup, *fit.moved(change)).cost - Fit(setup, *fit.moved(-change)).cost) / 2e-4
                 for change in 1e-4 * np.eye(len(gradient))]
    assert relative(gradient, np.array(quotients)) < 5e-3


@pytest.mark.parametrize('terms', [Y, np.vstack([Y, Y[0] - Y[1], np.zeros(200)]), Y[:, :2], Y[:0]],
                         ids=['independent', 'dependent', 'more terms than samples', 'none'])
def test_a_span_solves_the_least_squares_problem(terms):
    target = U[0, :terms.shape[1]]
    coefficients, _, rank, _ = np.linalg.lstsq(terms.T, target)
    nearest = coefficients @ terms
    span = Span(terms)
    assert span.rank == rank
    assert span.coefficients(target) @ terms == pytest.approx(nearest, abs=1e-12)
    assert span.removed_from(target) == pytest.approx(target - nearest, abs=1e-12)


def test_spans_on_blocks_act_like_one_span_of_block_diagonal_terms():
    blocks = [Y[:2, :50], Y[:1, :0], Y[:, 50:]]
    by_blocks = BlockSpan(map(Span, blocks))
    assert by_blocks.rank == 5
    assert relative(by_blocks.removed_from(U), Span(block_diag(*blocks)).removed_from(U)) < 1e-12


def test_modes_come_back_from_their_sections():
    modes = [Mode(-1 + 2j, np.array([1, 2j])), Mode(-3.0, np.array([1.0, 0])), Mode(-0.1, np.array([0, 1.0]))]
    returned = sorted(modes_of(sections_of(modes, LIMITS)), key=lambda mode: mode.pole.real)
    for mode, other in zip(sorted(modes, key=lambda mode: mode.pole.real), returned, strict=True):
        assert other.pole == pytest.approx(mode.pole)
        assert np.linalg.matrix_rank([mode.direction, other.direction], tol=1e-9) == 1


def test_the_correlation_length_of_filtered_noise():
    noise = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(1, 400_000)))
    assert correlation_lengths([noise]) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.1)


def test_the_uncertainty_of_the_gain_is_its_spread_over_repeated_experiments():
    u = 1.0 * (T[None] >= 1)
    clean = 1 - np.exp(-np.maximum(T - 1, 0) / 8)
    gains = []
    predicted = []
    for noise in 0.02 * np.random.default_rng(0).normal(size=(60, 1, 200)):
        setup = Setup([Stretch(T, u, clean + noise, hold=True)], (True,), LIMITS)
        fit = refined(Fit(setup, sections_of([Mode(-1 / 8, np.ones(1))], LIMITS), np.zeros(1)))
        gains.append(step_responses(fit, np.array([0, 200.0]))[0][0, 0, -1])
        predicted.append(step_uncertainty(fit)[1][0, 0, -1])
    assert np.median(predicted) == pytest.approx(np.std(gains), rel=0.25)


def test_thinning_keeps_a_jump_and_the_fast_transient_after_it():
    t = np.arange(100_000.0)
    y = 1 - np.exp(-np.maximum(t - 30_001, 0) / 5)
    stretch = thinned(Stretch(t, 1.0 * (t[None] > 30_000), y[None], hold=True), 2000)
    assert len(stretch.t) <= 2000
    assert np.array_equal(stretch.input_at(t)[0], t > 30_000)
    assert np.abs(stretch.output_at(t) - y).max() < 0.004


def test_the_repetitions_of_a_motion_are_held_out_together():
    repeated = Stretch(0.1 * np.arange(600), np.tile(U, 3), np.tile(Y, 3))
    once, several = cycle_positions([Stretch(T, U, Y), repeated])
    assert np.array_equal(several, np.tile(once, 3))
