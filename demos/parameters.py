"""Burgers' equation with its viscosity as a parameter, beside POD with DEIM from the same range."""

import argparse
import time

import numpy as np
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace
from records import tones

from pymor_lsmm import NonlinearLSMMReductor, nonlinear_model, simulate
from pymor_lsmm.models.examples import burgers

BAND = (0, 5)
INPUT_RANGE = (-1, 1)
VISCOSITY_RANGE = (0.05, 0.2)

FRESH_VISCOSITIES = (0.052, 0.071, 0.113, 0.187)
"""Those at which the reduced models are judged."""

POINTS_PER_MODE = 3
"""The interpolation points of DEIM for each POD mode."""


def parametric_burgers(n: int = 100) -> InstationaryModel:
    """The operator is the convection plus the parameter 'viscosity' times the diffusion."""
    convection = burgers(n, viscosity=0).operator
    unit_viscosity = burgers(n, viscosity=1)
    diffusion = unit_viscosity.operator - convection
    return unit_viscosity.with_(operator=convection + diffusion * ProjectionParameterFunctional('viscosity'))


def snapshots(fom: InstationaryModel, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and the inputs of two runs under tones at each of five viscosities, one column for each time."""
    n = fom.order
    whole_state = nonlinear_model(np.add, np.eye(n), n).output_functional  # Only the output of this model is used.
    fom_with_states_as_outputs = fom.with_(output_functional=whole_state)
    viscosities = np.repeat(np.geomspace(*VISCOSITY_RANGE, 5), 2)
    states = []
    inputs = []
    for seed, viscosity in enumerate(viscosities, start=100):
        u = tones(t, BAND, INPUT_RANGE, seed)
        inputs.append(u[None])
        states.append(simulate(fom_with_states_as_outputs, t, u, viscosity))
    return np.hstack(states), np.hstack(inputs)


def pod_deim(fom: InstationaryModel, order: int, t: np.ndarray) -> InstationaryModel:
    """The Galerkin projection on a POD basis V. The diffusion is projected exactly, and the convection by DEIM."""
    space = NumpyVectorSpace(fom.order)
    convection = burgers(fom.order, viscosity=0).operator.field
    convection_and_diffusion = burgers(fom.order, viscosity=1).operator.field

    # Every third snapshot is enough for both bases.
    X, U = snapshots(fom, t)
    modes, _ = pod(space.from_numpy(X[:, ::3]), modes=order)
    V = modes.to_numpy()
    convection_snapshots = space.from_numpy(convection(X, U)[:, ::3])
    points, convection_modes, _ = deim(convection_snapshots, modes=POINTS_PER_MODE * order)
    W = convection_modes.to_numpy()
    from_points = V.T @ W @ np.linalg.inv(W[points])

    def reduced_convection(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return from_points @ convection(V @ x, u)[points]

    def reduced_diffusion(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        state = V @ x
        return V.T @ (convection_and_diffusion(state, u) - convection(state, u))

    mean_of_state = V.mean(axis=0, keepdims=True)
    inviscid = nonlinear_model(reduced_convection, mean_of_state, order, vectorized=True)
    diffusion = nonlinear_model(reduced_diffusion, mean_of_state, order, vectorized=True).operator
    return inviscid.with_(operator=inviscid.operator + diffusion * ProjectionParameterFunctional('viscosity'))


def print_errors(fom: InstationaryModel, roms: list[InstationaryModel], t: np.ndarray) -> None:
    """Print the relative r.m.s. errors at the fresh viscosities, under tones and under a step of alternating sign."""
    for seed, viscosity in enumerate(FRESH_VISCOSITIES):
        step_height = 0.9 * (-1) ** seed
        signals = {'tones': 0.9 * tones(t, BAND, INPUT_RANGE, seed), 'step': np.full(len(t), step_height)}
        for name, u in signals.items():
            full = simulate(fom, t, u, viscosity)
            errors = [np.linalg.norm(simulate(rom, t, u, viscosity) - full) / np.linalg.norm(full) for rom in roms]
            cells = ' '.join(f'{error:8.1e}' for error in errors)
            print(f'{viscosity:<9}  {name:<6} {cells}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--order', type=int, default=4)
    order = parser.parse_args().order
    set_log_levels({'pymor': 'ERROR'})

    fom = parametric_burgers()
    start = time.perf_counter()
    reductor = NonlinearLSMMReductor(fom, band=BAND, input_range=INPUT_RANGE,
                                     parameter_space=fom.parameters.space(*VISCOSITY_RANGE))
    fit = reductor.reduce(order)
    seconds = time.perf_counter() - start
    print(f'Order {order}: validation {reductor.report.validation:.2g} after {seconds:.0f} s')

    t = np.linspace(0, 20, 301)
    peer = pod_deim(fom, order, t)
    print('viscosity  signal  fit      POD-DEIM')
    print_errors(fom, [fit, peer], t)


if __name__ == '__main__':
    main()
