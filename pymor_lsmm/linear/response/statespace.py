"""The response of a state-space model: from a surrogate where that is accurate, and elsewhere from direct solves."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.points.weights import unit_weights
from pymor_lsmm.linear.response.projection import Equations
from pymor_lsmm.linear.response.refinement import NOISE_MARGIN, Goal, refine
from pymor_lsmm.linear.response.responses import Moments, Response, Weigh, rises
from pymor_lsmm.linear.response.surrogate import Surrogate
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers.matrices import functionals
from pymor_lsmm.solvers.spectrum import IRREGULAR, ModalBasis

MIN_MODAL_POINTS = 64
"""For fewer points, direct solves are cheaper than an eigendecomposition."""

MIN_PROJECTED_POINTS = 8
"""For fewer points, direct solves are cheaper than a projection."""

WATCHED_POINTS = 128
"""While a projection is built, its error is estimated at no more than this many points at first."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceResponse(Response):
    """The response of `system`, together with the cheap approximation that has been built for it so far.

    A point gets a direct solve if the approximation's estimated error there exceeds `tolerance` times the largest
    weighted moment.

    Attributes
    ----------
    modal
        The eigendecomposition, which approximates a small model.
    surrogate
        The projection, which approximates a large one.
    earlier_factorizations
        The number of factorizations that were made for other responses on the way to this one.
    """

    system: System
    surrogate: Surrogate | None = None
    modal: ModalBasis | None = None
    earlier_factorizations: int = 0

    @classmethod
    def of(cls, system: System, tolerance: float = 0) -> 'StateSpaceResponse':
        """Return the response of `system`, as yet without an approximation."""
        return cls(D=system.D, moved=np.zeros_like(system.D), sampling_time=system.model.sampling_time, system=system,
                   tolerance=tolerance)

    @property
    def factorizations(self) -> int:
        for_surrogate = self.surrogate.factorizations if self.surrogate else 0
        return self.earlier_factorizations + self.system.factorizations + for_surrogate

    def taylor(self, jets: Jets) -> np.ndarray:
        return self.system.taylor(jets) - self.moved * jets.one[:, None, None]

    @property
    def strictly_proper(self) -> bool:
        return self.modal is not None or self.system.pencil.explicit

    def estimates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        approximation = self.modal or self.surrogate
        if approximation is None:
            return super().estimates(points)
        values, errors = approximation.evaluate(points)
        near_hidden_pole = self.system.encircled(points)
        if near_hidden_pole.any():
            values[near_hidden_pole] = self.system.taylor(Jets(points[near_hidden_pole]))
            errors[near_hidden_pole] = 0
        return values - self.moved, errors

    def moments(self, jets: Jets, weigh: Weigh) -> Moments:
        """Return the Taylor coefficients at `jets`, from the approximation where it is accurate enough.

        All other points, and all that need derivatives, get direct solves.
        """
        values_only = jets.orders == 0
        approximation = self.modal or self.surrogate
        if approximation is None or not values_only.any():
            return super().moments(jets, weigh)

        estimates, errors = self._estimates_with_relative_errors(jets.points[values_only], weigh)
        noise = approximation.noise if isinstance(approximation, Surrogate) else 0
        accurate = errors <= max(self.tolerance, NOISE_MARGIN * noise)
        approximated = values_only.copy()
        approximated[values_only] = accurate

        values = np.empty((len(jets), *self.D.shape), dtype=complex)
        values[approximated[jets.owner]] = estimates[accurate]
        solved = ~approximated
        if solved.any():
            values[solved[jets.owner]] = self.taylor(Jets(jets.points[solved], jets.orders[solved]))
        error = errors[accurate].max(initial=noise) if accurate.any() else 0
        return Moments(values, float(error), approximated)

    def _estimates_with_relative_errors(self, points: np.ndarray, weigh: Weigh) -> tuple[np.ndarray, np.ndarray]:
        """Like :meth:`estimates`, but the errors are weighted, and relative to the largest weighted value."""
        values, errors = self.estimates(points)
        with np.errstate(all='ignore'):
            weights = weigh(points, values + self.D)
            sizes = np.linalg.norm(values, axis=(1, 2))
            roughly_right = errors < sizes / 10
            largest = (weights * sizes)[roughly_right].max(initial=0)
            return values, weights * errors / (largest + TINY)

    def prepared(self, points: np.ndarray, weigh: Weigh) -> 'StateSpaceResponse':
        """Return this response with an eigendecomposition or a surrogate for `points`, if one saves time."""
        if not self.tolerance:
            return self
        if len(points) >= MIN_MODAL_POINTS and self.system.cheap_modes is not None:
            return replace(self, modal=self.system.cheap_modes)
        if len(points) >= MIN_PROJECTED_POINTS and self.system.large:
            return self._with_surrogate_for(points, weigh)
        return self

    def _with_surrogate_for(self, points: np.ndarray, weigh: Weigh) -> 'StateSpaceResponse':
        """Refine the surrogate at a subset of the points, and then once more where it is still not accurate."""
        center = self.system.center
        points = points[np.argsort(np.abs(points - center), kind='stable')]

        def refined_at(response: StateSpaceResponse, watched: np.ndarray) -> StateSpaceResponse:
            goal = Goal.at_points(watched, weigh, self.tolerance / 2, self.D, self.moved, solves=len(points))
            return response.refined(goal, np.abs(watched - center))

        evenly_spread = np.linspace(0, len(points) - 1, WATCHED_POINTS).round().astype(int)
        watched = points[np.unique(evenly_spread)]
        response = refined_at(self, watched)
        if len(watched) == len(points):
            return response

        values, errors = response.estimates(points)
        weights = weigh(points, values + self.D)
        sizes = np.linalg.norm(values + self.moved, axis=(1, 2))
        inaccurate = points[weights * errors > self.tolerance * (weights * sizes).max()]
        if len(inaccurate) < MIN_PROJECTED_POINTS:
            return response
        stride = 1 + len(inaccurate) // (2 * WATCHED_POINTS)
        return refined_at(response, np.union1d(watched, inaccurate[::stride]))

    def empty_surrogate(self, rates: np.ndarray) -> Surrogate:
        """Return a surrogate without basis vectors, for points at the distances `rates` from frequency zero."""
        system = self.system
        geometric_mean = float(np.exp(np.log(rates[rates > 0]).mean()))
        anchor = system.center + IRREGULAR * geometric_mean
        equations = Equations.of(system.pencil.polynomial, system.pencil.loads, system.outputs, anchor)
        return Surrogate.empty(equations, system.center)

    def refined(self, goal: Goal, rates: np.ndarray) -> 'StateSpaceResponse':
        """Return this response with a surrogate that meets `goal`. See :meth:`empty_surrogate` for `rates`."""
        surrogate = self.surrogate or self.empty_surrogate(rates)
        return replace(self, surrogate=refine(surrogate, goal))

    def lift(self, form: JordanForm, shared: np.ndarray, omega: np.ndarray, *, exact: bool = False) -> VectorArray:
        """Return Pi omega. The mask `shared` marks the points of `form` whose moments came from the approximation.

        The surrogate was built for accurate outputs, so its states may be less accurate. A second one is built if the
        states must be as `exact` as the outputs, or if the first one belongs to the transposed model.
        """
        system = self.system
        if self.modal is not None:
            return system.apply_Pi(form, omega, shared, self.modal.states)
        if self.surrogate is None or not shared.any():
            return system.apply_Pi(form, omega, shared)

        surrogate = self.surrogate
        if exact or surrogate.equations.transposed:
            surrogate = self._surrogate_for_states(form.jets.points[shared])

        def states(points: np.ndarray, coefficients: np.ndarray) -> VectorArray:
            return system.pencil.stack(surrogate.states(points, coefficients))

        return system.apply_Pi(form, omega, shared, states)

    def _surrogate_for_states(self, points: np.ndarray) -> Surrogate:
        """Build a surrogate whose outputs are random functionals of the state, so that the whole state is accurate."""
        pencil = self.system.pencil
        inputs = self.D.shape[1]
        # With at least as many outputs as inputs, the equations are not transposed.
        random_outputs = functionals(pencil.polynomial.random(max(inputs, 2), pencil.loads))
        anchor = float(np.median(np.abs(points)))
        equations = Equations.of(pencil.polynomial, pencil.loads, [random_outputs], anchor)
        zero = np.zeros((random_outputs.range.dim, inputs))
        goal = Goal.at_points(points, unit_weights, self.tolerance, D=zero, limit=zero, solves=np.inf)
        return refine(Surrogate.empty(equations, self.system.center), goal)

    def grows(self, points: np.ndarray, values: np.ndarray) -> bool:
        pencil = self.system.pencil
        mass = (pencil.polynomial.matrices or pencil.matrices)[-1]
        if pencil.explicit or self.sampling_time:
            return False
        highest = np.abs(points).max()
        has_algebraic_equations = mass is not None and not mass.diagonal().all()
        if not has_algebraic_equations:
            # Growth is unlikely then, so look for cheap signs of it before making direct solves.
            if not rises(points, values):
                return False
            beyond = 1j * highest * np.array([1e2, 1e3])
            if self.surrogate and not rises(beyond, self.surrogate.values(beyond)):
                return False
        far = 1j * max(highest, pencil.speed) * np.array([1e3, 1e4])
        with suppress(LSMMError), collected_warnings():  # So far out, even a sound model may be ill-conditioned.
            return rises(far, self.at(far))
        return False
