"""The reduced model's poles, where they are not optimized: dominant or prescribed."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.algebra.rounding import SPLIT, SQUARED
from pymor_lsmm.errors import LSMMError, finite_array, format_point
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers import spectrum

Poles = Literal['optimal', 'dominant'] | ArrayLike


def parse_poles(poles: Poles, order: int | None) -> str | np.ndarray:
    """'optimal', 'dominant', or the given poles with one of each conjugate pair."""
    if isinstance(poles, str):
        if poles not in ('optimal', 'dominant'):
            raise LSMMError(f"poles must be 'optimal', 'dominant' or a list of poles, not {poles!r}.")
        return poles
    poles = finite_array(poles, 'poles', real=False).ravel()
    if len(poles) != (order or len(poles)) or not len(poles):
        raise LSMMError(f'{len(poles)} poles were given for order {order}; list one for each state, conjugates '
                        'included.')
    distinct, group = group_points(poles)
    side = np.sign(poles.imag) * (distinct[group].imag != 0)
    unpaired = np.bincount(group, side)[group] != 0
    if unpaired.any():
        raise LSMMError(f'The pole {format_point(poles[unpaired][0])} lacks its conjugate, so the model would not be '
                        'real; list both.')
    return distinct[group[side >= 0]]


def with_conjugates(poles: np.ndarray) -> np.ndarray:
    """All poles, from a list with one of each pair."""
    return np.r_[poles, poles[poles.imag != 0].conj()]


def ranked_poles(system: System | None, count: int) -> np.ndarray:
    """The model's poles, one of each pair, by falling real part (in discrete time, by falling magnitude).

    For a large model only the poles nearest to s = 0 (z = 1), about twice `count`, and unstable ones that stand out
    take part.
    """
    if system is None:
        raise LSMMError("poles='dominant' needs a state-space model; use poles='optimal', or list the poles.")
    poles = system.all_poles
    if poles is None:
        poles = spectrum.slow_poles(system.pencil, 2 * count + 10, system.center)
        outliers = system.known_poles
        reach = np.abs(poles - system.center).max(initial=0) * (1 + SQUARED)
        outliers = outliers[(np.abs(outliers - system.center) > reach)
                            & (system.margins(outliers) < 0)]
        repeated = np.tril(np.abs(outliers[:, None] - outliers) < 10 * SQUARED * np.abs(outliers), -1).any(axis=1)
        poles = np.r_[poles, outliers[~repeated]]
    poles = poles.real + 1j * poles.imag * (np.abs(poles.imag) > SPLIT * np.abs(poles))
    poles = poles[poles.imag >= 0]
    dominance = np.abs(poles) if system.model.sampling_time else poles.real
    mantissa, exponent = np.frexp(dominance)  # Ties, up to rounding, go to the lower frequency.
    return poles[np.lexsort((poles.imag, -np.ldexp(mantissa.round(9), exponent)))]


def orders_of(poles: np.ndarray) -> np.ndarray:
    """The order that each leading part of `poles` makes."""
    return np.cumsum(np.where(poles.imag != 0, 2, 1))


def dominant_poles(system: System | None, order: int) -> np.ndarray:
    """The leading `order` of :func:`ranked_poles`."""
    poles = ranked_poles(system, order)
    orders = orders_of(poles)
    if order > orders.max(initial=0):
        raise LSMMError(f'Order {order} needs more dominant poles than were found in the model; the largest order is '
                        f'{orders.max(initial=0)}.')
    last = int(np.searchsorted(orders, order))
    if orders[last] != order:
        neighbours = f'{order - 1} or {order + 1}' if order > 1 else '2'
        raise LSMMError(f'Order {order} would split the dominant pair {format_point(poles[last])} and its conjugate; '
                        f'use order {neighbours}.')
    return poles[:last + 1]


def fixed_poles(system: System | None, choice: str | np.ndarray, order: int, stable: bool,
                discrete: bool = False) -> np.ndarray | None:
    """The poles that the result of :func:`parse_poles` stands for; `None` if they are to be optimized."""
    if isinstance(choice, str) and choice == 'optimal':
        return None
    poles = dominant_poles(system, order) if isinstance(choice, str) else choice
    if stable and (pole := spectrum.unstable_pole(poles, discrete)) is not None:
        raise LSMMError(f'The pole {format_point(pole)} is not stable; pass stable=False to keep it.')
    return poles


def check_placed(F: np.ndarray, poles: np.ndarray, scale: float) -> None:
    """Make sure that F, as stored, has the poles that were asked for. A double root may move by sqrt(eps)."""
    wanted = with_conjugates(poles)
    distance = np.abs(wanted[:, None] - np.linalg.eigvals(F)) / np.maximum(np.abs(wanted), scale)[:, None]
    distance = distance[linear_sum_assignment(distance)]
    if not distance.max() <= SQUARED:
        raise LSMMError(f'The pole {format_point(wanted[distance.argmax()])} cannot be realized in double precision; '
                        'move it.')
