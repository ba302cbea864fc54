"""The linear reduction of time records from start to end: fit, model, audit."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel

from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.linear.audit import checked_gain
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.points.given import GivenPoints
from pymor_lsmm.linear.points.weights import weight_rule
from pymor_lsmm.linear.problems import Solution
from pymor_lsmm.linear.reduce import Plant, Reduction, build_and_audit
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Specification
from pymor_lsmm.linear.response.axis import parse_band
from pymor_lsmm.linear.response.responses import SampledResponse
from pymor_lsmm.linear.unstable import Split
from pymor_lsmm.models.operating_point import with_delay, with_operating_point
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.process import cached_property
from pymor_lsmm.records.audit import audit_linear
from pymor_lsmm.records.fit.diagnosis import diagnose
from pymor_lsmm.records.fit.identification import Assumptions, Delay, Identification, identify, parse_delay
from pymor_lsmm.records.fit.search import Ladder
from pymor_lsmm.records.fit.significance import EXACT, misfit_of
from pymor_lsmm.records.identified import moments_of
from pymor_lsmm.records.outliers import outlier_messages
from pymor_lsmm.records.stretches import Stretch
from pymor_lsmm.solvers.parallel import serial_blas

MAX_DRIFT_PIECES = 64
"""The most straight pieces by which the fit in time leaves out the frequencies below a band."""


def reduce_records(plant: 'RecordPlant', specification: Specification) -> Reduction:
    """Find the linear model that the records of `plant` show, at the order that is specified or that meets `tol`."""
    # Fit: by the error of the simulated output. A request that speaks of frequencies is met in a second step, by
    # matching the moments of a detailed fit of that kind.
    if plant.needs_moments(specification):
        found = plant.detailed_fit(specification.request.stable, specification.request.feedthrough)
        reduction = _from_moments(plant, found, specification)
    else:
        found = plant.fit_in_time(specification)
        reduction = _from_fit(plant, found, specification)

    # Diagnose: try the assumptions that the user has not made, and see what the records leave undetermined.
    with serial_blas():
        diagnosis = diagnose(found, needs_gain=plant.needs_gain)

    # Audit: run the pyMOR model on the records, as its user will, to find its operating point and its errors.
    audit = audit_linear(reduction.rom, found, diagnosis.uncertainty)
    messages = [*diagnosis.messages, *audit.messages, *outlier_messages(plant.stretches, found.outliers)]
    if messages:
        warn('\n'.join(messages))

    rom = with_operating_point(reduction.rom, *audit.figures['operating_point'])
    figures = audit.figures | reduction.figures
    if plant.has_delay:
        rom = with_delay(rom, found.fit.delays)
        figures['delay'] = tuple(found.fit.delays.tolist())
    return Reduction(rom, reduction.solution, figures)


class RecordPlant:
    """Checked records, with the arguments of the reductor. It keeps the detailed fits, as further reductions use them.

    Attributes
    ----------
    stretches
        The records.
    """

    def __init__(self, records: Sequence[Stretch], weights: Weights, band: tuple[float, float] | None, delay: Delay,
                 ) -> None:
        rule = weight_rule(weights)
        if rule is None:
            raise LSMMError("The points of time records are not known in advance; give weights as a function of s or "
                            "as 'relative'.")
        self.stretches = list(records)
        self.has_delay = delay is not None
        self._delays = parse_delay(delay, records)
        self._weight_rule = rule
        self._band = parse_band(band, 0)
        self._drift_time = _drift_time(records, self._band)
        self._selects_frequencies = weights is not None or (self._band is not None and self._drift_time is None)
        self._detailed_fits: dict[tuple[bool, bool], Identification] = {}

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return len(self.stretches[0].y), len(self.stretches[0].u)

    @property
    def needs_gain(self) -> bool:
        """Whether the user wants the model to hold down to frequency 0."""
        return self._band is None or self._band[0] == 0 or self._drift_time is not None

    def reduce(self, specification: Specification) -> Reduction:
        """See :func:`reduce_records`."""
        return reduce_records(self, specification)

    def needs_moments(self, specification: Specification) -> bool:
        """Whether anything is asked for that a fit in time does not offer."""
        request = specification.request
        tolerances = specification.tolerances
        optimizes_poles = isinstance(specification.pole_choice, str) and specification.pole_choice == 'optimal'
        return any([self._selects_frequencies, not optimizes_poles, specification.minimize_peak,
                    request.limit is not None, request.exact is not None,
                    tolerances is not None and tolerances.absolute is not None])

    def _assumptions(self, stable: bool, feedthrough: bool) -> Assumptions:
        return Assumptions(self._delays, stable, feedthrough, self._drift_time or np.inf)

    def fit_in_time(self, specification: Specification) -> Identification:
        """The fit of the order that is specified, or of the smallest that meets the tolerance."""
        request = specification.request
        assumptions = self._assumptions(request.stable, request.feedthrough)
        if specification.tolerances is None:
            return identify(self.stretches, assumptions, partial(Ladder.best, largest=request.order), request.order)
        tol = specification.tolerances.relative
        assert tol is not None
        found = identify(self.stretches, assumptions, partial(Ladder.smallest, tol=tol, largest=request.order))
        if found.fit.order == request.order and found.ladder.smallest(tol).order > request.order:
            warn(f'No order reaches tol={tol:g}. Order {request.order} has the misfit {misfit_of(found.fit):.3g}.')
        return found

    def detailed_fit(self, stable: bool = True, feedthrough: bool = False) -> Identification:
        """The fit with as many states as stand out from the noise."""
        key = stable, feedthrough
        if key not in self._detailed_fits:
            self._detailed_fits[key] = identify(self.stretches, self._assumptions(stable, feedthrough), Ladder.best)
        return self._detailed_fits[key]

    @cached_property
    def points(self) -> GivenPoints:
        """The moments of the detailed fit."""
        return self.points_of(self.detailed_fit())

    def points_of(self, found: Identification, exact: Sequence[complex] = (), *, scaled: bool = False) -> GivenPoints:
        """The moments of a fit, on the band and at the `exact` points, optionally in channels `scaled` to unit size.

        Each point counts as much as the inputs excite it, times the user's weight.
        """
        moments = moments_of(found, self._band, exact)
        H = moments.H * moments.input_sizes / moments.output_sizes[:, None] if scaled else moments.H
        weights = moments.weights * self._weight_rule(moments.s, H)
        return GivenPoints(SampledResponse.of(Samples(moments.s, H)), None, weights, self._band)


def _drift_time(records: Sequence[Stretch], band: tuple[float, float] | None) -> float | None:
    """The length of the pieces of a drift that stands for the frequencies below `band`, or `None` if none does.

    That takes a band that is open at the top, and begins low enough.
    """
    if band is None or band[1] < np.inf:
        return None
    duration = max(record.duration for record in records)
    pieces = band[0] * duration / np.pi
    if pieces > min(MAX_DRIFT_PIECES, max(len(record.t) for record in records) / 5):
        return None
    return np.pi / band[0] if pieces >= 0.5 else np.inf


def _from_fit(plant: RecordPlant, found: Identification, specification: Specification) -> Reduction:
    """The model of a fit in time. States that the records do not support are added, but do not reach the output."""
    A, B, C, D = found.matrices()
    idle = found.order - len(A)
    idle_rates = found.fit.setup.limits.nyquist * np.linspace(1, 0.5, idle)
    A = spla.block_diag(A, -np.diag(idle_rates))
    B = np.vstack([B, np.outer(idle_rates, 1 / found.input_sizes)])
    C = np.pad(C, ((0, 0), (0, idle)))
    rom = LTIModel.from_matrices(A, B, C, D if D.any() else None)

    points = plant.points_of(found)
    stop = 'converged' if found.converged else 'step limit'
    if misfit_of(found.fit) < EXACT:
        stop = 'exact fit'
    solution = Solution(points.problem, Realization.of(A, B, C, D), found.steps, stop)
    gain = checked_gain(SmallModel.of(rom), points.response, specification.promises)
    return Reduction(rom, solution, {'gain': gain})


def _from_moments(plant: RecordPlant, found: Identification, specification: Specification) -> Reduction:
    """The model that matches the moments of a detailed fit.

    Each channel counts relative to its size, unless a limit or an absolute tolerance needs the user's own units.
    """
    exact = list(specification.promises.exact)
    if 0 in exact and any(section.integrates for section in found.fit.sections):
        raise LSMMError('The plant integrates, so it has no gain at 0; drop that point from exact=.')
    points = plant.points_of(found, exact)
    tolerances = specification.tolerances
    if specification.request.limit is not None or (tolerances is not None and tolerances.absolute is not None):
        reduction = Plant(points).reduce(specification)
        misfit = reduction.figures['misfit']
    else:
        scaled = Plant(plant.points_of(found, exact, scaled=True)).reduce(specification)
        _, G, H, D, _ = scaled.solution.model
        sizes = found.output_sizes[:, None]
        model = scaled.solution.model._replace(G=G / found.input_sizes, H=sizes * H, D=sizes * D / found.input_sizes)
        solution = Solution(points.problem, model, scaled.solution.steps, scaled.solution.stop)
        reduction = build_and_audit(Split(points, points), solution, specification.promises)
        misfit = scaled.figures['misfit']
    figures: dict[str, Any] = {name: reduction.figures[name] for name in ('peak_error', 'gain')}
    return reduction._replace(figures=figures | {'misfit': misfit})
