import numpy as np
import pytest

from pymor_lsmm import LSMMError, LSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion
from pymor_lsmm.solvers import memory


def test_a_factorization_that_does_not_fit_is_refused(tmp_path, monkeypatch):
    pytest.importorskip('rslab')
    (tmp_path / 'meminfo').write_text('MemAvailable: 1000 kB')
    monkeypatch.setattr(memory, '_AVAILABLE', memory._AVAILABLE._replace(file=tmp_path / 'meminfo'))
    monkeypatch.setattr(memory, 'MAX_UNCHECKED_BYTES', 0)
    with pytest.raises(LSMMError, match='0.000954 GiB are left'):
        LSMMReductor(convection_diffusion(14, dim=3), SignalGenerator.from_frequencies(np.arange(1, 5))).reduce(1)
