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

BAND, RANGE, VISCOSITIES = (0, 5), (-1, 1), (0.05, 0.2)


def parametric_burgers(n: int = 100) -> InstationaryModel:
    inviscid, unit = burgers(n, viscosity=0), burgers(n, viscosity=1)
    return unit.with_(operator=inviscid.operator + (unit.operator - inviscid.operator)
                      * ProjectionParameterFunctional('viscosity'))


def pod_deim(fom: InstationaryModel, order: int, t: np.ndarray) -> InstationaryModel:
    """From two runs at each of five viscosities. Diffusion is projected exactly, and DEIM has 3 points to a mode."""
    n, space = fom.order, NumpyVectorSpace(fom.order)
    convection, both = (burgers(n, viscosity=viscosity).operator.field for viscosity in (0, 1))
    states = fom.with_(output_functional=nonlinear_model(np.add, np.eye(n), n).output_functional)
    U = np.array([tones(t, BAND, RANGE, seed) for seed in range(100, 110)])
    X = np.hstack([simulate(states, t, u, np.geomspace(*VISCOSITIES, 5)[k // 2]) for k, u in enumerate(U)])
    V = pod(space.from_numpy(X[:, ::3]), modes=order)[0].to_numpy()
    rows, basis, _ = deim(space.from_numpy(convection(X, U.reshape(1, -1))[:, ::3]), modes=3 * order)
    lift = V.T @ basis.to_numpy() @ np.linalg.inv(basis.to_numpy()[rows])
    first, second = (nonlinear_model(f, V.mean(axis=0, keepdims=True), order, vectorized=True) for f in (
        lambda x, u: lift @ convection(V @ x, u)[rows], lambda x, u: V.T @ (both(V @ x, u) - convection(V @ x, u))))
    return first.with_(operator=first.operator + second.operator * ProjectionParameterFunctional('viscosity'))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--order', type=int, default=4)
    order = parser.parse_args().order
    set_log_levels({'pymor': 'ERROR'})
    fom, t, start = parametric_burgers(), np.linspace(0, 20, 301), time.perf_counter()
    reductor = NonlinearLSMMReductor(fom, band=BAND, input_range=RANGE,
                                     parameter_space=fom.parameters.space(*VISCOSITIES))
    rom = reductor.reduce(order)
    print(f'Order {order}: validation {reductor.report.validation:.2g} after {time.perf_counter() - start:.0f} s')
    models = fom, rom, pod_deim(fom, order, t)
    print('viscosity  signal  fit      POD-DEIM')
    for seed, viscosity in enumerate((0.052, 0.071, 0.113, 0.187)):
        for name, u in (('tones', 0.9 * tones(t, BAND, RANGE, seed)), ('step', np.full(len(t), 0.9 * (-1) ** seed))):
            full, *reduced = (simulate(model, t, u, viscosity) for model in models)
            print(f'{viscosity:<9}  {name:<6}', *(f'{np.linalg.norm(y - full) / np.linalg.norm(full):8.1e}'
                                                  for y in reduced))


if __name__ == '__main__':
    main()
