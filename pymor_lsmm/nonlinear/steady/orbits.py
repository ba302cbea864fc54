"""Recorded steady states (omega, y), which a user can give in place of a model."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.steady.states import Orbit

SteadyStates: TypeAlias = Sequence[np.ndarray | Sequence[np.ndarray]]
"""The pair (omega, y): two arrays with one sample to a column, or two lists of such arrays."""

MAX_AMPLITUDE_CHANGE = 0.01
"""If a tone's amplitude changes by more than this share of the largest between two samples, a new signal begins."""


def orbits_for(states: SteadyStates, generator: object) -> tuple[Exosystem, list[Orbit], np.ndarray]:
    """Check the recorded `states`, and sort them by the signals of the `generator`.

    Returns
    -------
    exosystem
        The generator, for as many inputs as the records show.
    orbits
        One for each signal, with outputs that are measured from `y0`.
    y0
        The output at rest: the mean of the samples at omega = 0, or zero if there are none.
    """
    if not isinstance(generator, SignalGenerator):
        raise LSMMError('Recorded trajectories need a linear SignalGenerator.')
    records = _parse_records(states)
    recorded_dim = len(records[0].omega)
    inputs = len(generator.L)
    if inputs == 1:  # Such a generator is repeated for each input of the model.
        inputs = max(recorded_dim // generator.dim, 1)
    exosystem = Exosystem(generator, inputs)
    if recorded_dim != exosystem.dim:
        raise LSMMError(f'The recorded omega has {recorded_dim} rows, but the generator has {generator.dim} states.')

    y0 = _output_at_rest(records)
    orbits = []
    for record in records:
        for samples in _split_into_signals(record.omega, exosystem.form):
            omega = record.omega[:, samples]
            if omega.any():
                orbits.append(Orbit(omega, record.y[:, samples] - y0[:, None]))
    return exosystem, orbits, y0


def _parse_records(states: SteadyStates) -> list[Orbit]:
    """Each pair of arrays as it was given. One may still hold several signals, and its outputs are absolute."""
    if len(states) != 2:
        raise LSMMError('Recorded trajectories must be a pair (omega, y).')
    is_one_record = len(states[0]) == 0 or np.ndim(states[0][0]) < 2
    omegas, outputs = ([part] if is_one_record else part for part in states)
    if len(omegas) != len(outputs):
        raise LSMMError(f'There are {len(omegas)} records of omega but {len(outputs)} of y; give one of each.')

    records = []
    for k, (omega, y) in enumerate(zip(omegas, outputs, strict=True)):
        omega_array = np.atleast_2d(finite_array(omega, f'omega of record {k}'))
        y_array = np.atleast_2d(finite_array(y, f'y of record {k}'))
        records.append(Orbit(omega_array, y_array))

    dim = len(records[0].omega)
    output_count = len(records[0].y)
    for k, record in enumerate(records):
        samples = record.omega.shape[1]
        has_right_shapes = record.omega.shape == (dim, samples) and record.y.shape == (output_count, samples)
        if not has_right_shapes or record.omega.size == 0:
            raise LSMMError(f'Record {k} has shapes {record.omega.shape} and {record.y.shape}; all must have shapes '
                            '(nu, samples) and (outputs, samples).')
    return records


def _output_at_rest(records: list[Orbit]) -> np.ndarray:
    """The mean output of the samples at omega = 0, or zero if there are none."""
    outputs = np.hstack([record.y[:, ~record.omega.any(axis=0)] for record in records])
    if outputs.shape[1] == 0:
        return np.zeros(len(outputs))
    return outputs.mean(axis=1)


def _split_into_signals(omega: np.ndarray, form: JordanForm) -> list[np.ndarray]:
    """The numbers of the columns of `omega` that belong to each signal.

    The amplitude of each tone is constant along one signal, so a jump in an amplitude marks the start of the next.
    """
    amplitudes = np.abs(form.unfold @ (form.T_inverse @ omega))
    changes = np.abs(np.diff(amplitudes)).max(axis=0)
    is_jump = changes > MAX_AMPLITUDE_CHANGE * amplitudes.max(axis=0)[1:]
    return np.split(np.arange(omega.shape[1]), np.flatnonzero(is_jump) + 1)
