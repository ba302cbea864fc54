"""How fast reduced models run: `simulate` beside SciPy, and the exported C beside `simulate`.

All figures are ratios of processor times within this run. A solver of SciPy gets the loosest tolerance, out of the
powers of ten, at which its output is right to 1e-6 of its motion, which is the accuracy of `simulate`.
"""

import argparse
import ctypes
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.models.examples import msd_example, penzl_example
from pymor.models.iosys import LTIModel
from scipy.integrate import odeint, solve_ivp
from scipy.signal import lsim
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMReductor, NonlinearLSMMReductor, nonlinear_model, save_model, simulate
from pymor_lsmm.models import examples

sys.path.insert(0, str(Path(__file__).parents[1]))
import plants

ACCURACY = 1e-6

DRIVER = """
#include "rom.h"

int run(int count, const double *u, double *y)
{
    double x[rom_states];
    int worst = 0;
    rom_init(x);
    for (int k = 0; k < count; k++) {
        rom_output(x, u + k * rom_inputs, y + k * rom_outputs);
        int status = rom_step(x, u + k * rom_inputs);
        worst = status > worst ? status : worst;
    }
    return worst;
}
"""


class Timed(NamedTuple):
    outputs: np.ndarray
    seconds: float


class Equations(NamedTuple):
    """x' = rate(x, u) from `start`, with one input. `output` takes states in columns, and the inputs."""

    rate: Callable[[np.ndarray, float], np.ndarray]
    output: Callable[[np.ndarray, np.ndarray], np.ndarray]
    start: np.ndarray
    jacobian: Callable[[np.ndarray, float], Any] | None = None


class LargeCase(NamedTuple):
    """The full `equations` and their reduced model. `bandwidth` counts the Jacobian's diagonals on either side."""

    name: str
    equations: Equations
    rom: Any
    highest_frequency: float
    bandwidth: int


def timed(run: Callable[[], np.ndarray], repeats: int = 3) -> Timed:
    """The result and the least time. A run of more than half a second is not repeated."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < 0.5:
        start = time.process_time()
        outputs = run()
        times.append(time.process_time() - start)
    return Timed(outputs, min(times))


def error_of(outputs: np.ndarray, exact: np.ndarray) -> float:
    """The largest error of any output, as a share of its motion."""
    return float((np.abs(outputs - exact).max(axis=1) / np.ptp(exact, axis=1)).max())


def at_accuracy(run: Callable[[float], np.ndarray], exact: np.ndarray) -> Timed:
    """`run(tolerance)` at the loosest tolerance that reaches `ACCURACY`."""
    for tolerance in 10.0 ** np.arange(-5, -11, -1):
        result = timed(partial(run, tolerance))
        if error_of(result.outputs, exact) <= ACCURACY:
            break
    return result


def in_c(rom: Any, t: np.ndarray, U: np.ndarray) -> Timed:
    """The exported model under the held inputs `U`, compiled with `gcc -O2`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_model(folder / 'rom.c', rom, step=t[1])
        (folder / 'driver.c').write_text(DRIVER)
        subprocess.run(['gcc', '-O2', '-Wall', '-Wextra', '-Werror', '-shared', '-fPIC', 'rom.c', 'driver.c', '-o',
                        'rom.so', '-lm'], cwd=folder, check=True)
        library = ctypes.CDLL(str(folder / 'rom.so'))
    inputs = np.ascontiguousarray(U.T)
    outputs = np.empty((len(t), rom.dim_output))

    def run() -> np.ndarray:
        if library.run(len(t), inputs.ctypes, outputs.ctypes):
            raise RuntimeError('A step in C has failed.')
        return outputs.T

    return timed(run)


