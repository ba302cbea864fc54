"""Says what is wrong with a linear fit to records, and what would help.

The fit is tried again under each assumption that the user could have made and did not: a held input, a dead time, a
drift, a feedthrough, more states. If one of them explains the records decisively better, the best is named.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.records.fit.descent import refined
from pymor_lsmm.records.fit.feedback import reaction_of
from pymor_lsmm.records.fit.identification import Identification, unexplained_lead_ins
from pymor_lsmm.records.fit.output_error import Fit
from pymor_lsmm.records.fit.search import (
    DECISIVE,
    Ladder,
    with_best_delays,
    with_decided_rest,
    with_integrator,
    with_zeros_as_delays,
)
from pymor_lsmm.records.fit.significance import (
    advantage,
    correlation_lengths,
    information_criterion,
    misfit_of,
    step_difference,
    step_responses,
    step_uncertainty,
)
from pymor_lsmm.records.fit.starts import with_fastest_modes
from pymor_lsmm.records.outliers import without

NOTICEABLE = 0.02
"""Another assumption is named only if it changes the step response or the misfit by this much."""

LACKS_STATES = 0.08
"""More states are advised only if they change the step response by this much, as a low order may be intended."""

UNCERTAIN = 0.03
"""The standard deviation of the step response, relative to its peak, above which a model counts as undetermined."""

SETTLED = 4
"""A mode settles within this many time constants."""

SMALL_MODEL = 8
"""Up to this many entries of B, the search for a dead time may begin from scratch."""

DRIFT_PIECES = 1, 4, 12, 36
"""The numbers of straight pieces with which a drift is tried."""

FEEDBACK_ADVICE = ('Record in open loop, or move the set point in steps that are large beside the disturbances, and '
                   'pass the input of the plant as u.')

SAME_INSTANT = ('The output moves at the same instant as the input. If a controller set the input from the output, '
                f'this is feedback, and the model is wrong. {FEEDBACK_ADVICE} If the plant itself responds at once, '
                'pass fit_feedthrough=True.')


class Diagnosis(NamedTuple):
    """Warnings for the user, and for each output the relative uncertainty of its step response where that is large."""

    messages: list[str]
    uncertainty: np.ndarray


class Explanation(NamedTuple):
    """A fit under another assumption, and the warning that names it.

    It is given if the fit has an :func:`advantage` above `evidence`, and changes the result by more than `threshold`.
    """

    fit: Fit
    message: str
    threshold: float = NOTICEABLE
    evidence: float = DECISIVE


def diagnose(found: Identification, *, needs_gain: bool = True) -> Diagnosis:
    """Examine a linear fit. Unless the user `needs_gain`, its step response may be undetermined."""
    fit = found.searched
    feedback = _feedback(fit) or _instant_response(found.fit)
    causes = [feedback] if feedback else [_integrator(fit), _best_explanation(found)]
    messages = [message for message in causes if message]
    uncertainty = np.zeros(fit.outputs)
    if needs_gain:
        times, spread = step_uncertainty(found.fit)
        if spread.max() > UNCERTAIN:
            messages.append(_undetermined(found.fit, times, spread))
            uncertainty = spread.max(axis=(0, 2))
    if not any(causes) and fit.order < found.order:
        messages.append(f'The records determine only {fit.order} of the {found.order} poles; further ones would fit '
                        f'noise, so their states do not reach the output. Use order {fit.order}, or record for longer '
                        'under a larger input that switches both often and seldom.')
    return Diagnosis(messages, np.where(uncertainty > UNCERTAIN, uncertainty, 0))


def diagnose_start(found: Identification, *, stays_linear: bool) -> list[str]:
    """The warnings of a linear fit that also hold for the nonlinear one which starts from it.

    Its errors may be those of the missing nonlinear terms, unless the nonlinear model `stays_linear`.
    """
    fit = found.searched
    messages = [_feedback(fit) or _instant_response(fit), _integrator(fit)]
    if not all(stretch.hold for stretch in fit.setup.stretches):
        strict = fit.under(feedthrough=False)
        held = _other_hold(strict)
        # With a feedthrough, lines between the samples imitate a held input.
        explains_feedthrough = advantage(held.fit, fit) > 0 and advantage(held.fit, refined(strict)) > DECISIVE
        if explains_feedthrough and step_difference(fit, held.fit) > NOTICEABLE:
            messages.append(held.message)
    if stays_linear:
        times, spread = step_uncertainty(found.fit)
        if spread[:, :, -1].max() > UNCERTAIN:
            messages.append(_undetermined(found.fit, times, spread))
    return [message for message in messages if message]


def shows_feedthrough(fit: Fit) -> bool:
    """Whether a feedthrough improves `fit` decisively, or `fit` imitates one by a very fast pole."""
    return advantage(refined(fit.under(feedthrough=True)), fit) > DECISIVE or _instant_response(fit) is not None


def _undetermined(fit: Fit, times: np.ndarray, spread: np.ndarray) -> str:
    """Names the part of the step response that has the largest `spread`, and the experiment that would show it."""
    k, output, place = np.unravel_index(spread.argmax(), spread.shape)
    channel = f' from u[{k}] to y[{output}]' if fit.inputs * fit.outputs > 1 else ''
    amount = f'{spread.max():.0%}' if spread.max() < 1 else 'more than its size'
    if spread[k, output, -1] < spread.max() / 2:
        return (f'The records do not determine a pole: the step response{channel} is uncertain by {amount}, '
                f'{times[place]:.3g} s after the step. Record a larger input that switches about that often, with '
                'several samples between the switches.')
    advice = 'Record a large step from rest, with some samples before it, until the output has settled'
    if not all(fit.setup.at_rest):
        advice += '. If the system was at rest before a record, say so with Records(..., rest=...)'
    return f'The records do not determine the gain{channel}: it is uncertain by {amount}. {advice}.'


def _instant_response(fit: Fit) -> str | None:
    """A warning if the model's output follows its input faster than the samples can show."""
    limits = fit.setup.limits
    responses, _ = step_responses(fit, np.r_[0, np.geomspace(limits.step / 4, limits.duration, 50)])
    peaks = np.abs(responses).max(axis=(0, 2))
    instant = np.abs(responses[:, :, 1] - responses[:, :, 0]).max(axis=0)
    later = np.abs(responses[:, :, 1:] - responses[:, :, 1:2]).max(axis=(0, 2))
    if (later < NOTICEABLE * peaks).all() or (instant > peaks / 2).any():
        return ('The output follows the input within one sample, so the records do not determine that pole. If a '
                "controller set the input from the output, this is feedback, and the model is the controller's "
                f'inverse. {FEEDBACK_ADVICE} Otherwise sample faster, or pass fit_feedthrough=True.')
    return None


