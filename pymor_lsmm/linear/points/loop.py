"""The loop that fits a model, checks it on unseen data, and refines the data until the check confirms the fit."""

from collections.abc import Callable
from typing import TypeVar

Setup = TypeVar('Setup')
Fit = TypeVar('Fit')


def fit_until_confirmed(setup: Setup, *, fit: Callable[[Setup], Fit], is_confirmed: Callable[[Fit], bool],
                        refine: Callable[[Setup, list[Fit]], Setup | None], max_rounds: int) -> list[Fit]:
    """Fit, check the fit on data that it has not seen, refine the data, and repeat. Return the fits of all rounds.

    Parameters
    ----------
    setup
        The data of the first round.
    fit
        Fits a model to the data of a round, and measures it.
    is_confirmed
        Tells whether the error of a fit can be trusted, which ends the loop.
    refine
        Gives the data of the next round, from those of the last and all fits so far, or `None` if there are no better.
    max_rounds
        The most fits that are made.
    """
    fits = [fit(setup)]
    while len(fits) < max_rounds and not is_confirmed(fits[-1]):
        refined = refine(setup, fits)
        if refined is None:
            break
        setup = refined
        fits.append(fit(setup))
    return fits
