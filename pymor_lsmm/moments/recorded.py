"""Recorded steady states (omega, y), which stand in for a model."""

from typing import Any

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.moments.steady import Orbit

PIECES = 16
"""Few long records are cut into about this many pieces, so that some can be held out."""


def parse_records(records: Any) -> list[Orbit]:
    """The records `(omega, y)`: two arrays with one sample to a column, or two lists of such arrays."""
    if len(records) != 2:
        raise LSMMError('Recorded trajectories must be a pair (omega, y).')
    omegas, outputs = records
    if np.ndim(omegas[0] if len(omegas) else 0) < 2:
        omegas, outputs = [omegas], [outputs]
    if len(omegas) != len(outputs):
        raise LSMMError(f'There are {len(omegas)} records of omega but {len(outputs)} of y; give one of each.')
    orbits = [Orbit(np.atleast_2d(finite_array(omega, f'omega of record {k}')),
                    np.atleast_2d(finite_array(y, f'y of record {k}')))
              for k, (omega, y) in enumerate(zip(omegas, outputs, strict=True))]
    for k, (omega, y, _) in enumerate(orbits):
        if (omega.ndim, y.ndim) != (2, 2) or not omega.size or (
                (len(omega), len(y), omega.shape[1]) != (len(orbits[0].omega), len(orbits[0].y), y.shape[1])):
            raise LSMMError(f'Record {k} has shapes {omega.shape} and {y.shape}; all must have shapes (nu, samples) '
                            'and (outputs, samples).')
    if len(orbits) >= 5:
        return orbits
    parts = PIECES // len(orbits)
    return [Orbit(omega[:, piece], y[:, piece]) for omega, y, _ in orbits
            for piece in np.array_split(np.arange(y.shape[1]), parts) if len(piece)]
