"""The local minimization of the index over poles and directions, by variable projection.

For given modes with the weighted basis functions Phi, the best output map leaves the residual (I - Phi Phi^+) target.
So the output map drops out, and the residual is a function of the modes alone (Golub and Pereyra, 1973). Its Jacobian
is taken without the term that is orthogonal to the residual (Kaufman, 1975), which leaves the gradient exact.

All steps use QR decompositions and no normal equations. They therefore work where Phi is ill conditioned, as on a
narrow band, and down to misfits near rounding. MINPACK's Levenberg-Marquardt method takes them.

:class:`Coordinates` turns the modes into a real vector x, :class:`ProjectedResidual` gives the residual and its
Jacobian at one x, and :func:`improve` and :func:`converge` minimize.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.optimize import leastsq

from pymor_lsmm.algebra.dense import column_norms, thin_qr, triangular_factor
from pymor_lsmm.algebra.descent import Progress, descend
from pymor_lsmm.algebra.rounding import CHAINED, RANK, ROUNDING, SAME, SMALL, TINY
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confined, damping_floor, pole_cap

MAX_STEPS = 400
"""The most steps that :func:`converge` takes."""

ROUGH = 1e-3
"""A descent that only has to rank a start ends when a step lowers the index by less than this fraction."""

FINE = 1e-4
"""The same for a descent that follows the best start."""

FINAL = 1e-5
"""The last descent ends when a whole run of MINPACK lowers the misfit by less than this fraction."""

REJECTED = 1e10
"""The misfit that is reported to MINPACK in place of one that is not finite, so that it tries a shorter step."""

MINPACK_STEP_LIMIT = 5
"""The status with which MINPACK says that it has used up its evaluations."""


def misfit_of(conditions: Conditions, modes: Modes) -> float:
    """The misfit of the best model with these modes."""
    coordinates = Coordinates(conditions, modes, stable=False)
    return ProjectedResidual(coordinates, np.zeros(coordinates.size)).misfit


def start_at(conditions: Conditions, modes: Modes) -> Progress[Modes]:
    """The start of a descent at `modes`. In this module the cost of a descent is the misfit."""
    return Progress(modes, misfit_of(conditions, modes))


def converge(conditions: Conditions, start: Progress[Modes], *, stable: bool,
             move_poles: bool = True) -> Progress[Modes]:
    """Repeat :func:`improve` until the misfit no longer falls. Each run has new coordinates, which suit its start."""
    stepper = partial(improve, conditions, stable=stable, max_steps=40, tolerance=SAME, move_poles=move_poles)
    return descend(stepper, replace(start, converged=False), max_steps=MAX_STEPS, tolerance=FINAL)


def improve(conditions: Conditions, start: Progress[Modes], *, stable: bool, max_steps: int, tolerance: float,
            move_poles: bool = True) -> Progress[Modes]:
    """One run of MINPACK, which ends when a step lowers the index by less than the fraction `tolerance`.

    Without `move_poles`, only the input directions change.
    """
    coordinates = Coordinates(conditions, start.point, stable=stable and move_poles, misfit=start.cost,
                              move_poles=move_poles)
    size = coordinates.size
    if size == 0:
        return replace(start, converged=True)
    latest = ProjectedResidual(coordinates, np.zeros(size))

    def evaluated(x: np.ndarray) -> ProjectedResidual:
        nonlocal latest  # MINPACK asks for the residual and then for the Jacobian at the same point.
        if not np.array_equal(x, latest.x):
            latest = ProjectedResidual(coordinates, x)
        return latest

    def rotated_residual(x: np.ndarray) -> np.ndarray:
        misfit = evaluated(x).misfit
        vector = np.zeros(size + 1)
        vector[0] = misfit if np.isfinite(misfit) else REJECTED
        return vector

    def rotated_jacobian(x: np.ndarray) -> np.ndarray:
        return evaluated(x).jacobian()

    with np.errstate(all='ignore'):  # A trial step may put a pole on a point. It is then rejected.
        x, _, info, _, status = leastsq(rotated_residual, latest.x, Dfun=rotated_jacobian, full_output=True,
                                        ftol=tolerance, xtol=CHAINED, maxfev=max_steps, factor=1, diag=np.ones(size))
    misfit = info['fvec'][0]
    steps = start.steps + info['nfev']
    if not misfit < start.cost:
        return replace(start, steps=steps, converged=True)
    modes = coordinates.modes(x)
    if move_poles:
        modes = confined(conditions, modes, stable=stable)
    return Progress(modes, misfit, steps=steps, converged=status != MINPACK_STEP_LIMIT)


class Factors(NamedTuple):
    """The factors q of a denominator with their numerators n = alpha + beta s, as :class:`Coordinates` defines them.

    Attributes
    ----------
    ab
        The coefficients (a, b) in the model's own variable, in shape (factors, 2).
    ab_jacobian
        Their derivatives by the two unscaled coordinates of each factor, in shape (factors, 2, 2).
    alpha, beta
        The coefficients of the numerators, each in shape (factors, inputs).
    """

    ab: np.ndarray
    ab_jacobian: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray


class Coordinates:
    """Real coordinates x for the modes near given ones. They are zero at these, and a change of 1 is a natural step.

    The denominator of the model is a product of quadratic factors q = s^2 + a s + b and linear factors q = s + b. So
    two real poles can merge into a complex pair without a singularity. Each factor has a row of numerators
    n = alpha + beta s, one for each input, of which one is held at 1. A linear factor has beta = 0 and the state n / q.
    A quadratic one has the states n / q and (s n mod q) / q. All first states are listed before all second ones.

    The model is stable if all a and b are positive. With `stable`, their coordinates are those of a map onto the
    interval between a floor and a cap, so that every x gives a stable model.

    Parameters
    ----------
    conditions
        The points, which set the natural steps.
    modes
        The modes at x = 0.
    stable
        Whether all x are to give stable models.
    misfit
        The misfit of `modes`, which sets the :func:`damping_floor`.
    move_poles
        If false, only the numerators have coordinates.

    Attributes
    ----------
    quadratic
        Whether each factor is quadratic. Those that are come first.
    origin, scale, free
        Tables with a row (a, b, alpha, beta) for each factor: the unscaled coordinates at x = 0, the natural step of
        each, and whether it is part of x.
    size
        The length of x.
    """

    def __init__(self, conditions: Conditions, modes: Modes, *, stable: bool, misfit: float = 0,
                 move_poles: bool = True) -> None:
        self.conditions = conditions
        self.stable = stable
        poles, directions, quadratic, held_input = _group_into_factors(modes)
        self.quadratic = quadratic

        # At each of its two roots, a factor's numerator is the direction of that mode.
        roots = conditions.time.offsets(poles)
        gap = roots[:, :1] - roots[:, 1:]
        beta = ((directions[:, 0] - directions[:, 1]) / np.where(gap == 0, np.inf, gap)).real
        alpha = (directions[:, 0] - beta * roots[:, :1]).real
        a = -poles.sum(axis=1)
        b = np.where(quadratic, poles.prod(axis=1), -poles[:, 0])
        ab = np.column_stack([a, b]).real

        magnitude = np.abs(poles).max(axis=1)
        spacing = conditions.distances(poles.ravel())[1].reshape(-1, 2).min(axis=1)
        if stable:
            least_decay = damping_floor(conditions, poles.ravel(), misfit).reshape(-1, 2).min(axis=1)
            floor = np.column_stack([2 * least_decay, least_decay * np.where(quadratic, magnitude, 1)])
            powers_of_cap = np.where(quadratic[:, None], [1, 2], [0, 1])
            self.floor = np.minimum(floor, 0.99 * ab)
            self.cap = np.maximum(pole_cap(conditions) ** powers_of_cap, 4 * ab)
            # The coordinate is the logarithm of the excess over the floor, stretched to infinity near the cap.
            ab = -np.log(1 / (ab - self.floor) - 1 / self.cap)
            a_step = np.ones(len(ab))
            b_step = np.where(poles[:, 0].imag == 0, 1, spacing / magnitude).clip(max=1)
        else:
            a_step = spacing
            b_step = spacing * np.where(quadratic, np.maximum(magnitude, spacing), 1)
        rate = np.maximum(np.abs(roots).max(axis=1), 1e-3 * conditions.span[0])
        self.origin = np.hstack([ab, alpha, beta])
        self.scale = np.column_stack([a_step, b_step, np.ones_like(alpha), np.ones_like(beta) / rate[:, None]])

        b_is_free = np.full(len(quadratic), move_poles)
        alpha_is_free = np.arange(conditions.inputs) != held_input[:, None]
        self.free = np.column_stack([b_is_free & quadratic, b_is_free, alpha_is_free,
                                     alpha_is_free & quadratic[:, None]])
        self.size = int(self.free.sum())

    def factors(self, x: np.ndarray) -> Factors:
        """The factors and their numerators at `x`."""
        table = self.origin.copy()
        table[self.free] += x * self.scale[self.free]
        ab = table[:, :2]
        slopes = np.ones((len(table), 2))
        if self.stable:
            excess = 1 / (np.exp(-ab.clip(-300, 300)) + 1 / self.cap)
            ab = self.floor + excess
            slopes = excess * (1 - excess / self.cap)
        jacobian = slopes[:, None, :] * np.eye(2)

        if self.conditions.time.discrete:
            # Substitute the bilinear map into q, and divide by the new leading coefficient.
            leading_gradient = np.where(self.quadratic[:, None], [0.5, 0.25], [0, 0.5])
            leading = 1 + (leading_gradient * ab).sum(axis=1, keepdims=True)
            mixing = np.array([[1, 1], [0, 1]])
            ab = ab @ mixing.T / leading
            jacobian = (mixing - ab[:, :, None] * leading_gradient[:, None, :]) / leading[:, :, None] @ jacobian
        inputs = self.conditions.inputs
        return Factors(ab, jacobian, alpha=table[:, 2:2 + inputs], beta=table[:, 2 + inputs:])

    def denominators(self, ab: np.ndarray) -> np.ndarray:
        """The Taylor coefficients of the factors q with the coefficients `ab`, one factor to a column."""
        jets = self.conditions.jets
        s, one = jets.s[:, None], jets.one[:, None]
        a, b = ab.T
        inner = np.where(self.quadratic, s + one * a, one)  # q = s inner + b
        return jets.multiply(s, inner) + one * b

    def modes(self, x: np.ndarray) -> Modes:
        """The modes at `x`."""
        ab, _, alpha, beta = self.factors(x)
        a, b = ab.T
        discriminant = a**2 / 4 - b
        half_gap = np.sqrt(np.abs(discriminant))
        # Of two real roots this is the larger in magnitude. The other follows from their product, without cancellation.
        first_roots = np.where(discriminant < 0, -a / 2 + 1j * half_gap, -a / 2 - np.copysign(half_gap, a))
        two_real = np.flatnonzero(self.quadratic & (discriminant >= 0))
        second_roots = b[two_real] / np.where(first_roots[two_real] == 0, 1, first_roots[two_real])

        roots = np.r_[np.where(self.quadratic, first_roots, -b), second_roots]
        factor_of_root = np.r_[np.arange(len(a)), two_real]
        directions = alpha[factor_of_root] + beta[factor_of_root] * roots[:, None]
        return Modes(self.conditions.time.images(roots), directions)

    def states(self, x: np.ndarray) -> np.ndarray:
        """The states at `x` as row functions, in shape (coefficients, inputs, states)."""
        jets = self.conditions.jets
        ab, _, alpha, beta = self.factors(x)
        a, b = ab[:, :1], ab[:, 1:]
        one_over_q = jets.divide(jets.one[:, None], self.denominators(ab))[:, None]
        s_over_q = jets.multiply(jets.s[:, None, None], one_over_q)
        first = one_over_q * alpha.T + s_over_q * beta.T
        second = s_over_q * (alpha - a * beta).T - one_over_q * (b * beta).T
        return np.concatenate([first, second[:, :, self.quadratic]], axis=2)

    def transitions(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """exp(F t) for the states at `x`, in shape (times, states, states). Time must be continuous."""
        a, b = self.factors(x).ab.T
        t = times[:, None]
        order = len(a) + int(self.quadratic.sum())
        result = np.zeros((len(times), order, order))
        linear = np.flatnonzero(~self.quadratic)
        result[:, linear, linear] = np.exp(-b[linear] * t)

        # A quadratic factor has F = [[0, 1], [-b, -a]], and exp(F t) = even I + odd F.
        first = np.flatnonzero(self.quadratic)
        second = np.arange(len(a), order)
        a, b = a[first], b[first]
        gap = np.sqrt(a**2 - 4 * b + 0j) + SMALL
        slow_root = np.where(gap.real > 0, -2 * b / (a + gap), (gap - a) / 2)
        odd = np.exp(slow_root * t) * -np.expm1(-gap * t) / gap
        even = (np.exp(slow_root * t) - slow_root * odd).real
        odd = odd.real
        result[:, first, first] = even
        result[:, first, second] = odd
        result[:, second, first] = -b * odd
        result[:, second, second] = even - a * odd
        return result


def _group_into_factors(modes: Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Group the modes into quadratic factors, followed by linear ones.

    Returns
    -------
    poles
        The two roots of each factor, in shape (factors, 2). A linear factor lists its root twice.
    directions
        Their directions, in shape (factors, 2, inputs).
    quadratic
        Whether each factor is quadratic.
    held_input
        For each factor, the input at which both directions are 1.
    """
    directions = modes.directions / column_norms(modes.directions.T)[:, None]
    directions = np.where(directions.any(axis=1, keepdims=True), directions, 1)
    conjugate_pairs = [(i, i) for i in np.flatnonzero(modes.poles.imag != 0)]
    real_pairs, unpaired = _pair_real_modes(modes.poles, directions)
    members = np.array(conjugate_pairs + real_pairs + [(i, i) for i in unpaired])
    quadratic = np.arange(len(members)) < len(conjugate_pairs) + len(real_pairs)

    poles, directions = modes.poles[members], directions[members]
    poles[:, 1] = poles[:, 1].conj()
    directions[:, 1] = directions[:, 1].conj()
    held_input = np.abs(directions.prod(axis=1)).argmax(axis=1)
    directions = directions / np.take_along_axis(directions, held_input[:, None, None], axis=2)
    return poles, directions, quadratic, held_input


