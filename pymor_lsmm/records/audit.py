"""The error of a model on the samples of time records that took no part in any choice, and the noise in that error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from scipy.signal import lsim

from pymor_lsmm.errors import warn
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.audit import TOLERANCE, USELESS
from pymor_lsmm.records.stretches import HELD, Stretch, places
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.integrator import Course
from pymor_lsmm.simulation.runs import PIECE, run_all

ROUGH = 0.3
"""If the model's own output looks like noise by more than this share, noise cannot be told from its error."""


def _free_responses(A: np.ndarray, C: np.ndarray, step: float, count: int) -> np.ndarray:
    """C exp(A k step) for k below `count`, by doubling."""
    responses, flow = C[None], spla.expm(A * step)
    while len(responses) < count:
        responses, flow = np.concatenate([responses, responses @ flow]), flow @ flow
    return responses[:count]


def linear_outputs(rom: LTIModel, stretches: Sequence[Stretch]) -> list[np.ndarray]:
    """On evenly sampled `stretches`, with the initial states and the one offset that suit the fitted samples best."""
    A, B, C, D, _ = rom.to_abcde_matrices('dense')
    mean = np.hstack([stretch.u for stretch in stretches]).mean(axis=1)
    sizes = np.hstack([stretch.y for stretch in stretches]).std(axis=1)
    left, seen = [], [places(len(stretch.t)) < HELD for stretch in stretches]
    for (t, u, y, _), rows in zip(stretches, seen, strict=True):
        step = (t[-1] - t[0]) / (len(t) - 1)
        forced = lsim((A * step, B * step, C, 0 * C @ B if D is None else D), u.T - mean, np.arange(len(t)))[1]
        targets = np.dstack([(y.T - forced.reshape(len(t), -1)) / sizes, np.tile(np.eye(len(y)), (len(t), 1, 1))])
        free = _free_responses(A, C / sizes[:, None], step, len(t))
        left.append(targets - free @ np.linalg.lstsq(np.concatenate(free[rows]), np.concatenate(targets[rows]))[0])
    fitted = np.concatenate([np.concatenate(part[rows]) for part, rows in zip(left, seen, strict=True)])
    offset = np.linalg.lstsq(fitted[:, 1:], fitted[:, 0])[0]
    return [stretch.y - (part @ np.r_[1, -offset] * sizes).T for stretch, part in zip(stretches, left, strict=True)]


def _pieces(held: np.ndarray) -> list[np.ndarray]:
    """The numbers of the samples that are `held`, in pieces without gaps."""
    numbers = np.flatnonzero(held)
    return [piece for part in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
            for piece in np.array_split(part, -(-len(part) // PIECE))]


def linear_validation(rom: LTIModel, stretches: Sequence[Stretch]) -> dict[str, Any]:
    """The fields of the report."""
    pairs = [(stretch.y[:, piece], y[:, piece]) for stretch, y in zip(stretches, linear_outputs(rom, stretches),
                                                                     strict=True)
             for piece in _pieces(places(len(stretch.t)) >= HELD)]
    return _figures(pairs, np.hstack([stretch.y for stretch in stretches]).std(axis=1),
                    'Raise the order, pass fit_feedthrough=True, or use NonlinearLSMMReductor.')


def nonlinear_validation(rom: InstationaryModel, runs: Sequence[Run], states: Sequence[np.ndarray]) -> dict[str, Any]:
    """The same. Each piece is run under error control, from the one of the model's `states` at its first sample."""
    pieces = [(run, X[:, piece[0]], piece) for run, X in zip(runs, states, strict=True)
              for piece in _pieces(places(len(run.t)) >= HELD)]
    results = run_all(Equations(rom), np.array([start for _, start, _ in pieces]),
                      [Course(run.t[piece], run.u) for run, _, piece in pieces], tolerance=TOLERANCE)
    pairs = [(run.y[:, piece], result.y if isinstance(result, Run) else np.full_like(run.y[:, piece], np.inf))
             for (run, _, piece), result in zip(pieces, results, strict=True)]
    return _figures(pairs, np.hstack([run.y for run in runs]).std(axis=1),
                    'Raise the order, or record for longer, under inputs that fill their range and their band.')


def _figures(pairs: list[tuple[np.ndarray, np.ndarray]], sizes: np.ndarray, remedy: str) -> dict[str, Any]:
    """From recorded and modelled outputs. Third differences keep twenty times the variance of white noise alone."""
    def rms(parts: list[np.ndarray], differences: int = 0) -> np.ndarray:
        values = np.hstack([np.diff(part, differences) for part in parts])
        return np.sqrt((values**2).sum(axis=1) / max(values.shape[1], 1) / (20 if differences else 1)) / sizes

    with np.errstate(all='ignore'):
        errors = [recorded - modelled for recorded, modelled in pairs]
        total, noise, own = rms(errors), rms(errors, 3), rms([modelled for _, modelled in pairs], 3)
        noise = np.where((own < ROUGH) & (noise > 0), np.minimum(noise, total), np.nan)
    worst, unexplained = int(total.argmax()), np.sqrt(total**2 - np.nan_to_num(noise) ** 2)
    if not unexplained.max() <= USELESS:
        warn(f'The model is of no use: beyond the noise, its error on the held-out samples of '
             f'y[{unexplained.argmax()}] is {unexplained.max():.2g}. {remedy}')
    return {'validation': float(total[worst]), 'output_validation': tuple(total.tolist()),
            'noise': None if np.isnan(noise[worst]) else float(noise[worst])}
