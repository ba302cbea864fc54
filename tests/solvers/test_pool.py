import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import CountingPool, grid, random_model, relative
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel
from solvers.jobs import results_for, results_with

from pymor_lsmm import LSMMError, LSMMReductor, NonlinearLSMMReductor, SignalGenerator, StructuredLSMMReductor
from pymor_lsmm.models.examples import convection_diffusion, rc_ladder
from pymor_lsmm.reductors.nonlinear import source_of

TONES = SignalGenerator.from_frequencies([1, 2])


def test_the_model_is_sent_once():
    pool = CountingPool()
    assert relative(LSMMReductor(random_model(), grid(), pool=pool).moments,
                    LSMMReductor(random_model(), grid()).moments) < 1e-14
    assert (pool.pushed, pool.tasks) == (1, 40)


@pytest.mark.parametrize('work', [
    lambda pool: StructuredLSMMReductor(msd_example(8, 1), grid(count=12), pool=pool).reduce(2),
    lambda pool: NonlinearLSMMReductor(rc_ladder(5), TONES, pool=pool).moment(2),
    lambda pool: NonlinearLSMMReductor(rc_ladder(3), TONES, pool=pool).reduce(1, radius=0.01, samples=8, degree=2),
    lambda pool: source_of(NonlinearLSMMReductor(rc_ladder(2), band=(0, 5), amplitude=0.01, pool=pool)).plan(np.inf, 4),
], ids=['structured', 'series', 'steady states', 'runs'])
@pytest.mark.usefixtures('coarse_runs')
def test_each_kind_of_work_goes_to_the_pool(work):
    work(pool := CountingPool())
    assert pool.tasks > 0


def test_a_number_is_no_pool():
    with pytest.raises(LSMMError, match='WorkerPool'):
        LSMMReductor(random_model(), grid(), pool=4)


@pytest.mark.slow
def test_two_mpi_ranks_give_the_serial_results(tmp_path):
    launcher = shutil.which('mpiexec', path=Path(sys.executable).parent)
    if launcher is None and not os.environ.get('CI'):
        pytest.skip('needs the extra [mpi]')
    script, results = Path(__file__).with_name('on_two_ranks.py'), tmp_path / 'results.npz'
    subprocess.run([launcher, '-n', '2', sys.executable, script, results], check=True, timeout=120,
                   stdin=subprocess.DEVNULL, env=os.environ | {'OMP_NUM_THREADS': '1'})
    As, Bs, Cs = zip(*(convection_diffusion(15, velocity=v).to_matrices()[:3] for v in (0, 10)), strict=True)
    whole = LTIModel.from_matrices(sps.block_diag(As, format='csc'), np.vstack(Bs), np.hstack(Cs))
    serial = results_with(pool=None) | results_for(whole)
    with np.load(results) as found:
        assert found['ranks'] == 2
        assert '2j is a pole' in str(found['refusal'])
        for name in ('pool', 'wrapped', 'series', 'fit'):
            assert relative(found[name], serial[name]) < 1e-7, name
        assert relative(found['chosen'], serial['chosen']) < 1e-4
