"""Fits polynomial dynamics with a polynomial output to runs of a model, and keeps the best by validation."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import CHAINED, SAME, SQUARED
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.fitting.nonlinear import collocation, starts
from pymor_lsmm.fitting.nonlinear.collocation import NODES, STAGES, Drive, Field
from pymor_lsmm.fitting.nonlinear.descent import Iterate, Target, descend, fit_output
from pymor_lsmm.fitting.nonlinear.jumps import with_spikes
from pymor_lsmm.fitting.nonlinear.scores import ESCAPE, FLOOR, output_sizes, relative_errors
from pymor_lsmm.moments.nonlinear.dynamics import Dynamics
from pymor_lsmm.moments.nonlinear.runs import Runs
from pymor_lsmm.moments.nonlinear.signals import Signals
from pymor_lsmm.process import log

ROUNDS = ((6, 2), (12, 1), (15, 1), (15, 1))
"""The steps that each candidate takes in a round, and how many candidates go on."""

OVERDRIVEN_WEIGHT = 0.003
"""Runs beyond the amplitude are in the fit only to keep the model tame there."""

MAX_OUTPUT_TERMS = 200

ENOUGH = 1e-6
"""An error at which the search ends, as the runs of a large model are no more accurate."""


class DynamicFit(NamedTuple):
    """xi' = field(xi, u) and y = kappa @ outputs(xi, u) in the model's own units, with the figures for the report.

    Attributes
    ----------
    lift
        Gives the full state: a basis, coefficients, and their monomials.
    reach
        The largest ||xi|| in any run, the overdriven ones included, and at least twice that after a jump.
    """

    field: Field
    outputs: Monomials
    kappa: np.ndarray
    lift: tuple[np.ndarray, np.ndarray, Monomials]
    misfit: float
    validation: np.ndarray
    steps: int
    stop: str
    states: np.ndarray
    reach: float

    def padded(self, order: int, rate: float) -> 'DynamicFit':
        """With further states up to `order`, which decay at this `rate` and which nothing excites."""
        (monomials, coefficients), have = self.field, len(self.states)

        def widened(terms: Monomials) -> Monomials:
            return Monomials(np.insert(terms.exponents, [have] * (order - have), 0, axis=1))

        units = np.eye(order + monomials.exponents.shape[1] - have, dtype=int)[have:order]
        coefficients = np.insert(np.pad(coefficients, ((0, order - have), (0, 0))), [have] * (order - have),
                                 -rate * np.eye(order)[:, have:], axis=1)
        exponents = np.insert(widened(monomials).exponents, [have] * (order - have), units, axis=0)
        field = Field(Monomials(exponents), coefficients)
        return self._replace(field=field, outputs=widened(self.outputs), lift=(*self.lift[:2], widened(self.lift[2])),
                             states=np.pad(self.states, ((0, order - have), (0, 0))))


class Verdict(NamedTuple):
    """A model's error on the held-out runs for each output, and whether it stayed tame on the overdriven ones."""

    errors: np.ndarray
    beyond: float
    iterate: Iterate
    target: Target

    @property
    def tame(self) -> bool:
        return self.beyond < 1

    @property
    def score(self) -> float:
        return float(self.errors.max()) * (1 if self.tame else 3)

    @property
    def merit(self) -> float:
        """Simpler is better. A linear output keeps the states linear in the model's, so the same steps suit both."""
        curved = self.iterate.field.monomials.degrees.max() > 1, self.target.outputs.degrees.max() > 1
        price = 1.5 if all(curved) else 1.1 if curved[0] else 1
        return price * (np.sqrt(self.score * self.iterate.error) + ENOUGH / 10)


