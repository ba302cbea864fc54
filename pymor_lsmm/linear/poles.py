"""The poles of a reduced model when they are not optimized: the dominant poles of the full model, or prescribed ones.

Unless a docstring says otherwise, a list of poles holds only the upper pole of each conjugate pair.
"""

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
    """Check the argument `poles`, with its conjugates. Return 'optimal', 'dominant', or one pole of each pair."""
    if isinstance(poles, str):
        if poles not in ('optimal', 'dominant'):
            raise LSMMError(f"poles must be 'optimal', 'dominant' or a list of poles, not {poles!r}.")
        return poles
    poles = finite_array(poles, 'poles', real=False).ravel()
    if not len(poles) or (order and len(poles) != order):
        raise LSMMError(f'{len(poles)} poles were given for order {order}; list one for each state, conjugates '
                        'included.')
    distinct, group = group_points(poles)
    side = np.where(distinct[group].imag == 0, 0, np.sign(poles.imag))  # 1 above the real axis, and -1 below it.
    is_unpaired = np.bincount(group, side)[group] != 0
    if is_unpaired.any():
        raise LSMMError(f'The pole {format_point(poles[is_unpaired][0])} lacks its conjugate, so the model would not '
                        'be real; list both.')
    return distinct[group[side >= 0]]


def with_conjugates(poles: np.ndarray) -> np.ndarray:
    """`poles`, followed by the conjugates of those that are not real."""
    return np.r_[poles, poles[poles.imag != 0].conj()]


def orders_of(poles: np.ndarray) -> np.ndarray:
    """Entry k is the number of states that the first k + 1 `poles` take, with their conjugates."""
    return np.cumsum(np.where(poles.imag != 0, 2, 1))


def ranked_poles(system: System | None, count: int) -> np.ndarray:
    """The poles of `system`, by falling real part, or in discrete time by falling magnitude.

    Of a large model, these are only about twice `count` poles nearest to s = 0 (z = 1), and known unstable ones.
    """
    if system is None:
        raise LSMMError("poles='dominant' needs a state-space model; use poles='optimal', or list the poles.")
    poles = system.all_poles
    if poles is None:
        poles = _slow_and_unstable_poles(system, 2 * count + 10)
    is_complex = np.abs(poles.imag) > SPLIT * np.abs(poles)  # Rounding can split a real double pole into a pair.
    poles = poles.real + 1j * np.where(is_complex, poles.imag, 0)
    poles = poles[poles.imag >= 0]
    dominance = np.abs(poles) if system.model.sampling_time else poles.real
    # Round to nine digits, so that poles which tie up to rounding are ranked by their frequency.
    mantissa, exponent = np.frexp(dominance)
    dominance = np.ldexp(mantissa.round(9), exponent)
    return poles[np.lexsort((poles.imag, -dominance))]


def _slow_and_unstable_poles(system: System, count: int) -> np.ndarray:
    """About `count` poles nearest to s = 0 (z = 1), and the unstable poles further out that are known."""
    slow = spectrum.slow_poles(system.pencil, count, system.center)
    reach = np.abs(slow - system.center).max(initial=0) * (1 + SQUARED)
    known = system.known_poles
    unstable = known[(np.abs(known - system.center) > reach) & (system.margins(known) < 0)]
    coincide = np.abs(unstable[:, None] - unstable) < 10 * SQUARED * np.abs(unstable)
    repeats_earlier = np.tril(coincide, -1).any(axis=1)
    return np.r_[slow, unstable[~repeats_earlier]]


def dominant_poles(system: System | None, order: int) -> np.ndarray:
    """The leading :func:`ranked_poles` that make up exactly `order` states."""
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
    """The poles that a result of :func:`parse_poles` stands for, or `None` if they are to be optimized."""
    if isinstance(choice, str) and choice == 'optimal':
        return None
    poles = dominant_poles(system, order) if isinstance(choice, str) else choice
    unstable = spectrum.unstable_pole(poles, discrete) if stable else None
    if unstable is not None:
        raise LSMMError(f'The pole {format_point(unstable)} is not stable; pass stable=False to keep it.')
    return poles


def check_placed(F: np.ndarray, poles: np.ndarray, scale: float) -> None:
    """Refuse an F whose eigenvalues, as stored, are not the `poles` that were asked for.

    Distances are relative to the pole, or to `scale` if that is larger. The tolerance suits a double pole.
    """
    wanted = with_conjugates(poles)
    distances = np.abs(wanted[:, None] - np.linalg.eigvals(F)) / np.maximum(np.abs(wanted), scale)[:, None]
    matched_distances = distances[linear_sum_assignment(distances)]
    if not matched_distances.max() <= SQUARED:
        raise LSMMError(f'The pole {format_point(wanted[matched_distances.argmax()])} cannot be realized in double '
                        'precision; move it.')
