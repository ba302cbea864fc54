"""The models of the nonlinear study, each with the inputs that it is meant for.

Each function `f` gives x' for many states at once. `x` has the shape (states, runs), and `u` the shape (inputs, runs).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymor.models.basic import InstationaryModel
from scipy.optimize import fsolve

from pymor_lsmm import nonlinear_model
from pymor_lsmm.models import examples


class Case(NamedTuple):
    """A model, the top of its band in rad/s, the peak of each input, and its operating point (x0, u0) if not 0."""

    model: InstationaryModel
    highest_frequency: float
    amplitude: list[float]
    equilibrium: tuple[np.ndarray, np.ndarray] | None = None


def inverter(n: int = 12) -> Case:
    """The paper's chain of inverters."""
    return Case(examples.inverter_chain(n), highest_frequency=5, amplitude=[1])


def ladder(n: int = 100) -> Case:
    """An RC ladder with diodes."""
    return Case(examples.rc_ladder(n), highest_frequency=5, amplitude=[1])


def burgers(n: int = 100) -> Case:
    """The viscous Burgers equation."""
    return Case(examples.burgers(n), highest_frequency=5, amplitude=[1])


def rod(n: int = 50) -> Case:
    """The tutorial's heated rod with a cubic loss. One end has the temperature u, and the other is measured."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        with_boundaries = np.concatenate([u, x, x[-1:]])
        return n**2 * np.diff(with_boundaries, 2, axis=0) - 4 * x**3

    last_cell = np.eye(1, n, n - 1)
    model = nonlinear_model(f, last_cell, n, vectorized=True)
    return Case(model, highest_frequency=5, amplitude=[1])


def duffing(masses: int = 10) -> Case:
    """Unit masses between springs with the force d + d^3 / 2, with dampers of 0.1, driven and measured at the end."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        positions = x[:masses]
        velocities = x[masses:]
        stretch = np.diff(positions, axis=0, prepend=0)
        forces = np.concatenate([stretch + stretch**3 / 2, u])
        accelerations = np.diff(forces, axis=0) - 0.1 * velocities
        return np.concatenate([velocities, accelerations])

    last_position = np.eye(1, 2 * masses, masses - 1)
    model = nonlinear_model(f, last_position, 2 * masses, vectorized=True)
    return Case(model, highest_frequency=0.9, amplitude=[0.3])


def conduction(n: int = 50) -> Case:
    """A rod with the conductivity 1 + x + x^2, with the heat flux u at one end and cooled at the other."""
    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        potential = x + x**2 / 2 + x**3 / 3  # The integral of the conductivity. Its slope drives the flux.
        inner_fluxes = -n * np.diff(potential, axis=0, append=0)
        fluxes = np.concatenate([u, inner_fluxes])
        return -n * np.diff(fluxes, axis=0)

    sensor = np.eye(1, n, n // 4)
    model = nonlinear_model(f, sensor, n, vectorized=True)
    return Case(model, highest_frequency=5, amplitude=[1])


def reactor(n: int = 30) -> Case:
    """A tubular reactor with an Arrhenius rate.

    The inputs are the feed's concentration in mol/m^3 and the jacket's temperature in K. The outputs are the
    concentration and the temperature at the outlet.
    """
    def transport(z: np.ndarray, inlet: np.ndarray) -> np.ndarray:
        with_boundaries = np.concatenate([inlet, z, z[-1:]])
        diffusion = 0.1 * n**2 * np.diff(with_boundaries, 2, axis=0)
        convection = n * np.diff(with_boundaries[:-1], axis=0)
        return diffusion - convection

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        concentration = x[:n]
        temperature = x[n:]
        feed = u[:1]
        jacket = u[1]
        reaction = concentration * np.exp(12 * (1 - 350 / temperature))
        heating = 0.05 * reaction + 3 * (jacket - temperature)
        concentration_rate = transport(concentration, inlet=feed) - reaction
        temperature_rate = transport(temperature, inlet=np.full_like(feed, 350)) + heating
        return np.concatenate([concentration_rate, temperature_rate])

    u0 = np.array([1000.0, 350])
    guess = np.repeat(u0, n)
    x0 = fsolve(lambda x: f(x, u0), guess, xtol=1e-13)
    outlet = np.eye(2 * n)[[n - 1, -1]]
    model = nonlinear_model(f, outlet, 2 * n, dim_input=2, vectorized=True, initial_data=x0)
    return Case(model, highest_frequency=5, amplitude=[300, 15], equilibrium=(x0, u0))


CASES: dict[str, Callable[..., Case]] = {
    'inverter': inverter,
    'ladder': ladder,
    'Burgers': burgers,
    'rod': rod,
    'Duffing': duffing,
    'conduction': conduction,
    'reactor': reactor,
}
