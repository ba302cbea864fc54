"""The descent for a model that must keep a limit, or that is fitted to samples and must stay moderate beyond them.

A fit to noisy samples can lower its index J a little by features that the samples do not show: a huge gain outside
their band, or a narrow peak between two of them. So its cost is

    J (1 + E)^PRIOR.

The *unseen energy* E is the mean squared gain outside the band, plus the squared height of each peak between the
samples, both relative to the largest sample. As the penalty is a factor, such a feature must be paid for by a fit that
is better by some percent, at any level of noise, and an exact fit is not biased.

Near a given model this cost behaves like J + weight E, which is again a least squares problem. The steps for it are
those of :mod:`newton`, within the linearized limit. After each step the output map is fitted anew, within the true one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.descent import Progress, dampings_to_try, descend, next_damping
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.linear.fit.cascade import Realization, cascade, fit_output, poles_of, values_of
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.cutting_planes import limited_output
from pymor_lsmm.linear.fit.limits import Cuts, Limit, closest_cuts, symmetry_conditions
from pymor_lsmm.linear.fit.modes import confined
from pymor_lsmm.linear.fit.newton import Tangent, damped_step, linearized_cuts, normal_equations
from pymor_lsmm.linear.response.axis import is_resonant
from pymor_lsmm.process import cached_property

PRIOR = 0.2
"""The exponent of the penalty on the unseen energy, in a fit to samples."""

NO_GAIN = 1e-7
"""A step that is predicted to lower the index by less than this fraction is not worth a test of the limit."""


class Candidate(NamedTuple):
    """A model with its cost, and what a step from it needs.

    Attributes
    ----------
    energy_weight
        The weight of E in the least squares problem that approximates the cost near this model, relative to the index
        of the zero model.
    cuts
        The cuts of the limit that are active at this model.
    """

    model: Realization
    cost: float
    energy_weight: float
    cuts: Cuts | None = None


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost J (1 + E)^prior of a stable model that keeps the `limit`, with J relative to the zero model's.

    If `prior` is not zero, the `conditions` must be values on the imaginary axis.
    """

    conditions: Conditions
    prior: float = 0
    limit: Limit | None = None

    @cached_property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency of the samples."""
        w = np.abs(self.conditions.sites)
        return float(w.min()), float(w.max())

    @cached_property
    def largest_sample(self) -> float:
        """The largest gain among the samples, or 1 if all are zero."""
        return float(gains(self.conditions.values).max()) or 1.0

    def start(self, model: Realization, *, certify: bool = False,
              give_up_above: float = np.inf) -> Progress[Candidate] | None:
        """The start of a descent with the pair (F, G) of `model`, or `None` if no output map keeps the limit.

        The output map is fitted twice, as the weights of the first fit come from the misfit of `model`. The options
        are as for :meth:`fit_output`.
        """
        guess = Candidate(model, np.inf, energy_weight=self.prior * model.misfit**2 / 2)
        first = self.fit_output(model.F, model.G, near=guess, certify=certify, give_up_above=give_up_above)
        if first is None:
            return None
        second = self.fit_output(model.F, model.G, near=first, certify=certify)
        return None if second is None else Progress(second, second.cost)

    def descend(self, start: Progress[Candidate], *, max_steps: int, tolerance: float) -> Progress[Candidate]:
        """Take up to `max_steps` steps, until two together lower the cost by less than the fraction `tolerance`."""
        return descend(self._step, start, max_steps=max_steps, tolerance=tolerance, patience=2)

    def fit_output(self, F: np.ndarray, G: np.ndarray, *, near: Candidate, certify: bool = False,
                   give_up_above: float = np.inf) -> Candidate | None:
        """The best model with the pair (F, G), found with the weight and the cuts of a similar candidate `near` it.

        The other arguments, and the result `None`, are as for :func:`~cutting_planes.limited_output`.
        """
        penalized = self.penalized_conditions(F, near.energy_weight)
        cuts = None
        if self.limit is None:
            model = fit_output(penalized, F, G)
        else:
            solution = limited_output(penalized, F, G, self.limit, expected_misfit=near.model.misfit, cuts=near.cuts,
                                      certify=certify, give_up_above=give_up_above)
            if solution is None:
                return None
            model, cuts = solution

        energy = 0.0
        if self.prior:
            count = len(self.conditions.jets)
            values = values_of(model, penalized.jets)
            model = model._replace(misfit=self.conditions.misfit(values[:count]))
            _, _, weights = self._energy_terms(poles_of(self.conditions, F))
            unseen = (values - penalized.values)[count:]
            energy = float(np.linalg.norm(unseen * weights[:, None, None])) ** 2
        index = model.misfit**2
        return Candidate(model, index * (1 + energy) ** self.prior, self.prior * index / (1 + energy), cuts)

    def penalized_conditions(self, F: np.ndarray, energy_weight: float) -> Conditions:
        """The conditions whose index is J + energy_weight E, for models with about the poles of F."""
        conditions = self.conditions
        if not self.prior:
            return conditions
        jets, values, weights = self._energy_terms(poles_of(conditions, F))
        rows = sps.diags_array(np.repeat(np.sqrt(energy_weight) * conditions.norm * weights, 2))
        return replace(conditions, jets=Jets(np.r_[conditions.jets.points, jets.points]),
                       values=np.concatenate([conditions.values, values]),
                       weight=sps.block_diag([conditions.weight, rows], format='csr'))

    def _energy_terms(self, poles: np.ndarray) -> tuple[Jets, np.ndarray, np.ndarray]:
        """The points, values and weights with E = sum ||weight (W(point) - value)||^2, for a model with `poles`."""
        w_between, values_between, shares_between = self._terms_between_samples(poles)
        w_outside, shares_outside = self._terms_outside_band(poles)
        jets = self.conditions.jets_on_axis(np.r_[w_between, w_outside])
        values = np.concatenate([values_between, np.zeros((len(w_outside), *values_between.shape[1:]))])
        return jets, values, np.sqrt(np.r_[shares_between, shares_outside]) / self.largest_sample

    def _terms_between_samples(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frequencies of the peaks that are narrower than their gap between two samples.

        Each comes with the value that linear interpolation of the samples gives there, and with its share in E.
        """
        low, high = self.band
        w = np.abs(self.conditions.sites)
        samples = self.conditions.values
        poles = poles[(poles.imag > low) & (poles.imag < high)]
        ranking = np.argsort(w)
        positions = np.searchsorted(w[ranking], poles.imag).clip(1, len(w) - 1)
        left = ranking[positions - 1]
        right = ranking[positions]
        gaps = w[right] - w[left]

        fractions = (poles.imag - w[left]) / gaps
        interpolated = samples[left] + fractions[:, None, None] * (samples[right] - samples[left])
        narrowness = 1 + 2 * poles.real / gaps  # It is 1 without damping, and 0 for a peak as wide as the gap.
        hidden = narrowness > 0
        return poles.imag[hidden], interpolated[hidden], narrowness[hidden] ** 2

    def _terms_outside_band(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights of a quadrature rule outside the band, with extra nodes around the resonances.

        On each side its measure is dx / (1 + x)^2, where x = |ln(w / edge)|.
        """
        low, high = self.band
        resonances = poles[is_resonant(poles), None]
        around_resonances = (resonances.imag + resonances.real * [-3, -1, 0, 1, 3]).ravel()
        fixed_x = np.r_[0, np.geomspace(0.02, 0.5, 6), np.geomspace(0.7, 18, 20)]
        sides = [(high, 1), (low, -1)] if low > 0 else [(high, 1)]

        nodes, weights = [], []
        for edge, direction in sides:
            resonant_x = direction * np.log(around_resonances / edge)
            x = np.unique(np.r_[fixed_x, resonant_x[resonant_x > 0]])
            cell_edges = np.r_[0, (x[1:] + x[:-1]) / 2, np.inf]
            nodes.append(edge * np.exp(direction * x))
            weights.append(np.diff(-1 / (1 + cell_edges)))
        return np.concatenate(nodes), np.concatenate(weights)

    def _step(self, progress: Progress[Candidate]) -> Progress[Candidate] | None:
        """The stepper. It finds no step at a model with a Jordan block, which has no partial fractions."""
        with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
            return self._damped_step(progress)
        return None

    def _damped_step(self, progress: Progress[Candidate]) -> Progress[Candidate] | None:
        """One Levenberg-Marquardt step within the linearized limit, or `None` if no damping lowers the cost."""
        conditions = self.conditions
        present = progress.point
        model = present.model
        tangent = Tangent.at(conditions, model)
        penalized = self.penalized_conditions(model.F, present.energy_weight)
        hessian, gradient = normal_equations(penalized, tangent, model)
        index = (model.misfit * conditions.norm) ** 2
        metric = tangent.metric(conditions)
        hopeless_misfit = np.sqrt(1 + 2 * self.prior) * model.misfit

        constraints = None
        if self.limit is not None:
            cuts, _ = closest_cuts(conditions, model, self.limit)
            if present.cuts is not None:
                cuts = cuts.extend(present.cuts)
            constraints = linearized_cuts(conditions, tangent, model, cuts, symmetry_conditions(conditions, self.limit))

        for damping in dampings_to_try(progress.damping):
            x = damped_step(hessian, gradient, damping * index * metric, constraints)
            if x is None:
                continue
            predicted_gain = -(2 * gradient @ x + x @ hessian @ x) / index
            if predicted_gain < NO_GAIN:
                return None
            modes = confined(conditions, tangent.modes(conditions, x), stable=True, misfit=model.misfit)
            moved = self.fit_output(*cascade(conditions, modes), near=present, give_up_above=hopeless_misfit)
            if moved is not None and moved.cost < present.cost:
                gain = 1 - moved.cost / present.cost
                return progress.after_step(moved, moved.cost, next_damping(damping, gain / predicted_gain))
        return None
