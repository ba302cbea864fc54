"""Chooses the degrees and the ridge for noisy records, by the error on samples that are not fitted meanwhile."""

import numpy as np

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.nonlinear.polynomial.collocation import BLOCK
from pymor_lsmm.nonlinear.polynomial.descent import Target, fit_output
from pymor_lsmm.nonlinear.polynomial.jumps import survives
from pymor_lsmm.nonlinear.polynomial.search import Candidate, checked, descended, other_outputs, widened
from pymor_lsmm.nonlinear.polynomial.training import TrainingData
from pymor_lsmm.process import log

RIDGES = 0.1, 0.01, 0.001, 1e-4
"""They are lowered in turn, while that helps."""

STEPS = 8
"""Of the descent, for each ridge."""

GAIN = 1.01
"""What a smaller ridge must gain."""


def _with(candidate: Candidate, target: Target) -> Candidate:
    iterate = candidate.iterate
    return Candidate(target, fit_output(target, iterate.field, iterate.X, iterate.error))


def choose(data: TrainingData, linear: Candidate, judging: np.ndarray, degrees: tuple[int, int],
           ) -> tuple[Candidate, int]:
    """The best model found up to these `degrees` of the dynamics and the output, and the steps that were taken.

    Models are compared by their errors under the weights `judging`. At last, the best is fitted to those samples too.
    """
    found: list[Candidate] = []
    duration = min(3 / -linear.target.form.abscissa(linear.iterate.field.F), max(run.t[-1] for run in data.runs))

    def score(candidate: Candidate) -> float:
        """The error, with the price of the degrees on the part that third differences do not show as white noise."""
        target, (_, X, kappa, *_) = candidate
        errors = target.predicted(X, kappa) - target.y
        total = np.linalg.norm(errors * judging[..., None])
        rough = np.diff(errors, 3, axis=0) * np.minimum(judging[3:], judging[:-3])[..., None]
        noise = min(np.linalg.norm(rough) * np.sqrt(BLOCK / (BLOCK - 3) / 20), 0.99 * total)
        return float(np.sqrt(noise**2 + candidate.price**2 * (total**2 - noise**2)))

    def holds(candidate: Candidate) -> bool:
        """Whether it stays tame if an input is held at the end of its range, where a record may only pass by."""
        target, (field, X, *_) = candidate
        return candidate.degrees[0] == 1 or survives(field, target.points(X), target.jumps._replace(length=duration))

    def relaxed(candidate: Candidate, dynamics: int, output: int) -> None:
        """Add the models of these degrees, for ever smaller ridges."""
        candidate, before = widened(candidate, dynamics), np.inf
        target = candidate.target._replace(outputs=candidate.target.form.outputs(output))
        for ridge in (ridge for ridge in RIDGES if ridge <= 10 * target.ridge):
            found.append(candidate := descended(_with(candidate, target._replace(ridge=ridge)), STEPS))
            log(f'Degrees {candidate.degrees}, ridge {ridge:g}: error {score(candidate):.2e}')
            if score(candidate) * GAIN > before and (ridge < RIDGES[1] or score(candidate) > GAIN * before):
                return
            before = score(candidate)

    with np.errstate(all='ignore'):
        found.append(first := linear._replace(target=linear.target._replace(ridge=RIDGES[0])))
        usual = min(degrees[0], 3), min(degrees[1], 3)
        for pair in dict.fromkeys([(usual[0], 1), (min(usual[0], 2), min(usual[1], 2)), usual, (1, usual[1])]):
            relaxed(first, *pair)
        best = next(filter(holds, sorted(found, key=score)))
        if degrees[0] > best.degrees[0] > 1 or degrees[1] > best.degrees[1] > 1:
            relaxed(best, degrees[0], degrees[1] if best.degrees[1] > 1 else 1)
        steps = sum(candidate.iterate.steps for candidate in found)
        for candidate in filter(holds, sorted(found, key=score)):
            best = min(other_outputs(candidate, degrees[1]), key=score)
            best = _with(best, best.target._replace(weights=np.hypot(best.target.weights, judging)))
            best = checked(data, refitted if holds(refitted := descended(best, STEPS)) else best)
            if best.iterate.error < np.inf:
                return best, steps + best.iterate.steps
    raise LSMMError('Every model that was found diverges on the records; lower the order.')
