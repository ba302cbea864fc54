"""The paper's family of nonlinear models, and a numerical check of its admissibility conditions.

A member is xi' = p'(q) (s(q) - delta(q) l(q) + delta(q) u), with q = q(xi) a right inverse of p. It is admissible if
the right-hand side is the same for each omega with p(omega) = xi in place of q.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pymor_lsmm.algebra.rounding import RANK, SAME, TINY
from pymor_lsmm.errors import LSMMError

Map = Callable[[np.ndarray], np.ndarray]

TOLERANCE = 1e-6
"""The relative defect up to which a condition holds."""

STEP = RANK**0.2
"""The best step of a difference of order four, relative to the radius."""


def differentiate(function: Map, x: np.ndarray, step: float) -> np.ndarray:
    """The Jacobian by central differences of order four."""
    return np.column_stack([(8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h))
                            for h in step * np.eye(len(x))]) / (12 * step)


@dataclass(frozen=True)
class CheckedMap:
    """A user's function of a vector, or a matrix, whose values have a known shape."""

    definition: Callable[[np.ndarray], ArrayLike] | np.ndarray
    shape: tuple[int, ...]
    name: str

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not callable(self.definition):
            return self.definition if len(self.shape) == 2 else self.definition @ x
        value = np.asarray(self.definition(x.copy()), dtype=float)
        if value.size != np.prod(self.shape):
            raise LSMMError(f'{self.name} returns shape {value.shape}; it must return {self.shape}.')
        return value.reshape(self.shape)


@dataclass(frozen=True)
class Family:
    """The dynamics xi' = phi(xi) + gamma(xi) u that follow from a generator (s, l) and the maps p, q and delta.

    `radius` is the size of the omega that matter, from which the difference steps follow.
    """

    s: CheckedMap
    l: CheckedMap
    p: CheckedMap
    q: CheckedMap
    delta: CheckedMap
    radius: float

    def dp(self, omega: np.ndarray) -> np.ndarray:
        if not callable(self.p.definition):
            return self.p.definition
        return differentiate(self.p, omega, STEP * max(self.radius, float(np.linalg.norm(omega))))

    def fields(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """p' (s - delta l) and p' delta at `omega`. At omega = q(xi) they are phi(xi) and gamma(xi)."""
        dp = self.dp(omega)
        gamma = dp @ self.delta(omega)
        return dp @ self.s(omega) - gamma @ self.l(omega), gamma

    def check(self, points: np.ndarray) -> np.ndarray:
        """Check (A_p), (A_q) and (A_delta) at the rows of `points`, but for non-resonance, and return F = phi'(0)."""
        origin, order = np.zeros(points.shape[1]), self.p.shape[0]
        images = np.array([self.p(omega) for omega in points])
        sizes = np.abs(images).max(axis=0) + TINY
        if not (np.abs(self.p(origin)) <= TOLERANCE * sizes).all():
            raise LSMMError(f'Condition (A_p) fails: p(0) = {self.p(origin)}; subtract that.')
        for omega in (origin, *points):
            dp = self.dp(omega) / sizes[:, None]
            if not np.isfinite(dp).all() or np.linalg.matrix_rank(dp, 10 * SAME / self.radius) < order:
                raise LSMMError(f'Condition (A_p) fails: p is not a submersion, as its Jacobian has rank below {order} '
                                f'at ||omega|| = {np.linalg.norm(omega):.3g}. Change p, or lower the radius.')
        lifts = [self.q(xi) for xi in images]
        defect = np.max(np.abs([self.p(lift) for lift in lifts] - images) / sizes)
        if not (defect <= TOLERANCE and np.linalg.norm(self.q(np.zeros(order))) <= TOLERANCE * self.radius):
            raise LSMMError(f'Condition (A_q) fails: q must have q(0) = 0 and p(q(xi)) = xi, and misses the latter by '
                            f'{defect:.1e}. Give a right inverse of p.')

        # ker dp is invariant exactly if both fields depend on omega only through p(omega).
        here, there = ([self.fields(omega) for omega in group] for group in (points, lifts))
        rates = np.max([np.abs(self.dp(omega)) @ np.abs(self.s(omega)) for omega in points], axis=0)
        inputs = np.abs([self.l(omega) for omega in points]).max(axis=0)
        terms = rates + np.abs([gamma for _, gamma in here]).max(axis=0) @ inputs + TINY
        defect = np.max([(np.abs(a[0] - b[0]) + np.abs(a[1] - b[1]) @ inputs) / terms
                         for a, b in zip(here, there, strict=True)])
        if not defect <= TOLERANCE:
            self._check_conditioned_invariance(points[:3], sizes)
            raise LSMMError(f"Condition (A_delta) fails: ker dp is not invariant under omega' = s - delta l + delta v "
                            f'(relative defect {defect:.1e}). Choose delta such that dp (s - delta l) and dp delta are '
                            'functions of p.')
        rates_at_origin = differentiate(lambda omega: self.fields(omega)[0], origin, STEP * self.radius)
        return rates_at_origin @ np.linalg.pinv(self.dp(origin) / sizes[:, None]) / sizes

    def _check_conditioned_invariance(self, points: np.ndarray, sizes: np.ndarray) -> None:
        """Some delta can exist only if dp s depends on omega through p and l alone."""
        step = 1e-2 * self.radius
        for omega in points:
            known = np.vstack([self.dp(omega) / sizes[:, None], differentiate(self.l, omega, step)])
            rates = differentiate(lambda x: self.dp(x) @ self.s(x), omega, step) / sizes[:, None]
            defect = np.linalg.norm(rates - rates @ np.linalg.pinv(known) @ known) / (np.linalg.norm(rates) + TINY)
            if defect > 100 * TOLERANCE:
                raise LSMMError('Condition (A_p) fails: ker dp is not (s, l)-invariant (relative defect '
                                f'{defect:.1e}), so no delta fits. Take p from the steady state of some system '
                                "xi' = phi + gamma l.")
