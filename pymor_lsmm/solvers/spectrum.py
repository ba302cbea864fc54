"""The eigenvalues and eigenvectors of a full model, and the test of its stability.

A small model gets a dense eigendecomposition, which also gives its transfer function at many points cheaply. For a
large model, Arnoldi's method finds the slow poles, and those unstable poles that stand out from the others.
"""

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.eigs import eigs
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.jets import join, split
from pymor_lsmm.algebra.rounding import CHAINED, EPS, HALF_DIGITS, ILL_CONDITIONED, SINGULAR, SPLIT, SQUARED
from pymor_lsmm.process import muted
from pymor_lsmm.solvers.arnoldi import ShiftInvert
from pymor_lsmm.solvers.matrices import dense
from pymor_lsmm.solvers.pencil import Pencil

MAX_DENSE_ORDER = 2000
"""The largest model whose eigenvalues are all computed."""

MAX_SPARSE_ORDER = 400
"""The largest sparse model for which an eigendecomposition is cheaper than a projection."""

CONVERGED = HALF_DIGITS
"""The relative residual up to which a Ritz value counts as a pole."""

POLE_ACCURACY = 1e-3
"""A computed pole is accurate enough for a fit if its error is below this fraction of its decay rate."""

IRREGULAR = np.sin(1)
"""A factor that makes a shift no round number. A round number is more likely to be a pole of the model."""

STIFFNESS_RATIO = 300
"""A model counts as stiff if the norm of its matrix exceeds its slowest pole by this factor."""


def all_poles(pencil: Pencil) -> np.ndarray | None:
    """Return the finite poles, or `None` if the pencil has no matrices or is too large for a dense method."""
    if pencil.space.dim > MAX_DENSE_ORDER or any(matrix is None for matrix in pencil.matrices):
        return None
    A, E = map(dense, pencil.matrices)
    poles = spla.eigvals(A) if pencil.explicit else _finite_poles(A, E, pencil.speed)
    if not pencil.penalized:
        return poles

    # All these poles have errors in proportion to the fastest one. So take the slow ones from the shifted inverse.
    operator = ShiftInvert(pencil, complex(IRREGULAR * pencil.bulk_speed))
    identity = pencil.space.from_numpy(np.eye(len(A)))
    eigenvalues = spla.eigvals(operator.apply(identity).to_numpy().real)
    is_slow = np.abs(eigenvalues * operator.s) > max(np.sqrt(pencil.bulk_speed / pencil.speed), SPLIT)
    slow = operator.s - 1 / eigenvalues[is_slow]
    by_magnitude = poles[np.argsort(np.abs(poles), kind='stable')]
    return np.r_[slow, by_magnitude[len(slow):]]


def _finite_poles(A: np.ndarray, E: np.ndarray, speed: float) -> np.ndarray:
    """Return the finite eigenvalues of sE - A, the largest of which have about the magnitude `speed`."""
    # LAPACK does not scale pencils. So scale the columns and rows of both matrices, by powers of two, which is exact.
    for _ in range(8):
        for axis in (0, 1):
            norms = np.linalg.norm(np.abs(A) / speed + np.abs(E), axis=axis, keepdims=True)
            _, exponents = np.frexp(norms)
            scale = 2.0**-exponents
            A = A * scale
            E = E * scale
    if np.linalg.cond(E) < SINGULAR:
        return spla.eigvals(np.linalg.solve(E, A))
    alpha, beta = spla.eigvals(A / speed, E, homogeneous_eigvals=True)
    finite = np.abs(beta) > SPLIT * np.abs(alpha)  # Rounding can bring an infinite pole of index two this close.
    return speed * alpha[finite] / beta[finite]


