import numpy as np
import pytest
from helpers import relative

from pymor_lsmm import nonlinear_model
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.integrators import Integrators
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps
from pymor_lsmm.nonlinear.polynomial.starts import galerkin, useful_order
from pymor_lsmm.nonlinear.polynomial.training import Snapshots

RANDOM = np.random.default_rng(0)
BASIS = np.linalg.qr(RANDOM.normal(size=(9, 2)))[0]
X, U = BASIS @ RANDOM.normal(size=(2, 200)), RANDOM.normal(size=(1, 200))


def test_only_excited_states_count():
    assert useful_order(X + 1e-9 * RANDOM.normal(size=X.shape), 5) == 2


def test_the_projection_of_a_cubic_model_is_its_galerkin_projection():
    def f(X, U):
        return -X - X**3 + U

    mass = np.diag(np.arange(1.0, 10))
    dynamics = Dynamics(nonlinear_model(f, np.eye(1, 9), 9, mass=mass, vectorized=True))
    projection = next(galerkin(dynamics, Integrators(BASIS[:, :0], BASIS[:, :0], np.eye(0)), X[:, 7],
                               Snapshots(X, X[:0], U, X[:1], np.ones(200)), np.ones(1), 2, Jumps(0.1, 1.5)))
    field, (*states, inputs) = next(projection.fields(Form(2, 1, odd=True), 3)), projection.points
    V = X @ np.linalg.pinv(projection.points[:2, :200])
    exact = np.linalg.solve(V.T @ mass @ V, V.T @ f(V @ states, inputs))
    assert relative(field.coefficients @ field.monomials(projection.points), exact) < 1e-5
    assert relative(V @ field.start, X[:, 7]) < 1e-10
    assert np.inner(states, states) / len(inputs) == pytest.approx(np.eye(2))
