"""The tolerances that follow from double precision. Those down to `ILL_CONDITIONED` are relative.

A tolerance in this package is one of these, or follows from the user's tolerance or the misfit, or has a name and a
reason at the top of its module.
"""

import sys

EPS = sys.float_info.epsilon
"""2e-16, the spacing of numbers near 1."""

RANK = 5 * EPS
"""1e-15. A singular value of a scaled matrix below this may be zero."""

ROUNDING = 50 * EPS
"""1e-14, the error of a short formula, or the backward error of a decomposition."""

SOLVED = 10 * ROUNDING
"""1e-13, the error of a well-conditioned solve, or of such an eigenvalue relative to its matrix."""

CHAINED = 100 * ROUNDING
"""1e-12, the error after several such steps, or after an iteration."""

SAME = 100 * CHAINED
"""1e-10. Two routes to one quantity agree this well, unless it is ill conditioned."""

HALF_DIGITS = EPS**0.5
"""1e-8. What fails a check by more than this is taken to be wrong."""

SPLIT = ROUNDING**0.5
"""1e-7, how far rounding splits a defective double eigenvalue. It is also the best step of a forward difference."""

SQUARED = CHAINED**0.5
"""1e-6, the least that a computation with squares resolves, as normal equations are."""

STEP = RANK ** (1 / 3)
"""1e-5, the best step of a central difference."""

NO_SCALE = SAME**2
"""1e-20. An entry below this share of the largest has no scale of its own."""

UNRESOLVED = RANK**2
"""1e-30, the least share of the largest entry that is told from zero where nothing cancels."""

SINGULAR = 1 / SAME
"""1e10. A matrix with a higher condition number is not inverted."""

ILL_CONDITIONED = 1 / HALF_DIGITS
"""1e8. Eigenvectors with a higher condition number do not serve as a basis."""

TINY = sys.float_info.min / HALF_DIGITS
"""1e-300. Added to a divisor, it leaves 0 / 0 = 0."""

SQRT_TINY = TINY**0.5
"""1e-150, the same for a number that is then squared."""

SMALL = TINY ** (1 / 3)
"""1e-100, the same with room for further factors."""

HUGE = 1 / SMALL
"""1e100. It stands for infinity where that would give NaN, and a state beyond it has diverged."""