def slow_poles(pencil: Pencil, count: int, center: float) -> np.ndarray:
    """Return up to `count` poles nearest to `center`, which is 0 in continuous and 1 in discrete time."""
    operator = ShiftInvert(pencil, center)
    order = pencil.space.dim
    count = min(count, order - 3)
    if order <= 4 * count + 20:  # Restarts would not save anything.
        poles, residuals = operator.ritz_values(order)
        return poles[residuals < CONVERGED]

    with muted('pymor.algorithms.eigs.eigs'):
        eigenvalues, eigenvectors = eigs(operator, k=count, l=2 * count + 20, maxiter=100, tol=CHAINED)
    poles = operator.s - 1 / eigenvalues
    residuals = (operator.apply(eigenvectors) - eigenvectors * eigenvalues).norm() / eigenvectors.norm()
    distances = np.abs(poles - operator.s)
    pole_errors = residuals * distances**2
    decay_rates = np.abs(stability_margins(poles, discrete=center > 0))
    inaccurate = pole_errors > np.maximum(SQUARED * distances, POLE_ACCURACY * decay_rates)
    # Also leave out the poles beyond the first inaccurate one, so that the result has no gaps.
    first_inaccurate = distances[inaccurate].min(initial=np.inf)
    return poles[distances < (1 - POLE_ACCURACY) * first_inaccurate]


def outlying_poles(pencil: Pencil, center: float) -> np.ndarray:
    """Return the poles that converge in Arnoldi runs at real shifts, from the slowest time scale to the fastest.

    An unstable pole is much nearer than all stable ones to a real shift of its own magnitude, unless it is close to the
    imaginary axis. So it is likely to be among the result.
    """
    poles, residuals = ShiftInvert(pencil, center).ritz_values(40)
    converged = [poles[residuals < CONVERGED]]
    fastest = pencil.speed
    slowest = np.abs(poles - center).min(initial=fastest)
    slowest = np.clip(slowest, CHAINED * pencil.bulk_speed, fastest)
    decades = np.log10(fastest / slowest)
    scales = np.geomspace(slowest, fastest, 2 + int(decades / 1.5))
    for shift in scales[1:] / IRREGULAR:
        poles, residuals = ShiftInvert(pencil, center + shift).ritz_values(60)
        # A Ritz value is accurate relative to its distance from the shift, so far slower ones are rounding errors.
        resolved = np.abs(poles - center) > CONVERGED * shift
        converged.append(poles[(residuals < CONVERGED) & resolved])
    return np.concatenate(converged)


def stability_margins(poles: np.ndarray, discrete: bool, speed: float = np.inf) -> np.ndarray:
    """Return how far each pole is inside the stable region, less its possible rounding error.

    In continuous time that error is in proportion to the fastest pole. Poles faster than `speed` are taken to disturb
    only themselves.
    """
    magnitudes = np.abs(poles)
    if discrete:
        return 1 - magnitudes - 10 * EPS
    fastest = min(magnitudes.max(initial=0), speed)
    return -poles.real - 10 * EPS * np.maximum(magnitudes, fastest)


def unstable_pole(poles: np.ndarray, discrete: bool, speed: float = np.inf) -> complex | None:
    """Return the least stable of `poles`, or `None` if all are stable. See :func:`stability_margins` for `speed`."""
    margins = stability_margins(poles, discrete, speed)
    if (margins <= 0).any():
        return complex(poles[margins.argmin()])
    return None


