"""The peers of the nonlinear study: balanced truncation of the linearization, and POD-Galerkin with DEIM.

They serve models whose `operator.f(X, U)` takes one state to a column and vanishes at the origin.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LinearInputOperator
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.reductors.basic import InstationaryRBReductor
from pymor.reductors.bt import BTReductor
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace


def linearization(fom: InstationaryModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(A, B, C) by complex steps."""
    steps = 1e-30j * np.eye(fom.order + fom.dim_input)
    A, B = np.hsplit(1e30 * fom.operator.f(*np.vsplit(steps, [fom.order])).imag, [fom.order])
    return A, B, fom.output_functional.matrix


def linear_model(fom: InstationaryModel, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> InstationaryModel:
    """x' = A x + B u, y = C x on the time grid of `fom`."""
    return InstationaryModel(fom.T, NumpyVectorSpace(len(A)).zeros(), NumpyMatrixOperator(-A),
                             LinearInputOperator(NumpyMatrixOperator(B)), time_stepper=fom.time_stepper,
                             output_functional=NumpyMatrixOperator(C))


def balanced(fom: InstationaryModel, r: int) -> InstationaryModel:
    rom = BTReductor(LTIModel.from_matrices(*linearization(fom))).reduce(r, projection='sr')
    return linear_model(fom, *rom.to_matrices()[:3])


class Remainder(Operator):
    """The `rows` of x -> -g(x, u) as a function of the `columns` of x, which `pattern` says they depend on.

    All of g is evaluated even so. At the sizes of the study, that is a small part of a time step.
    """

    linear = False

    def __init__(self, g: Callable[..., np.ndarray], pattern: np.ndarray, rows: np.ndarray, columns: np.ndarray,
                 inputs: int, solver: Any = None, name: str | None = None) -> None:
        self.__auto_init(locals())
        self.source, self.range = NumpyVectorSpace(len(columns)), NumpyVectorSpace(len(rows))
        self.parameters_own = {'input': inputs}

    def _values(self, X: np.ndarray, mu: Mu) -> np.ndarray:
        states = np.zeros((len(self.pattern), X.shape[1]), dtype=X.dtype)
        states[self.columns] = X
        return -self.g(states, np.tile(mu['input'][:, None], X.shape[1]))[self.rows]

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.range.make_array(self._values(U.to_numpy(), mu))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        return NumpyMatrixOperator(1e30 * self._values(U.to_numpy() + 1e-30j * np.eye(U.dim), mu).imag)

    def restricted(self, dofs: np.ndarray) -> tuple[Operator, np.ndarray]:
        columns = np.flatnonzero(self.pattern[dofs].any(axis=0))
        return self.with_(rows=dofs, columns=columns), columns


def pod_deim(fom: InstationaryModel, r: int, inputs: list[Any], *, scaled: bool) -> InstationaryModel:
    """r POD modes of the responses to `inputs`. The linear part is projected, and the rest has 3r DEIM points.

    With `scaled`, each state is first divided by its r.m.s. value, for states of unlike sizes.
    """
    times = np.linspace(0, fom.T, fom.time_stepper.nt + 1)[:, None]
    X = np.hstack([fom.solve(input=u).to_numpy() for u in inputs])[:, ::4]
    U = np.vstack([u(times) for u in inputs]).T[:, ::4]
    scales = np.sqrt(np.mean(X**2, axis=1, keepdims=True)) if scaled else np.ones((fom.order, 1))
    A, B, C = linearization(fom)
    A, B, C, X = A * scales.T / scales, B / scales, C * scales.T, X / scales

    def g(z: np.ndarray, u: np.ndarray) -> np.ndarray:
        return fom.operator.f(scales * z, u) / scales - A @ z - B @ u

    space, everything, linear = fom.solution_space, np.arange(fom.order), linear_model(fom, A, B, C)
    dofs, collateral, _ = deim(space.from_numpy(g(X, U)), modes=3 * r)
    remainder = EmpiricalInterpolatedOperator(Remainder(g, A != 0, everything, everything, len(U)), dofs, collateral,
                                              False)
    basis = pod(space.from_numpy(X), modes=r)[0]
    return InstationaryRBReductor(linear.with_(operator=linear.operator + remainder), basis).reduce()
