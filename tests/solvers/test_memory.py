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


def test_a_fit_to_more_samples_than_memory_holds_is_refused(tmp_path, monkeypatch):
    (tmp_path / 'meminfo').write_text('MemAvailable: 200000 kB')
    monkeypatch.setattr(memory, '_AVAILABLE', memory._AVAILABLE._replace(file=tmp_path / 'meminfo'))
    s = 1j * np.linspace(0.01, 10, 100_000)
    with pytest.raises(LSMMError, match=r'A fit at 100000 points needs .* keep fewer points'):
        LSMMReductor((s, 1 / (s + 1)))
    with pytest.raises(LSMMError, match=r'A fit at 20000 points needs .* lower the order'):
        LSMMReductor((s[::5], 1 / (s[::5] + 1))).reduce(100)


def test_running_out_of_memory_in_a_fit_is_explained(monkeypatch):
    def exhaust(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr('pymor_lsmm.linear.problems.fit_model', exhaust)
    with pytest.raises(LSMMError, match='run out of memory; use fewer points'):
        LSMMReductor(convection_diffusion(4)).reduce(2)
