"""Finds polynomial dynamics and a polynomial output for some runs: a race of starts, and then the choice of degrees.

It knows nothing of the full model but the runs and the starts that it is given.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.algebra.samples import whitening
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial import collocation
from pymor_lsmm.nonlinear.polynomial.collocation import STAGE_TOLERANCE, Field, drive_of, in_blocks
from pymor_lsmm.nonlinear.polynomial.descent import Iterate, Target, descend, fit_output
from pymor_lsmm.nonlinear.polynomial.forms import MIXED, Form
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps
from pymor_lsmm.nonlinear.polynomial.scores import FLOOR, output_sizes
from pymor_lsmm.process import cached_property, log

FIRST_ROUND, ROUNDS = 6, (12, 15)
"""The steps that all candidates take; then those of the best one, before and after it may use all terms."""

HOPELESS = 0.5
"""A projection with a larger error has lost the phase of its runs, and is no start."""

OVERDRIVEN_WEIGHT = 0.003
"""Runs beyond the amplitude are in the fit only to keep the model tame there."""

OVERSHOOT, OVERDRIVEN_OVERSHOOT = 1.1, 1.5
"""How far the jumps that a model must come through go, in half ranges: without and with overdriven runs."""

ENOUGH = 1e-6
"""An error at which the search ends, as the runs of a large model are no more accurate."""

MAX_SNAPSHOTS = 6000


class Snapshots(NamedTuple):
    """Samples of the runs, one to a column: the full states, the scaled inputs and outputs, and the fit's weights.

    Once the integrators are split off, `Z` holds their coordinates, `X` is measured from the equilibrium and lacks
    their part, and `y` lacks its linear fit by `Z`.
    """

    X: np.ndarray
    Z: np.ndarray
    U: np.ndarray
    y: np.ndarray
    weights: np.ndarray


class Candidate(NamedTuple):
    """A model, and the target with its monomials of kappa."""

    target: Target
    iterate: Iterate

    @property
    def degrees(self) -> tuple[int, int]:
        return int(self.iterate.field.monomials.degrees.max()), int(self.target.outputs.degrees.max())

    @property
    def price(self) -> float:
        """The factor on its error that favours simple models: low degrees, no feedthrough, and one linear map.

        Nonlinear dynamics under a nonlinear output can bend the states, which then need shorter steps than the model's.
        """
        dynamics, output = self.degrees
        return 1.1 ** ((min(dynamics, output) > 1) + self.target.form.feedthrough) * 1.03**output * 1.05**dynamics

    @property
    def merit(self) -> float:
        """The error times the `price`; the least wins. A floor lets the price decide among exact fits."""
        return self.price * (self.iterate.error + ENOUGH / 10)


Starts = Callable[[int], Iterable[Iterable[Field]]]
"""For a degree, some families of dynamics to start from, each with its most promising member first."""


class Search:
    """The `runs` of one model, measured from the input `u0` and the output `y0` at which it rests.

    Inputs and outputs are scaled to their own sizes, so their units do not matter. Each run counts alike, by its
    relative error. So does each sample in it, but one that follows within less than a `length` counts for its time.

    Attributes
    ----------
    units, sizes
        The peak of each input, and the typical size of each output.
    """

    def __init__(self, runs: Sequence[Run], u0: np.ndarray, y0: np.ndarray, length: float, parameters: int = 0,
                 ) -> None:
        self.runs, self.u0, self.y0 = runs, u0, y0
        self.usual = np.array([not run.overdriven for run in runs])
        usual = [run for run in runs if not run.overdriven]

        def motion(run: Run) -> np.ndarray:
            return run.y - (y0 if run.rest is None else run.rest)[:, None]

        peaks = np.max([np.abs(run.u(run.t).T - u0).max(axis=0) for run in usual], axis=0)
        self.units, self.sizes = np.where(peaks > 0, peaks, 1), output_sizes([motion(run) for run in usual])
        self.drive = drive_of(runs, u0, self.units)
        self.jumps = Jumps(length, OVERSHOOT if self.usual.all() else OVERDRIVEN_OVERSHOOT, parameters)
        outputs, weights = [(run.y.T - y0) / self.sizes for run in runs], []
        for run in runs:
            shares = np.diff(run.t, prepend=run.t[0] - length / 2).clip(max=length)
            shares /= shares.sum()
            size = max(np.sqrt(shares @ ((motion(run).T / self.sizes) ** 2).mean(axis=1)), FLOOR)
            weights.append(np.sqrt(shares / (len(y0) * len(usual))) / size * OVERDRIVEN_WEIGHT**run.overdriven)
        self.y, self.weights = in_blocks(outputs), in_blocks(weights)

    @cached_property
    def _kept(self) -> tuple[np.ndarray, np.ndarray]:
        """The full states that serve as snapshots, and which steps end at them."""
        marks = [(np.arange(len(run.t)) % run.stride == 0) & (run.states is not None and not run.overdriven)
                 for run in self.runs]
        thinning = -(-sum(map(np.count_nonzero, marks)) // MAX_SNAPSHOTS)
        for mark in marks:
            mark &= np.cumsum(mark) % thinning == 0
        return (np.hstack([run.states[:, np.flatnonzero(mark) // run.stride]
                           for run, mark in zip(self.runs, marks, strict=True) if run.states is not None]),
                in_blocks(marks))

    def at_snapshots(self, values: np.ndarray) -> np.ndarray:
        """`values` in shape (steps, blocks, ...) at the times of the snapshots, one to a column."""
        return values.swapaxes(0, 1)[self._kept[1].T].T

    def snapshots(self) -> Snapshots:
        """With no integrators split off."""
        X, U = self._kept[0], self.at_snapshots(np.moveaxis(self.drive.inputs[..., 2], 0, -1))
        return Snapshots(X, X[:0], U, self.at_snapshots(self.y), self.at_snapshots(self.weights))

    def target(self, form: Form, degree: int, decay: float, regularization: float) -> Target:
        """For an output of this `degree`."""
        return Target(self.drive, self.y, self.weights, self.usual, form, form.outputs(degree), self.jumps, decay,
                      regularization)

    def linear(self, target: Target, field: Field, snapshots: Snapshots) -> Iterate:
        """Linear dynamics, in coordinates that are orthonormal on the runs and ranked by their importance."""
        order, count = target.form.order, len(target.form.integrators)
        X = collocation.newton(field, self.drive, np.zeros((*self.drive.lengths.shape, 3, order)), np.inf)
        assert X is not None  # One step solves linear equations.
        points = np.hstack([np.vstack([self.at_snapshots(X[:, :, 2]), snapshots.U]),
                            target.visited(field, X)[:, target.points(X).shape[1]:]])
        W = spla.block_diag(np.eye(count), whitening(points[count:order], snapshots.y, snapshots.X))
        linear = W @ field.linear
        linear[:, :order] = linear[:, :order] @ np.linalg.inv(W)
        field = Field(field.monomials, linear @ field.monomials.exponents.T,
                      (field.start.reshape(-1, order) @ W.T).ravel())
        return fit_output(target, field, X @ W.T)

    def _admitted(self, target: Target, fields: Iterable[Field]) -> Iterator[Iterate]:
        for field in fields:
            if (X := collocation.solve(field, self.drive, STAGE_TOLERANCE)) is not None and target.admits(field, X):
                yield fit_output(target, field, X)

    def checked(self, candidate: Candidate) -> Candidate:
        """With its error by steps half as long, so that a model cannot profit from the errors of the scheme."""
        target, (field, X, kappa, error, *_) = candidate
        fine, tolerance = drive_of(self.runs, self.u0, self.units, 2), min(error / 10, STAGE_TOLERANCE) + CHAINED
        stages = collocation.newton(field, fine, collocation.halved(field, self.drive, X), tolerance)
        stages = collocation.solve(field, fine, tolerance) if stages is None else stages
        error = np.inf
        if stages is not None and collocation.follows(field, fine, stages)[self.usual].all():
            y = target.predicted(stages[1::2], kappa)
            error = float(np.linalg.norm((y - self.y) * target.weights[..., None]))
        return Candidate(target, candidate.iterate._replace(error=error))

    def fit(self, target: Target, linear: Field, starts: Starts, snapshots: Snapshots, degree: int,
            linear_output: bool) -> tuple[Candidate, int]:
        """The best model found whose dynamics have at most this `degree`, and the steps that were taken.

        The `linear` dynamics are improved first. With nonlinear terms added, they then race against the best of the
        `starts` of each of the two lowest degrees, which get a linear kappa if the full model has a `linear_output`.
        The winner may take a simpler kappa, and its error is checked with steps of half the length.
        """
        form = target.form
        check_size(target.y.size * form.order * len(form.dynamics(degree)) + 27 * form.order**2 * target.weights.size,
                   f'The fit of order {form.order}', 'lower the order or samples=')
        degrees = [k for k in range(2, degree + 1) if k % 2 or not form.odd]
        with np.errstate(all='ignore'):
            found = [descended(Candidate(target, self.linear(target, linear, snapshots)), 8 if degrees else 60)]
            if degrees and found[0].iterate.error > ENOUGH / 100:
                plain = target._replace(outputs=form.outputs(1)) if linear_output else target
                candidates = [widened(found[0], degrees[:2][-1])]
                for k in degrees[:2]:
                    admitted = [start for fields in starts(k) for start in islice(self._admitted(plain, fields), 2)]
                    candidates += [Candidate(plain, start) for start in sorted(admitted, key=lambda s: s.error)[:1]
                                   if start.error < HOPELESS]
                found += [descended(candidate, FIRST_ROUND) for candidate in candidates]
                found += _finished(min(found[1:], key=lambda candidate: candidate.merit), degrees[-1])
            best = None
            for candidate in sorted(found, key=lambda candidate: candidate.merit):
                if best is not None and best.merit <= 1.2 * candidate.merit:  # No later one is clearly better.
                    break
                checked = self.checked(min(other_outputs(candidate, candidate.degrees[1]), key=lambda one: one.merit))
                best = checked if best is None or checked.merit < best.merit else best
        if best is None or not best.iterate.error < np.inf:
            raise LSMMError('Every model that was found diverges on the runs; lower the order or the range of inputs.')
        return best, sum(candidate.iterate.steps for candidate in found)


def descended(candidate: Candidate, steps: int) -> Candidate:
    """After up to `steps` steps, which are counted anew, in the coefficients that its form has for its degree."""
    target, iterate = candidate
    return Candidate(target, descend(target, iterate._replace(steps=0), target.form.dynamics(candidate.degrees[0]),
                                     steps))


def widened(candidate: Candidate, degree: int) -> Candidate:
    """With zero coefficients for the monomials up to `degree` that its dynamics lack."""
    (monomials, coefficients, start), wanted = candidate.iterate.field, candidate.target.form.dynamics(degree)
    new = wanted.exponents[~wanted.matches(monomials).any(axis=1)]
    field = Field(Monomials(np.vstack([monomials.exponents, new])), np.pad(coefficients, ((0, 0), (0, len(new)))),
                  start)
    return candidate._replace(iterate=candidate.iterate._replace(
        field=field, damping=max(candidate.iterate.damping, 0.1), converged=False))


def _finished(best: Candidate, degree: int) -> Iterator[Candidate]:
    """The `best` candidate after more steps, and again once it may use all terms up to `degree`."""
    for steps in ROUNDS:
        if best.iterate.error < ENOUGH:
            return
        yield (best := descended(best, steps))
        log(f'Dynamics of degree {best.degrees[0]}: misfit {best.iterate.error:.2e}')
        if best.degrees[0] == degree and best.iterate.converged:
            return
        best = best if best.degrees[0] == degree else widened(best, degree)


def other_outputs(candidate: Candidate, highest: int) -> list[Candidate]:
    """`candidate`, and its dynamics with each degree of the output up to `highest`, with and without feedthrough."""
    target, iterate = candidate
    options = [candidate]
    for form in dict.fromkeys([target.form, target.form._replace(feedthrough=False)]):
        for degree in range(1, highest + 1):
            if degree % 2 or (degree <= MIXED and not form.odd):
                simpler = target._replace(form=form, outputs=form.outputs(degree))
                options.append(Candidate(simpler, fit_output(simpler, iterate.field, iterate.X, iterate.error)._replace(
                    converged=iterate.converged)))
    return options
