import matplotlib
import pytest
from hypothesis import settings
from pymor.core.logger import set_log_levels

matplotlib.use('agg')
settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile('seeded')


@pytest.fixture(autouse=True)
def _quiet():
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
