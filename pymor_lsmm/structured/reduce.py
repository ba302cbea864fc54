"""The structured reduction from start to end: moments, fit, audit."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.linear.orders import Tolerance, smallest_order
from pymor_lsmm.linear.response.axis import without_stable_option
from pymor_lsmm.structured.audit import report_fields
from pymor_lsmm.structured.fits import Fitter, StructuredFit, UnstableFitError
from pymor_lsmm.structured.structures import model_of


class StructuredReduction(NamedTuple):
    """A reduced model, the fit behind it, and the fields of its report."""

    rom: StateSpaceModel
    fit: StructuredFit
    figures: dict[str, Any]


def reduce_structured(fitter: Fitter, order: int, tolerance: Tolerance | None) -> StructuredReduction:
    """Reduce to this `order`, or to the smallest one up to it that meets the `tolerance`."""
    # Moments and fit: solve with the full model, and minimize the index over the matrices that the structure allows.
    with without_stable_option():
        fit = fitter.fit(order) if tolerance is None else _fit_smallest_order(fitter, order, tolerance)

    # Audit: build the pyMOR model in the class of the full one, measure it, and check its stability and passivity.
    rom = model_of(fitter.fom, fit.descent.terms, fit.order, fit.D)
    return StructuredReduction(rom, fit, report_fields(rom, fit))


def _fit_smallest_order(fitter: Fitter, largest: int, tolerance: Tolerance) -> StructuredFit:
    fit_of = cache(fitter.fit)
    largest = max(fitter.largest_order(largest), 1)

    def error_at(order: int) -> float:
        try:
            fit = fit_of(order)
        except UnstableFitError:
            return np.inf
        return max(fit.descent.error, fit.validation or 0)

    forecast = fitter.forecast(largest, tolerance.value)
    return fit_of(smallest_order(error_at, range(1, largest + 1), forecast, tolerance, costly=True))
