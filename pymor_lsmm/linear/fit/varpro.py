"""Local minimization of the index over poles and directions, by variable projection.

The output map is eliminated, which leaves the residual (I - Phi Phi^+) target as a function of the modes in Phi (Golub
and Pereyra, 1973). Its Jacobian is taken without the term that is orthogonal to the residual (Kaufman, 1975), which
keeps the gradient exact. MINPACK's Levenberg-Marquardt method takes the steps.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.optimize import leastsq

from pymor_lsmm.algebra.dense import column_norms, triangular_factor
from pymor_lsmm.algebra.descent import Progress, descend
from pymor_lsmm.algebra.rounding import CHAINED, RANK, ROUNDING, SAME, SMALL, TINY
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confined, damping_floor, pole_cap

MAX_STEPS = 400
"""The most steps of a final descent."""

ROUGH, FINE, FINAL = 1e-3, 1e-4, 1e-5
"""The share of J that a step must gain, to rank starts and to follow the best; that of the misfit for a whole round."""

REJECTED = 1e10
"""The misfit that MINPACK is told where a step has none, so that it takes a shorter one."""


class Coordinates:
    """Real coordinates around given modes, zero at the modes themselves and scaled to their sensitivity.

    The denominator is a product of factors q = s^2 + a s + b and q = s + b, so two real poles can merge into a
    pair. For a stable model a and b stay between a floor and a cap. A quadratic factor has the states n / q and
    (s n mod q) / q with a row of numerators n = alpha + beta s, of which one is held at 1.
    """

    def __init__(self, conditions: Conditions, modes: Modes, stable: bool, misfit: float = 0, *,
                 move_poles: bool = True) -> None:
        self.conditions, self.stable = conditions, stable
        poles, directions, self.pair, pivot = _sections(modes)
        pair = self.pair

        roots = conditions.from_half_plane(poles)
        gap = roots[:, :1] - roots[:, 1:]
        beta = ((directions[:, 0] - directions[:, 1]) / np.where(gap == 0, np.inf, gap)).real
        alpha = (directions[:, 0] - beta * roots[:, :1]).real
        ab = np.column_stack([-poles.sum(axis=1), np.where(pair, poles.prod(axis=1), -poles[:, 0])]).real

        size = np.abs(poles).max(axis=1)
        spacing = conditions.distances(poles.ravel())[1].reshape(-1, 2).min(axis=1)
        if stable:
            floor = damping_floor(conditions, poles.ravel(), misfit).reshape(-1, 2).min(axis=1)
            self.floor = np.minimum(np.column_stack([2 * floor, floor * np.where(pair, size, 1)]), 0.99 * ab)
            self.cap = np.maximum(pole_cap(conditions) ** np.column_stack([pair, 1 + pair]), 4 * ab)
            # The logarithm of the excess over the floor, flattened near the cap, so that every x is stable.
            ab = -np.log(1 / (ab - self.floor) - 1 / self.cap)
            steps = np.column_stack([np.ones(len(ab)), np.where(poles[:, 0].imag == 0, 1, spacing / size).clip(max=1)])
        else:
            steps = np.column_stack([spacing, spacing * np.where(pair, np.maximum(size, spacing), 1)])
        reach = np.maximum(np.abs(roots).max(axis=1), 1e-3 * conditions.span[0])
        self.origin = np.hstack([ab, alpha, beta])
        self.scale = np.hstack([steps, np.ones_like(alpha), np.ones_like(beta) / reach[:, None]])
        loose = np.arange(conditions.inputs) != pivot[:, None]
        self.free = np.column_stack([pair & move_poles, np.full(len(pair), move_poles), loose, loose & pair[:, None]])
        self.size = int(self.free.sum())

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return (a, b) of each factor in the model's own variable, their Jacobians, alpha and beta."""
        values = self.origin.copy()
        values[self.free] += x * self.scale[self.free]
        ab, slope = values[:, :2], np.ones((len(values), 2))
        if self.stable:
            excess = 1 / (np.exp(-ab.clip(-300, 300)) + 1 / self.cap)
            ab, slope = self.floor + excess, excess * (1 - excess / self.cap)
        jacobian = slope[:, None, :] * np.eye(2)
        if self.conditions.discrete:
            gradient = np.where(self.pair[:, None], [0.5, 0.25], [0, 0.5])
            lead = 1 + (gradient * ab).sum(axis=1, keepdims=True)
            mix = np.array([[1, 1], [0, 1]])
            ab = ab @ mix.T / lead
            jacobian = (mix - ab[:, :, None] * gradient[:, None, :]) / lead[:, :, None] @ jacobian
        inputs = self.conditions.inputs
        return ab, jacobian, values[:, 2:2 + inputs], values[:, 2 + inputs:]

    def states(self, x: np.ndarray) -> np.ndarray:
        """The states at `x` as row functions, in shape (coefficients, inputs, states)."""
        jets, (ab, _, alpha, beta) = self.conditions.jets, self.unpack(x)
        f0 = jets.divide(jets.one[:, None], self.factors(ab))[:, None]
        f1 = jets.multiply(jets.s[:, None, None], f0)
        second = f1 * (alpha - ab[:, :1] * beta).T - f0 * (ab[:, 1:] * beta).T
        return np.concatenate([f0 * alpha.T + f1 * beta.T, second[:, :, self.pair]], axis=2)

    def transitions(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """exp(F t) for the states at `x`, in shape (times, states, states). Time must be continuous."""
        (a, b), pairs, t = self.unpack(x)[0].T, np.flatnonzero(self.pair), times[:, None]
        first, second = np.arange(len(a)), len(a) + np.arange(len(pairs))
        flows = np.zeros((len(times), len(a) + len(pairs), len(a) + len(pairs)))
        flows[:, first, first] = np.exp(-np.where(self.pair, 0, b) * t)
        a, b = a[pairs], b[pairs]
        gap = np.sqrt(a**2 - 4 * b + 0j) + SMALL
        root = np.where(gap.real > 0, -2 * b / (a + gap), (gap - a) / 2)
        odd = np.exp(root * t) * -np.expm1(-gap * t) / gap  # exp(F t) = even + odd F for F = [[0, 1], [-b, -a]].
        even, odd = (np.exp(root * t) - root * odd).real, odd.real
        flows[:, pairs, pairs], flows[:, pairs, second] = even, odd
        flows[:, second, pairs], flows[:, second, second] = -b * odd, even - a * odd
        return flows

    def factors(self, ab: np.ndarray) -> np.ndarray:
        """The factors q, one to a column."""
        jets = self.conditions.jets
        s, one = jets.s[:, None], jets.one[:, None]
        return jets.multiply(s, s * self.pair + one * np.where(self.pair, ab[:, 0], 1)) + one * ab[:, 1]

    def modes(self, x: np.ndarray) -> Modes:
        """The modes at `x`."""
        ab, _, alpha, beta = self.unpack(x)
        a, b = ab.T
        discriminant = a**2 / 4 - b
        root = np.sqrt(np.abs(discriminant))
        first = np.where(discriminant < 0, -a / 2 + 1j * root, -a / 2 - np.copysign(root, a))
        real = np.flatnonzero(self.pair & (discriminant >= 0))
        roots = np.r_[np.where(self.pair, first, -b), b[real] / np.where(first[real] == 0, 1, first[real])]
        owner = np.r_[np.arange(len(a)), real]
        return Modes(self.conditions.to_half_plane(roots), alpha[owner] + beta[owner] * roots[:, None])


def _sections(modes: Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Group the modes into factors, the quadratic ones first. Real poles with nearly parallel directions are paired.

    Return the poles in shape (factors, 2), the directions in shape (factors, 2, inputs), whether each factor is
    quadratic, and the input at which its direction is held at 1. A linear factor lists its pole twice.
    """
    poles, directions = modes.poles, modes.directions / column_norms(modes.directions.T)[:, None]
    directions = np.where(directions.any(axis=1, keepdims=True), directions, 1)
    real = np.flatnonzero(poles.imag == 0)
    first, second = (real[k] for k in np.triu_indices(len(real), 1))
    gap = np.abs(poles[first] - poles[second]) / (np.abs(poles[first]) + np.abs(poles[second]) + TINY)
    angle = 1 - np.abs((directions[first] * directions[second]).sum(axis=1)) ** 2
    able = np.flatnonzero(angle <= np.minimum(4 * gap**2, 0.25) + RANK)
    members, single = [(i, i) for i in np.flatnonzero(poles.imag != 0)], set(real)
    for k in able[np.argsort(gap[able], kind='stable')]:
        if {first[k], second[k]} <= single:
            members.append((first[k], second[k]))
            single -= {first[k], second[k]}
    pair = np.arange(len(members) + len(single)) < len(members)
    index = np.array(members + [(i, i) for i in sorted(single)])
    poles, directions = poles[index], directions[index]
    poles[:, 1], directions[:, 1] = poles[:, 1].conj(), directions[:, 1].conj()
    pivot = np.abs(directions.prod(axis=1)).argmax(axis=1)
    return poles, directions / np.take_along_axis(directions, pivot[:, None, None], axis=2), pair, pivot


class Projection:
    """The least squares residual at one point of the coordinates, with the output map eliminated."""

    def __init__(self, coords: Coordinates, x: np.ndarray) -> None:
        self.coords, self.x = coords, x.copy()
        conditions, pair = coords.conditions, coords.pair
        jets, count, pairs = conditions.jets, len(pair), int(pair.sum())
        ab, self.chain, self.alpha, self.beta = coords.unpack(x)
        self.a, self.b = a, b = ab[:, 0, None, None], ab[:, 1, None, None]

        s, one, q = jets.s[:, None], jets.one[:, None], coords.factors(ab)
        f = jets.divide(one, q)
        g = jets.divide(f, q)
        design, target, self.rest = conditions.compress(np.hstack([
            one[:, :int(conditions.feedthrough)], f, jets.multiply(s, f[:, :pairs]), g, jets.multiply(s, g[:, :pairs])
        ]))
        # 1/q, s/q, 1/q^2 and s/q^2 of each factor; those with s are zero for a linear factor.
        self.design = np.zeros((2, 2 * count, *design.shape[1:]))
        self.design[:, :count + pairs] = design[int(conditions.feedthrough):].reshape(2, -1, *design.shape[1:])
        self.design = self.design.reshape(4, count, *design.shape[1:])

        alpha, beta, (f0, f1) = self.alpha[:, :, None], self.beta[:, :, None], self.design[:2]
        states = np.vstack([(f0 @ alpha + f1 @ beta)[:, :, 0],
                            (f1 @ (alpha - a * beta) - f0 @ (b * beta))[:pairs, :, 0]])
        basis = np.hstack([states.T, design[0]]) if conditions.feedthrough else states.T
        norms = column_norms(basis)
        Q, R = np.linalg.qr(np.vstack([basis / norms, ROUNDING * np.eye(len(norms))]))  # Poles may merge.
        self.Q = Q[:len(basis)]
        output = dtrtrs(R, self.Q.T @ target)[0] / norms[:, None]
        self.residual = basis @ output - target
        self.H = np.zeros((2 * count, target.shape[1]))
        self.H[:count + pairs] = output[:count + pairs]
        self.misfit = float(np.hypot(np.linalg.norm(self.residual), self.rest)) / conditions.norm

    def jacobian(self) -> np.ndarray:
        """Kaufman's Jacobian, rotated so that the residual becomes (misfit, 0, ..., 0)."""
        coords, H, residual, a, b = self.coords, self.H, self.residual, self.a, self.b
        if H.shape[1] > len(H):
            outputs, R = np.linalg.qr(H.T)
            H, residual = R.T, residual @ outputs
        h1, h2 = H.reshape(2, len(a), 1, -1)
        alpha, beta = self.alpha[:, :, None], self.beta[:, :, None]
        f0, f1, g0, g1 = self.design - self.Q @ (self.Q.T @ self.design)
        n0, n1, tilt = alpha * h1 - b * beta * h2, beta * h1 + (alpha - a * beta) * h2, beta * h2
        by_a = g0 @ (b * n1) + g1 @ (a * n1 - n0) - f0 @ n1 - f1 @ tilt
        by_b = -g0 @ n0 - g1 @ n1 - f0 @ tilt
        columns = [self.chain.mT @ np.stack([by_a, by_b], axis=1).reshape(len(a), 2, -1)]
        if coords.conditions.inputs > 1:
            both = np.stack([f0.mT, f1.mT], axis=3).reshape(len(a), -1, 2)
            columns += [(both @ np.concatenate(weights, axis=1)).reshape(len(a), -1, residual.size)
                        for weights in ((h1, h2), (-b * h2, h1 - a * h2))]
        free = np.concatenate(columns, axis=1)[coords.free[:, :None if len(columns) > 1 else 2]]

        matrix = np.zeros((coords.size + 1, max(residual.size, coords.size) + 1))
        matrix[0, :residual.size] = residual.ravel() / coords.conditions.norm
        matrix[0, -1] = np.sqrt(max(self.misfit**2 - matrix[0] @ matrix[0], 0))
        matrix[1:, :residual.size] = free * (coords.scale[coords.free] / coords.conditions.norm)[:, None]
        R = triangular_factor(matrix.T)
        return R[:, 1:] if R[0, 0] >= 0 else -R[:, 1:]


def misfit_of(conditions: Conditions, modes: Modes) -> float:
    """The relative misfit of the best model with these modes."""
    coords = Coordinates(conditions, modes, stable=False)
    return Projection(coords, np.zeros(coords.size)).misfit


def start_at(conditions: Conditions, modes: Modes) -> Progress[Modes]:
    """The beginning of a descent from `modes`. Its cost is the relative misfit."""
    return Progress(modes, misfit_of(conditions, modes))


def improve(conditions: Conditions, start: Progress[Modes], *, stable: bool, max_steps: int, tolerance: float,
            move_poles: bool = True) -> Progress[Modes]:
    """One run of MINPACK, which ends when a step lowers the index by less than the fraction `tolerance`."""
    coords = Coordinates(conditions, start.point, stable and move_poles, start.cost, move_poles=move_poles)
    if coords.size == 0:
        return replace(start, converged=True)
    latest = Projection(coords, np.zeros(coords.size))

    def at(x: np.ndarray) -> Projection:
        nonlocal latest
        if not np.array_equal(x, latest.x):
            latest = Projection(coords, x)
        return latest

    def residual(x: np.ndarray) -> np.ndarray:
        """Rotated to (misfit, 0, ..., 0), as the Jacobian is. That leaves MINPACK's steps as they are."""
        vector = np.zeros(coords.size + 1)
        vector[0] = at(x).misfit if np.isfinite(at(x).misfit) else REJECTED
        return vector

    with np.errstate(all='ignore'):  # A trial step may land on a point; it is then rejected.
        x, _, info, _, status = leastsq(residual, latest.x, Dfun=lambda x: at(x).jacobian(), full_output=True,
                                        ftol=tolerance, xtol=CHAINED, maxfev=max_steps, factor=1,
                                        diag=np.ones(coords.size))
    misfit, taken = info['fvec'][0], start.steps + info['nfev']
    if not misfit < start.cost:
        return replace(start, steps=taken, converged=True)
    modes = coords.modes(x)
    if move_poles:
        modes = confined(conditions, modes, stable)
    return Progress(modes, misfit, steps=taken, converged=status != 5)  # That is MINPACK's code for the step limit.


def converge(conditions: Conditions, start: Progress[Modes], *, stable: bool,
             move_poles: bool = True) -> Progress[Modes]:
    """Repeat runs of MINPACK, each in fresh coordinates, until the misfit no longer falls."""
    stepper = partial(improve, conditions, stable=stable, max_steps=40, tolerance=SAME, move_poles=move_poles)
    return descend(stepper, replace(start, converged=False), max_steps=MAX_STEPS, tolerance=FINAL)
