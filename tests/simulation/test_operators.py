"""The evaluation for many states and inputs at once, against pyMOR's `apply` for each."""

import numpy as np
import pytest
from pymor.analyticalproblems.burgers import burgers_problem, burgers_problem_2d
from pymor.analyticalproblems.domaindescriptions import LineDomain
from pymor.analyticalproblems.functions import ConstantFunction, ExpressionFunction
from pymor.discretizers.builtin import discretize_instationary_fv
from pymor.operators.constructions import IdentityOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ExpressionParameterFunctional

from pymor_lsmm.simulation.operators import rates_of


def inflow(dimensions):
    return ExpressionFunction('input[0] * (1 + x[0])', dimensions, {'input': 1})


PROBLEMS = {
    'inflow': burgers_problem(circle=False).with_stationary_part(dirichlet_data=inflow(1)),
    'fixed inflow': burgers_problem(circle=False),
    'ring': burgers_problem(circle=True),
    'wall and diffusion': burgers_problem(circle=False).with_stationary_part(
        dirichlet_data=inflow(1), domain=LineDomain(right='neumann'), diffusion=ConstantFunction(0.1, 1)),
    'square': burgers_problem_2d(torus=False).with_stationary_part(dirichlet_data=inflow(2)),
    'input in the flux': burgers_problem().with_stationary_part(
        nonlinear_advection=ExpressionFunction('input[0] * x**2', 1, {'input': 1}))}


@pytest.mark.parametrize('flux', ['lax_friedrichs', 'engquist_osher', 'simplified_engquist_osher'])
@pytest.mark.parametrize('name', PROBLEMS)
def test_finite_volumes_give_what_pymor_gives(name, flux):
    operator = discretize_instationary_fv(PROBLEMS[name], diameter=0.4, num_flux=flux, nt=1)[0].operator
    damping = ExpressionParameterFunctional('input[0]**2', {'input': 1})
    operator = 2 * operator + IdentityOperator(operator.source) * damping
    X = np.random.default_rng(0).uniform(-1, 1, (operator.source.dim, 3))
    U = np.array([[0.7, -0.2, 0.7]])
    exact = [-operator.apply(operator.source.from_numpy(x), mu=Mu(exponent=2, input=u)).to_numpy()
             for x, u in zip(X.T, U.T, strict=True)]
    assert rates_of(operator, Mu(exponent=2))(X, U) == pytest.approx(np.hstack(exact), rel=1e-12, abs=1e-12)
