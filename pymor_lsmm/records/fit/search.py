"""Searches for the linear models that explain records best, order after order, and decides what the records support."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy  # It loads scipy.signal on first use, which is slow to import.

from pymor_lsmm.algebra.descent import Stage, race
from pymor_lsmm.errors import check_size
from pymor_lsmm.process import log
from pymor_lsmm.records.fit import starts
from pymor_lsmm.records.fit.descent import descended, refined, start_at
from pymor_lsmm.records.fit.output_error import Fit, Setup
from pymor_lsmm.records.fit.sections import Mode, Section, modes_of, sections_of
from pymor_lsmm.records.fit.significance import EXACT, advantage, held_out_squares, information_criterion, misfit_of
from pymor_lsmm.records.fit.starts import with_modes

EVERY_ORDER_UP_TO = 8
"""Higher orders are fitted only where they are asked for, and in strides on the way there."""

MAX_ORDER = 60
"""The most states of a fit whose order the records decide."""

PATIENCE = 3
"""Such a fit is not raised further once this many orders in a row have gained nothing."""

DECISIVE = 10
"""The :func:`advantage` that overrules a natural assumption, such as a start at rest. Chance gives less."""


def with_best_delays(fit: Fit) -> Fit:
    """The best minimum next to `fit` or to one of the starts from a scan of its delays."""
    candidates = [refined(start, max_steps=6) for start in starts.with_scanned_delays(fit, 3)]
    return refined(min([fit, *candidates], key=lambda candidate: candidate.cost))


def with_zeros_as_delays(fit: Fit) -> Fit:
    """The fit whose dead times have absorbed its zeros, if the records allow that. These then stay fixed.

    Slow records cannot tell a zero 1 - T s from a further delay exp(-T s). The model without zeros is the simpler one.
    """
    if fit.outputs > 1 or not 1 < fit.order <= EVERY_ORDER_UP_TO or fit.setup.feedthrough:
        return fit
    unit = np.sqrt(fit.setup.limits.step * fit.setup.limits.duration)
    fixed = replace(fit.setup, free_delays=False)
    trial = fit
    for _ in range(3):
        A, B, C, D = trial.matrices()
        numerators = np.vstack([scipy.signal.ss2tf(unit * A, unit * B, C, D, input=k)[0] for k in range(fit.inputs)])
        if not numerators[:, -1].all():
            return fit
        delays = trial.delays - unit * numerators[:, -2] / numerators[:, -1]
        trial = refined(Fit(fixed, trial.sections, np.clip(delays, 0, fit.setup.longest_delay)), max_steps=8)
        if advantage(fit, trial) > 10 * DECISIVE:
            return fit
    return trial if advantage(trial, fit) > 0 else fit


def with_decided_rest(fit: Fit, *, move_poles: bool = True) -> Fit:
    """The fit in which each record begins at rest, unless an initial state of its own is decisively better."""
    for k, stretch in enumerate(fit.setup.stretches):
        if stretch.rest is not None:
            continue
        at_rest = list(fit.setup.at_rest)
        at_rest[k] = not at_rest[k]
        other = fit.under(at_rest=tuple(at_rest))
        if move_poles and len(at_rest) <= 3 and advantage(fit, other) < 10 * DECISIVE:
            other = refined(other, max_steps=8)  # Among more records, the others hold the poles in place.
        resting, free = (other, fit) if at_rest[k] else (fit, other)
        fit = free if advantage(free, resting) > DECISIVE else resting
    return fit


def with_integrator(fit: Fit) -> Fit | None:
    """The best fit in which an integrator replaces the slowest pole of `fit`, or `None` if it has only integrators."""
    limits = fit.setup.limits
    modes = sorted(modes_of(fit.sections), key=lambda mode: abs(mode.pole))
    if not modes:
        return None
    slowest, *others = modes
    direction = starts.leading_direction([np.outer(slowest.direction, [1, 1j, -1, -1j]).real])
    integrators = [section for section in fit.sections if section.integrates]
    layouts = [[*integrators, Section(np.zeros(0), direction[:, None], limits)]]
    if integrators and integrators[-1].order == 1:
        chained = Section(np.zeros(0), np.pad(integrators[-1].C, ((0, 0), (0, 1))), limits)
        layouts = [[*integrators[:-1], chained], *layouts]
    # A complex pair leaves one real pole behind.
    remainders = [others]
    if slowest.pole.imag:
        remainders = [[*others, Mode(pole, direction)] for pole in starts.real_poles(fit.setup)]
    trials = []
    for layout in layouts:
        options = [Fit(fit.setup, layout + sections_of(remainder, limits), fit.delays) for remainder in remainders]
        trials.append(refined(min(options, key=lambda option: option.cost)))
    return with_decided_rest(min(trials, key=lambda trial: trial.cost))


def with_integrators(fit: Fit) -> Fit:
    """The fit with as many poles at exactly 0 as the records allow."""
    best = with_integrator(fit)
    if best is None or advantage(fit, best) > DECISIVE:
        return fit
    # The user has allowed one. Each further one must hold up even if all errors are taken to be independent.
    while (trial := with_integrator(best)) and information_criterion(trial) < information_criterion(best) + DECISIVE:
        best = trial
    return best


def _rungs(order: int) -> list[int]:
    """The orders that lead up to `order`, from 1 on."""
    rungs = list(range(1, min(order, EVERY_ORDER_UP_TO) + 1))
    while rungs[-1] < order:
        stride = 2 * (rungs[-1] // 8)
        rungs.append(min(rungs[-1] + stride, order))
    return rungs


class Ladder:
    """The best fits of rising orders. Each starts from those below it, and from a subspace estimate.

    Attributes
    ----------
    fits
        The fit of each order that has been tried.
    steps
        The steps of all descents so far.
    """

    def __init__(self, setup: Setup, delays: np.ndarray) -> None:
        self.setup = setup
        self.delays = delays
        self.fits: dict[int, Fit] = {}
        self.steps = 0
        first = setup.stretches[0]
        self._samples = sum(len(known) for known in setup.known)
        self._parameters_of_a_state = len(first.u) + len(first.y) + len(setup.stretches)
        self._held_out = cache(lambda fit: held_out_squares(fit).sum())

    def fit(self, order: int) -> Fit:
        """The best fit that is found with `order` states."""
        if order not in self.fits:
            check_size(8 * self._samples * order * self._parameters_of_a_state, f'The fit of order {order}',
                       'lower the order, or fit fewer channels at a time')
            self.fits[order] = self._search(order)
            self._revisit_below(order)
            log(f'Order {order}: misfit {misfit_of(self.fits[order]):.3e} on the records')
        return self.fits[order]

    def best(self, largest: int = MAX_ORDER, goal: float = EXACT) -> Fit:
        """The fit with as many states as stand out from the noise, up to the `largest` order or the misfit `goal`."""
        tried = []
        for rung in _rungs(min(largest, self.largest_order)):
            self.fit(rung)
            tried.append(rung)
            best = self._best_among(tried)
            if misfit_of(best) < goal or len(tried) > tried.index(best.order) + PATIENCE:
                return best
        self.larger_than(best)  # This may find a mode that the fits so far have missed.
        return self._best_among(tried)

    def _best_among(self, orders: Sequence[int]) -> Fit:
        """Among the fits of these rising `orders`, the last that is worth its states."""
        best = self.fits[orders[0]]
        for order in orders[1:]:
            if self._is_worth_its_states(self.fits[order], best):
                best = self.fits[order]
        return best

    def _is_worth_its_states(self, fit: Fit, smaller: Fit) -> bool:
        """Whether `fit` beats the `smaller` one by more than chance, and also on samples that are left out."""
        return advantage(fit, smaller) > 0 and self._held_out(fit) < self._held_out(smaller)

    def smallest(self, tol: float, largest: int = 0) -> Fit:
        """The fit of the smallest order whose misfit exceeds the noise by at most `tol`, or else that of the `largest`.

        The noise is what the :meth:`best` fit leaves. A `largest` order of 0 sets no limit.
        """
        best = self.best(goal=max(tol, EXACT))
        allowed = tol if misfit_of(best) <= tol else np.hypot(tol, misfit_of(best))
        too_small = [order for order, fit in self.fits.items() if order < best.order and misfit_of(fit) > allowed]
        order = min(max(too_small, default=0) + 1, best.order)
        while misfit_of(self.fit(order)) > allowed:
            order += 1
        return self.best(largest) if 0 < largest < order else self.fit(order)

    def larger_than(self, fit: Fit) -> Fit | None:
        """The better of the fits with one and with two states more than `fit`, or `None` if there is no room."""
        if fit.order + 2 > self.largest_order or misfit_of(fit) < EXACT:
            return None
        by_two = self.fit(fit.order + 2)
        if fit.order + 2 > EVERY_ORDER_UP_TO:
            return by_two
        by_one = self.fit(fit.order + 1)
        return by_two if advantage(by_two, by_one) > 0 else by_one

    @property
    def largest_order(self) -> int:
        """The most states that leave about two samples for each parameter."""
        return max(self._samples // (2 * self._parameters_of_a_state), 1)

    def _revisit_below(self, order: int) -> None:
        """Improve the fits just below `order`, if its own has found a mode that they have missed."""
        for states in 1, 2:
            below = self.fits.get(order - states)
            if below is None or advantage(self.fits[order], below) <= DECISIVE:
                continue
            smaller = starts.without_a_mode(self.fits[order], states)
            start = min(smaller, key=lambda fit: fit.cost, default=None)
            if start is not None and start.cost < 2 * below.cost:
                candidate = with_decided_rest(refined(start))
                if advantage(candidate, below) > 0:
                    self.fits[order - states] = candidate

    def _search(self, order: int) -> Fit:
        """The best fit of this `order` from its starts, once it is decided which records begin at rest."""
        candidates = self._first_starts() if order == 1 else self._starts(order)
        best = self._winner(candidates)
        decided = with_decided_rest(best)
        if decided.setup.at_rest == best.setup.at_rest:
            return best
        # The starts may rank otherwise, now that the records begin otherwise.
        return self._winner([decided, *(candidate.under(at_rest=decided.setup.at_rest) for candidate in candidates)])

    def _winner(self, candidates: Iterable[Fit]) -> Fit:
        """The best minimum that a race of the `candidates` finds."""
        first_round = Stage(partial(descended, max_steps=3))
        second_round = Stage(partial(descended, max_steps=8), keep=2, within=30)
        result = race(map(start_at, candidates), first_round, second_round)
        leader = result.point
        final = descended(start_at(with_modes(leader, modes_of(leader.sections))))
        self.steps += result.steps + final.steps
        return with_best_delays(final.point) if self.setup.free_delays else final.point

    def _first_starts(self) -> list[Fit]:
        """The two best single poles on a grid."""
        setup = self.setup
        if setup.free_delays:  # A free initial state could stand for the response to a step at any delay.
            setup = replace(setup, at_rest=(True,) * len(setup.stretches))
        direction = starts.leading_direction([stretch.y for stretch in setup.stretches])
        trials = [Fit(setup, sections_of([Mode(pole, direction)], setup.limits), self.delays)
                  for pole in starts.real_poles(setup)]
        if setup.free_delays:
            trials = [starts.with_scanned_delays(trial, 1)[0] for trial in trials[2::2]]
        return sorted(trials, key=lambda trial: trial.cost)[:2]

    def _starts(self, order: int) -> list[Fit]:
        """The fits just below this `order` with a mode added, and a subspace estimate."""
        self.fit(_rungs(order)[-2])
        below = self.fits[max(known for known in self.fits if known < order)]
        grown = below
        while grown.order + 2 < order:
            grown = refined(starts.with_resonance(grown), max_steps=2)
        if grown.order + 2 == order:
            candidates = [starts.with_resonance(grown)]
        else:
            candidates = starts.with_real_pole(grown)
            if order - 2 in self.fits:
                candidates.append(starts.with_resonance(self.fits[order - 2].under(at_rest=below.setup.at_rest)))
        if modes := starts.subspace_modes(below.setup, below.delays, order):
            candidates.append(with_modes(below, modes))
        if self.setup.free_delays and order <= 3 and below.delays.any():
            # The dead times of a low order also stand for the lags and the zeros that it lacks.
            fast = Mode(-2 / below.delays.max(), starts.leading_direction(below.errors))
            lagging = with_modes(grown, [*modes_of(grown.sections), fast])
            if lagging.order == order:
                candidates.append(Fit(lagging.setup, lagging.sections, below.delays / 2))
        return candidates
