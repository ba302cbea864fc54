import numpy as np
import pytest
import scipy.sparse as sps
from helpers import relative

from pymor_lsmm import LSMMError, nonlinear_model
from pymor_lsmm.models.examples import rc_ladder


@pytest.mark.parametrize('options', [{}, {'jacobian': lambda x, u: -2 * x}, {'vectorized': True}, {'sparsity': [[1]]}])
def test_implicit_euler_solves_a_riccati_equation(options):
    """For 2 x' = 1 - x^2, a step of length 0.2 solves x^2 + 10 x = 1 + 10 x_before."""
    fom = nonlinear_model(lambda x, u: u - x**2, lambda x: 3 * x[0], 1, mass=[[2]], T=2, **options)
    states = [0.0]
    for _ in range(10):
        states.append(np.sqrt(26 + 10 * states[-1]) - 5)
    assert relative(fom.with_time_stepper(nt=10).output(input=1)[0], 3 * np.array(states)) < 1e-6


def test_the_jacobian_of_a_large_model_is_found_sparse():
    operator = rc_ladder(500).operator
    x, mu = operator.source.from_numpy(np.cos(np.arange(500)) / 100), operator.parameters.parse(1)
    probed = operator.with_(df=None).jacobian(x, mu).matrix
    assert sps.issparse(probed)
    assert abs(probed - operator.jacobian(x, mu).matrix).max() < 1e-6


@pytest.mark.parametrize(('options', 'message'), [
    ({'dim': 0}, 'positive integer'), ({'f': np.eye(2)}, 'functions'), ({'h': np.eye(3)}, '3 columns'),
    ({'mass': np.eye(3)}, 'mass has shape'), ({'initial_data': [1]}, 'initial_data'), ({'T': -1}, 'T must')])
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(LSMMError, match=message):
        nonlinear_model(**{'f': lambda x, u: u - x, 'h': np.eye(2), 'dim': 2} | options)
