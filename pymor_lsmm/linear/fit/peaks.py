"""The values, the poles and the largest gain of a fitted model."""


import numpy as np

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains, grid_for, local_maxima
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions


def poles_of(conditions: Conditions, F: np.ndarray) -> np.ndarray:
    """The eigenvalues in the half-plane, one of each pair."""
    poles = conditions.to_half_plane(np.linalg.eigvals(F).astype(complex))
    return poles[poles.imag >= 0]


def values_of(model: Realization, jets: Jets) -> np.ndarray:
    """The Taylor coefficients of a fitted model."""
    return model.H @ jets.states(model.F, model.G).mT + model.D * jets.one[:, None, None]


def values_on_axis(conditions: Conditions, model: Realization, w: np.ndarray) -> np.ndarray:
    """Its values at frequencies of the half-plane."""
    return values_of(model, Jets(conditions.from_half_plane(1j * w)))


def largest_gain(conditions: Conditions, model: Realization, low: float = 0, high: float = np.inf,
                 ) -> tuple[float, float]:
    """The frequency of the model's largest gain, and that gain."""
    with np.errstate(all='ignore'):
        w, heights = local_maxima(lambda w: np.nan_to_num(gains(values_on_axis(conditions, model, w)), nan=np.inf),
                                  grid_for(poles_of(conditions, model.F), low, high), 0.8)
    return float(w[heights.argmax()]), float(heights.max())
