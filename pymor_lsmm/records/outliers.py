"""Finds bad samples among the outputs of records, such as the -9999 of a logger or a spike from a loose contact.

A run of samples is bad if it lies far from what is expected, and the output leaps into it and out of it again. The
second condition spares true transients, and errors of the model, which begin or end gradually.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_dilation, label, median_filter

from pymor_lsmm.records.stretches import Stretch

GROSS = 5
"""Before any fit, a sample is suspect if it is this many times farther from the median than most others are."""

DEVIATIONS = 6
"""After a fit, it is suspect if its error exceeds this many robust standard deviations of the errors around it."""

HARMLESS = 0.05
"""No error below this fraction of the output's standard deviation is suspect."""

NEIGHBOURHOOD = 51
"""The samples over which the local size of the errors is measured."""

MEDIAN_TO_DEVIATION = 1.483
"""The standard deviation of normal noise over the median of its size."""


def _leaping_runs(values: np.ndarray, deviations: np.ndarray, limits: np.ndarray | float) -> np.ndarray:
    """Marks the runs in which `deviations` exceed `limits`, if `values` leap by most of that at both ends."""
    suspect = np.abs(deviations) > limits
    edges = np.flatnonzero(np.diff(suspect, prepend=False, append=False))
    bad = np.zeros(len(values), dtype=bool)
    for first, end in edges.reshape(-1, 2):
        last = end - 1
        leaps_in = first == 0 or (values[first] - values[first - 1]) / deviations[first] > 0.6
        leaps_out = end == len(values) or (values[last] - values[end]) / deviations[last] > 0.6
        stays_far = min(abs(deviations[first]), abs(deviations[last])) > 0.2 * np.median(np.abs(deviations[first:end]))
        bad[first:end] = leaps_in and leaps_out and stays_far
    return bad


def _unusual_input_changes(record: Stretch) -> np.ndarray:
    """Marks the samples at and after the ends of a short pulse of an input, to which the output may well leap."""
    deviations = np.abs(record.u - np.median(record.u, axis=1, keepdims=True))
    is_unusual = (deviations > GROSS * np.quantile(deviations, 0.8, axis=1, keepdims=True)).any(axis=0)
    changes = np.diff(is_unusual, prepend=is_unusual[0])
    return binary_dilation(changes, iterations=2)


def _begins_with_a_spike(values: np.ndarray, u: np.ndarray) -> bool:
    """Whether the first of `values` stands apart under a constant input. An initial state would hide that in a fit."""
    changes = np.abs(np.diff(values))
    if np.diff(u[:, :3]).any() or not np.isfinite(changes[:3]).all():
        return False
    usual = max(changes[1:3].max(), np.nanmedian(changes))
    return bool(changes[0] > 4 * GROSS * usual and changes[0] > HARMLESS * np.nanstd(values))


def gross_outliers(record: Stretch) -> np.ndarray:
    """Marks those outputs of `record` that would spoil a first fit, in the shape of its outputs."""
    bad = np.zeros(record.y.shape, dtype=bool)
    for channel, marks in zip(record.y, bad, strict=True):
        known = np.isfinite(channel)
        if not known.any():
            continue
        values = channel[known]
        deviations = values - np.median(values)
        distances = np.abs(deviations)
        suspects = _leaping_runs(values, deviations, GROSS * np.quantile(distances, 0.8))
        runs, _ = label(suspects)
        suspects &= ~np.isin(runs, runs[_unusual_input_changes(record)[known]])
        # A second pass finds those that ride on a true transient, which is itself far from the median.
        largest_other = median_filter(distances[~suspects], 5, mode='mirror').max()
        if largest_other > 0:
            suspects |= _leaping_runs(values, deviations, 4 * GROSS * largest_other) & (runs == 0)
            marks[known] = suspects & (distances > 2 * largest_other)
        if record.rest is None and _begins_with_a_spike(channel, record.u):
            marks[0] = True
    return bad


def outliers_beside(record: Stretch, errors: np.ndarray) -> np.ndarray:
    """Marks the outliers of a `record` with outputs of about unit size, given the `errors` of a model on it."""
    bad = np.zeros(record.y.shape, dtype=bool)
    for channel, error, marks in zip(record.y, errors, bad, strict=True):
        known = np.isfinite(error)
        if not known.any():
            continue
        magnitudes = np.abs(error[known])
        typical = np.maximum(median_filter(magnitudes, NEIGHBOURHOOD, mode='mirror'), np.median(magnitudes))
        limits = np.maximum(DEVIATIONS * MEDIAN_TO_DEVIATION * typical, HARMLESS)
        marks[known] = _leaping_runs(channel[known], error[known], limits)
    return bad


def without(records: Sequence[Stretch], marks: Sequence[np.ndarray]) -> list[Stretch]:
    """Copies of `records` in which the marked outputs are missing."""
    return [record._replace(y=np.where(bad, np.nan, record.y)) for record, bad in zip(records, marks, strict=True)]


def outlier_messages(records: Sequence[Stretch], marks: Sequence[np.ndarray]) -> list[str]:
    """A warning that names the first few marked outputs, or none if there are none."""
    count = sum(int(bad.sum()) for bad in marks)
    if not count:
        return []
    names = []
    for k, (record, bad) in enumerate(zip(records, marks, strict=True)):
        prefix = f'records[{k}].' if len(records) > 1 else ''
        for output, sample in np.argwhere(bad)[:3]:
            index = f'{output}, {sample}' if len(record.y) > 1 else f'{sample}'
            names.append(f'{prefix}y[{index}] = {record.y[output, sample]:.6g} at t = {record.t[sample]:.10g}')
    listed = ', '.join(names[:3])
    if count == 1:
        return [f'The sample {listed} is an outlier, and was left out. Set it to NaN to avoid this warning.']
    return [f'{count} samples are outliers and were left out, such as {listed}. Set them to NaN to avoid this warning.']