def c_cells(rom: Any, t: np.ndarray, U: np.ndarray) -> str:
    """Three cells on the exported C: the microseconds of a step, its speed-up over `simulate`, and their difference."""
    if not shutil.which('gcc'):
        return '- | - | -'
    held = timed(lambda: simulate(rom, t, U, hold=True))
    compiled = in_c(rom, t, U)
    return (f'{1e6 * compiled.seconds / len(t):.2g} | {held.seconds / compiled.seconds:.0f} | '
            f'{error_of(compiled.outputs, held.outputs):.0e}')


def linear_models() -> Iterator[tuple[str, LTIModel, tuple[float, float] | None]]:
    """Each with the band for which it is reduced to order 20."""
    random = np.random.default_rng(0)
    blocks = [w * np.array([[-0.02, 1], [-1, -0.02]]) for w in np.geomspace(1e8, 1e10, 30)]
    resonators = LTIModel.from_matrices(spla.block_diag(*blocks), 1e9 * random.normal(size=(60, 3)),
                                        random.normal(size=(3, 60)))
    yield 'space structure', examples.space_structure(), None
    yield 'microwave 3-port', resonators, None
    yield 'masses and springs', msd_example(100, 2), None
    yield "Penzl's model", penzl_example(), (0, 1000)
    yield 'convection', examples.convection_diffusion(40), (0, 1e4)


def by_lsim(system: tuple[np.ndarray, ...], t: np.ndarray, U: np.ndarray) -> np.ndarray:
    """SciPy's outputs of the `system` (A, B, C, D), in shape (outputs, times)."""
    _, outputs, _ = lsim(system, U.T, t)
    return outputs.reshape(len(t), -1).T


def linear_rows(count: int) -> None:
    print('| linear, order 20 | ms | over lsim | difference | C: µs a step | C: speed-up | C: difference |')
    for name, fom, band in linear_models():
        rom = LSMMReductor(fom, band=band).reduce(20)
        A, B, C, D, _ = rom.to_abcde_matrices()
        if D is None:
            D = np.zeros((rom.dim_output, rom.dim_input))
        t = np.arange(count) * 0.3 / np.median(np.abs(rom.poles()))
        U = np.random.default_rng(0).normal(size=(rom.dim_input, count))
        ours = timed(partial(simulate, rom, t, U))
        theirs = timed(partial(by_lsim, (A, B, C, D), t, U))
        print(f'| {name} | {1e3 * ours.seconds:.0f} | {ours.seconds / theirs.seconds:.2f} | '
              f'{error_of(ours.outputs, theirs.outputs):.0e} | {c_cells(rom, t, U)} |', flush=True)


def equations_of_rom(rom: InstationaryModel) -> Equations:
    """As fast as NumPy allows: all monomials come from one index array. The wall is left out, as it is not reached."""
    field = rom.operator
    variables = np.ones(rom.order + 2)  # The states, the input, and the constant 1.
    degree = field.exponents.sum(axis=1).max()
    # Each monomial is a product of `degree` variables, in which the constant 1 fills the places that are left.
    factors_by_monomial = []
    for exponents in field.exponents:
        counts = [*exponents, degree - exponents.sum()]
        factors_by_monomial.append(np.repeat(np.arange(len(variables)), counts))
    factors = np.ascontiguousarray(np.transpose(factors_by_monomial))

    def rate(x: np.ndarray, u: float) -> np.ndarray:
        variables[:-2] = x
        variables[-2] = u - field.input_offset[0]
        return field.coefficients @ variables[factors].prod(axis=0)

    def output(X: np.ndarray, u: np.ndarray) -> np.ndarray:
        polynomial = rom.output_functional
        U = u[None][:polynomial.dim_input]  # It has no rows if the output does not depend on the input.
        return polynomial.values(X, U)

    return Equations(rate, output, start=rom.initial_data.as_range_array().to_numpy()[:, 0])


def by_odeint(equations: Equations, t: np.ndarray, u: Callable[..., Any], tolerance: float, **options: Any,
              ) -> np.ndarray:
    states = odeint(lambda x, time: equations.rate(x, u(time)), equations.start, t, rtol=tolerance, atol=tolerance,
                    mxstep=10**6, **options)
    return equations.output(states.T, u(t))


