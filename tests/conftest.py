import gc

import matplotlib
import pytest
import scipy.linalg  # noqa: F401
from helpers import coarsen_runs, shorten_signals
from hypothesis import settings
from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits

threadpool_limits(1)  # The tests run side by side, and their matrices are small.
matplotlib.use('agg')
settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile('seeded')


@pytest.fixture(autouse=True)
def _quiet():
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})


@pytest.fixture
def few_signals(monkeypatch):
    """`compare` runs a nonlinear model under a quarter of its usual signals."""
    monkeypatch.setattr('pymor_lsmm.study.nonlinear.SAMPLES', 16)


@pytest.fixture
def coarse_runs(monkeypatch):
    """A tiny model is run with the tolerance of a large one."""
    coarsen_runs(monkeypatch)


@pytest.fixture
def short_signals(monkeypatch):
    """The designed signals have a third of their usual time steps."""
    shorten_signals(monkeypatch)


def pytest_collection_finish():
    """The modules and the collected tests stay to the end, so the garbage collector need not walk them."""
    gc.freeze()
    gc.set_threshold(20_000)
