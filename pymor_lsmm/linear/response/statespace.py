"""The response of a state-space model: from its surrogate where that is accurate, else from direct solves."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.response.projection import Equations
from pymor_lsmm.linear.response.refinement import NOISE, Goal, refine
from pymor_lsmm.linear.response.responses import Moments, Response, Weigh, rises, unit_weights
from pymor_lsmm.linear.response.surrogate import Surrogate
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers.matrices import functionals
from pymor_lsmm.solvers.spectrum import IRREGULAR, ModalBasis

MIN_MODAL_POINTS = 64
MIN_PROJECTED_POINTS = 8
"""Fewer points than these are solved directly."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceResponse(Response):
    """The response of `system`, with the surrogate that has been built for it so far.

    That is an eigendecomposition if the model is small, and a projection if it is large. A point whose estimated error
    exceeds `tolerance` times the largest weighted moment gets a factorization of its own. `earlier` ones were
    made for a part of the response.
    """

    system: System
    surrogate: Surrogate | None = None
    modal: ModalBasis | None = None
    earlier: int = 0

    @classmethod
    def of(cls, system: System, tolerance: float = 0) -> 'StateSpaceResponse':
        return cls(D=system.D, moved=0 * system.D, sampling_time=system.model.sampling_time, system=system,
                   tolerance=tolerance)

    @property
    def factorizations(self) -> int:
        projected = self.surrogate.factorizations if self.surrogate else 0
        return self.earlier + self.system.direct.factorizations + projected

    def taylor(self, jets: Jets) -> np.ndarray:
        return self.system.taylor(jets) - self.moved * jets.one[:, None, None]

    @property
    def strictly_proper(self) -> bool:
        return self.modal is not None or self.system.pencil.explicit

    def estimates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (approximation := self.modal or self.surrogate) is None:
            return super().estimates(points)
        values, errors = approximation.evaluate(points)
        if (inside := self.system.encircled(points)).any():
            values[inside], errors[inside] = self.system.taylor(Jets(points[inside])), 0
        return values - self.moved, errors

    def moments(self, jets: Jets, weigh: Weigh) -> Moments:
        """The Taylor coefficients at `jets`: from shared work where that is accurate enough, else by direct solves."""
        plain = jets.orders == 0
        if not ((self.modal or self.surrogate) and plain.any()):
            return super().moments(jets, weigh)
        points = jets.points[plain]
        estimates, errors = self.estimates(points)
        with np.errstate(all='ignore'):
            weights, sizes = weigh(points, estimates + self.D), np.linalg.norm(estimates, axis=(1, 2))
            # Only values that are at least roughly right set the scale.
            errors = weights * errors / ((weights * sizes)[errors < sizes / 10].max(initial=0) + TINY)
        noise = self.surrogate.noise if self.surrogate and not self.modal else 0
        good = errors <= max(self.tolerance, NOISE * noise)
        shared, values = plain.copy(), np.empty((len(jets), *self.D.shape), dtype=complex)
        shared[plain] = good
        values[shared[jets.owner]] = estimates[good]
        if not shared.all():
            values[~shared[jets.owner]] = self.taylor(Jets(jets.points[~shared], jets.orders[~shared]))
        return Moments(values, float(errors[good].max(initial=noise * good.any())), shared)

    def prepared(self, points: np.ndarray, weigh: Weigh) -> 'StateSpaceResponse':
        """This response with the eigendecomposition or the surrogate that serves `points`, if one pays."""
        system, tolerance = self.system, self.tolerance
        if tolerance and len(points) >= MIN_MODAL_POINTS and system.modal is not None:
            return replace(self, modal=system.modal)
        if not (tolerance and system.large and len(points) >= MIN_PROJECTED_POINTS):
            return self
        ranked = points[np.argsort(np.abs(points - system.center), kind='stable')]
        response, watched = self, ranked[np.unique(np.linspace(0, len(points) - 1, 128).round().astype(int))]
        for _ in range(2):  # Of many points only some are watched, and then those that turn out to lack too.
            goal = Goal.at_points(watched, weigh, tolerance / 2, self.D, self.moved, len(points))
            response = response.refined(goal, np.abs(watched - system.center))
            if len(watched) == len(points):
                break
            values, errors = response.estimates(ranked)
            weights, sizes = weigh(ranked, values + self.D), np.linalg.norm(values + self.moved, axis=(1, 2))
            lacking = ranked[weights * errors > tolerance * (weights * sizes).max()]
            if len(lacking) < MIN_PROJECTED_POINTS:
                break
            watched = np.union1d(watched, lacking[::1 + len(lacking) // 256])
        return response

    def empty_surrogate(self, rates: np.ndarray) -> Surrogate:
        """One for points at about these distances from frequency zero."""
        system, pencil = self.system, self.system.pencil
        shift = system.center + IRREGULAR * float(np.exp(np.log(rates[rates > 0]).mean()))
        return Surrogate.empty(Equations.of(pencil.polynomial, pencil.loads, system.outputs, shift), system.center)

    def refined(self, goal: Goal, rates: np.ndarray) -> 'StateSpaceResponse':
        """This response with a projection that meets `goal`."""
        return replace(self, surrogate=refine(self.surrogate or self.empty_surrogate(rates), goal))

    def lift(self, form: JordanForm, shared: np.ndarray, omega: np.ndarray, *, exact: bool = False) -> VectorArray:
        """Pi omega, with the states behind the moments at `form`, of which the `shared` ones were not solved directly.

        A projection is made for the outputs. If its states must be as `exact` as those, or it was made for the
        transposed model, random functionals of the state take the place of the outputs.
        """
        system, surrogate, points = self.system, self.surrogate, form.jets.points
        if surrogate is None or self.modal or not shared.any():
            return system.apply_Pi(form, omega, shared, self.modal.states if self.modal else None)
        if exact or surrogate.equations.transposed:
            pencil, inputs = system.pencil, self.D.shape[1]
            probes = functionals(pencil.polynomial.random(max(inputs, 2), pencil.loads))
            zero, at = np.zeros((probes.range.dim, inputs)), points[shared]
            equations = Equations.of(pencil.polynomial, pencil.loads, [probes], float(np.median(np.abs(at))))
            surrogate = refine(Surrogate.empty(equations, system.center),
                               Goal.at_points(at, unit_weights, self.tolerance, zero, zero, np.inf))
        return system.apply_Pi(form, omega, shared, lambda *terms: system.pencil.stack(surrogate.states(*terms)))

    def grows(self, points: np.ndarray, values: np.ndarray) -> bool:
        pencil = self.system.pencil
        matrices = pencil.polynomial.matrices or pencil.matrices
        algebraic = matrices[-1] is not None and not matrices[-1].diagonal().all()
        if pencil.explicit or self.sampling_time or not (algebraic or rises(points, values)):
            return False
        beyond = 1j * np.abs(points).max() * np.array([1e2, 1e3])
        if self.surrogate and not algebraic and not rises(beyond, self.surrogate.values(beyond)):
            return False
        far = 1j * max(np.abs(points).max(), pencil.speed) * np.array([1e3, 1e4])
        with suppress(LSMMError), collected_warnings():
            return rises(far, self.at(far))
        return False
