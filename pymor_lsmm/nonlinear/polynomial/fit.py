"""From the runs of a model to polynomial dynamics with a polynomial output, in the model's own units."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.polynomials import MAX_DEGREE
from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.forms import Form, Integrator
from pymor_lsmm.nonlinear.polynomial.integrators import Integrators, classified, moving
from pymor_lsmm.nonlinear.polynomial.search import Search, Snapshots
from pymor_lsmm.nonlinear.polynomial.starts import Projection, galerkin, linear_start, useful_order
from pymor_lsmm.nonlinear.polynomial.units import in_model_units
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, FitOptions, Reduced
from pymor_lsmm.solvers.threads import serial_blas

PROBED = 37
"""One snapshot in this many is used to test the structure of f and h."""


class Observed(NamedTuple):
    """What the runs show of a model, whatever the order.

    Attributes
    ----------
    integrators, kinds
        Those that the reduced model keeps, and what is known of each.
    odd
        Whether f and h are odd functions, on a range of inputs that is about symmetric.
    frequencies
        The band of the linear start: from 1 over the duration of the longest run to twice the top of the user's band.
    """

    search: Search
    snapshots: Snapshots
    integrators: Integrators
    kinds: tuple[Integrator, ...]
    odd: bool
    linear_output: bool
    frequencies: tuple[float, float]

    def channels(self, experiments: Experiments) -> np.ndarray:
        """Factors that give the channels of a linear model like sizes. An initial state is one more input."""
        impulse = np.full(experiments.impulse.shape[1], np.sqrt(np.prod(self.frequencies)))
        return np.r_[self.search.units, impulse] / self.search.sizes[:, None]


def observe(experiments: Experiments, runs: list[Run]) -> Observed:
    """Scale the runs, split the integrators off their states, and test the equations for symmetry at these."""
    dynamics = experiments.dynamics
    search = Search(runs, dynamics.u0, dynamics.y0, RESOLUTION / experiments.high, experiments.parameters)
    snapshots, lowest = search.snapshots(), 1 / max(run.t[-1] for run in runs)
    states = snapshots.X - dynamics.x0[:, None]
    X, U = states[:, ::PROBED].copy(), snapshots.U[:, ::PROBED] * search.units[:, None]
    everything = moving(dynamics, experiments.integrators, states, lowest)
    integrators, kinds = classified(dynamics, everything, X, U)
    Z, y = integrators.W.T @ dynamics.mass(states), snapshots.y
    states -= everything.V @ (everything.W.T @ dynamics.mass(states))
    snapshots = snapshots._replace(X=states, Z=Z, y=y - y @ np.linalg.pinv(Z) @ Z)
    # On a one-sided range, even terms help an odd model too: there x |x| is x^2.
    odd = (np.abs(snapshots.U.min(axis=1) + snapshots.U.max(axis=1)) < 0.5).all() and all(
        _vanishes(g(X, U) + g(-X, -U), g(X, U)) for g in (dynamics.f, dynamics.h))
    linear_output = _vanishes(dynamics.h(X, U) - 2 * dynamics.h(X / 2, U / 2), dynamics.h(X, U))
    return Observed(search, snapshots, integrators, kinds, bool(odd), linear_output, (lowest, 2 * experiments.high))


def _vanishes(values: np.ndarray, beside: np.ndarray) -> bool:
    return bool((np.abs(values) <= 100 * SAME * np.abs(beside).max(axis=1, keepdims=True)).all())


def fit_runs(experiments: Experiments, observed: Observed, options: FitOptions) -> Reduced:
    """The best model found for the runs, from the best linear model and from Galerkin projections."""
    (search, snapshots, integrators, kinds, odd, linear_output, frequencies), dynamics = observed, experiments.dynamics
    order, poles = options.order, options.poles
    if poles is None:
        order = min(order, len(kinds) + useful_order(snapshots.X, order))
    form = Form(order, dynamics.inputs, odd=odd, feedthrough=dynamics.feedthrough or options.feedthrough,
                integrators=kinds, resting=not experiments.impulse.size, fixed_poles=poles is not None,
                parameters=experiments.parameters, pinned=experiments.pinned)
    decay = min(experiments.decay / 2, frequencies[0])
    degree = options.degree or (USUAL_DEGREE if linear_output else MAX_DEGREE)

    @cache
    def projections() -> list[Projection]:
        return [] if form.fixed_poles else list(galerkin(
            dynamics, integrators, experiments.start - dynamics.x0, snapshots, search.units, order, search.jumps))

    def starts(degree: int) -> Iterator[Iterator[Field]]:
        return (projection.fields(form, degree) for projection in projections())

    with serial_blas():
        best, steps = search.fit(search.target(form, degree, decay, options.regularization),
                                 _linear_field(experiments, observed, form, decay, poles), starts, snapshots,
                                 options.dynamics_degree, linear_output)
    return in_model_units(search, best, steps, options.order, frequencies[1], dynamics.x0)


def _linear_field(experiments: Experiments, observed: Observed, form: Form, decay: float, poles: np.ndarray | None,
                  ) -> Field:
    """The linear start in scaled inputs: a fit to the linearization, with B from the largest step of each input.

    An initial state is fitted as an impulse input, whose column of G becomes xi(0).
    """
    search, inputs = observed.search, form.inputs
    steps = observed.snapshots.U[np.arange(inputs), np.abs(observed.snapshots.U).argmax(axis=1)] * search.units
    F, G = linear_start(experiments.driven(np.where(steps != 0, steps, 1)), observed.integrators, form.order,
                        observed.frequencies, observed.channels(experiments), decay, poles)[:2]
    return Field.of_linear(form.dynamics(1), F, G[:, :inputs] * search.units, G[:, inputs:].sum(axis=1),
                           len(form.integrators))
