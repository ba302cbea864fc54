"""Nonlinear plants in SI units, each with its band in rad/s and its range of inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Plant(NamedTuple):
    """diag(`mass`) x' = f(x, u), y = h(x, u), with one state to a column. It starts at `x0`, under the input `u0`."""

    f: Callable[..., np.ndarray]
    h: Callable[..., np.ndarray]
    x0: np.ndarray
    band: tuple[float, float]
    limits: tuple[float, float]
    u0: float = 0
    mass: np.ndarray | None = None
    sparsity: Any = None


def wire(n: int = 20) -> Plant:
    """A taut steel wire of 0.5 m, whose tension rises as it swings. From a force at its middle to the deflection."""
    dx, density, tension, stiffness, middle = 0.5 / (n + 1), 1.5e-3, 60, 4e4, n // 2

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        def curvature(z: np.ndarray) -> np.ndarray:
            return np.diff(z, 2, axis=0, prepend=0, append=0) / dx**2

        w, v = x[:n], x[n:]
        strain = (np.diff(w, axis=0, prepend=0, append=0) ** 2).sum(axis=0) / dx
        force = (tension + stiffness * strain) * curvature(w) + 1e-3 * curvature(v) - 0.05 * v
        force[middle] += u[0] / dx
        return np.vstack([v, force / density])

    return Plant(f, lambda x, u: x[middle], np.zeros(2 * n), (0, 1800), (-0.06, 0.06))


def wall(n: int = 40) -> Plant:
    """A furnace lining of 5 cm that radiates from both faces. From the heat flux to the outer face's temperature."""
    dx = 0.05 / n

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        losses = 4.5e-8 * (x[[0, -1]] ** 4 - 293.0**4) + 8 * (x[[0, -1]] - 293)
        conduction = -(1.1 + 6e-4 * (x[1:] + x[:-1]) / 2) * np.diff(x, axis=0) / dx
        return -np.diff(np.vstack([u - losses[0], conduction, losses[1]]), axis=0) / (2e6 * dx)

    return Plant(f, lambda x, u: x[-1], np.full(n, 293.0), (0, 0.01), (0, 3e4))


def supercapacitor(n: int = 30) -> Plant:
    """A porous electrode of about 350 F, whose capacitance rises with the voltage. Its charge is an integrator."""
    def voltages(x: np.ndarray) -> np.ndarray:
        return (np.sqrt(260**2 + 120 * n * x) - 260) / 60

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return -np.diff(np.vstack([u, -np.diff(voltages(x), axis=0) * n / 9e-3, 0 * u]), axis=0)

    return Plant(f, lambda x, u: voltages(x[0]) + 2e-3 * u[0], np.full(n, 500 / n), (0.1, 20), (-20, 20))


def mains(n: int = 25) -> Plant:
    """A water main with surge tanks and turbulent friction; the flows are algebraic. From the demand to the head."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        heads, flows = x[:n], x[n:]
        drops = -np.diff(heads, axis=0, prepend=80)
        return np.vstack([-np.diff(flows, axis=0, append=u), drops - 60 * flows * np.abs(flows)])

    x0 = np.r_[80 - 0.6 * np.arange(1, n + 1), np.full(n, 0.1)]
    return Plant(f, lambda x, u: x[n - 1], x0, (0, 0.02), (0.05, 0.15), 0.1, np.r_[np.full(n, 0.2), np.zeros(n)])


def shaft(n: int = 12) -> Plant:
    """A free drive shaft with a stiffening coupling and a fan. From the torque to the fan's angle, an integrator."""
    inertia = np.r_[0.02, np.full(n - 2, 1e-3), 0.05][:, None]

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        twist, speed = -np.diff(x[:n], axis=0), x[n:]
        torques = 4e3 * twist - 0.4 * np.diff(speed, axis=0)
        torques[0] += 5e7 * twist[0] ** 3
        load = 0.3 * speed[-1:] + 4e-4 * speed[-1:] ** 3
        return np.vstack([speed, -np.diff(np.vstack([u, torques, load]), axis=0) / inertia])

    return Plant(f, lambda x, u: x[n - 1], np.zeros(2 * n), (0, 200), (-10, 10))


def river(n: int = 40) -> Plant:
    """8 km of river with Manning's friction, still too shallow at the start. From the inflow to the last depth."""
    dx, width, slope = 8e3 / n, 30, 5e-4

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        gradients = slope - np.diff(x, axis=0, append=x[-1:]) / dx
        return -np.diff(np.vstack([u, width / 0.035 * x ** (5 / 3) * np.sqrt(gradients)]), axis=0) / (width * dx)

    return Plant(f, lambda x, u: x[-1], np.linspace(1.4, 1.0, n), (0, 1.5e-3), (30, 120), 30)


def column(n: int = 40) -> Plant:
    """A clean adsorption bed with a Langmuir isotherm. From the feed's concentration in mol/m^3 to the outlet's."""
    dx = 0.1 / n

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        c, q = x[:n], x[n:]
        uptake = 0.05 * (30 * 0.08 * c / (1 + 0.08 * c) - q)
        flux = 1e-3 * np.vstack([u, c]) - 2e-5 * np.vstack([0 * u, np.diff(c, axis=0), 0 * u]) / dx
        return np.vstack([-np.diff(flux, axis=0) / dx - 1.5 * uptake, uptake])

    return Plant(f, lambda x, u: x[n - 1], np.zeros(2 * n), (0, 0.03), (0, 10))


PLANTS = (wire, wall, supercapacitor, mains, shaft, river, column)
