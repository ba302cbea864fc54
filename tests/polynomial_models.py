"""Polynomial models of the form that the nonlinear reductor returns, each with its equations as a plain function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from scipy.integrate import odeint

from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model


class Case(NamedTuple):
    rom: object
    rate: Callable
    output: Callable
    start: tuple
    mu: dict | None = None

    def solution(self, t, u, hold=False):
        """By SciPy, from each time to the next. `u` is samples, or a function that jumps only at these times."""
        def rate(x, time, k):
            if callable(u):
                return self.rate(x, u(min(max(time, t[k] + 1e-12), t[k + 1] - 1e-12)))
            return self.rate(x, u[k] if hold else u[k] + (u[k + 1] - u[k]) * (time - t[k]) / (t[k + 1] - t[k]))

        states = [np.array(self.start, dtype=float)]
        for k in range(len(t) - 1):
            states.append(odeint(rate, states[-1], t[k:k + 2], (k,), rtol=1e-11, atol=1e-13, mxstep=10**6)[1])
        inputs = [u(time) for time in t] if callable(u) else u
        return np.array([self.output(x, value) for x, value in zip(states, inputs, strict=True)]).T


def model_of(rates, outputs, start, offset=(0,), box=None, radius=100, **options):
    """`rates` and `outputs` map the exponents of each monomial to its coefficient in each equation."""
    def arrays(terms):
        return np.array(list(terms)), np.array(list(terms.values()), dtype=float).T

    offset = np.array(offset, dtype=float)
    field = PolynomialField(*arrays(rates), offset, 1.0, radius, **options)
    exponents, coefficients = arrays(outputs)
    inputs = exponents.shape[1] - len(start)
    output = PolynomialOperator(exponents, coefficients, np.r_[np.zeros(len(start)), offset[:inputs]],
                                np.full(len(coefficients), 300.0), dim_input=inputs)
    return polynomial_model(field, output, np.array(start, dtype=float), box, T=2,
                            time_stepper=ImplicitEulerTimeStepper(20))


def stiff(fast=1e5):
    """A cubic lag that is driven through a far faster one. Its output depends on the input, whose offset is 0.5."""
    rates = {(1, 0, 0): [-1, 0], (3, 0, 0): [-2, 0], (0, 1, 0): [3, -fast], (0, 0, 1): [0, fast]}
    rom = model_of(rates, {(1, 0, 0): [1, 0], (0, 1, 0): [1, 0], (1, 0, 1): [0, 2]}, [0.3, 0], offset=[0.5])
    return Case(rom, lambda x, u: [3 * x[1] - x[0] - 2 * x[0] ** 3, fast * (u - 0.5 - x[1])],
                lambda x, u: [300 + x[0] + x[1], 300 + 2 * x[0] * (u - 0.5)], (0.3, 0))


def ringing(w=12):
    """A hardening spring with 0.5% damping."""
    rates = {(0, 1, 0): [w, -0.01 * w], (1, 0, 0): [0, -w], (3, 0, 0): [0, -0.2 * w], (0, 0, 1): [0, 0.3 * w]}
    return Case(model_of(rates, {(1, 0): [1]}, [0, 0]),
                lambda x, u: [w * x[1], w * (0.3 * u - x[0] - 0.2 * x[0] ** 3 - 0.01 * x[1])],
                lambda x, u: [300 + x[0]], (0, 0))


def cart():
    """The position is an integrator, and the drag is cubic."""
    rates = {(0, 1, 0): [1, -1], (0, 3, 0): [0, -1], (0, 0, 1): [0, 2]}
    rom = model_of(rates, {(1, 0): [1], (2, 0): [0.1]}, [0, 0], integrator_range=np.array([[-20.0, 20]]),
                   input_range=np.array([[-4.0, 4]]))
    return Case(rom, lambda x, u: [x[1], 2 * u - x[1] - x[1] ** 3], lambda x, u: [300 + x[0] + 0.1 * x[0] ** 2], (0, 0))


def bistable():
    """It leaps from one well to the other, through states at which it is unstable."""
    rom = model_of({(1, 0): [30], (3, 0): [-30], (0, 1): [20]}, {(1,): [1]}, [1])
    return Case(rom, lambda x, u: 30 * (x - x**3) + 20 * u, lambda x, u: [300 + x[0]], (1,))


def parametric(name='k'):
    """Its parameters are scaled to 0.5, by the logarithm, and to -0.5."""
    rates = {(1, 0, 0, 0): [-2], (1, 0, 1, 0): [-1], (3, 0, 0, 0): [-1], (0, 1, 0, 0): [1], (0, 1, 0, 1): [0.4]}
    box = Box({name: 2}, np.array([1.0, -1]), np.array([16.0, 3]))
    rom = model_of(rates, {(1, 0, 0, 0): [1], (1, 0, 1, 0): [1]}, [0], offset=[0, 0, 0], box=box)
    return Case(rom, lambda x, u: 0.8 * u - 2.5 * x - x**3, lambda x, u: [300 + 1.5 * x[0]], (0,), {name: [8, 0]})


CASES = (stiff, ringing, cart, bistable, parametric)


def error_of(y, exact):
    """The largest error of any output, as a share of its motion."""
    return (np.abs(y - exact).max(axis=1) / np.ptp(exact, axis=1)).max()
