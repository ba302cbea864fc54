"""Nonlinear plants in SI units, each with its band in rad/s and its range of inputs.

Most are balance laws on a line of `n` cells: a cell gains the flux through its left face, and loses that through its
right one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Plant(NamedTuple):
    """The model diag(`mass`) x' = f(x, u), y = h(x, u), where `x` has one state in each column.

    It starts at `x0`, under the input `u0`. `limits` are the lowest and the highest input.
    """

    f: Callable[..., np.ndarray]
    h: Callable[..., np.ndarray]
    x0: np.ndarray
    band: tuple[float, float]
    limits: tuple[float, float]
    u0: float = 0
    mass: np.ndarray | None = None
    sparsity: Any = None


def net_inflow(fluxes: np.ndarray) -> np.ndarray:
    """What each of n cells gains from the `fluxes` through the n + 1 faces, which are counted from left to right."""
    return -np.diff(fluxes, axis=0)


def wire(n: int = 20) -> Plant:
    """A taut steel wire of 0.5 m, whose tension rises as it swings. From a force at its middle to the deflection."""
    dx = 0.5 / (n + 1)
    density = 1.5e-3
    tension_at_rest = 60
    stiffness = 4e4
    middle = n // 2

    def curvature(z: np.ndarray) -> np.ndarray:
        return np.diff(z, 2, axis=0, prepend=0, append=0) / dx**2

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        deflection = x[:n]
        velocity = x[n:]
        rises = np.diff(deflection, axis=0, prepend=0, append=0)
        strain = (rises**2).sum(axis=0) / dx
        tension = tension_at_rest + stiffness * strain
        force = tension * curvature(deflection) + 1e-3 * curvature(velocity) - 0.05 * velocity
        force[middle] += u[0] / dx
        return np.vstack([velocity, force / density])

    return Plant(f, h=lambda x, u: x[middle], x0=np.zeros(2 * n), band=(0, 1800), limits=(-0.06, 0.06))


def wall(n: int = 40) -> Plant:
    """A furnace lining of 5 cm that radiates from both faces. From the heat flux to the outer face's temperature."""
    dx = 0.05 / n
    ambient = 293.0
    heat_capacity = 2e6

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        surfaces = x[[0, -1]]
        radiation = 4.5e-8 * (surfaces**4 - ambient**4)
        convection = 8 * (surfaces - ambient)
        inner_loss, outer_loss = radiation + convection
        conductivity = 1.1 + 6e-4 * (x[1:] + x[:-1]) / 2
        conduction = -conductivity * np.diff(x, axis=0) / dx
        fluxes = np.vstack([u - inner_loss, conduction, outer_loss])
        return net_inflow(fluxes) / (heat_capacity * dx)

    return Plant(f, h=lambda x, u: x[-1], x0=np.full(n, ambient), band=(0, 0.01), limits=(0, 3e4))


def supercapacitor(n: int = 30) -> Plant:
    """A porous electrode of about 350 F, whose capacitance rises with the voltage. From the current to the voltage.

    The states are the charges of the cells. Their sum is an integrator.
    """
    pore_resistance = 9e-3
    series_resistance = 2e-3

    def voltages(charges: np.ndarray) -> np.ndarray:
        return (np.sqrt(260**2 + 120 * n * charges) - 260) / 60

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        inner_currents = -np.diff(voltages(x), axis=0) * n / pore_resistance
        return net_inflow(np.vstack([u, inner_currents, np.zeros_like(u)]))

    def h(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return voltages(x[0]) + series_resistance * u[0]

    return Plant(f, h, x0=np.full(n, 500 / n), band=(0.1, 20), limits=(-20, 20))


def mains(n: int = 25) -> Plant:
    """A water main with surge tanks and turbulent friction. From the demand to the head at the far end.

    The flows are algebraic states: in each pipe, the friction balances the drop of the head.
    """
    reservoir_head = 80
    demand_at_rest = 0.1

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        heads = x[:n]
        flows = x[n:]
        drops = -np.diff(heads, axis=0, prepend=reservoir_head)
        friction = 60 * flows * np.abs(flows)
        return np.vstack([net_inflow(np.vstack([flows, u])), drops - friction])

    heads_at_rest = reservoir_head - 0.6 * np.arange(1, n + 1)
    x0 = np.concatenate([heads_at_rest, np.full(n, demand_at_rest)])
    tank_areas = np.full(n, 0.2)
    mass = np.concatenate([tank_areas, np.zeros(n)])
    return Plant(f, h=lambda x, u: x[n - 1], x0=x0, band=(0, 0.02), limits=(0.05, 0.15), u0=demand_at_rest, mass=mass)


def shaft(n: int = 12) -> Plant:
    """A free drive shaft with a stiffening coupling and a fan. From the torque to the fan's angle, an integrator."""
    inertia = np.full((n, 1), 1e-3)
    inertia[0] = 0.02  # The motor.
    inertia[-1] = 0.05  # The fan.

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        angles = x[:n]
        speeds = x[n:]
        twists = -np.diff(angles, axis=0)
        shaft_torques = 4e3 * twists - 0.4 * np.diff(speeds, axis=0)
        shaft_torques[0] += 5e7 * twists[0] ** 3  # The coupling.
        fan_torque = 0.3 * speeds[-1:] + 4e-4 * speeds[-1:] ** 3
        torques = np.vstack([u, shaft_torques, fan_torque])
        return np.vstack([speeds, net_inflow(torques) / inertia])

    return Plant(f, h=lambda x, u: x[n - 1], x0=np.zeros(2 * n), band=(0, 200), limits=(-10, 10))


def river(n: int = 40) -> Plant:
    """8 km of river with Manning's friction, still too shallow at the start. From the inflow to the last depth."""
    dx = 8e3 / n
    width = 30
    bed_slope = 5e-4
    roughness = 0.035

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        surface_slopes = bed_slope - np.diff(x, axis=0, append=x[-1:]) / dx
        discharges = width / roughness * x ** (5 / 3) * np.sqrt(surface_slopes)
        return net_inflow(np.vstack([u, discharges])) / (width * dx)

    return Plant(f, h=lambda x, u: x[-1], x0=np.linspace(1.4, 1.0, n), band=(0, 1.5e-3), limits=(30, 120), u0=30)


def column(n: int = 40) -> Plant:
    """A clean adsorption bed with a Langmuir isotherm. From the feed's concentration in mol/m^3 to the outlet's."""
    dx = 0.1 / n

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        dissolved = x[:n]
        adsorbed = x[n:]
        isotherm = 30 * 0.08 * dissolved / (1 + 0.08 * dissolved)
        uptake = 0.05 * (isotherm - adsorbed)
        convection = 1e-3 * np.vstack([u, dissolved])
        none_at_the_end = np.zeros_like(u)
        dispersion = 2e-5 * np.vstack([none_at_the_end, np.diff(dissolved, axis=0), none_at_the_end]) / dx
        return np.vstack([net_inflow(convection - dispersion) / dx - 1.5 * uptake, uptake])

    return Plant(f, h=lambda x, u: x[n - 1], x0=np.zeros(2 * n), band=(0, 0.03), limits=(0, 10))


PLANTS = (wire, wall, supercapacitor, mains, shaft, river, column)