def _integrator(fit: Fit) -> str | None:
    """A warning if a stable fit has a very slow pole that might as well be 0."""
    limits = fit.setup.limits
    slowest = np.abs(np.linalg.eigvals(fit.matrices()[0])).min()
    if limits.shift or slowest * limits.duration > SETTLED:
        return None
    integrating = with_integrator(fit)
    if integrating is None or advantage(fit, integrating) > DECISIVE:
        return None
    return ('The output does not settle within the records, and an integrator explains them as well. If the plant '
            'integrates or is unstable, pass stable=False; otherwise record for longer.')


def _best_explanation(found: Identification) -> str | None:
    """The warning of the assumption that explains the records best, if it matters."""
    if misfit_of(found.searched) < SQUARED:
        return None
    fit, explanations = _explanations(found)
    credible = [explanation for explanation in explanations if advantage(explanation.fit, fit) > explanation.evidence]
    if not credible:
        return None
    best = min(credible, key=lambda explanation: information_criterion(explanation.fit))
    changes_response = step_difference(fit, best.fit) > best.threshold
    lowers_misfit = misfit_of(best.fit) < misfit_of(fit) - best.threshold
    if lowers_misfit and best.fit.order == fit.order:
        return f'{best.message} That lowers the misfit from {misfit_of(fit):.2g} to {misfit_of(best.fit):.2g}.'
    return best.message if changes_response else None


def _explanations(found: Identification) -> tuple[Fit, list[Explanation]]:
    """The fit, and those under each other assumption. All of them leave out the same samples."""
    fit = found.searched
    order = min(found.order, max(found.ladder.fits))
    if fit.order < order and misfit_of(found.ladder.fit(order)) < 0.9 * misfit_of(fit):
        fit = found.ladder.fit(order)
    explanations = []
    if not found.ladder.setup.free_delays:
        delayed = _with_delays(fit)
        if advantage(delayed, fit) > 0:
            stretches = without(delayed.setup.stretches, unexplained_lead_ins(delayed))
            delayed = _refitted(delayed.under(stretches=stretches))
            fit = fit.under(stretches=stretches)
        delays = with_zeros_as_delays(delayed).delays if advantage(delayed, fit) > 0 else delayed.delays
        seconds = ', '.join(f'{delay:.3g}' for delay in delays)
        explanations.append(Explanation(delayed, f"The records suggest a dead time of {seconds} s; pass delay='auto'."))

    explanations.append(_other_hold(fit))
    if not fit.setup.feedthrough:
        explanations.append(Explanation(_refitted(fit.under(feedthrough=True)), SAME_INSTANT))
    larger = found.ladder.larger_than(fit)
    if larger is not None:
        larger = larger.under(stretches=fit.setup.stretches)
    return fit, explanations + _drifts_or_more_states(fit, larger)


