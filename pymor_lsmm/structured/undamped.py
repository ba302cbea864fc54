"""Structures without damping, and modes beyond the band that a fit has left with too little."""

from collections.abc import Sequence

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from pymor.tools.random import new_rng

from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.outside import allowed_gain, beyond
from pymor_lsmm.linear.points.point_sets import ChosenPoints
from pymor_lsmm.linear.response.axis import Axis, NoNormError
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.linear.response.splitting import UNDAMPED
from pymor_lsmm.structured.starts import placed
from pymor_lsmm.structured.terms import Data, Evaluator, Term, first_order

OFFSET = 0.02
"""The distance from the axis at which an undamped model is fitted, as a share of the band's width."""


def is_undamped(fom: StateSpaceModel, mu: Mu, points: ChosenPoints, order: int) -> bool:
    """Whether `fom` is a second-order model with E = 0, or with a mode on its band that is as good as undamped."""
    if not isinstance(fom, SecondOrderModel):
        return False
    with new_rng(0):
        if not fom.E.apply(fom.E.source.random(), mu=mu).norm()[0]:
            return True
    try:
        points.sampler(order).nodes(points.sampler().rule)
    except NoNormError as error:
        return bool(points.band and error.pole and abs(error.pole.real) <= UNDAMPED * abs(error.pole))
    return False


def beside_band(band: tuple[float, float] | None) -> SignalGenerator:
    """Points on a line to the right of `band`, where the response of an undamped model is finite."""
    if band is None or band[1] == np.inf:
        raise LSMMError('The model has no damping, and so no H2 norm; pass a finite band=(low, high).')
    return SignalGenerator.from_points(OFFSET * (band[1] - band[0]) + 1j * np.linspace(*band, int(2 / OFFSET) + 1))


def without_false_peaks(terms: Sequence[Term], order: int, data: Data, response: Response, axis: Axis,
                        offset: np.ndarray) -> Sequence[Term]:
    """`terms` with more damping on each mode beyond the band whose peak the full `response` lacks.

    `offset` is the part of D that the terms hold.
    """
    power = max(term.power for term in terms if term.dynamic)
    losses = [k for k, term in enumerate(terms) if term.kind == 'semidefinite' and term.power == power - 1]
    highest, thetas = float(gains(data.values + response.D - offset).max()), Evaluator(terms, order, data).thetas
    for _ in range(2 * order if losses else 0):
        poles, modes = np.linalg.eig(first_order(terms, order, thetas)[0])
        if not len(outside := np.flatnonzero(beyond(axis, poles))):
            break
        w = poles.imag[outside]
        at_peaks = Data(1j * w, np.zeros((len(w), *offset.shape)), np.ones(len(w)), 0 * outside, data.mus)
        peaks = gains(Evaluator(terms, order, at_peaks).errors(terms) + response.D - offset)
        excess, k = max((peak / allowed_gain(response, axis, highest, frequency, peak), k)
                        for frequency, peak, k in zip(w, peaks, outside, strict=True))
        if excess <= 1:
            break
        mass = sum(theta * term.matrix[:order, :order] for theta, term in zip(thetas[0], terms, strict=True)
                   if term.power == power)
        shape, loss = modes[:order, k], terms[losses[0]]
        more = np.outer(mass @ shape, (mass @ shape).conj()).real / (shape.conj() @ mass @ shape).real
        # Adding d times `more` to the damping moves this pole left by at least d / 2, which lowers its peak enough.
        values, vectors = np.linalg.eigh(loss.matrix - 4 * excess * poles[k].real * placed(more, loss.X.shape))
        X = vectors * np.sqrt(values.clip(0))
        terms = [loss._replace(X=X) if term is loss else term for term in terms]
    return terms
