"""What the benchmarks share: peers, timing, tables, and reference errors that owe nothing to the package."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

PEERS: dict[str, Callable[[LTIModel, int], LTIModel]] = {
    'BT': lambda fom, r: BTReductor(fom).reduce(r),
    'IRKA': lambda fom, r: IRKAReductor(fom).reduce(r),
}

MAX_ORDER_FOR_SOLVES = 60
"""The response of a larger model is summed from its modes."""

set_log_levels({'pymor': 'CRITICAL', 'pymor_lsmm': 'CRITICAL'})
warnings.filterwarnings('ignore', module='(pymor|scipy|skrf|slycot)[.]')
warnings.filterwarnings('ignore', 'The response of the model grows')


class Timed(NamedTuple):
    """What a call returned, and the time that it took."""

    result: Any
    seconds: float


class Errors(NamedTuple):
    """The L2 error and the peak error, each relative to the same norm of the full model."""

    l2: float
    peak: float


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Timed:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return Timed(result, time.perf_counter() - start)


def fastest(runs: list[Callable[[], Any]], repeats: int) -> list[Timed]:
    """The fastest of the `repeats` of each run. The runs take turns, so that a busy machine slows all alike."""
    timings: list[list[Timed]] = [[] for _ in runs]
    for _ in range(repeats):
        for run, timings_of_run in zip(runs, timings, strict=True):
            timings_of_run.append(timed(run))
    return [min(timings_of_run, key=lambda timing: timing.seconds) for timings_of_run in timings]


def attempt(function: Callable[..., Any], *arguments: Any) -> Timed:
    """Like :func:`timed`, with the result `None` for a peer that fails."""
    try:
        return timed(function, *arguments)
    except (ArithmeticError, AssertionError, ValueError, np.linalg.LinAlgError):
        return Timed(None, np.nan)


def fresh(model: LTIModel) -> LTIModel:
    """A copy that shares no cached result or factorization."""
    copies = [None if matrix is None else matrix.copy() for matrix in model.to_matrices()]
    return LTIModel.from_matrices(*copies)


def is_stable(rom: LTIModel | None) -> bool:
    return rom is not None and rom.poles().real.max() < 0


def dense_matrices(model: LTIModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(E^-1 A, E^-1 B, C)."""
    A, B, C, _, E = model.to_matrices('dense')
    if E is None:
        return A, B, C
    return np.linalg.solve(E, A), np.linalg.solve(E, B), C


def response(model: LTIModel, w: np.ndarray) -> np.ndarray:
    """The response without D at the frequencies `w`, in shape (frequencies, outputs, inputs)."""
    A, B, C = dense_matrices(model)
    if len(A) > MAX_ORDER_FOR_SOLVES:
        poles, V = np.linalg.eig(A)
        residues = np.einsum('pk,km->kpm', C @ V, np.linalg.solve(V, B))
        return np.tensordot(1 / (1j * w[:, None] - poles), residues, axes=1)
    parts = []
    for batch in np.array_split(w, 1 + len(w) // 2000):  # The batches bound the memory.
        shifted = 1j * batch[:, None, None] * np.eye(len(A)) - A
        parts.append(C @ np.linalg.solve(shifted, B[None]))
    return np.concatenate(parts)


def dense_grid(poles: np.ndarray, band: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights for the `band`, on panels that shrink geometrically towards each resonance."""
    resonances = poles[poles.imag > np.abs(poles.real)]
    centers = resonances.imag[:, None]
    half_widths = np.abs(resonances.real[:, None])
    offsets = np.minimum(half_widths * 3.0 ** np.arange(25), centers / 8)
    near_resonances = centers + np.hstack([-offsets, offsets])
    background = np.geomspace(np.abs(poles).min() / 10, np.abs(poles).max() * 1e8, 160)
    edges = np.concatenate([[0], near_resonances.ravel(), background])
    edges = np.unique(edges.clip(*band))

    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(6)
    half_lengths = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half_lengths * (1 + unit_nodes)
    weights = half_lengths * unit_weights
    return nodes.ravel(), weights.ravel()


def errors(fom: LTIModel, rom: LTIModel, band: tuple[float, float] = (0, np.inf)) -> Errors:
    """The errors on the `band`, from a grid that resolves the poles of both models."""
    w, weights = dense_grid(np.concatenate([fom.poles(), rom.poles()]), band)
    full = response(fom, w)
    error = full - response(rom, w)

    def energy(values: np.ndarray) -> float:
        return np.linalg.norm(values, axis=(1, 2)) ** 2 @ weights

    def peak(values: np.ndarray) -> float:
        return np.linalg.norm(values, 2, axis=(1, 2)).max()

    return Errors(l2=float(np.sqrt(energy(error) / energy(full))), peak=float(peak(error) / peak(full)))


def frequency_limited_bt(fom: LTIModel, band: tuple[float, float]) -> Callable[[int], LTIModel]:
    """Gawronski and Juang's balanced truncation on a `band`, as a function of the order.

    Each Gramian P is replaced by S P + P S^T, where S is the integral of the resolvent over the band.
    """
    A, B, C = dense_matrices(fom)
    low, high = band
    poles, V = np.linalg.eig(A)
    angles = np.arctan(high / -poles) - np.arctan(low / -poles)
    S = (V * angles / np.pi @ np.linalg.inv(V)).real

    controllability = _limited_gramian_factor(A, B, S)
    observability = _limited_gramian_factor(A.T, C.T, S.T)
    U, singular_values, Vt = np.linalg.svd(observability.T @ controllability)

    def truncate(r: int) -> LTIModel:
        scale = np.sqrt(singular_values[:r])
        right = controllability @ Vt[:r].T / scale
        left = observability @ U[:, :r] / scale
        return LTIModel.from_matrices(left.T @ A @ right, left.T @ B, C @ right, E=left.T @ right)

    return truncate


def _limited_gramian_factor(A: np.ndarray, B: np.ndarray, S: np.ndarray) -> np.ndarray:
    """A matrix Z with Z Z^T = S P + P S^T, for the controllability Gramian P of (A, B)."""
    SP = S @ spla.solve_continuous_lyapunov(A, -B @ B.T)
    values, vectors = np.linalg.eigh(SP + SP.T)
    return vectors * np.sqrt(np.abs(values))


def _text_of(cell: Any) -> str:
    """An infinite error stands for an unstable model, and NaN for a figure that was not measured."""
    if not isinstance(cell, float):
        return str(cell)
    if np.isfinite(cell):
        return f'{cell:.4g}'
    return 'unstable' if cell == np.inf else '-'


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    print('| ' + ' | '.join(map(_text_of, cells)) + ' |', flush=True)


def header(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row(*['---'] * len(names))


def summarize(name: str, ratios: Iterable[float]) -> None:
    """Print one line about `ratios` that should be small."""
    ratios = np.array(list(ratios))
    if len(ratios):
        mean = np.exp(np.log(ratios).mean())
        print(f'\n{name}: {len(ratios)} cases, geometric mean {mean:.3f}, worst {ratios.max():.4f}, '
              f'above 1 in {np.count_nonzero(ratios > 1)}')
