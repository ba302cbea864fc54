"""Nonlinear models from pyMOR's discretizers, and a firing neuron: the fit beside POD with empirical interpolation.

POD is trained on five inputs. The fit is made twice: from the same five, and from only a band and a range. Each model
is judged on two fresh inputs, by the r.m.s. error of its worst output relative to that output's motion.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.analyticalproblems.domaindescriptions import LineDomain, RectDomain
from pymor.analyticalproblems.elliptic import StationaryProblem
from pymor.analyticalproblems.functions import ConstantFunction, ExpressionFunction, GenericFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import RectGrid, discretize_instationary_fv
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.reductors.basic import InstationaryRBReductor
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, NonlinearLSMMReductor, nonlinear_model, simulate

Input = Callable[[float], Any]

POINTS_PER_MODE = 3
"""The interpolation points for each POD mode."""

SNAPSHOTS_PER_RUN = 120


class Case(NamedTuple):
    """A model with its `training` and `fresh` inputs. `signals` holds its band and its range, if it has a rest."""

    fom: InstationaryModel
    training: list[Input]
    fresh: list[Input]
    signals: dict[str, Any] | None
    mu: dict[str, float] | None = None


def burgers(cells: int = 80) -> Case:
    """The inviscid Burgers equation, from the inflow to the mean over the last fifth. Its fronts steepen to shocks."""
    stationary = StationaryProblem(
        LineDomain([0, 1], left='dirichlet', right=None),
        dirichlet_data=ExpressionFunction('input[0] + 0 * x[0]', 1, {'input': 1}),
        nonlinear_advection=ExpressionFunction('x**2 / 2', 1),
        nonlinear_advection_derivative=ExpressionFunction('x', 1),
        outputs=[('l2', ExpressionFunction('(x[0] > 0.8) * 5.', 1))])
    problem = InstationaryProblem(stationary, initial_data=ConstantFunction(1.0, 1), T=4.0)
    fom, _ = discretize_instationary_fv(problem, diameter=1 / cells, num_flux='engquist_osher', nt=8 * cells)
    training = [lambda t: 1 + 0.5 * np.sin(t), lambda t: 1 - 0.5 * np.sin(2 * t), lambda t: 1 + 0.4 * np.sin(4 * t),
                lambda t: 1.45, lambda t: 0.6]
    fresh = [lambda t: 1 + 0.25 * (np.sin(1.3 * t) - np.sin(3.1 * t)), lambda t: 1 + 0.45 * np.sin(t**2 / 2)]
    return Case(fom, training, fresh, {'band': (0, 4), 'input_range': (0.5, 1.5)})


def reaction(cells: int = 30) -> Case:
    """Diffusion with a quadratic and a cubic loss on a square, with one source and two sensors."""
    def spot(x: float, y: float) -> str:
        return f'exp(-40 * ((x[0] - {x})**2 + (x[1] - {y})**2))'

    stationary = StationaryProblem(
        RectDomain(), diffusion=ConstantFunction(0.08, 2),
        rhs=ExpressionFunction(f'25 * input[0] * {spot(0.3, 0.4)}', 2, {'input': 1}),
        nonlinear_reaction=ExpressionFunction('u[0]**2 / 2 + u[0]**3', 1, variable='u'),
        nonlinear_reaction_derivative=ExpressionFunction('u[0] + 3 * u[0]**2', 1, variable='u'),
        outputs=[('l2', ExpressionFunction(spot(x, y), 2)) for x, y in [(0.3, 0.4), (0.7, 0.7)]])
    problem = InstationaryProblem(stationary, initial_data=ConstantFunction(0.0, 2), T=4.0)
    fom, _ = discretize_instationary_fv(problem, diameter=1.001 * np.sqrt(2) / cells, grid_type=RectGrid, nt=100)
    training = [lambda t: 1.0, lambda t: np.sin(t) ** 2, lambda t: 0.4 + 0.4 * np.cos(5 * t), lambda t: np.exp(-t),
                lambda t: 0.1 * t]
    fresh = [lambda t: 0.5 + 0.22 * (np.sin(1.3 * t) - np.sin(4.1 * t)), lambda t: 0.9 * np.sin(t**2 / 4) ** 2]
    return Case(fom, training, fresh, {'band': (0, 5), 'input_range': (0, 1)})


def neuron(nodes: int = 128) -> Case:
    """The FitzHugh-Nagumo axon of Chaturantabut and Sorensen (2010). It fires periodically, so it has no band."""
    epsilon = 0.015

    def rate(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        voltage, recovery = np.split(x, 2)
        fluxes = np.vstack([-u, nodes * np.diff(voltage, axis=0), np.zeros_like(u)])
        currents = voltage * (voltage - 0.1) * (1 - voltage) - recovery + 0.05
        return np.vstack([epsilon * nodes * np.diff(fluxes, axis=0) + currents / epsilon,
                          0.5 * voltage - 2 * recovery + 0.05])

    def stimulus(height: float, decay: float) -> Input:
        return lambda t: height * t**3 * np.exp(-decay * t)

    fom = nonlinear_model(rate, np.eye(1, 2 * nodes), 2 * nodes, vectorized=True, T=8).with_time_stepper(nt=800)
    training = [stimulus(*pair) for pair in [(2.5e4, 14), (7e4, 15), (1.5e4, 11), (1e5, 19), (4e4, 13)]]
    return Case(fom, training, [stimulus(5e4, 15), stimulus(3e4, 12)], None)


CASES = {'burgers': burgers, 'reaction': reaction, 'neuron': neuron}


def as_function(u: Input, inputs: int) -> GenericFunction:
    """`u` in the form that pyMOR's `solve` and `output` take."""
    return GenericFunction(lambda t: np.reshape(u(t[0]), inputs), dim_domain=1, shape_range=(inputs,))


