"""Any linear model beside the full one: the difference of their moments, and when it means a steady state."""


import numpy as np

from pymor_lsmm.aliases import LinearModel, MuLike
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.paper.bounds import check_persistent
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.solvers.threads import serial_blas


def _comparable(rom: LinearModel, full: Response, mu: MuLike) -> Response:
    response = response_of(rom, mu if getattr(rom, 'parametric', False) else None)
    if response.D.shape != full.D.shape or response.sampling_time != full.sampling_time:
        raise LSMMError(f'rom has (outputs, inputs) = {response.D.shape} and sampling time {response.sampling_time:g}; '
                        f'it must have {full.D.shape} and {full.sampling_time:g}, like the full model.')
    return response


def error_moments(full: Response, matching: Matching, rom: LinearModel, mu: MuLike) -> tuple[np.ndarray, Response]:
    """The Taylor coefficients of the full model less those of `rom`, and the response of `rom`."""
    response, jets = _comparable(rom, full, mu), matching.jets
    with serial_blas():
        return matching.values - response.taylor(jets) + (full.D - response.D) * jets.one[:, None, None], response


def check_settles(response: Response, name: str, assume_stable: bool) -> None:
    """Refuse a model that is not known to approach its steady state."""
    if response.system is None:
        if not assume_stable:
            raise LSMMError(f'The poles of the {name} are not available, and a steady state needs a stable model; pass '
                            'assume_stable=True if you know that it is.')
        return
    if (pole := response.system.unstable_pole) is not None:
        raise LSMMError(f'The {name} is not stable (pole {format_point(pole)}), so there is no steady state; judge the '
                        'fit by its index.')


def steady_error_map(full: Response, matching: Matching, rom: LinearModel, mu: MuLike, assume_stable: bool, *,
                     bounded: bool = True) -> np.ndarray:
    """C Pi - H P, once it is certain that this maps omega to the steady-state error."""
    check_persistent(matching.form, matching.discrete, bounded=bounded)
    check_settles(full, 'full model', assume_stable)
    error, response = error_moments(full, matching, rom, mu)
    check_settles(response, 'reduced model', assume_stable)
    return matching.form.assemble(error)


def standard_form(rom: LinearModel, full: Response, mu: MuLike) -> tuple[np.ndarray, np.ndarray]:
    """(F, G) = (E^-1 A, E^-1 B) of a small state-space model."""
    response = _comparable(rom, full, mu)
    if response.system and (matrices := response.system.explicit_matrices()):
        return matrices[:2]
    raise LSMMError('rom must be a small state-space model with an invertible E.')
