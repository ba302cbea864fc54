"""The models of the nonlinear study, each with the inputs that it is meant for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymor.models.basic import InstationaryModel
from scipy.optimize import fsolve

from pymor_lsmm import nonlinear_model
from pymor_lsmm.models.examples import burgers, inverter_chain, rc_ladder


class Case(NamedTuple):
    """A model, the top of its band in rad/s, the peak of each input, and its operating point."""

    model: InstationaryModel
    highest: float
    amplitude: list[float]
    equilibrium: tuple[np.ndarray, np.ndarray] | None = None


def rod(n: int = 50) -> Case:
    """The tutorial's heated rod with a cubic loss."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return n**2 * np.diff(np.concatenate([u, x, x[-1:]]), 2, axis=0) - 4 * x**3

    return Case(nonlinear_model(f, np.eye(1, n, n - 1), n, vectorized=True), 5, [1])


def duffing(masses: int = 10) -> Case:
    """Unit masses between springs with the force d + d^3 / 2, with dampers of 0.1, driven and measured at the end."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        q, v = x[:masses], x[masses:]
        stretch = np.diff(q, axis=0, prepend=0)
        return np.concatenate([v, np.diff(np.concatenate([stretch + stretch**3 / 2, u]), axis=0) - 0.1 * v])

    return Case(nonlinear_model(f, np.eye(1, 2 * masses, masses - 1), 2 * masses, vectorized=True), 0.9, [0.3])


def conduction(n: int = 50) -> Case:
    """A rod with the conductivity 1 + x + x^2, with the heat flux u at one end and cooled at the other."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        potential = x + x**2 / 2 + x**3 / 3
        return -n * np.diff(np.concatenate([u, -n * np.diff(potential, axis=0, append=0)]), axis=0)

    return Case(nonlinear_model(f, np.eye(1, n, n // 4), n, vectorized=True), 5, [1])


def reactor(n: int = 30) -> Case:
    """A tubular reactor with an Arrhenius rate. Inputs: the feed in mol/m^3 and the jacket in K. Outputs: outlet."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        c, T = x[:n], x[n:]
        rate = c * np.exp(12 * (1 - 350 / T))

        def transport(z: np.ndarray, inlet: np.ndarray) -> np.ndarray:
            padded = np.concatenate([inlet, z, z[-1:]])
            return 0.1 * n**2 * np.diff(padded, 2, axis=0) - n * np.diff(padded[:-1], axis=0)

        heat = 0.05 * rate + 3 * (u[1] - T)
        return np.concatenate([transport(c, u[:1]) - rate, transport(T, 350 + 0 * u[:1]) + heat])

    u0 = np.array([1000.0, 350])
    x0 = fsolve(lambda x: f(x, u0), np.repeat(u0, n), xtol=1e-13)
    model = nonlinear_model(f, np.eye(2 * n)[[n - 1, -1]], 2 * n, dim_input=2, vectorized=True, initial_data=x0)
    return Case(model, 5, [300, 15], (x0, u0))


CASES: dict[str, Callable[[], Case]] = {
    'inverter': lambda: Case(inverter_chain(), 5, [1]), 'ladder': lambda: Case(rc_ladder(), 5, [1]),
    'Burgers': lambda: Case(burgers(), 5, [1]), 'rod': rod, 'Duffing': duffing, 'conduction': conduction,
    'reactor': reactor}
