"""From modes to a state-space model: a well-conditioned pair (F, G), the best output map for it, and its values.

For a fixed pair (F, G) the index is J = ||Phi [H, D]^T - target||^2, where the columns of Phi are the weighted Taylor
coefficients of the states (sI - F)^-1 G. That is a linear least squares problem for H and D.

With a diagonal F the states are partial fractions, which become linearly dependent when poles cluster. So the modes are
realized as a *cascade*: a chain of all-pass sections, one for each mode. Its states span the same functions. For stable
poles it is input-normal, F + F^T + G G^T = 0, and so its states are orthonormal in H2 however the poles cluster.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import column_norms
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains, grid_for, local_maxima
from pymor_lsmm.algebra.rounding import RANK, SOLVED
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confined


class Realization(NamedTuple):
    """The model H (sI - F)^-1 G + D, with an upper quasi-triangular F.

    Attributes
    ----------
    misfit
        sqrt(J) on the conditions that the model was fitted to, relative to that of the zero model. A model that has not
        been fitted has the value 1, as the zero model does.
    """

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    D: np.ndarray
    misfit: float = 1.0

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> 'Realization':
        """Any real model, brought into its real Schur form."""
        F, Z = spla.schur(A)
        return cls(F, Z.T @ B, C @ Z, D)

    def shifted(self, offset: float) -> 'Realization':
        """The model with `offset` added to each pole, which converts between z and z - 1 in discrete time."""
        return self._replace(F=self.F + offset * np.eye(len(self.F)))


def realized(conditions: Conditions, modes: Modes, *, stable: bool = True) -> Realization:
    """The best model with these modes, after their poles have been moved to where they may lie."""
    return fit_output(conditions, *cascade(conditions, confined(conditions, modes, stable=stable)))


# The pair (F, G).

def cascade(conditions: Conditions, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """The pair (F, G) of the chain of all-pass sections that has these `modes`."""
    ordered = modes.take(chain_order(modes.poles))
    return chain(conditions, sections_of(conditions, ordered))


def chain_order(poles: np.ndarray) -> np.ndarray:
    """The indices of the `poles` from right to left. In this order no section's zero cancels a later pole."""
    return np.lexsort((np.abs(poles), -poles.real))


def sections_of(conditions: Conditions, modes: Modes) -> Modes:
    """The poles and the input directions of the sections whose chain, in this order, has these `modes`.

    The input reaches a section through all those before it, and each of these turns its direction.
    """
    poles = modes.poles
    directions = modes.directions.astype(complex)
    if directions.shape[1] == 1:
        return Modes(poles, directions)
    widths = _section_widths(conditions, poles[:-1])
    for i, size in enumerate(modes.sizes[:-1]):
        this = slice(i, i + 1)
        later = slice(i + 1, None)
        blocks, rows = _section_matrices(poles[this], widths[this], directions[this])
        F = blocks[0, :size, :size]
        G = rows[0, :size]
        directions[later] = _directions_behind(F, G, poles[later], directions[later])
    return Modes(poles, directions)


def chain(conditions: Conditions, sections: Modes) -> tuple[np.ndarray, np.ndarray]:
    """The pair (F, G) of the chain of these `sections`. The first has the last states, so F is upper triangular."""
    poles = sections.poles[::-1]
    sizes = sections.sizes[::-1]
    blocks, rows = _section_matrices(poles, _section_widths(conditions, poles), sections.directions[::-1])
    used = np.arange(2) < sizes[:, None]
    section_of_state = np.repeat(np.arange(len(poles)), sizes)
    above_diagonal = section_of_state[:, None] < section_of_state
    on_diagonal = section_of_state[:, None] == section_of_state

    G = rows[used]
    F = np.where(above_diagonal, -G @ G.T, 0)
    F[on_diagonal] = blocks[used[:, :, None] & used[:, None]]
    F, G = conditions.time.pair_from_half_plane(F, G)
    return np.where(above_diagonal | on_diagonal, F, 0), G


def _section_widths(conditions: Conditions, poles: np.ndarray) -> np.ndarray:
    """For each pole, its distance from the vertical line on which its section is all-pass.

    That line is the imaginary axis for a stable pole whose peak the points resolve. For a pole that is unstable, or too
    close to the axis for the points to see its peak, it lies further to the right.
    """
    nearest, _ = conditions.distances(poles)
    largest = np.maximum(np.abs(poles), conditions.span[0])
    return np.maximum(np.abs(poles.real), np.minimum(nearest / 10, largest))