def by_solve_ivp(equations: Equations, t: np.ndarray, u: Callable[..., Any], tolerance: float, method: str,
                 ) -> np.ndarray:
    solution = solve_ivp(lambda time, x: equations.rate(x, u(time)), t[[0, -1]], equations.start, method, t,
                         rtol=tolerance, atol=tolerance, jac=lambda time, x: equations.jacobian(x, u(time)))
    return equations.output(solution.y, u(t))


def test_signal(band: float, limits: tuple[float, float], count: int) -> tuple[np.ndarray, Callable[..., Any]]:
    """Two tones in the band that fill 90% of the range, at 25 samples to a period of the band's edge."""
    middle = (limits[0] + limits[1]) / 2
    amplitude = 0.45 * (limits[1] - limits[0])
    t = np.arange(count) * 0.25 / band
    return t, lambda time: middle + amplitude * np.sin(0.2 * band * time) * np.sin(0.6 * band * time)


def reaction_front(cells: int, dimensions: int = 1) -> tuple[InstationaryModel, Equations]:
    """x' = Laplace x + x - x^3 on the unit interval or square, with the input on one side and the output opposite."""
    line = sps.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(cells, cells)).tolil()
    line[-1, -1] = -1
    laplacian = line if dimensions == 1 else sps.kronsum(line, line / 4)
    n = laplacian.shape[0]
    A = sps.csr_array(cells**2 * laplacian + sps.eye_array(n))
    b = np.zeros(n)
    b[::cells] = cells**2

    def jacobian(x: np.ndarray, u: Any) -> sps.csc_array:
        return sps.csc_array(A - sps.diags_array(3 * x * x))

    model = nonlinear_model(lambda x, u: A @ x - x * x * x + b[:, None] * u, np.eye(1, n, n - 1), n,
                            jacobian=jacobian, vectorized=True)
    equations = Equations(rate=lambda x, u: A @ x - x * x * x + b * u, output=lambda X, u: X[-1:], start=np.zeros(n),
                          jacobian=jacobian)
    return model, equations


def nonlinear_models() -> Iterator[tuple[str, InstationaryModel, tuple[float, float], tuple[float, float]]]:
    """Each with its band and its range of inputs."""
    yield 'reaction front', reaction_front(60)[0], (0, 5), (-1, 1)
    for build in (plants.wall, plants.wire, plants.supercapacitor, plants.mains, plants.shaft):
        plant = build()
        mass = None if plant.mass is None else np.diag(plant.mass)
        model = nonlinear_model(plant.f, plant.h, len(plant.x0), mass=mass, initial_data=plant.x0, vectorized=True)
        yield build.__name__, model, plant.band, plant.limits


def polynomial_rows(count: int, names: list[str] | None, order: int, signals: int) -> None:
    print(f'| polynomial, order {order} | degrees | samples: ms | over odeint | function: ms | over odeint | '
          'largest error | C: µs a step | C: speed-up | C: difference |')
    for name, fom, band, limits in nonlinear_models():
        if names and name not in names:
            continue
        reductor = NonlinearLSMMReductor(fom, band=band, input_range=limits)
        rom = reductor.reduce(order, samples=signals)
        equations = equations_of_rom(rom)
        t, function = test_signal(band[1], limits, count)
        samples = function(t)
        cells = []
        errors = []
        # `simulate` is given the samples, and then the function. SciPy needs a function `u` of the same input.
        interpolated = partial(np.interp, xp=t, fp=samples)
        for given, u in [(samples, interpolated), (function, function)]:
            exact = by_odeint(equations, t, u, 1e-11, tcrit=t[1:])
            theirs = at_accuracy(partial(by_odeint, equations, t, u), exact)
            ours = timed(partial(simulate, rom, t, given))
            cells.append(f'{1e3 * ours.seconds:.0f} | {ours.seconds / theirs.seconds:.2f}')
            errors.append(error_of(ours.outputs, exact))
        print(f'| {name} | {reductor.report.degrees} | {" | ".join(cells)} | {max(errors):.0e} | '
              f'{c_cells(rom, t, samples[None])} |', flush=True)


