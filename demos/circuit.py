"""Reduces a transistor amplifier that only ngspice simulates, and judges the result on fresh signals."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from pymor.core.logger import set_log_levels
from records import tones

from pymor_lsmm import NonlinearLSMMReductor, simulate

BAND, RANGE = (0, 3e5), (-0.2, 0.2)

DECK = """common emitter stage behind an RC line
.model npn npn(is=1e-14 bf=150 vaf=80 cje=20p cjc=8p tf=0.4n)
.model source filesource(file="input.txt" amploffset=[0] amplscale=[1])
ain %v([signal]) source
vbias n0 signal 0.85
vcc vcc 0 12
{line}
q1 out n12 emitter npn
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


def amplifier(t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The collector voltage at the evenly spaced times `t`. The circuit starts at its operating point for u[0, 0]."""
    line = '\n'.join(f'r{k} n{k - 1} n{k} 100\nc{k} n{k} 0 0.5n' for k in range(1, 13))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, 'input.txt'), np.c_[np.r_[t, 2 * t[-1]], np.r_[u[0], u[0, -1]]])
        Path(folder, 'deck.cir').write_text(DECK.format(line=line, step=t[1] / 4, end=t[-1]))
        subprocess.run(['ngspice', '-b', 'deck.cir'], cwd=folder, check=True, capture_output=True)
        return np.interp(t, *np.loadtxt(Path(folder, 'output.txt')).T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--order', type=int, default=3)
    parser.add_argument('--samples', type=int, default=64)
    parser.add_argument('--degree', type=int, default=5, help='of the dynamics, at most')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    reductor, start = NonlinearLSMMReductor(amplifier, band=BAND, input_range=RANGE), time.perf_counter()
    rom = reductor.reduce(arguments.order, samples=arguments.samples, dynamics_degree=arguments.degree)
    print(f'{len(reductor.records)} runs and the fit took {time.perf_counter() - start:.0f} s\n{reductor.report}')
    t, peak = np.linspace(0, 1e-3, 4001), 0.9 * RANGE[1]
    signals = {'tones': 0.9 * tones(t, BAND, RANGE, 0) * -np.expm1(-1e5 * t),
               'sweep': peak * np.sin(BAND[1] * 500 * t**2), 'square wave': peak * np.sign(np.sin(2e4 * t))}
    for name, u in signals.items():
        y = amplifier(t, u[None])
        print(f'{name}: error {np.linalg.norm(simulate(rom, t, u)[0] - y) / np.linalg.norm(y - y[0]):.4f}')


if __name__ == '__main__':
    main()