def pod_with_interpolation(case: Case, order: int) -> InstationaryModel:
    """pyMOR's POD-Galerkin model, with DEIM for each nonlinear part of the operator."""
    fom = case.fom
    snapshots = fom.solution_space.empty()
    parameters = []
    for u in case.training:
        states = fom.solve(case.mu, input=as_function(u, fom.dim_input))
        times = np.linspace(0, fom.T, len(states))
        stride = 1 + len(states) // SNAPSHOTS_PER_RUN
        snapshots.append(states[::stride])
        values = dict(fom.parameters.parse(case.mu))
        parameters += [Mu(values, input=np.atleast_1d(u(t))) for t in times[::stride]]

    def interpolated(operator: Operator) -> Operator:
        if isinstance(operator, LincombOperator):
            return operator.with_(operators=[interpolated(part) for part in operator.operators])
        if operator.linear:
            return operator
        evaluations = operator.range.empty()
        for k, mu in enumerate(parameters):
            evaluations.append(operator.apply(snapshots[k], mu=mu))
        points, basis, _ = deim(evaluations, modes=POINTS_PER_MODE * order)
        return EmpiricalInterpolatedOperator(operator, points, basis, triangular=False)

    basis, _ = pod(snapshots, modes=order)
    return InstationaryRBReductor(fom.with_(operator=interpolated(fom.operator)), basis).reduce()


def methods(case: Case, order: int, t: np.ndarray) -> Iterator[tuple[str, Callable[[], InstationaryModel]]]:
    """Each method's name, and a function that builds its reduced model."""
    def fit(**signals: Any) -> InstationaryModel:
        return NonlinearLSMMReductor(case.fom, mu=case.mu, **signals).reduce(order)

    if case.signals is not None:
        yield 'fit, band', lambda: fit(**case.signals)
    yield 'fit, inputs', lambda: fit(inputs=[(t, u) for u in case.training])
    yield 'POD-DEIM', lambda: pod_with_interpolation(case, order)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def report(name: str, case: Case, order: int, chosen: list[str]) -> None:
    """Print the error, the offline time and the online time of each method."""
    fom = case.fom
    t = np.linspace(0, fom.T, 201)
    _, stepper_time = timed(fom.output, case.mu, input=as_function(case.fresh[0], fom.dim_input))
    truths, full_times = zip(*(timed(simulate, fom, t, u, case.mu) for u in case.fresh), strict=True)
    print(f'\n{name}, {fom.order} states, order {order}: fom.output takes {stepper_time:.2g} s, and simulate '
          f'{np.mean(full_times):.2g} s')
    print(f'{"method":<14}{"error":>10}{"offline s":>12}{"online s":>12}')
    for method, build in methods(case, order, t):
        if chosen and method not in chosen:
            continue
        rom, offline_time = timed(build)
        errors = []
        online_times = []
        for u, truth in zip(case.fresh, truths, strict=True):
            try:
                y, seconds = timed(simulate, rom, t, u, case.mu if rom.parameters else None)
            except LSMMError:  # The reduced model diverges.
                y = np.inf
                seconds = np.nan
            errors.append(np.linalg.norm(y - truth, axis=1) / np.linalg.norm(truth - truth[:, :1], axis=1))
            online_times.append(seconds)
        print(f'{method:<14}{np.max(errors):>10.2g}{offline_time:>12.3g}{np.mean(online_times):>12.2g}', flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('--models', nargs='+', choices=list(CASES), default=list(CASES))
    parser.add_argument('--methods', nargs='+', choices=['fit, band', 'fit, inputs', 'POD-DEIM'], default=[])
    parser.add_argument('--order', type=int, default=4)
    parser.add_argument('--size', type=int, help='the cells along one side, in place of the default')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)
    for name in arguments.models:
        case = CASES[name]() if arguments.size is None else CASES[name](arguments.size)
        report(name, case, arguments.order, arguments.methods)


if __name__ == '__main__':
    main()