class ModalBasis:
    """The eigendecomposition of a small model, in which (sE - A)^-1 B = V (sI - diag(poles))^-1 b and C V = c.

    The transfer function W(s) = sum_k c_k b_k^T / (s - p_k) then costs n operations for each point and entry. The
    computed eigenpairs are exact for a matrix that differs by rounding errors. The first-order effect of that
    difference on W serves as the error estimate.

    Attributes
    ----------
    poles, V, b, c
        The n eigenvalues and eigenvectors of E^-1 A, and the arrays of shapes (n, inputs) and (outputs, n).
    mass_condition
        The condition number of E under the best scaling of its rows and columns.
    pole_conditions
        The condition number of each eigenvalue.
    matrix_norm
        The 1-norm of the balanced matrix E^-1 A.
    """

    def __init__(self, pencil: Pencil, C: np.ndarray) -> None:
        A = dense(pencil.matrices[0])
        B = pencil.B.to_numpy()
        self.mass_condition = 1.0
        if not pencil.explicit:
            E = dense(pencil.matrices[1])
            amplification = np.abs(np.linalg.inv(E)) @ np.abs(E)
            self.mass_condition = np.abs(np.linalg.eigvals(amplification)).max()
            solved = np.linalg.solve(E, np.hstack([A, B]))
            A, B = np.hsplit(solved, [len(A)])

        A, scale = balance(A)
        poles, V = spla.eig(A)
        V_inverse = np.linalg.inv(V)
        self.matrix_norm = np.abs(A).sum(axis=0).max()
        self.pole_conditions = np.linalg.norm(V_inverse, axis=1)
        b = V_inverse @ (B / scale[:, None])
        if self.matrix_norm > STIFFNESS_RATIO * np.abs(poles).min():
            # One Newton step makes the slow modes of a stiff model as accurate as direct solves are.
            poles, correction = _newton_step(A, poles, V, V_inverse)
            V = V + V @ correction
            b = b - correction @ b

        self.poles = poles
        self.b = b
        self.c = (C * scale) @ V
        self.V = pencil.space.from_numpy(scale[:, None] * V)

    @classmethod
    def build(cls, pencil: Pencil, C: np.ndarray) -> 'ModalBasis | None':
        """Return the basis, or `None` if E is singular or the eigenvectors are nearly dependent."""
        try:
            with np.errstate(over='raise', invalid='raise'):
                basis = cls(pencil, C)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None
        condition = basis.mass_condition * basis.pole_conditions.max()
        return basis if condition < ILL_CONDITIONED else None

    def states(self, points: np.ndarray, coefficients: np.ndarray) -> VectorArray:
        """Return Re sum_i (s_i E - A)^-1 B coefficients[i], for `coefficients` of shape (points, inputs, columns)."""
        fractions = 1 / (points[:, None] - self.poles)
        coordinates = np.einsum('ik,kj,ijc->kc', fractions, self.b, coefficients, optimize=True)
        return self.V.lincomb(coordinates).real

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return W in shape (points, outputs, inputs), and an estimate of the norm of its error at each point."""
        with np.errstate(all='ignore'):  # A point on a pole gets an infinite error, and so goes to a direct solve.
            fractions = 1 / (points[:, None] - self.poles)
            values = self._sum_of_modes(fractions)
            squares = np.abs(fractions) ** 2
            # Estimates of the norms of C (sI - A)^-1 and (sI - A)^-1 B.
            output_gains = np.sqrt(squares @ (np.linalg.norm(self.c, axis=0) * self.pole_conditions) ** 2)
            state_norms = np.sqrt(squares @ np.linalg.norm(self.b, axis=1) ** 2)
            term_sizes = self.matrix_norm * state_norms + np.linalg.norm(self.b)
            errors = EPS * self.mass_condition * output_gains * term_sizes
        return np.nan_to_num(values), np.nan_to_num(errors, nan=np.inf)

    def _sum_of_modes(self, fractions: np.ndarray) -> np.ndarray:
        """Return sum_k fractions[:, k] c_k b_k^T, with one matrix product for each input."""
        real_modes = not (np.iscomplexobj(self.c) or np.iscomplexobj(self.b))
        factors = split(fractions) if real_modes else fractions  # Real products take half the work.
        sums = np.stack([(factors * column) @ self.c.T for column in self.b.T], axis=2)
        return join(sums) if real_modes else sums


def _newton_step(A: np.ndarray, poles: np.ndarray, V: np.ndarray, V_inverse: np.ndarray,
                 ) -> tuple[np.ndarray, np.ndarray]:
    """Return improved eigenvalues of `A`, and the matrix X for which V + V X are the improved eigenvectors."""
    defect = V_inverse @ (A @ V - V * poles)
    gaps = poles - poles[:, None]
    separated = np.abs(defect) < HALF_DIGITS * np.abs(gaps)
    correction = defect / np.where(separated, gaps, np.inf)
    if not np.iscomplexobj(V):
        correction = correction.real
    changes = np.where(poles.imag == 0, defect.diagonal().real, defect.diagonal())  # Real poles stay real.
    return poles + changes, correction