def _pair_real_modes(poles: np.ndarray, directions: np.ndarray) -> tuple[list[tuple[int, int]], list[int]]:
    """The indices of the real modes that are to share a quadratic factor, and those of the other real modes.

    Two modes can only merge if their unit `directions` are nearly parallel. The closest poles are paired first.
    """
    real = np.flatnonzero(poles.imag == 0)
    first, second = (real[k] for k in np.triu_indices(len(real), 1))
    gaps = np.abs(poles[first] - poles[second]) / (np.abs(poles[first]) + np.abs(poles[second]) + TINY)
    squared_sines = 1 - np.abs((directions[first] * directions[second]).sum(axis=1)) ** 2
    candidates = np.flatnonzero(squared_sines <= np.minimum(4 * gaps**2, 0.25) + RANK)

    pairs = []
    unpaired = set(real.tolist())
    for k in candidates[np.argsort(gaps[candidates], kind='stable')]:
        if first[k] in unpaired and second[k] in unpaired:
            pairs.append((first[k], second[k]))
            unpaired -= {first[k], second[k]}
    return pairs, sorted(unpaired)


class ProjectedResidual:
    """The residual of the best output map, at the point `x` of the `coordinates`.

    Attributes
    ----------
    design
        The functions 1/q, s/q, 1/q^2 and s/q^2 of each factor, compressed by :meth:`Conditions.compress`, in shape
        (4, factors, rows, inputs). The states are combinations of the first two, and their derivatives of all four.
    Q
        An orthonormal basis of the states and of the functions of D, in shape (rows, functions).
    H
        The transposed output matrix, in shape (2 * factors, outputs). It is zero for the absent second state of a
        linear factor.
    residual, misfit
        The compressed residual in shape (rows, outputs), and the misfit.
    """

    def __init__(self, coordinates: Coordinates, x: np.ndarray) -> None:
        self.coordinates = coordinates
        self.x = x.copy()
        self.factors = factors = coordinates.factors(x)
        conditions = coordinates.conditions
        count = len(factors.ab)
        quadratics = int(coordinates.quadratic.sum())
        order = count + quadratics

        jets = conditions.jets
        s, one = jets.s[:, None], jets.one[:, None]
        q = coordinates.denominators(factors.ab)
        one_over_q = jets.divide(one, q)
        one_over_q2 = jets.divide(one_over_q, q)
        constants = 1 if conditions.feedthrough else 0
        functions = [one[:, :constants],
                     one_over_q, jets.multiply(s, one_over_q[:, :quadratics]),
                     one_over_q2, jets.multiply(s, one_over_q2[:, :quadratics])]
        compressed, target, unreachable = conditions.compress(np.hstack(functions))
        shape = compressed.shape[1:]
        padded = np.zeros((2, 2 * count, *shape))  # A linear factor has zeros in place of s/q and s/q^2.
        padded[:, :order] = compressed[constants:].reshape(2, order, *shape)
        self.design = padded.reshape(4, count, *shape)

        a, b, alpha, beta = self._coefficients()
        f0, f1 = self.design[:2]
        first_states = f0 @ alpha + f1 @ beta
        second_states = f1 @ (alpha - a * beta) - f0 @ (b * beta)
        basis = np.vstack([first_states[:, :, 0], second_states[:quadratics, :, 0]]).T
        if conditions.feedthrough:
            basis = np.hstack([basis, compressed[0]])

        norms = column_norms(basis)
        ridge = ROUNDING * np.eye(len(norms))  # It keeps R invertible when poles coincide.
        Q, R = thin_qr(np.concatenate([basis / norms, ridge]))
        self.Q = Q[:len(basis)]
        output_map = dtrtrs(R, self.Q.T @ target)[0] / norms[:, None]
        self.residual = basis @ output_map - target
        self.H = np.zeros((2 * count, target.shape[1]))
        self.H[:order] = output_map[:order]
        self.misfit = float(np.hypot(np.linalg.norm(self.residual), unreachable)) / conditions.norm

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """a and b in shape (factors, 1, 1), and alpha and beta in shape (factors, inputs, 1)."""
        ab, _, alpha, beta = self.factors
        return ab[:, 0, None, None], ab[:, 1, None, None], alpha[:, :, None], beta[:, :, None]

    def jacobian(self) -> np.ndarray:
        """Kaufman's Jacobian by x, in shape (size + 1, size).

        It is rotated so that the residual becomes (misfit, 0, ..., 0). A rotation does not change the steps of
        Levenberg and Marquardt, and this one leaves MINPACK a small problem.
        """
        coordinates = self.coordinates
        norm = coordinates.conditions.norm
        H, residual = self.H, self.residual
        if H.shape[1] > len(H):  # Only the span of the output directions matters.
            output_basis, R = thin_qr(H.T)
            H = R.T
            residual = residual @ output_basis
        scales = coordinates.scale[coordinates.free] / norm

        # The first row is the residual, with all of it that no step can change in one last entry.
        rows = np.zeros((coordinates.size + 1, max(residual.size, coordinates.size) + 1))
        rows[0, :residual.size] = residual.ravel() / norm
        rows[0, -1] = np.sqrt(max(self.misfit**2 - rows[0] @ rows[0], 0))
        rows[1:, :residual.size] = self._derivatives(H) * scales[:, None]
        R = triangular_factor(rows.T)
        return R[:, 1:] if R[0, 0] >= 0 else -R[:, 1:]

    def _derivatives(self, H: np.ndarray) -> np.ndarray:
        """The derivatives of the model by the unscaled free coordinates, one to a row, projected off the basis.

        With the rows h1 and h2 of `H` for its two states, a factor adds (n0 + n1 s) / q to the model, where
        n0 = alpha h1 - b beta h2 and n1 = beta h1 + (alpha - a beta) h2.
        """
        a, b, alpha, beta = self._coefficients()
        count = len(a)
        h1, h2 = H.reshape(2, count, 1, -1)
        n0 = alpha * h1 - b * beta * h2
        n1 = beta * h1 + (alpha - a * beta) * h2
        beta_h2 = beta * h2

        f0, f1, g0, g1 = self.design - self.Q @ (self.Q.T @ self.design)  # 1/q, s/q, 1/q^2 and s/q^2
        by_a = g0 @ (b * n1) + g1 @ (a * n1 - n0) - f0 @ n1 - f1 @ beta_h2
        by_b = -g0 @ n0 - g1 @ n1 - f0 @ beta_h2
        by_ab = self.factors.ab_jacobian.mT @ np.stack([by_a, by_b], axis=1).reshape(count, 2, -1)
        free = self.coordinates.free
        if self.coordinates.conditions.inputs == 1:
            return by_ab[free[:, :2]]

        fractions = np.stack([f0.mT, f1.mT], axis=3).reshape(count, -1, 2)
        shape = (count, -1, by_ab.shape[2])
        by_alpha = (fractions @ np.concatenate([h1, h2], axis=1)).reshape(shape)
        by_beta = (fractions @ np.concatenate([-b * h2, h1 - a * h2], axis=1)).reshape(shape)
        return np.concatenate([by_ab, by_alpha, by_beta], axis=1)[free]