def equations_of_lti(model: LTIModel) -> Equations:
    A, B, C, _, _ = model.to_abcde_matrices()
    A = sps.csc_array(A)
    b = sps.csc_array(B).toarray()[:, 0]
    return Equations(rate=lambda x, u: A @ x + b * u, output=lambda X, u: C @ X, start=np.zeros(len(b)),
                     jacobian=lambda x, u: A)


def large_models() -> Iterator[LargeCase]:
    fom = examples.convection_diffusion(40)
    rom = LSMMReductor(fom, band=(0, 100)).reduce(8)
    yield LargeCase('convection', equations_of_lti(fom), rom, highest_frequency=100, bandwidth=40)

    fom = penzl_example()
    rom = LSMMReductor(fom).reduce(20)
    yield LargeCase("Penzl's model", equations_of_lti(fom), rom, highest_frequency=500, bandwidth=1)

    fom = msd_example(1000, 1)
    rom = LSMMReductor(fom).reduce(20)
    yield LargeCase('masses and springs', equations_of_lti(fom), rom, highest_frequency=3, bandwidth=3)

    for name, cells, dimensions in (('reaction front', 1000, 1), ('reaction on a square', 32, 2)):
        fom, equations = reaction_front(cells, dimensions)
        rom = NonlinearLSMMReductor(fom, band=(0, 5), input_range=(-1, 1)).reduce(4, samples=16, dynamics_degree=3)
        yield LargeCase(name, equations, rom, highest_frequency=5, bandwidth=cells ** (dimensions - 1))


def large_rows(count: int) -> None:
    print('| full model | states | order | error | reduced: ms | speed-up over BDF | Radau | banded LSODA |')
    for name, equations, rom, highest_frequency, bandwidth in large_models():
        t, u = test_signal(highest_frequency, (-1, 1), count)
        bdf = partial(by_solve_ivp, equations, t, u, method='BDF')
        radau = partial(by_solve_ivp, equations, t, u, method='Radau')
        banded_lsoda = partial(by_odeint, equations, t, u, ml=bandwidth, mu=bandwidth)
        exact = banded_lsoda(tolerance=1e-10)
        ours = timed(partial(simulate, rom, t, u))
        theirs = [at_accuracy(solver, exact) for solver in (bdf, radau, banded_lsoda)]
        speed_ups = [f'{run.seconds / ours.seconds:.0f}' for run in theirs]
        print(f'| {name} | {len(equations.start)} | {rom.order} | {error_of(ours.outputs, exact):.0e} | '
              f'{1e3 * ours.seconds:.0f} | {" | ".join(speed_ups)} |', flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--tables', nargs='+', choices=['linear', 'polynomial', 'large'],
                        default=['linear', 'polynomial', 'large'])
    parser.add_argument('--models', nargs='+', help='only these rows of the polynomial table')
    parser.add_argument('--order', type=int, default=4, help='of the polynomial models')
    parser.add_argument('--signals', type=int, default=24, help='that they are fitted to')
    parser.add_argument('--samples', type=int, default=1001, help='in a run; linear models get 20 times as many')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    threadpool_limits(1)
    if 'linear' in arguments.tables:
        linear_rows(20 * (arguments.samples - 1))
    if 'polynomial' in arguments.tables:
        polynomial_rows(arguments.samples, arguments.models, arguments.order, arguments.signals)
    if 'large' in arguments.tables:
        large_rows(arguments.samples)


if __name__ == '__main__':
    main()
