"""Linear models with a constant load and an initial state: E x' = A x + B u + b, x(0) = x0, y = C x + D u.

Both become one further input. Let x_r be the state after one implicit Euler step of the length T from x0, with u = 0.
Then the deviation z = x - x_r solves

    E z' = A z + B u - g / T,    E z(0) = g,    where g = E (x0 - x_r).

So the initial state and the constant load both act along g. The model with the input matrix [B, g] is reduced as any
other, and the last column of the reduced input matrix gives the reduced initial state and load. If T is long, x_r is
the steady state and the load vanishes. But no steady state need exist, as for an insulated body that is heated.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import HALF_DIGITS, HUGE, SQUARED
from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError, parse_mu
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.response.adapters import affine_parts, time_options
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model
from pymor_lsmm.solvers.pencil import Pencil

SHIFTS = (1, 20, 400)
"""The responses to B and to g are compared at these real points, in units of 1 / T."""


class Extension(NamedTuple):
    """The linear `model` with the further input, and what is needed to read its reduced models.

    Attributes
    ----------
    inputs
        The number of the user's inputs. The further one is left out if the model starts at its steady state.
    weight
        The last column of the input matrix is `weight` times g, so that all inputs count about alike in the error.
    reference_state, reference_output
        x_r and C x_r.
    """

    model: LTIModel
    inputs: int
    weight: float
    reference_state: VectorArray
    reference_output: np.ndarray


def extended(fom: object, mu: MuLike) -> Extension:
    """Turn the initial state and the constant load of `fom` into a further input."""
    is_discrete = isinstance(fom, LTIModel) and fom.sampling_time > 0
    if not isinstance(fom, LTIModel | InstationaryModel) or fom.T is None or is_discrete:
        raise LSMMError('affine=True needs a linear InstationaryModel, or an LTIModel in continuous time with T and '
                        'initial_data; drop it for any other model.')
    A, B, C, D, E, start, load = affine_parts(fom, parse_mu(fom, mu))
    inputs = len(B)

    # Solve for B and for the rate at the start. The first solution for the latter is the step to x_r.
    columns = B.copy()
    columns.append(A.apply(start) + load)
    pencil = Pencil(A, E, columns, getattr(fom, 'shifted_system_solver', None))
    shifts = np.array(SHIFTS) / fom.T
    solutions = [pencil.to_model(pencil.factorize(s).solve(pencil.B)).real for s in shifts]
    step = solutions[0][inputs].copy()
    reference_state = start + step
    weight = _weight(shifts, np.array([C.apply(solution).to_numpy() for solution in solutions]))

    columns = B.copy()
    if step.norm()[0] > HALF_DIGITS * start.norm()[0]:
        columns.append(E.apply(step) * -weight)
    elif not inputs:
        raise LSMMError('The model has no input and starts at its steady state, so its output is constant; give it an '
                        'input, or another initial state.')
    feedthrough = NumpyMatrixOperator(np.pad(D, ((0, 0), (0, len(columns) - inputs))))
    model = LTIModel(A, VectorArrayOperator(columns), C, feedthrough, E, **time_options(fom)).with_(
        name=fom.name, shifted_system_solver=getattr(fom, 'shifted_system_solver', None))
    return Extension(model, inputs, weight, reference_state, C.apply(reference_state).to_numpy()[:, 0])


def _weight(shifts: np.ndarray, responses: np.ndarray) -> float:
    """The ratio of rough H2 norms of the responses to B and to g.

    `responses` has the shape (shifts, outputs, inputs + 1), and its last input is the rate at the start. By the
    resolvent identity, the response to g is a divided difference of that.
    """
    roots = np.sqrt(shifts)
    input_norm = np.linalg.norm(roots[:, None, None] * responses[:, :, :-1])
    differences = (responses[1:, :, -1] - responses[0, :, -1]) / (shifts[1:, None] - shifts[0])
    free_norm = np.linalg.norm(roots[1:, None] * differences)
    return float(input_norm / free_norm) if input_norm and free_norm else 1.0


class AffineReduction(NamedTuple):
    """The reduced `model`, its state that stands for x_r, and the reduced model of the extension behind it."""

    model: InstationaryModel
    center: np.ndarray
    linear_rom: LTIModel


def affine_model(extension: Extension, rom: LTIModel) -> AffineReduction:
    """The model with an initial state and a constant load, from a reduced model of the `extension`."""
    F, G, H, D, _ = rom.to_abcde_matrices('dense')
    inputs = extension.inputs
    start = G[:, inputs:].sum(axis=1) / extension.weight
    load = -start / rom.T
    G = G[:, :inputs]
    D = np.zeros((len(H), inputs)) if D is None else D[:, :inputs]
    options = time_options(extension.model)
    order = len(F)

    def linear_output(matrix: np.ndarray, center: np.ndarray) -> PolynomialOperator:
        return PolynomialOperator(np.eye(len(center), dtype=int), matrix, center, extension.reference_output,
                                  dim_input=len(center) - order)

    if not inputs:
        output = linear_output(H, np.zeros(order))
        model = InstationaryModel(initial_data=output.source.from_numpy(start), operator=NumpyMatrixOperator(-F),
                                  rhs=VectorOperator(output.source.from_numpy(load)), output_functional=output,
                                  **options)
        return AffineReduction(model, np.zeros(order), rom)

    has_steady_state = np.abs(np.linalg.eigvals(F)).min() * rom.T > SQUARED
    if has_steady_state and not D.any():  # Measured from there, the dynamics are linear, and are stepped exactly.
        center = np.linalg.solve(F, load)
        model = polynomial_model((F, G), linear_output(H, center), center + start, **options)
        return AffineReduction(model, center, rom)

    exponents = np.eye(order + inputs + 1, order + inputs, dtype=int)  # The last monomial is the constant.
    field = PolynomialField(exponents, np.column_stack([F, G, load]), np.zeros(inputs),
                            rate=max(np.abs(F).max(), 1 / rom.T), radius=HUGE)
    output = linear_output(np.hstack([H, D]), np.zeros(order + inputs))
    return AffineReduction(polynomial_model(field, output, start, **options), np.zeros(order), rom)


def gain_of_inputs(extension: Extension, rom: LTIModel, whole_gain: float | None) -> float | None:
    """The largest gain of `rom` from the user's inputs alone, given that from all of them."""
    if not extension.inputs:
        return None
    if whole_gain == np.inf:
        return whole_gain
    model = SmallModel.of(rom)
    return replace(model, B=model.B[:, :extension.inputs], D=model.D[:, :extension.inputs]).largest_gain()


def lift_affine_states(extension: Extension, center: np.ndarray, lift: Callable[[np.ndarray], VectorArray],
                       states: np.ndarray) -> VectorArray:
    """The full states for reduced ones in columns, from the `lift` of the extension's reduced states."""
    return lift(states - center[:, None]) + extension.reference_state
