import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import CountingPool, grid, random_model, relative

from pymor_lsmm import LSMMError, LSMMReductor


def test_the_model_is_sent_once():
    pool = CountingPool()
    assert relative(LSMMReductor(random_model(), grid(), pool=pool).moments,
                    LSMMReductor(random_model(), grid()).moments) < 1e-14
    assert (pool.pushed, pool.tasks) == (1, 40)


def test_a_number_is_no_pool():
    with pytest.raises(LSMMError, match='WorkerPool'):
        LSMMReductor(random_model(), grid(), pool=4)


def test_two_mpi_ranks_give_the_serial_results(tmp_path):
    launcher = shutil.which('mpiexec', path=Path(sys.executable).parent)
    if launcher is None and not os.environ.get('CI'):
        pytest.skip('needs the extra [mpi]')
    script, results = Path(__file__).with_name('on_two_ranks.py'), tmp_path / 'results.npz'
    subprocess.run([launcher, '-n', '2', sys.executable, script, results], check=True, timeout=120,
                   stdin=subprocess.DEVNULL, env=os.environ | {'OMP_NUM_THREADS': '1'})
    with np.load(results) as found:
        assert found['ranks'] == 2
        assert '2j is a pole' in str(found['refusal'])
        for name in ('pool', 'wrapped', 'series', 'fit'):
            assert relative(*found[name]) < 1e-7, name
        assert relative(*found['chosen']) < 1e-4
