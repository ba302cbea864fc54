"""Hands models over to python-control."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import BilinearModel, LTIModel, SecondOrderModel
from pymor.parameters.base import Mu

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.operating_point import delay_of
from pymor_lsmm.simulation.bilinear import instationary_of
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.matrices import MAX_ORDER, state_space_matrices
from pymor_lsmm.solvers.matrices import dense


def to_control(rom: LTIModel | SecondOrderModel | InstationaryModel | BilinearModel) -> Any:
    """Return a model as a system of python-control, which the extra `control` of this package installs.

    Parameters
    ----------
    rom
        A linear model without parameters, or a nonlinear model. It need not be a reduced one, but is limited to 2,000
        states.

    Returns
    -------
    system
        For an `LTIModel` or a `SecondOrderModel`, a `StateSpace` with the same transfer function and sampling time.
        For any other, a `NonlinearIOSystem`. Its state is the deviation from the model's initial state, as
        python-control starts each run from 0 by default. The model's parameters are its `params`.

    Examples
    --------
    >>> system = to_control(LTIModel.from_matrices(-np.eye(1), np.eye(1), 2 * np.eye(1)))
    >>> float(system.dcgain())
    2.0
    """
    control = _python_control()
    if isinstance(rom, LTIModel | SecondOrderModel):
        A, B, C, D, start = state_space_matrices(rom)
        if start.any():
            warn(f'A StateSpace holds no initial state; pass X0={start.tolist()} to the functions that run it.')
        if delay_of(rom) is not None:
            warn(f'A StateSpace holds no dead time, so it takes the inputs delayed by {delay_of(rom)} s; put '
                 'control.pade in series with it.')
        return control.ss(A, B, C, D, rom.sampling_time)

    if isinstance(rom, BilinearModel) and not rom.parametric:
        rom = instationary_of(rom, Mu())
    if not isinstance(rom, InstationaryModel):
        raise LSMMError(f'A {type(rom).__name__} cannot be converted; pass a state-space model, such as a reduced one.')
    if rom.order > MAX_ORDER:
        raise LSMMError(f'The model has {rom.order} states, and the limit is {MAX_ORDER}; reduce it first.')
    functions = _Functions(rom)
    return control.nlsys(functions.rate, functions.output, states=rom.order, inputs=rom.dim_input,
                         outputs=rom.dim_output, dt=0)


def _python_control() -> ModuleType:
    try:
        import control
    except ImportError as error:
        raise LSMMError('to_control needs python-control; install it with `pip install control`.') from error
    return control


class _Functions:
    """The right-hand side and the output of a model, with the arguments that python-control passes."""

    def __init__(self, model: InstationaryModel) -> None:
        self._model = model
        self._values: list[list[float]] | None = None
        if not model.parametric:
            self._prepare({})  # Any error is better raised now than in the first run.

    def _prepare(self, params: Mapping[str, Any]) -> None:
        """Set up the equations at the parameter values among `params`, unless that has been done."""
        names = list(self._model.parameters)
        if missing := [name for name in names if name not in params]:
            raise LSMMError(f'The model has the parameters {missing}; pass their values to python-control as params=.')
        values = [np.ravel(params[name]).tolist() for name in names]
        if values == self._values:
            return
        equations = Equations(self._model, dict(zip(names, values, strict=True)))
        if equations.algebraic:
            raise LSMMError('python-control takes no algebraic states, and the mass is singular; reduce the model.')
        mass = equations.stored_mass
        self._inverse_mass = None if mass is None else np.linalg.inv(dense(mass))
        self._start = equations.initial_state(np.zeros(equations.inputs))
        self._equations = equations
        self._values = values

    def _columns(self, deviation: np.ndarray, u: np.ndarray, params: Mapping[str, Any],
                 ) -> tuple[np.ndarray, np.ndarray]:
        self._prepare(params)
        x = self._start + deviation
        return x[:, None], np.asarray(u, dtype=float).reshape(-1, 1)

    def rate(self, t: float, deviation: np.ndarray, u: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
        X, U = self._columns(deviation, u, params)
        rate = self._equations.unguarded_field(X, U)[:, 0]
        return rate if self._inverse_mass is None else self._inverse_mass @ rate

    def output(self, t: float, deviation: np.ndarray, u: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
        X, U = self._columns(deviation, u, params)
        field = self._equations.model.operator
        if isinstance(field, PolynomialField):
            field.check_range(X)
        return self._equations.output(X, U)[:, 0]