def _with_delays(fit: Fit) -> Fit:
    """The best fit with dead times. If they matter, the poles of `fit` may be far off, and are searched for anew."""
    delayed = with_decided_rest(with_best_delays(fit.under(free_delays=True)))
    leaves_white_noise = correlation_lengths(delayed.errors).max() < 2
    if leaves_white_noise or misfit_of(fit) < NOTICEABLE or fit.order * fit.inputs > SMALL_MODEL:
        return delayed
    unknown_rest = tuple(stretch.rest is not None for stretch in fit.setup.stretches)
    anew = Ladder(replace(delayed.setup, at_rest=unknown_rest), fit.delays).fit(fit.order)
    return anew if advantage(anew, delayed) > 0 else delayed


def _other_hold(fit: Fit) -> Explanation:
    """The fit with a held input if `fit` takes it to run along lines, and the other way round."""
    hold = not all(stretch.hold for stretch in fit.setup.stretches)
    other = _refitted(fit.under(stretches=[stretch._replace(hold=hold) for stretch in fit.setup.stretches]))
    if not hold:
        return Explanation(other, 'The input seems to run along lines between its samples; drop hold=True.')
    message = 'The input seems to be held between its samples; pass Records(t, u, y, hold=True).'
    stays = np.hstack([np.diff(stretch.u) == 0 for stretch in fit.setup.stretches])
    if stays.mean() > 0.5 and advantage(other, fit) <= DECISIVE:
        # The input moves in steps, and the records cannot tell when exactly between two samples it does.
        message = ('It matters when the input jumps between two samples. If it is held until the next sample, pass '
                   'Records(t, u, y, hold=True); otherwise list the time of each jump twice.')
        return Explanation(other, message, threshold=LACKS_STATES, evidence=-DECISIVE)
    return Explanation(other, message)


def _refitted(fit: Fit) -> Fit:
    return with_decided_rest(refined(fit, max_steps=15))


def _drifts_or_more_states(fit: Fit, larger: Fit | None) -> list[Explanation]:
    """The fits with a drift, or the `larger` fit.

    A drift of many pieces can imitate further states, and the other way round. So it is considered only if the larger
    fit still needs it.
    """
    duration = fit.setup.limits.duration
    samples = max(len(stretch.t) for stretch in fit.setup.stretches)
    drift_times = [duration / pieces for pieces in DRIFT_PIECES
                   if samples >= 6 * pieces and duration / pieces < fit.setup.drift_time / 2]
    richest = larger or fit
    wandering = []
    for drift_time in drift_times:
        drifting = richest.under(drift_time=drift_time)
        removed = misfit_of(richest) ** 2 - misfit_of(drifting) ** 2
        if removed > (NOTICEABLE / 2) ** 2 and information_criterion(drifting) < information_criterion(richest):
            wandering.append(drift_time)
    explanations = [_drift(fit, larger, drift_time) for drift_time in {*drift_times[:1], *wandering}]
    if larger is None or any(misfit_of(other.fit) < misfit_of(larger) for other in explanations if wandering):
        return explanations
    message = f'Order {fit.order} misses dynamics that the records show; raise the order to {larger.order}.'
    slowest = np.abs(np.linalg.eigvals(larger.matrices()[0])).min()
    if slowest * duration < SETTLED:
        message += f' If it is a drift of the output that they show, pass band=({4 * np.pi / duration:.3g}, np.inf).'
    return [*explanations, Explanation(larger, message, threshold=LACKS_STATES)]


def _drift(fit: Fit, larger: Fit | None, drift_time: float) -> Explanation:
    """The fit with offsets that drift. Since `fit` may have spent a pole on that, a `larger` fit gives a start too."""
    candidates = [fit.under(drift_time=drift_time)]
    if larger is not None:
        candidates += with_fastest_modes(candidates[0], larger)
    message = ('The output has a slow drift that the input does not explain, unless the plant is nonlinear. Pass '
               f'band=({np.pi / drift_time:.3g}, np.inf), which leaves slower changes out of the fit.')
    return Explanation(_refitted(min(candidates, key=lambda candidate: candidate.cost)), message)


def _feedback(fit: Fit) -> str | None:
    """A warning if an input reacts to what the model leaves of the output, at once or later."""
    k = int(np.argmax([len(stretch.t) for stretch in fit.setup.stretches]))
    if misfit_of(fit) < NOTICEABLE:
        return None
    for number in range(fit.inputs):
        reaction = reaction_of(fit.setup.stretches[k], fit.errors[k], number)
        if reaction == 'later':
            return (f'u[{number}] reacts to the disturbances of the output, so there is feedback, which biases the '
                    f'model. {FEEDBACK_ADVICE}')
        if reaction == 'at once':
            return SAME_INSTANT
    return None
