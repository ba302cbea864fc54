"""The tolerances that follow from double precision. All up to `ILL_CONDITIONED` in this file are relative.

Every tolerance in the package is one of these, or is derived from the user's tolerance or from the misfit, or is a
named constant with its reason at the top of its module.
"""

import sys

EPS = sys.float_info.epsilon
"""2e-16, the spacing of numbers near 1."""

RANK = 5 * EPS
"""1e-15. A smaller singular value of a well-scaled matrix may be a rounding error of zero."""

ROUNDING = 50 * EPS
"""1e-14, the error of a short formula, or the backward error of a decomposition."""

SOLVED = 10 * ROUNDING
"""1e-13, the error of a well-conditioned solve, or of a well-conditioned eigenvalue relative to its matrix."""

CHAINED = 100 * ROUNDING
"""1e-12, the error after several such steps, or after an iteration."""

SAME = 100 * CHAINED
"""1e-10. Two ways of computing one quantity agree this well, unless it is ill-conditioned."""

HALF_DIGITS = EPS**0.5
"""1e-8. A result that fails a check by more than this is taken to be wrong, not merely rounded."""

SPLIT = ROUNDING**0.5
"""1e-7, how far rounding splits a defective double eigenvalue. It is also the best step of a forward difference."""

SQUARED = CHAINED**0.5
"""1e-6, the accuracy of a computation that works with squares, such as the normal equations."""

STEP = RANK ** (1 / 3)
"""1e-5, the best step of a central difference."""

NO_SCALE = SAME**2
"""1e-20. An entry below this fraction of the largest one is too small to serve as its own scale."""

UNRESOLVED = RANK**2
"""1e-30, the smallest fraction of the largest entry that is distinguished from zero where no cancellation occurs."""

SINGULAR = 1 / SAME
"""1e10. A matrix with a higher condition number is not inverted."""

ILL_CONDITIONED = 1 / HALF_DIGITS
"""1e8. Eigenvectors with a higher condition number do not serve as a basis."""

TINY = sys.float_info.min / HALF_DIGITS
"""1e-300. It is added to a divisor so that 0 / 0 gives 0."""

SQRT_TINY = TINY**0.5
"""1e-150, which replaces `TINY` for a number that is squared afterwards."""

SMALL = TINY ** (1 / 3)
"""1e-100, which replaces `TINY` where further small factors follow."""

HUGE = 1 / SMALL
"""1e100. It replaces infinity where that would give NaN. A state that exceeds it has diverged."""