def _drive(signals: Signals, units: np.ndarray, parts: int = 1) -> Drive:
    """The signals at Radau's nodes, with each step cut into `parts`."""
    tau = ((np.arange(signals.steps * parts)[:, None] + NODES) / parts).ravel()
    inputs = (signals.inputs(tau) / units[:, None, None]).reshape(len(units), -1, 3, len(signals.onset))
    lengths = signals.rates(tau).reshape(inputs.shape[1:]) / parts
    return Drive(np.ascontiguousarray(inputs.swapaxes(2, 3)), lengths.swapaxes(1, 2).copy(), signals.graded == 0)


class DynamicSearch:
    """The runs of one model, split into those that are fitted and a quarter that is held out.

    Inputs and outputs are scaled to their own sizes, so their units do not matter. With `trim`, the order is lowered to
    the number of states that the runs excite.
    """

    def __init__(self, dynamics: Dynamics, runs: Runs, order: int, decay: float, trim: bool) -> None:
        self.dynamics, self.decay = dynamics, decay
        signals, number = runs.signals, np.arange(len(runs.signals.onset))
        held = np.where(signals.overdriven, np.cumsum(signals.overdriven) % 4 == 0, number % 4 == 2)
        self.fitted, self.held = runs.take(~held), runs.take(held)
        usual = runs.take(~signals.overdriven)
        peaks = np.abs(usual.signals.inputs(np.arange(signals.steps))).max(axis=(1, 2))
        self.units, self.sizes = np.where(peaks > 0, peaks, 1), output_sizes(list(usual.y.transpose(2, 0, 1)))
        self.drive, self.check = _drive(self.fitted.signals, self.units), _drive(self.held.signals, self.units, 2)

        self.usual = ~self.fitted.signals.overdriven
        self.sampled = self.usual & ~self.drive.periodic
        self.snapshots = self.fitted.states[:, :, self.sampled].reshape(dynamics.order, -1)
        self.order = min(order, starts.useful_order(self.snapshots, order)) if trim else order
        self.U = self._at_snapshots(np.moveaxis(self.drive.inputs, 0, -1))
        self.y = self.fitted.y[:, self.fitted.stride - 1::self.fitted.stride, self.sampled].reshape(len(self.sizes), -1)
        X, U = self.snapshots[:, ::37], self.U[:, ::37] * self.units[:, None]
        self.odd = all(np.allclose(g(X, U), -g(-X, -U), rtol=10 * SAME, atol=0) for g in (dynamics.f, dynamics.h))

    def _at_snapshots(self, X: np.ndarray) -> np.ndarray:
        """Stages at the times of the snapshots, one to a column."""
        return X[self.fitted.stride - 1::self.fitted.stride, self.sampled, 2].reshape(-1, X.shape[-1]).T

    def _target(self, degree: int, regularization: float, hold: bool) -> Target:
        y = self.fitted.y / self.sizes[:, None, None]
        weights = np.where(self.usual, 1, OVERDRIVEN_WEIGHT) / np.sqrt((y**2).mean(axis=(0, 1))).clip(FLOOR)
        # A sample counts for its time, but each slower decade of the band for a tenth of the one above it.
        lengths = self.drive.lengths[..., 1] / self.fitted.signals.lengths.min()
        shares = np.minimum(lengths, 1 / lengths)
        outputs = starts.chosen_monomials(self.order, len(self.units), degree, self.odd, MAX_OUTPUT_TERMS,
                                          states_only=not self.dynamics.feedthrough)
        weights = weights * np.sqrt(shares / (len(y) * shares[:, self.usual].sum()))
        return Target(self.drive, y.transpose(1, 2, 0), weights, self.usual, outputs, self.decay, regularization, hold)

    def _monomials(self, degree: int) -> Monomials:
        return starts.chosen_monomials(self.order, len(self.units), degree, self.odd,
                                       starts.MAX_COEFFICIENTS // self.order)

    def _linear(self, target: Target, F: np.ndarray, G: np.ndarray) -> Iterate:
        field = Field(self._monomials(1), np.hstack([F, G * self.units]))
        X = collocation.newton(field, self.drive, np.zeros((*self.drive.lengths.shape, self.order)), np.inf)
        assert X is not None  # One step solves linear equations.
        points = with_spikes(field.linear, np.vstack([self._at_snapshots(X), self.U]), target.length)
        W = starts.whitening(points[:self.order], self.y, self.snapshots)
        field = field._replace(coefficients=np.hstack([W @ F @ np.linalg.inv(W), W @ G * self.units]))
        return fit_output(target, field, X @ W.T)

    def _starts(self, target: Target, fields: Iterable[Field]) -> Iterator[Iterate]:
        for field in fields:
            if (X := collocation.solve(field, self.drive, STAGES)) is not None and target.admits(field, X):
                yield fit_output(target, field, X)

    def _projections(self, target: Target, degrees: list[int]) -> Iterator[Iterate]:
        """The best projection for each degree, among the two most faithful polynomials of each that are stable."""
        weights = target.weights[self.fitted.stride - 1::self.fitted.stride, self.sampled].ravel()
        projections = list(starts.galerkin(lambda X, U: self.dynamics.f(X, U * self.units[:, None]), self.dynamics.mass,
                                           self.snapshots, self.U, self.y, weights, self.order, target.length))
        for degree in degrees:
            monomials = starts.chosen_monomials(self.order, len(self.units), degree, self.odd, starts.MAX_TERMS)
            found = [start for projection in projections
                     for start in islice(self._starts(target, projection.fields(monomials)), 2)]
            yield from sorted(found, key=lambda iterate: iterate.error)[:1]

    def _errors(self, target: Target, iterate: Iterate, runs: np.ndarray, room: float) -> np.ndarray:
        """By steps half as long, so that a model cannot profit from the errors of the scheme.

        They are infinite if a state exceeds `room` times its largest fitted value, or if a run is unstable.
        """
        drive = Drive(self.check.inputs[:, :, runs], self.check.lengths[:, runs], self.check.periodic[runs])
        X = collocation.solve(iterate.field, drive, min(iterate.error / 10, STAGES) + CHAINED)
        limits = room * np.abs(target.visited(iterate.field, iterate.X)[:self.order]).max(axis=1)
        if X is None or (np.abs(X) > limits).any() or not collocation.follows(iterate.field, drive, X).all():
            return np.full(len(self.sizes), np.inf)
        y = self.held.y[:, :, runs].transpose(2, 0, 1)
        values = np.tensordot(iterate.kappa, target.outputs(collocation.variables(drive, X)[:, 1::2, :, 2]), axes=1)
        return relative_errors(list(values.transpose(2, 0, 1) * self.sizes[:, None] - y), list(y), self.sizes)

    def _judge(self, target: Target, iterate: Iterate) -> Verdict:
        overdriven = self.held.signals.overdriven
        beyond = self._errors(target, iterate, overdriven, 4 * ESCAPE).max() if overdriven.any() else 0
        return Verdict(self._errors(target, iterate, ~overdriven, ESCAPE), beyond, iterate, target)

    def _descend(self, target: Target, iterate: Iterate, steps: int) -> Verdict:
        adjustable = self._monomials(iterate.field.monomials.degrees.max())
        return self._judge(target, descend(target, iterate._replace(steps=0), adjustable, steps))

    def _widened(self, iterate: Iterate, degree: int) -> Iterate:
        field = starts.widened(iterate.field, self._monomials(degree))
        return iterate._replace(field=field, damping=max(iterate.damping, 0.1), converged=False)

    def _race(self, candidates: list[tuple[Target, Iterate]], degree: int) -> Iterator[Verdict]:
        """Improve the candidates in rounds, and drop the worse ones. The winner may use all terms up to `degree`."""
        for count, survivors in ROUNDS:
            ranked = sorted((self._descend(target, iterate, count)
                             for target, iterate in candidates), key=lambda verdict: verdict.merit)
            yield from ranked
            log(f'Dynamics: error {ranked[0].errors.max():.2e} on the held-out runs')
            best, rival = ranked[0].iterate, min(ranked[1:] or ranked, key=lambda verdict: verdict.iterate.error)
            candidates = [(kept.target, kept.iterate) for kept in (ranked[0], rival)[:min(survivors, len(ranked))]]
            complete = best.field.monomials.degrees.max() == degree
            if best.error < ENOUGH or (survivors == 1 and complete and best.converged):
                return
            if survivors == 1 and not complete:
                candidates = [(ranked[0].target, self._widened(best, degree))]

    def fit(self, F: np.ndarray, G: np.ndarray, dynamics_degree: int, degree: int, regularization: float,
            hold: bool) -> DynamicFit:
        """The best model found with at most these degrees, from the linear dynamics (F, G), which it may `hold`."""
        target = self._target(degree, regularization, hold)
        check_size(target.y.size * self.order * len(self._monomials(dynamics_degree)) + 27 * self.order**2
                   * target.weights.size, f'The fit of order {self.order}', 'lower the order or samples=')
        with np.errstate(all='ignore'):
            linear = self._descend(target, self._linear(target, F, G), 8 if dynamics_degree > 1 else 60)
            degrees = [k for k in range(2, dynamics_degree + 1) if k % 2 or not self.odd]
            verdicts = [linear]
            if degrees and linear.iterate.error > ENOUGH / 100:
                plain = self._target(1, regularization, hold) if self.dynamics.linear_output else target
                candidates = [(target, self._widened(linear.iterate, degrees[:2][-1]))]
                candidates += [(plain, start) for start in self._projections(plain, [] if hold else degrees[:2])]
                verdicts += self._race(candidates, degrees[-1])
            best, steps = min(verdicts, key=lambda verdict: verdict.merit), sum(v.iterate.steps for v in verdicts)
            for lower in range(best.target.outputs.degrees.max() - 1, 0, -1):
                simpler = self._target(lower, regularization, hold)
                trial = fit_output(simpler, best.iterate.field, best.iterate.X, best.iterate.error)
                if trial.error < 3 * best.iterate.error:
                    trial = trial._replace(converged=best.iterate.converged)
                    best = min(self._judge(simpler, trial), best, key=lambda verdict: verdict.merit)
        return self._result(best, steps)

    def _result(self, verdict: Verdict, steps: int) -> DynamicFit:
        (field, X, kappa, error, *_), outputs = verdict.iterate, verdict.target.outputs
        if not np.isfinite(verdict.errors).all():
            raise LSMMError('Every model that was found diverges or leaves its fitted range on a held-out run; raise '
                            'samples=, or lower the order or the amplitude.')
        if not verdict.tame:
            warn('At twice the amplitude, the reduced model leaves the range in which it was fitted; keep the inputs '
                 'within the amplitude.')
        terms = starts.chosen_monomials(self.order, len(self.units), 3, self.odd, MAX_OUTPUT_TERMS, states_only=True)
        basis = starts.principal(self.snapshots, 4 * self.order)
        lift = starts.regression(terms(np.vstack([self._at_snapshots(X), self.U])), basis.T @ self.snapshots, SQUARED)

        def unscaled(monomials: Monomials, coefficients: np.ndarray) -> np.ndarray:
            return coefficients / monomials(np.r_[np.ones(self.order), self.units])

        states = verdict.target.visited(field, X)[:self.order]
        lengths, kappa = np.linalg.norm(X, axis=-1), self.sizes[:, None] * unscaled(outputs, kappa)
        return DynamicFit(Field(field.monomials, unscaled(*field)), outputs, kappa, (basis, lift, terms), error,
                          verdict.errors, steps, 'converged' if verdict.iterate.converged else 'step limit',
                          X[:, self.usual].reshape(-1, self.order).T,
                          float(max(lengths.max(), 2 * np.linalg.norm(states, axis=0).max())))
