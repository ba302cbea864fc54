import numpy as np
import pytest
import scipy.linalg as spla
from helpers import relative
from hypothesis import given, settings
from hypothesis import strategies as st

from pymor_lsmm import nonlinear_model
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.integrators import Integrators
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps
from pymor_lsmm.nonlinear.polynomial.starts import project
from pymor_lsmm.nonlinear.polynomial.subspaces import adjoint_subspaces, pod_subspaces, useful_order
from pymor_lsmm.nonlinear.polynomial.training import Snapshots

RANDOM = np.random.default_rng(0)
BASIS = np.linalg.qr(RANDOM.normal(size=(9, 2)))[0]
X, U = BASIS @ RANDOM.normal(size=(2, 200)), RANDOM.normal(size=(1, 200))


def test_only_excited_states_count():
    assert useful_order(X + 1e-9 * RANDOM.normal(size=X.shape), 5) == 2


def projected(dynamics, subspaces, start, snapshots):
    no_integrators = Integrators(np.eye(dynamics.order, 0), np.eye(dynamics.order, 0), np.eye(0))
    return project(dynamics, no_integrators, subspaces, start, snapshots, np.ones(1), Jumps(0.1, 1.5))


def test_the_projection_of_a_cubic_model_is_its_galerkin_projection():
    def f(X, U):
        return -X - X**3 + U

    mass = np.diag(np.arange(1.0, 10))
    dynamics = Dynamics(nonlinear_model(f, np.eye(1, 9), 9, mass=mass, vectorized=True))
    snapshots = Snapshots(X, X[:0], U, X[:1], np.ones(200))
    projection = projected(dynamics, next(pod_subspaces(snapshots, 2)), X[:, 7], snapshots)
    field = next(projection.fields(Form(2, 1, odd=True), 3))
    *states, inputs = projection.points
    V = X @ np.linalg.pinv(projection.points[:2, :200])
    exact = np.linalg.solve(V.T @ mass @ V, V.T @ f(V @ states, inputs))
    assert relative(field.coefficients @ field.monomials(projection.points), exact) < 1e-5
    assert relative(V @ field.start, X[:, 7]) < 1e-10
    assert np.inner(states, states) / len(inputs) == pytest.approx(np.eye(2))


class TestAdjointSubspaces:
    """A model of six states with a mass matrix, and a reduced one with a real pole and a complex pair."""

    random = np.random.default_rng(1)
    A = random.normal(size=(6, 6)) - 4 * np.eye(6)
    M = np.eye(6) + 0.1 * random.normal(size=(6, 6))
    C = random.normal(size=(2, 6))
    F = np.array([[-1, 2, 0], [-2, -1, 0], [1, 0, -5.0]])
    H = random.normal(size=(2, 3))
    states = random.normal(size=(6, 200))

    def subspaces(self, units, C):
        """For the same model with its states in these `units`."""
        fom = nonlinear_model(lambda x, u: self.A * units @ x + u, lambda x: np.sin(C * units @ x), 6,
                              mass=self.M * units, vectorized=True)
        dynamics = Dynamics(fom)
        snapshots = Snapshots(self.states / units[:, None], X[:0], U, self.C @ self.states, np.ones(200))
        return list(adjoint_subspaces(dynamics, System(dynamics.linearization), snapshots, self.F, self.H))

    @given(st.lists(st.sampled_from([1e-3, 1.0, 1e3]), min_size=6, max_size=6).map(np.array))
    @settings(max_examples=4)
    def test_the_tests_solve_the_sylvester_equation_in_any_units(self, units):
        [(modes, tests, coordinates)] = self.subspaces(units, self.C)
        inverse_mass = np.linalg.inv(self.M.T)
        W = spla.solve_sylvester(inverse_mass @ self.A.T, self.F, -inverse_mass @ self.C.T @ self.H)
        assert spla.subspace_angles(tests, W).max() < 1e-6
        assert relative(coordinates, tests.T @ self.M @ self.states) < 1e-9
        assert relative(tests.T @ (self.M * units) @ modes, np.eye(3)) < 1e-9

    def test_an_output_without_a_slope_has_none(self):
        assert self.subspaces(np.ones(6), 0 * self.C) == []
