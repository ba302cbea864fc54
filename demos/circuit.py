"""Reduces a transistor amplifier that only ngspice simulates, and judges the result on fresh signals."""

import argparse
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from pymor.core.logger import set_log_levels
from records import tones

from pymor_lsmm import NonlinearLSMMReductor, simulate

BAND = (0, 3e5)
"""The frequencies of the input, in rad/s."""

RANGE = (-0.2, 0.2)
"""The lowest and the highest input, in volts."""

NETLIST = """common emitter stage behind an RC line
.model npn npn(is=1e-14 bf=150 vaf=80 cje=20p cjc=8p tf=0.4n)
.model source filesource(file="input.txt" amploffset=[0] amplscale=[1])
ain %v([signal]) source
vbias n0 signal 0.85
vcc vcc 0 12
{line}
q1 out n{sections} emitter npn
re emitter 0 120
ce emitter 0 33n
rc vcc out 2.2k
cl out 0 2.2n
.options reltol=1e-5
.tran {step} {end} 0 {step}
.control
run
wrdata output.txt v(out)
quit
.endc
.end
"""


def amplifier(t: np.ndarray, u: np.ndarray, sections: int) -> np.ndarray:
    """The collector voltage at the evenly spaced times `t`, under the input `u` of shape (1, times).

    The input passes an RC line of so many `sections`. The circuit starts at its operating point for the first input.
    """
    line = '\n'.join(f'r{k} n{k - 1} n{k} 100\nc{k} n{k} 0 0.5n' for k in range(1, sections + 1))
    netlist = NETLIST.format(line=line, sections=sections, step=t[1] / 4, end=t[-1])
    # The last value is held beyond the end, so that ngspice never steps out of the table.
    input_times = np.append(t, 2 * t[-1])
    input_values = np.append(u[0], u[0, -1])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, 'input.txt'), np.column_stack([input_times, input_values]))
        Path(folder, 'amplifier.cir').write_text(netlist)
        subprocess.run(['ngspice', '-b', 'amplifier.cir'], cwd=folder, check=True, capture_output=True)
        output_times, voltages = np.loadtxt(Path(folder, 'output.txt'), unpack=True)
    return np.interp(t, output_times, voltages)


def fresh_signals(t: np.ndarray) -> dict[str, np.ndarray]:
    """Three inputs that start at 0 and fill 90% of the range. The sweep reaches the top of the band after 1 ms."""
    peak = 0.9 * RANGE[1]
    fade_in = -np.expm1(-1e5 * t)
    return {
        'tones': 0.9 * tones(t, BAND, RANGE, seed=0) * fade_in,
        'sweep': peak * np.sin(BAND[1] * 500 * t**2),
        'square wave': peak * np.sign(np.sin(2e4 * t)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--order', type=int, default=3)
    parser.add_argument('--samples', type=int, default=64, help='the number of test signals for the fit')
    parser.add_argument('--degree', type=int, default=5, help='of the dynamics, at most')
    parser.add_argument('--sections', type=int, default=12, help='of the RC line')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})

    simulator = partial(amplifier, sections=arguments.sections)
    reductor = NonlinearLSMMReductor(simulator, band=BAND, input_range=RANGE)
    start = time.perf_counter()
    rom = reductor.reduce(arguments.order, samples=arguments.samples, dynamics_degree=arguments.degree)
    seconds = time.perf_counter() - start
    print(f'{len(reductor.records)} runs and the fit took {seconds:.0f} s\n{reductor.report}')

    t = np.linspace(0, 1e-3, 4001)
    for name, u in fresh_signals(t).items():
        full = simulator(t, u[None])
        reduced = simulate(rom, t, u)[0]
        error = np.linalg.norm(reduced - full) / np.linalg.norm(full - full[0])
        print(f'{name}: error {error:.4f}')


if __name__ == '__main__':
    main()
