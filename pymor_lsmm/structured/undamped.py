"""Structures without damping, and modes beyond the band that a fit has left with too little of it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from pymor.tools.random import new_rng

from pymor_lsmm.algebra.peaks import FALSE_PEAK_FACTOR, find_false_peak, gains
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.outside import beyond, resonant_gain
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.response.axis import Axis, NoNormError, is_undamped
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.structured.conversions import placed
from pymor_lsmm.structured.terms import Evaluator, Term, WeightedValues, first_order

AXIS_DISTANCE = 0.02
"""The distance from the imaginary axis at which an undamped model is fitted, as a share of the width of the band."""


def lacks_damping(fom: StateSpaceModel, mu: Mu, points: Points, states: int) -> bool:
    """Whether the error integral of a second-order model is infinite, because E = 0 or a mode on the band is undamped.

    To find out, this prepares the `points` for a reduced model with this many `states`.
    """
    if not isinstance(fom, SecondOrderModel) or points.axis is None:
        return False
    with new_rng(0):
        if not fom.E.apply(fom.E.source.random(), mu=mu).norm()[0]:
            return True
    try:
        points.prepare(states)
        _ = points.problem  # A solve at one of its points may be the first to meet the pole.
    except NoNormError as error:
        return bool(points.band and error.pole and is_undamped(np.array(error.pole)))
    return False


def beside_band(band: tuple[float, float] | None) -> SignalGenerator:
    """Points on a line to the right of `band`, where the response of an undamped model is finite."""
    if band is None or band[1] == np.inf:
        raise LSMMError('The model has no damping, and so no H2 norm; pass a finite band=(low, high).')
    low, high = band
    frequencies = np.linspace(low, high, int(2 / AXIS_DISTANCE) + 1)
    return SignalGenerator.from_points(AXIS_DISTANCE * (high - low) + 1j * frequencies)


def without_false_peaks(terms: Sequence[Term], order: int, data: WeightedValues, response: Response, axis: Axis,
                        offset: np.ndarray) -> Sequence[Term]:
    """`terms` with more damping on each mode beyond the band whose peak the full `response` lacks.

    `offset` is the part of D that the terms hold. If no mode needs more damping, the result is `terms` itself.
    """
    mass_power = max(term.power for term in terms if term.dynamic)
    damping_indices = [index for index, term in enumerate(terms)
                       if term.kind == 'semidefinite' and term.power == mass_power - 1]
    if not damping_indices:
        return terms
    highest_gain = float(gains(data.values + response.D - offset).max())
    thetas = Evaluator(terms, order, data).thetas
    for _ in range(2 * order):
        poles, modes = np.linalg.eig(first_order(terms, order, thetas)[0])
        outside = np.flatnonzero(beyond(axis, poles))
        if not len(outside):
            break
        w = poles.imag[outside]
        peaks = gains(_values_at(terms, order, data.mus[0], w, offset.shape) + response.D - offset)
        false_peak = find_false_peak(w, peaks, highest_gain, partial(resonant_gain, response, axis), max_solves=len(w))
        if false_peak is None:
            break
        excess = false_peak.height / (FALSE_PEAK_FACTOR * max(highest_gain, false_peak.full_gain))
        worst = outside[np.argmax(w == false_peak.frequency)]

        mass = sum(theta * term.matrix[:order, :order] for theta, term in zip(thetas[0], terms, strict=True)
                   if term.power == mass_power)
        shape = modes[:order, worst]
        momentum = mass @ shape
        modal_damping = np.outer(momentum, momentum.conj()).real / (shape.conj() @ mass @ shape).real
        # Adding d times `modal_damping` moves this pole left by at least d / 2, which lowers its peak enough.
        damping = terms[damping_indices[0]]
        increased = damping.matrix - 4 * excess * poles[worst].real * placed(modal_damping, damping.X.shape)
        eigenvalues, eigenvectors = np.linalg.eigh(increased)
        factor = eigenvectors * np.sqrt(eigenvalues.clip(0))
        terms = [damping._replace(X=factor) if term is damping else term for term in terms]
    return terms


def _values_at(terms: Sequence[Term], order: int, mu: Mu, w: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The response of `terms` at the frequencies `w`, computed as its error against zero."""
    zero = WeightedValues(1j * w, np.zeros((len(w), *shape)), np.ones(len(w)), np.zeros(len(w), dtype=int), [mu])
    return Evaluator(terms, order, zero).errors(terms)
