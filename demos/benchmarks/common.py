"""What the benchmarks share: peers, and reference errors that owe nothing to the package."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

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

set_log_levels({'pymor': 'CRITICAL', 'pymor_lsmm': 'CRITICAL'})
warnings.filterwarnings('ignore', module='(pymor|scipy|skrf|slycot)[.]')
warnings.filterwarnings('ignore', 'The response of the model grows')


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result and the seconds that it took."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def fastest(runs: list[Callable[[], Any]], repeats: int) -> list[tuple[Any, float]]:
    """The result and the least time of each run. They take turns, so that a busy machine slows all alike."""
    rounds = [[timed(run) for run in runs] for _ in range(repeats)]
    return [min(results, key=lambda result: result[1]) for results in zip(*rounds, strict=True)]


def fresh(model: LTIModel) -> LTIModel:
    """A copy that shares no cached result or factorization."""
    return LTIModel.from_matrices(*(matrix if matrix is None else matrix.copy() for matrix in model.to_matrices()))


def attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Like :func:`timed`, with `None` for a peer that fails."""
    try:
        return timed(function, *arguments)
    except (ArithmeticError, AssertionError, ValueError, np.linalg.LinAlgError):
        return None, np.nan


def is_stable(rom: LTIModel | None) -> bool:
    return rom is not None and rom.poles().real.max() < 0


def dense_matrices(model: LTIModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(E^-1 A, E^-1 B, C)."""
    A, B, C, _, E = model.to_matrices('dense')
    return (A, B, C) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B), C)


def response(model: LTIModel, w: np.ndarray) -> np.ndarray:
    """The response at i w without D: by a dense solve at each frequency, or by modes if there are many states."""
    A, B, C = dense_matrices(model)
    if len(A) > 60:
        poles, V = np.linalg.eig(A)
        residues = np.einsum('pk,km->kpm', C @ V, np.linalg.solve(V, B))
        return np.tensordot(1 / (1j * w[:, None] - poles), residues, axes=1)
    return np.concatenate([C @ np.linalg.solve(1j * part[:, None, None] * np.eye(len(A)) - A, B[None])
                           for part in np.array_split(w, 1 + len(w) // 2000)])


def dense_grid(poles: np.ndarray, band: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on panels that shrink geometrically towards each pole."""
    narrow, steps = poles[poles.imag > np.abs(poles.real)], 3.0 ** np.arange(25)
    offsets = np.minimum(np.abs(narrow.real[:, None]) * steps, narrow.imag[:, None] / 8)
    edges = np.r_[0, (narrow.imag[:, None] + np.hstack([-offsets, offsets])).ravel(),
                  np.geomspace(np.abs(poles).min() / 10, np.abs(poles).max() * 1e8, 160)]
    edges = np.unique(edges.clip(*band))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def errors(fom: LTIModel, rom: LTIModel, band: tuple[float, float] = (0, np.inf)) -> tuple[float, float]:
    """The relative L2 error and the relative peak error, on a grid that resolves the poles of both models."""
    w, weights = dense_grid(np.r_[fom.poles(), rom.poles()], band)
    full = response(fom, w)
    both = np.stack([full - response(rom, w), full])
    energy, peak = np.linalg.norm(both, axis=(2, 3)) ** 2 @ weights, np.linalg.norm(both, 2, axis=(2, 3)).max(axis=1)
    return float(np.sqrt(energy[0] / energy[1])), float(peak[0] / peak[1])


def frequency_limited_bt(fom: LTIModel, band: tuple[float, float]) -> Callable[[int], LTIModel]:
    """Gawronski and Juang's balanced truncation, with Gramians S P + P S^T for S the integral of the resolvent."""
    A, B, C = dense_matrices(fom)
    poles, V = np.linalg.eig(A)
    S = (V * (np.arctan(band[1] / -poles) - np.arctan(band[0] / -poles)) / np.pi @ np.linalg.inv(V)).real
    factors = []
    for matrix, weight, inputs in ((A, S, B), (A.T, S.T, C.T)):
        half = weight @ spla.solve_continuous_lyapunov(matrix, -inputs @ inputs.T)
        values, vectors = np.linalg.eigh(half + half.T)
        factors.append(vectors * np.sqrt(np.abs(values)))
    U, values, Vt = np.linalg.svd(factors[1].T @ factors[0])

    def truncate(r: int) -> LTIModel:
        right, left = factors[0] @ Vt[:r].T / np.sqrt(values[:r]), factors[1] @ U[:, :r] / np.sqrt(values[:r])
        return LTIModel.from_matrices(left.T @ A @ right, left.T @ B, C @ right, E=left.T @ right)

    return truncate


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    def text(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return f'{cell:.4g}' if np.isfinite(cell) else 'unstable' if cell == np.inf else '-'

    print('| ' + ' | '.join(map(text, cells)) + ' |', flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*['---'] * len(names))


def summarize(name: str, ratios: Iterable[float]) -> None:
    ratios = np.array(list(ratios))
    if len(ratios):
        print(f'\n{name}: {len(ratios)} cases, geometric mean {np.exp(np.log(ratios).mean()):.3f}, '
              f'worst {ratios.max():.4f}, above 1 in {np.count_nonzero(ratios > 1)}')
