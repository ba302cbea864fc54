"""Models and reference computations that do not use the package."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.parallel.dummy import DummyPool
from scipy.integrate import solve_ivp

from pymor_lsmm import SignalGenerator

PAPER_FREQUENCIES = [0.01, 0.1, 1, 5.5, 10, 16, 20, 30, 50, 100, 1000, 10000]


class CountingPool(DummyPool):
    pushed, tasks, batches = 0, 0, ()

    def __bool__(self):
        return True

    def push(self, obj):
        self.pushed += 1
        return super().push(obj)

    def map(self, function, *arguments, **options):
        self.tasks += len(arguments[0])
        self.batches += (len(arguments[0]),)
        return super().map(function, *arguments, **options)


def random_matrices(order=12, inputs=1, outputs=1, seed=0):
    random = np.random.default_rng(seed)
    skew = random.normal(size=(order, order))
    A = skew - skew.T - np.diag(random.uniform(0.1, 2, order))
    return A, random.normal(size=(order, inputs)), random.normal(size=(outputs, order))


def random_model(*arguments, **options):
    return LTIModel.from_matrices(*random_matrices(*arguments, **options))


def modal_model(poles, residues=None, **options):
    """Sum of residue / (s - pole), with each complex pole joined by its conjugate."""
    poles = np.asarray(poles, dtype=complex)
    residues = np.ones(len(poles)) if residues is None else residues
    A = spla.block_diag(*([[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in poles))
    B = np.concatenate([[2, 0] if p.imag else [1] for p in poles])
    C = np.concatenate([[c, 0] if p.imag else [c] for p, c in zip(poles, residues, strict=True)])
    return LTIModel.from_matrices(A, 1.0 * B[:, None], 1.0 * C[None], **options)


def spring_chain(masses, damping=1e-3):
    K, unit = 100 * sps.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(masses, masses)), sps.eye_array(masses)
    A = sps.block_array([[None, unit], [-K, -damping * unit]], format='csc')
    return LTIModel.from_matrices(A, np.eye(2 * masses, 1, -masses), np.eye(1, 2 * masses, 5))


def grid(low=0.1, high=30, count=40):
    return SignalGenerator.from_frequencies(np.geomspace(low, high, count))


def dense_matrices(model):
    A, B, C, D, E = model.to_abcde_matrices('dense')
    return 1.0 * A, 1.0 * B, 1.0 * C, 0 if D is None else D, np.eye(len(A)) if E is None else E


def moment(model, s, order=0):
    """eta_order(s), by its definition."""
    A, B, C, D, E = dense_matrices(model)
    x = np.linalg.solve(s * E - A, B)
    for _ in range(order):
        x = np.linalg.solve(s * E - A, E @ x)
    return C @ x + (0 if order else D)


def response(model, points):
    if isinstance(model, LTIModel):
        A, B, C, D, E = dense_matrices(model)
        return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])
    return np.array([getattr(model, 'transfer_function', model).eval_tf(s) for s in points])


def all_moments(model, generator):
    return np.array([moment(model, s, j) for s, k in zip(generator.points, generator.orders, strict=True)
                     for j in range(k + 1)])


def relative(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b)


def distance(rom, fom, points):
    return relative(response(rom, points), response(fom, points))


def same_poles(found, expected):
    return np.allclose(*(np.sort_complex(np.round(poles, 11)) for poles in (found, expected)), rtol=1e-10, atol=0)


def sylvester(model, S, L):
    A, B, _, _, E = dense_matrices(model)
    return spla.solve_sylvester(np.linalg.solve(E, A), -S, -np.linalg.solve(E, B) @ L)


def rms(values):
    return np.sqrt(np.mean(np.sum(np.atleast_2d(values) ** 2, axis=0)))


def settle(rate, size, times, lead):
    """The state at `times` of x' = rate(t, x), started from rest `lead` earlier, by a tight integration."""
    return solve_ivp(rate, (times[0] - lead, times[-1]), np.zeros(size), t_eval=times, method='DOP853', rtol=1e-12,
                     atol=1e-18).y


def shorten_signals(monkeypatch):
    """Let the designed signals have a third of their usual time steps, which is enough for a tiny model."""
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.signals.STEPS', 32)
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.signals.STEP_BUDGET', 96)
    # Short runs would otherwise be made up for by longer descents.
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.search.CHEAP_SAMPLES', 0)


def coarsen_runs(monkeypatch):
    """Let a tiny model be run with the tolerance of a large one."""
    monkeypatch.setattr('pymor_lsmm.simulation.runs.TOLERANCES', {np.inf: 1e-4})
