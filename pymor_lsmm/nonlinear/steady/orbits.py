"""Recorded steady states (omega, y), which stand in for a model."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.steady.states import Orbit

SteadyStates: TypeAlias = Sequence[np.ndarray | Sequence[np.ndarray]]


def _parse_steady_states(records: SteadyStates) -> list[Orbit]:
    """The records `(omega, y)`: two arrays with one sample to a column, or two lists of such arrays."""
    if len(records) != 2:
        raise LSMMError('Recorded trajectories must be a pair (omega, y).')
    single = np.ndim(records[0][0] if len(records[0]) else 0) < 2
    omegas, outputs = ([part] if single else part for part in records)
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
    return orbits


def _sort_steady_states(records: list[Orbit], form: JordanForm) -> tuple[list[Orbit], np.ndarray]:
    """One orbit for each signal, with outputs measured from rest, and the output at rest.

    The amplitude of each tone is constant along a signal, so a jump in one starts the next. The output at rest is that
    of the samples at omega = 0, or else zero.
    """
    resting = np.hstack([y[:, ~omega.any(axis=0)] for omega, y, _ in records])
    rest, orbits = resting.sum(axis=1) / max(resting.shape[1], 1), []
    for omega, y, _ in records:
        amplitudes = np.abs(form.unfold @ (form.T_inverse @ omega))
        jumps = np.abs(np.diff(amplitudes)).max(axis=0) > 0.01 * amplitudes.max(axis=0)[1:]
        orbits += [Orbit(omega[:, piece], y[:, piece] - rest[:, None])
                   for piece in np.split(np.arange(y.shape[1]), np.flatnonzero(jumps) + 1)]
    return [orbit for orbit in orbits if orbit.omega.any()], rest


def orbits_for(states: SteadyStates, generator: object) -> tuple[Exosystem, list[Orbit], np.ndarray]:
    """The generator for as many inputs as the recorded `states` show, their orbits, and the output at rest."""
    if not isinstance(generator, SignalGenerator):
        raise LSMMError('Recorded trajectories need a linear SignalGenerator.')
    orbits = _parse_steady_states(states)
    dim, rows = len(orbits[0].omega), len(generator.L)
    exosystem = Exosystem(generator, max(dim // generator.dim, 1) if rows == 1 else rows)
    if dim != exosystem.dim:
        raise LSMMError(f'The recorded omega has {dim} rows, but the generator has {generator.dim} states.')
    return exosystem, *_sort_steady_states(orbits, exosystem.form)
