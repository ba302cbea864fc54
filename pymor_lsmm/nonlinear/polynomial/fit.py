"""Fits polynomial dynamics with a polynomial output to the runs of a model whose equations are known."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.polynomials import MAX_DEGREE
from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.forms import Form, Integrator
from pymor_lsmm.nonlinear.polynomial.integrators import Integrators, classify_integrators, moving_integrators
from pymor_lsmm.nonlinear.polynomial.search import Search
from pymor_lsmm.nonlinear.polynomial.starts import Projection, linear_start, project
from pymor_lsmm.nonlinear.polynomial.subspaces import adjoint_subspaces, pod_subspaces, useful_order
from pymor_lsmm.nonlinear.polynomial.training import Snapshots, TrainingData
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, FitOptions

PROBE_STRIDE = 37
"""One snapshot in this many is used to test the structure of f and h."""


class Observed(NamedTuple):
    """What the runs show of a model. It does not depend on the reduced order.

    Attributes
    ----------
    experiments, data
        The model, and its scaled runs.
    snapshots
        Those of `data`, with the integrators split off.
    integrators, kinds
        The integrators that the reduced model keeps, and how each enters the equations.
    odd
        Whether f and h are odd functions, and the range of the inputs is about symmetric.
    linear_output
        Whether h is linear.
    frequencies
        The band of the linear start: from 1 / (duration of the longest run) to twice the top of the user's band.
    """

    experiments: Experiments
    data: TrainingData
    snapshots: Snapshots
    integrators: Integrators
    kinds: tuple[Integrator, ...]
    odd: bool
    linear_output: bool
    frequencies: tuple[float, float]

    @property
    def channel_weights(self) -> np.ndarray:
        """Factors in shape (outputs, inputs) that give all channels of a linear model similar sizes.

        An initial state counts as one more input, an impulse.
        """
        impulse_size = np.full(self.experiments.impulse.shape[1], np.sqrt(np.prod(self.frequencies)))
        return np.r_[self.data.units, impulse_size] / self.data.sizes[:, None]


def observe(experiments: Experiments, runs: list[Run]) -> Observed:
    """Scale the `runs`, split the integrators off their states, and test the equations for symmetry."""
    dynamics = experiments.dynamics
    data = TrainingData(runs, dynamics.u0, dynamics.y0, RESOLUTION / experiments.high, experiments.parameters)
    snapshots = data.snapshots
    lowest_frequency = 1 / max(run.t[-1] for run in runs)
    states = snapshots.X - dynamics.x0[:, None]
    X = states[:, ::PROBE_STRIDE].copy()
    U = snapshots.U[:, ::PROBE_STRIDE] * data.units[:, None]

    moving = moving_integrators(dynamics, experiments.integrators, states, lowest_frequency)
    integrators, kinds = classify_integrators(dynamics, moving, X, U)
    Z = integrators.W.T @ dynamics.mass(states)
    states -= moving.V @ (moving.W.T @ dynamics.mass(states))
    remaining_output = snapshots.y - snapshots.y @ np.linalg.pinv(Z) @ Z

    # On a one-sided range, even terms help an odd model too: there x |x| is x^2.
    is_symmetric = (np.abs(snapshots.U.min(axis=1) + snapshots.U.max(axis=1)) < 0.5).all()
    odd = is_symmetric and all(_agree(g(X, U), -g(-X, -U)) for g in (dynamics.f, dynamics.h))
    linear_output = _agree(dynamics.h(X, U), 2 * dynamics.h(X / 2, U / 2))
    return Observed(experiments, data, snapshots._replace(X=states, Z=Z, y=remaining_output), integrators, kinds,
                    odd=bool(odd), linear_output=linear_output, frequencies=(lowest_frequency, 2 * experiments.high))


def _agree(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether two arrays of samples agree to rounding, relative to the largest value in each row."""
    return bool((np.abs(values - others) <= 100 * SAME * np.abs(values).max(axis=1, keepdims=True)).all())


def race_starts(observed: Observed, options: FitOptions) -> Search:
    """Begin the search for a model, with a race between a linear start and a projection."""
    experiments = observed.experiments
    data = observed.data
    form = _form(observed, options)
    decay = min(experiments.decay / 2, observed.frequencies[0])
    output_degree = options.degree or (USUAL_DEGREE if observed.linear_output else MAX_DEGREE)
    target = data.target(form, output_degree, decay, options.regularization)
    linear, H = _linear_model(observed, form, decay, options.poles)

    def starts(degrees: list[int]) -> Iterator[list[Iterator[Field]]]:
        for projection in _projections(observed, form, linear.F, H):
            yield [projection.fields(form, degree) for degree in degrees]

    search = Search(data, options.dynamics_degree)
    search.race(target, linear, starts, observed.snapshots, linear_output=observed.linear_output)
    return search


def _projections(observed: Observed, form: Form, F: np.ndarray, H: np.ndarray) -> Iterator[Projection]:
    """The adjoint projection for the linear model with the matrices `F` and `H`, and then the Galerkin projections."""
    if form.fixed_poles:
        return
    experiments = observed.experiments
    dynamics = experiments.dynamics
    data = observed.data
    snapshots = observed.snapshots
    first = len(form.integrators)
    weighted_H = H[:, first:] / data.sizes[:, None] ** 2
    for subspaces in chain(adjoint_subspaces(dynamics, experiments.system, snapshots, F[first:, first:], weighted_H),
                           pod_subspaces(snapshots, form.order - first)):
        projection = project(dynamics, observed.integrators, subspaces, experiments.start - dynamics.x0, snapshots,
                             data.units, data.jumps, stable=form.stable)
        if projection is not None:
            yield projection


def _form(observed: Observed, options: FitOptions) -> Form:
    """The structure of the model to be fitted. Unless poles are given, it has no more states than the runs excite."""
    experiments = observed.experiments
    order = options.order
    if options.poles is None:
        order = min(order, len(observed.kinds) + useful_order(observed.snapshots.X, order))
    return Form(order, experiments.dynamics.inputs, odd=observed.odd,
                feedthrough=experiments.dynamics.feedthrough or options.feedthrough, integrators=observed.kinds,
                resting=experiments.starts_at_rest, fixed_poles=options.poles is not None,
                parameters=experiments.parameters, pinned=experiments.pinned, stable=experiments.stable)


def _linear_model(observed: Observed, form: Form, decay: float, poles: np.ndarray | None) -> tuple[Field, np.ndarray]:
    """The linear start for scaled inputs, and its output matrix.

    It is a fit to the linearization, with B from the largest step of each input. An initial state is fitted as an
    impulse input, whose column of G then becomes xi(0).
    """
    units = observed.data.units
    U = observed.snapshots.U
    largest_steps = U[np.arange(form.inputs), np.abs(U).argmax(axis=1)] * units
    system = observed.experiments.driven_by_steps(np.where(largest_steps != 0, largest_steps, 1))
    F, G, H = linear_start(system, observed.integrators, form.order, observed.frequencies, observed.channel_weights,
                           decay=decay, poles=poles)
    input_columns, impulse_columns = np.hsplit(G, [form.inputs])
    field = Field.of_linear(form.dynamics(1), F, input_columns * units, start=impulse_columns.sum(axis=1),
                            integrators=len(form.integrators))
    return field, H
