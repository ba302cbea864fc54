"""The peers of the nonlinear fit: POD-Galerkin with DEIM, and the linearization. They learn from the same runs."""

from functools import partial

import numpy as np
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.models.basic import InstationaryModel
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.linear.building import time_options
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model
from pymor_lsmm.nonlinear.audit import relative_errors, responses
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.fit import Observed
from pymor_lsmm.nonlinear.polynomial.integrators import check_room
from pymor_lsmm.nonlinear.polynomial.starts import linear_start, scalings
from pymor_lsmm.nonlinear.results import as_field

POINTS_PER_MODE = 3
"""Of DEIM."""

MAX_SNAPSHOTS = 1000


def linearized(experiments: Experiments, observed: Observed, order: int) -> InstationaryModel:
    """The linearization at the equilibrium, reduced for the band. It keeps the integrators and the initial state."""
    dynamics, inputs = experiments.dynamics, experiments.dynamics.inputs
    check_room(order, len(observed.kinds))
    F, G, H = linear_start(experiments.with_inputs(np.c_[dynamics.input_matrix, experiments.impulse]),
                           observed.integrators, order, (observed.frequencies[0], experiments.high),
                           observed.channels(experiments), 0, None)[:3]
    output = PolynomialOperator(np.eye(order + inputs, dtype=int), np.c_[H, dynamics.D],
                                np.r_[np.zeros(order), dynamics.u0], dynamics.y0.copy(), dim_input=inputs)
    return polynomial_model(as_field(F, G[:, :inputs], dynamics.u0), output, G[:, inputs:].sum(axis=1),
                            **time_options(dynamics.model))


def pod_deim(experiments: Experiments, observed: Observed, order: int) -> InstationaryModel:
    """A Galerkin projection on POD modes, with the linear part exact and DEIM for the rest.

    Snapshots have the weights that they have in the fit. States of unlike sizes are taken both as they are and relative
    to their sizes, and the better model is returned.
    """
    search, dynamics = observed.search, experiments.dynamics
    X, _, U, _, weights = search.snapshots()
    kept = slice(None, None, -(-X.shape[1] // MAX_SNAPSHOTS))
    X, U = X[:, kept] - dynamics.x0[:, None], U[:, kept] * search.units[:, None]
    models = [_projected(dynamics, experiments.start, X, U, weights[kept], scale, order) for scale in scalings(X)]
    runs = [run for run in search.runs if not (run.overdriven or run.periodic)][::8]
    return models[0] if len(models) == 1 else min(
        models, key=lambda rom: relative_errors(responses(rom, runs), runs, experiments.rest).max())


def _projected(dynamics: Dynamics, start: np.ndarray, X: np.ndarray, U: np.ndarray, weights: np.ndarray,
               scale: np.ndarray, order: int) -> InstationaryModel:
    space, A, B = NumpyVectorSpace(len(X)), dynamics.state_matrix, dynamics.input_matrix
    modes = pod(space.from_numpy(X * weights / scale), modes=order, method='qr_svd')[0].to_numpy()
    V, test, F = scale * modes, (modes / scale).T, dynamics.f(X, U)
    rest, rows, lift = (F - A @ X - B @ U) / scale, np.zeros(0, dtype=int), test[:, :0]
    if np.linalg.norm(rest) > SQUARED * np.linalg.norm(F / scale):
        rows, basis, _ = deim(space.from_numpy(rest * weights), modes=POINTS_PER_MODE * order)
        basis = scale * basis.to_numpy()
        lift = np.linalg.solve(basis[rows].T, (test @ basis).T).T
    linear, mass = np.c_[A @ V, B], test @ dynamics.mass(V)
    return nonlinear_model(partial(_field, dynamics, V, test @ linear - lift @ linear[rows], lift, rows),
                           partial(_output, dynamics, V), len(test), dim_input=len(U), mass=mass, vectorized=True,
                           initial_data=np.linalg.lstsq(mass, test @ dynamics.mass((start - dynamics.x0)[:, None]))[0],
                           **time_options(dynamics.model))


def _field(dynamics: Dynamics, V: np.ndarray, linear: np.ndarray, lift: np.ndarray, rows: np.ndarray, xi: np.ndarray,
           U: np.ndarray) -> np.ndarray:
    """All of f is evaluated for its few `rows`, as a black box offers no less."""
    U = U - dynamics.u0[:, None]
    return linear @ np.vstack([xi, U]) + lift @ dynamics.f(V @ xi, U)[rows]


def _output(dynamics: Dynamics, V: np.ndarray, xi: np.ndarray, U: np.ndarray) -> np.ndarray:
    return dynamics.output(V @ xi + dynamics.x0[:, None], U)
