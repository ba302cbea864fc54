"""The descent for a model that must keep a limit, or that is fitted to samples and must stay tame beyond them.

For samples the cost is J (1 + E)^PRIOR. E is what they do not show, in units of their largest: the mean squared gain
outside their band, and the squared height of each peak between them. So such a feature has to be paid for by a better
fit, at any level of noise, and an exact fit costs nothing.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.descent import Progress, dampings_to_try, descend, next_damping
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.linear.fit.cascade import Realization, cascade, fit_output
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Cuts, Limit, limited_output, symmetries, tangents
from pymor_lsmm.linear.fit.modes import confined
from pymor_lsmm.linear.fit.newton import Tangent, damped_step, linearized_cuts, normal_equations
from pymor_lsmm.linear.fit.peaks import poles_of, values_of
from pymor_lsmm.process import cached_property

PRIOR = 0.2

NO_GAIN = 1e-7
"""A step that promises less than this part of the index is not worth its certificate."""


class Trial(NamedTuple):
    """A model with its cost, and what the next step needs.

    Attributes
    ----------
    weight
        Of E in the least squares problem that touches the cost here, relative to the index of the zero model.
    """

    model: Realization
    cost: float
    weight: float
    cuts: Cuts | None = None


@dataclass(frozen=True, eq=False)
class Objective:
    """The index of `conditions`, within a `limit`. With `prior`, the exponent above, their points are on the axis."""

    conditions: Conditions
    prior: float = 0
    limit: Limit | None = None

    @cached_property
    def band(self) -> tuple[float, float]:
        w = np.abs(self.conditions.sites)
        return float(w.min()), float(w.max())

    @cached_property
    def peak(self) -> float:
        return float(gains(self.conditions.values).max()) or 1.0

    def _unseen(self, poles: np.ndarray) -> tuple[Jets, np.ndarray, np.ndarray]:
        """The points, values and weights of E. They follow the poles.

        Outside the band its measure is dx / (1 + x)^2, for x = |ln(w / edge)|.
        """
        conditions, (low, high) = self.conditions, self.band
        w, data = np.abs(conditions.sites), conditions.values
        ranking = np.argsort(w)
        inside = poles[(poles.imag > low) & (poles.imag < high)]
        after = np.searchsorted(w[ranking], inside.imag).clip(1, len(w) - 1)
        left, right = ranking[after - 1], ranking[after]
        share, hidden = (inside.imag - w[left]) / (w[right] - w[left]), 1 + 2 * inside.real / (w[right] - w[left])
        between = (data[left] + share[:, None, None] * (data[right] - data[left]))[hidden > 0]
        nodes, weights = [inside.imag[hidden > 0]], [hidden[hidden > 0] ** 2]

        near = (poles.imag[:, None] + poles.real[:, None] * [-3, -1, 0, 1, 3])[-4 * poles.real < poles.imag].ravel()
        for edge, side in ((high, 1), (low, -1))[:1 + (low > 0)]:
            x = side * np.log(near / edge)
            x = np.unique(np.r_[0, np.geomspace(0.02, 0.5, 6), np.geomspace(0.7, 18, 20), x[x > 0]])
            nodes.append(edge * np.exp(side * x))
            weights.append(np.diff(-1 / (1 + np.r_[0, (x[1:] + x[:-1]) / 2, np.inf])))
        jets = Jets(conditions.from_half_plane(1j * np.concatenate(nodes)))
        return (jets, np.pad(between, ((0, len(jets) - len(between)), (0, 0), (0, 0))),
                np.sqrt(np.concatenate(weights)) / self.peak)

    def local(self, F: np.ndarray, weight: float) -> Conditions:
        """The conditions with the term E at this `weight`, for models with about the poles of F."""
        conditions = self.conditions
        if not self.prior:
            return conditions
        jets, values, weights = self._unseen(poles_of(conditions, F))
        rows = sps.diags_array(np.repeat(np.sqrt(weight) * conditions.norm * weights, 2))
        return replace(conditions, jets=Jets(np.r_[conditions.jets.points, jets.points]),
                       values=np.concatenate([conditions.values, values]),
                       weight=sps.block_diag([conditions.weight, rows], format='csr'))

    def settle(self, F: np.ndarray, G: np.ndarray, near: Trial, *, certify: bool = False, better: bool = False,
               ) -> Trial | None:
        """The best model with these dynamics. `None` if none keeps the limit, or if none is `better` than `near`."""
        local, cuts = self.local(F, near.weight), None
        if self.limit is None:
            model = fit_output(local, F, G)
        else:
            ceiling = np.sqrt(1 + 2 * self.prior) * near.model.misfit if better else np.inf
            found = limited_output(local, F, G, self.limit, near.cuts, near.model.misfit, certify=certify,
                                   ceiling=ceiling)
            if found is None:
                return None
            model, cuts = found
        energy, conditions = 0.0, self.conditions
        if self.prior:
            values, count = values_of(model, local.jets), len(conditions.jets)
            misfit = np.linalg.norm(conditions.measure(values[:count].mT) - conditions.target) / conditions.norm
            model = model._replace(misfit=float(misfit))
            weights = self._unseen(poles_of(conditions, F))[2]
            energy = float(np.linalg.norm((values - local.values)[count:] * weights[:, None, None])) ** 2
        trial = near._replace(model=model, cost=model.misfit**2 * (1 + energy) ** self.prior, cuts=cuts,
                              weight=self.prior * model.misfit**2 / (1 + energy))
        return trial if not better or trial.cost < near.cost else None

    def start(self, model: Realization, *, certify: bool = False) -> Trial | None:
        """The first trial with the dynamics of `model`, whose misfit is a guess at the result's."""
        trial = self.settle(model.F, model.G, Trial(model, np.inf, self.prior * model.misfit**2 / 2), certify=certify)
        return trial and self.settle(model.F, model.G, trial, certify=certify)

    def descend(self, start: Progress[Trial], max_steps: int, tolerance: float) -> Progress[Trial]:
        """Take up to `max_steps` steps, until two together gain less than the fraction `tolerance`."""
        return descend(self._step, start, max_steps=max_steps, tolerance=tolerance, patience=2)

    def _step(self, progress: Progress[Trial]) -> Progress[Trial] | None:
        with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):  # Repeated poles have no modes.
            return self._damped_step(progress)
        return None

    def _damped_step(self, progress: Progress[Trial]) -> Progress[Trial] | None:
        """One Levenberg-Marquardt step within the linearized limit, or `None` if no damping lowers the cost."""
        trial = progress.point
        conditions, model, cuts = self.conditions, trial.model, None
        tangent = Tangent.at(conditions, model)
        hessian, gradient = normal_equations(self.local(model.F, trial.weight), tangent, model)
        index = (model.misfit * conditions.norm) ** 2
        if self.limit is not None:
            near = tangents(conditions, model, self.limit)[0]
            near = near.extend(trial.cuts) if trial.cuts else near
            cuts = linearized_cuts(conditions, tangent, model, near, symmetries(conditions, self.limit))
        for damping in dampings_to_try(progress.damping):
            if (x := damped_step(hessian, gradient, damping * index * tangent.metric(conditions), cuts)) is not None:
                modes, expected = tangent.modes(conditions, x), -(2 * gradient @ x + x @ hessian @ x) / index
                if expected < NO_GAIN:
                    return None
                modes = confined(conditions, modes, True, model.misfit)
                if (better := self.settle(*cascade(conditions, modes), trial, better=True)) is not None:
                    gain = 1 - better.cost / trial.cost
                    return progress.after_step(better, better.cost, next_damping(damping, gain / expected))
        return None
