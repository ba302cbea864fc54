"""The methods with which the nonlinear fit is compared: POD-Galerkin with DEIM, and the linearization.

Both learn from the same runs as the fit.
"""

from functools import partial
from math import ceil

import numpy as np
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.models.basic import InstationaryModel
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.linear.response.adapters import time_options
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model
from pymor_lsmm.nonlinear.audit import relative_errors, responses
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.fit import Observed
from pymor_lsmm.nonlinear.polynomial.integrators import check_room
from pymor_lsmm.nonlinear.polynomial.starts import linear_start
from pymor_lsmm.nonlinear.polynomial.subspaces import scalings
from pymor_lsmm.nonlinear.results import as_field

POINTS_PER_MODE = 3
"""The interpolation points of DEIM for each POD mode."""

MAX_SNAPSHOTS = 1000


def linearized(observed: Observed, order: int) -> InstationaryModel:
    """The linearization at the equilibrium, reduced for the band. It keeps the integrators and the initial state."""
    experiments = observed.experiments
    dynamics = experiments.dynamics
    check_room(order, len(observed.kinds))
    system = experiments.with_input_matrix(dynamics.input_matrix)
    band = observed.frequencies[0], experiments.high
    F, G, H = linear_start(system, observed.integrators, order, band, observed.channel_weights)
    input_columns, impulse_columns = np.hsplit(G, [dynamics.inputs])
    output = PolynomialOperator(np.eye(order + dynamics.inputs, dtype=int), np.c_[H, dynamics.D],
                                center=np.r_[np.zeros(order), dynamics.u0], offset=dynamics.y0.copy(),
                                dim_input=dynamics.inputs)
    return polynomial_model(as_field(F, input_columns, dynamics.u0), output, start=impulse_columns.sum(axis=1),
                            **time_options(dynamics.model))


def pod_deim(observed: Observed, order: int) -> InstationaryModel:
    """A Galerkin projection on POD modes. The linear part is projected exactly, and the rest is interpolated by DEIM.

    The snapshots are weighted as in the fit. If the states differ much in size, the POD is tried both on them as they
    are and relative to their sizes, and the model that does better on some of the runs is returned.
    """
    experiments = observed.experiments
    dynamics = experiments.dynamics
    snapshots = observed.data.snapshots
    stride = ceil(snapshots.X.shape[1] / MAX_SNAPSHOTS)
    X = snapshots.X[:, ::stride] - dynamics.x0[:, None]
    U = snapshots.U[:, ::stride] * observed.data.units[:, None]
    weights = snapshots.weights[::stride]
    models = [_projected(dynamics, experiments.start, X, U, weights, scale, order) for scale in scalings(X)]
    if len(models) == 1:
        return models[0]

    runs = [run for run in observed.data.runs if not (run.overdriven or run.periodic)][::8]
    errors = [relative_errors(responses(rom, runs), runs, experiments.initial_output).max() for rom in models]
    return models[int(np.argmin(errors))]


def _projected(dynamics: Dynamics, start: np.ndarray, X: np.ndarray, U: np.ndarray, weights: np.ndarray,
               scale: np.ndarray, order: int) -> InstationaryModel:
    """The POD-DEIM model for the snapshots `X` and `U`, with the states measured in units of `scale`."""
    space = NumpyVectorSpace(len(X))
    modes, _ = pod(space.from_numpy(X * weights / scale), modes=order, method='qr_svd')
    V = scale * modes.to_numpy()
    tests = (modes.to_numpy() / scale).T

    A = dynamics.state_matrix
    B = dynamics.input_matrix
    rates = dynamics.f(X, U)
    nonlinear_part = (rates - A @ X - B @ U) / scale
    rows = np.zeros(0, dtype=int)
    interpolation = tests[:, :0]
    if np.linalg.norm(nonlinear_part) > SQUARED * np.linalg.norm(rates / scale):
        rows, collateral, _ = deim(space.from_numpy(nonlinear_part * weights), modes=POINTS_PER_MODE * order)
        collateral = scale * collateral.to_numpy()
        interpolation = np.linalg.solve(collateral[rows].T, (tests @ collateral).T).T

    # The reduced field interpolates all of f, so the interpolated linear part is taken out again.
    full_linear = np.c_[A @ V, B]
    linear = tests @ full_linear - interpolation @ full_linear[rows]
    mass = tests @ dynamics.mass(V)
    initial_data = np.linalg.lstsq(mass, tests @ dynamics.mass((start - dynamics.x0)[:, None]))[0]
    return nonlinear_model(partial(_field, dynamics, V, linear, interpolation, rows), partial(_output, dynamics, V),
                           dim=len(tests), dim_input=len(U), mass=mass, vectorized=True, initial_data=initial_data,
                           **time_options(dynamics.model))


def _field(dynamics: Dynamics, V: np.ndarray, linear: np.ndarray, interpolation: np.ndarray, rows: np.ndarray,
           xi: np.ndarray, U: np.ndarray) -> np.ndarray:
    """The reduced right-hand side. All of f is evaluated for the sake of its few `rows`, as it is a black box."""
    U = U - dynamics.u0[:, None]
    return linear @ np.vstack([xi, U]) + interpolation @ dynamics.f(V @ xi, U)[rows]


def _output(dynamics: Dynamics, V: np.ndarray, xi: np.ndarray, U: np.ndarray) -> np.ndarray:
    return dynamics.output(V @ xi + dynamics.x0[:, None], U)
