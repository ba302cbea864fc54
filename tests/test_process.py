import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import grid
from pymor.core.logger import log_levels, set_log_levels
from pymor.models.transfer_function import TransferFunction
from threadpoolctl import threadpool_info, threadpool_limits

from pymor_lsmm import LSMMReductor, process
from pymor_lsmm.models.examples import convection_diffusion
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers import direct


def blas_threads():
    return {library['num_threads'] for library in threadpool_info() if library['user_api'] == 'blas'}


def test_two_reductors_run_side_by_side_and_leave_the_process_as_it_was():
    meeting = threading.Barrier(2, timeout=30)

    def reduce(damping):
        calls = []

        def tf(s):
            calls.append(None)
            if len(calls) == 1:
                meeting.wait()  # Both are inside a cached property here.
            return np.array([[1 / (s**2 + damping * s + 25) + 1 / (s + 1)]])

        return LSMMReductor(TransferFunction(1, 1, tf), grid() if damping > 0.5 else None).reduce(3).poles()

    with threadpool_limits(2):
        before = blas_threads(), list(warnings.filters)
        for pair in ((0.6, 0.8), (0.01, 0.02)):
            with ThreadPoolExecutor(2) as executor:
                assert [poles.real.max() for poles in executor.map(reduce, pair)] == pytest.approx(-np.array(pair) / 2)
        assert (blas_threads(), warnings.filters) == before


def test_warnings_of_other_threads_get_through():
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as executor:
        warnings.simplefilter('always')
        with without_warnings():
            warnings.warn('mine', stacklevel=1)
            executor.submit(warnings.warn, 'theirs').result()
    assert [str(warning.message) for warning in caught] == ['theirs']


def test_direct_solves_get_all_threads(monkeypatch):
    counts, original = [], direct.thread_map
    monkeypatch.setattr(direct, 'thread_map', lambda *arguments: counts.append(arguments[2]) or original(*arguments))
    with threadpool_limits(2):
        LSMMReductor(convection_diffusion(50), grid(count=6), moment_tol=0).reduce(2)
        assert set(counts) == {max(blas_threads())}


def test_disable_logging_silences_the_progress(monkeypatch):
    set_log_levels({'pymor': 'INFO', 'pymor_lsmm': 'INFO'})
    records = []
    monkeypatch.setattr(logging.Logger, 'callHandlers', lambda self, record: records.append(record.name))
    for silent in (True, False):
        reductor = LSMMReductor(convection_diffusion(25))
        if silent:
            reductor.disable_logging()
        reductor.reduce(2, poles='dominant')
        assert (records == []) if silent else ('pymor.lsmm' in records)


@pytest.fixture
def messages(monkeypatch):
    """The messages that reach the handlers of any logger."""
    logged = []
    monkeypatch.setattr(logging.Logger, 'callHandlers', lambda self, record: logged.append(record.getMessage()))
    return logged


@pytest.mark.parametrize(('levels', 'shown'), [
    ({'pymor': 'INFO'}, True),
    ({'pymor': 'WARNING'}, False),
    ({'pymor': 'WARNING', 'pymor_lsmm': 'INFO'}, True),
    ({'pymor': 'INFO', 'pymor_lsmm': 'WARNING'}, False),
    ({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR', 'pymor.lsmm': 'INFO'}, True),
    ({'pymor': 'INFO', 'pymor_lsmm': 'INFO', 'pymor.lsmm': 'ERROR'}, False),
])
def test_the_most_specific_log_level_decides(messages, levels, shown):
    with log_levels({'pymor_lsmm': 'NOTSET', 'pymor.lsmm': 'NOTSET'} | levels):
        process.log('50% done')
    assert messages == (['50% done'] if shown else [])


def test_progress_tells_the_time_that_is_left(messages, monkeypatch):
    clock = iter([0, 1, 10, 900, 1000])
    monkeypatch.setattr(process, 'time', SimpleNamespace(monotonic=lambda: next(clock)))
    set_log_levels({'pymor': 'WARNING', 'pymor_lsmm': 'INFO'})
    progress = process.Progress('Runs', 5)
    for count in (1, 1, 1, 2):
        progress.advance(count)
    assert messages == ['Runs: 2 of 5, about 15 s left', 'Runs: 3 of 5, about 10 min left', 'Runs: 5 of 5']