def _section_matrices(poles: np.ndarray, widths: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and G of each section, in the shapes (poles, 2, 2) and (poles, 2, inputs). A real pole uses only one row.

    Each is the input-normal pair of the pole -width + i Im p, shifted to the real part of p. For a complex pole that
    pair is F = rotation [[0, 1], [-1, 0]] - G G^T / 2.
    """
    directions = np.where(directions.any(axis=1, keepdims=True), directions, 1)
    inputs = directions.shape[1]
    real = poles.imag == 0
    radii = np.hypot(widths, poles.imag)

    G = np.zeros((len(poles), 2, inputs))
    if inputs == 1 or real.all():
        G[:, 0, 0] = 2 * np.sqrt(widths)
        rotations = radii
    else:
        # The columns [radius G, adj(F) G] are a factor of the Gramian of any pair of order two. Orthonormalizing them
        # makes the pair input-normal. The rotation then follows from det F = radius^2, and its sign from orientation.
        conjugate_poles = -widths - 1j * poles.imag
        factor = np.hstack([radii[:, None] * directions, conjugate_poles[:, None] * directions])
        Q, R = np.linalg.qr(np.stack([factor.real, factor.imag], axis=2))
        G[:] = 2 * np.sqrt(widths)[:, None, None] * Q[:, :inputs].mT
        squares = radii**2 - np.linalg.det(G @ G.mT) / 4
        signs = np.where(R[:, 0, 0] * R[:, 1, 1] > 0, -1, 1)
        rotations = np.sqrt(squares.clip(min=0)) * signs
    shifts = poles.real + widths
    F = rotations[:, None, None] * [[0, 1], [-1, 0]] - G @ G.mT / 2 + shifts[:, None, None] * np.eye(2)

    if real.any():
        rows = directions[real].real
        scales = np.sqrt(2 * widths[real]) / np.linalg.norm(rows, axis=1)
        F[real, 0, 0] = poles[real].real
        G[real, 0] = rows * scales[:, None]
    return F, G


def _directions_behind(F: np.ndarray, G: np.ndarray, poles: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The unit directions that later modes need behind the section (F, G), to have these `directions` in front of it.

    A mode that repeats the section's own would get the direction zero. It keeps its own, and forms a Jordan chain.
    """
    inverse_dynamics = F + G @ G.T  # The inverse of the section is I + G^T (sI - F - G G^T)^-1 G.
    shifted = poles[:, None, None] * np.eye(len(G)) - inverse_dynamics.T
    coupling = np.linalg.solve(shifted, (directions @ G.T)[:, :, None])
    turned = directions + coupling[:, :, 0] @ G
    repeated = np.linalg.norm(turned, axis=1) <= SOLVED * np.linalg.norm(directions, axis=1)
    turned = np.where(repeated[:, None], directions, turned)
    return turned / column_norms(turned.T)[:, None]


# The output map.

def fit_output(conditions: Conditions, F: np.ndarray, G: np.ndarray) -> Realization:
    """The model with the pair (F, G) whose H, and D if that is fitted, minimize the index."""
    output_map, residual = solve_output(conditions, F, G)
    return with_output_map(conditions, F, G, output_map, misfit=float(np.linalg.norm(residual)))


def with_output_map(conditions: Conditions, F: np.ndarray, G: np.ndarray, output_map: np.ndarray, *,
                    misfit: float) -> Realization:
    """The model whose `output_map` is [H, D], or just H if D is not fitted."""
    order = len(F)
    D = output_map[:, order:] if conditions.feedthrough else np.zeros((conditions.outputs, conditions.inputs))
    return Realization(F, G, output_map[:, :order], D, misfit)


def solve_output(conditions: Conditions, F: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best output map [H, D] that meets the exact conditions, and its residuals relative to the zero model's."""
    basis = conditions.measure(conditions.with_constants(conditions.jets.states(F, G)))
    target = conditions.target
    exact = slice(conditions.exact_rows)
    fitted = slice(conditions.exact_rows, None)
    norms = column_norms(basis[fitted])
    basis = basis / norms
    if conditions.exact:
        # Take one solution of the exact conditions, and fit the others within their null space.
        row_norms = column_norms(basis[exact].T)[:, None]
        equations = basis[exact] / row_norms
        solution = _least_squares(equations, target[exact] / row_norms)
        null_space = spla.null_space(equations)
        remainder = target[fitted] - basis[fitted] @ solution
        solution += null_space @ _least_squares(basis[fitted] @ null_space, remainder)
    else:
        solution = _least_squares(basis, target)
    residual = target - basis @ solution
    return solution.T / norms, residual.ravel() / conditions.norm


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(matrix, target, rcond=RANK)[0]


# The poles and the values of a model.

def poles_of(conditions: Conditions, F: np.ndarray) -> np.ndarray:
    """The eigenvalues of F in the half-plane, one of each conjugate pair."""
    poles = conditions.time.images(np.linalg.eigvals(F).astype(complex))
    return poles[poles.imag >= 0]


def values_of(model: Realization, jets: Jets) -> np.ndarray:
    """The Taylor coefficients of `model` at `jets`, in shape (coefficients, outputs, inputs)."""
    return model.H @ jets.states(model.F, model.G).mT + model.D * jets.one[:, None, None]


def values_on_axis(conditions: Conditions, model: Realization, w: np.ndarray) -> np.ndarray:
    """The values of `model` at the points i w of the half-plane, in shape (frequencies, outputs, inputs)."""
    return values_of(model, conditions.jets_on_axis(w))


def largest_gain(conditions: Conditions, model: Realization, low: float = 0, high: float = np.inf,
                 ) -> tuple[float, float]:
    """The frequency between `low` and `high` at which the gain of `model` is largest, and that gain."""
    def gain(w: np.ndarray) -> np.ndarray:
        return np.nan_to_num(gains(values_on_axis(conditions, model, w)), nan=np.inf)

    with np.errstate(all='ignore'):  # A pole may lie on the axis.
        w, heights = local_maxima(gain, grid_for(poles_of(conditions, model.F), low, high), share=0.8)
    return float(w[heights.argmax()]), float(heights.max())
