import mpmath
import numpy as np
import pytest
import scipy.sparse as sps
from helpers import all_moments, dense_matrices, grid, random_matrices, random_model, relative, sylvester
from pymor.bindings.scipy import ScipyLUSolveSolver
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.solvers.matrix_equations.sylvester import SylvesterSchurSolver

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, SignalGenerator
from pymor_lsmm.errors import collected_warnings
from pymor_lsmm.linear.response import system

MIXED = SignalGenerator.from_points([2j, 0, 1 - 3j, 0.5], orders=[2, 1, 0, 0])


def test_moments_are_the_scaled_derivatives():
    fom = LTIModel.from_matrices(np.array([[0, 1.0], [-25, -1]]), np.array([[0], [1.0]]), np.eye(1, 2), np.eye(1) * 3)
    expected = [(-1) ** j * complex(mpmath.diff(lambda s: 3 + 1 / (s**2 + s + 25), point, j) / mpmath.factorial(j))
                for point, order in zip(MIXED.points, MIXED.orders, strict=True) for j in range(order + 1)]
    assert np.allclose(LSMMReductor(fom, MIXED).moments.ravel(), expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize('sparse', [False, True])
@pytest.mark.parametrize('generator',
                         [MIXED, SignalGenerator([[0, 2, 1], [-1, 0, 0], [0, 0, 3]], [[1, 2, 3]]), grid(count=70)])
def test_pi_solves_the_sylvester_equation(generator, sparse):
    A, B, C = random_matrices(50, 2, 3)
    A, E = np.triu(np.tril(A, 2), -2), np.eye(50) + 0.1 * np.eye(50, k=1)
    convert = sps.csr_array if sparse else np.array
    fom = LTIModel.from_matrices(convert(A), convert(B), convert(C), E=convert(E))
    reductor = LSMMReductor(fom, generator)
    Pi = sylvester(fom, np.kron(np.eye(2), generator.S), np.kron(np.eye(2), generator.L))
    assert reductor.Pi in fom.solution_space
    assert relative(reductor.Pi.to_numpy(), Pi) < 1e-11
    assert relative(reductor.CPi, C @ Pi) < 1e-11


def test_states_that_were_not_kept_are_solved_again(monkeypatch):
    monkeypatch.setattr(system, 'MAX_ENTRIES', 100)
    assert relative(LSMMReductor(random_model(), MIXED).Pi.to_numpy(),
                    sylvester(random_model(), MIXED.S, MIXED.L)) < 1e-12


def test_one_factorization_serves_a_pair_its_derivatives_all_inputs_and_all_orders():
    shifts = set()

    class Recording(ScipyLUSolveSolver):
        def _solve(self, operator, V, mu, initial_guess):
            shifts.add(operator.uid)
            return super()._solve(operator, V, mu, initial_guess)

    fom = random_model(12, 2, 2)
    reductor = LSMMReductor(fom.with_(shifted_system_solver=Recording()), MIXED)
    for order in (2, 3):
        reductor.reduce(order)
    assert len(shifts) == reductor.report.factorizations == 4
    assert relative(reductor.moments, all_moments(fom, MIXED)) < 1e-12


def test_the_users_sylvester_solver_is_used():
    calls = []

    class Recording(SylvesterSchurSolver):
        def _solve(self, equation):
            calls.append(equation)
            return super()._solve(equation)

    fom = random_model(12, 2, 2).with_(matrix_equation_solvers=MatrixEquationSolvers(sylvester=Recording()))
    assert relative(LSMMReductor(fom, MIXED).moments, all_moments(fom, MIXED)) < 1e-12
    assert len(calls) == 1


@pytest.mark.parametrize('order', [150, 1200])
def test_matrix_free_operators_that_take_only_real_vectors(order):
    A = sps.diags_array([1.0, -4, 1.5], offsets=[-1, 0, 1], shape=(order, order), format='csc')

    def apply(X):
        assert np.isrealobj(X)
        return A @ X

    fom = LTIModel.from_matrices(A, np.ones((order, 1)), np.eye(1, order))
    free = fom.with_(A=NumpyGenericOperator(apply, dim_source=order, dim_range=order, linear=True))
    assert relative(LSMMReductor(free, MIXED).moments, LSMMReductor(fom, MIXED).moments) < 1e-10


def test_a_parametric_model_is_taken_at_mu():
    A, B, C = random_matrices()
    shift = NumpyMatrixOperator(np.eye(12)) * ProjectionParameterFunctional('damping')
    fom = LTIModel(NumpyMatrixOperator(A) - shift, NumpyMatrixOperator(B), NumpyMatrixOperator(C))
    reductor = LSMMReductor(fom, MIXED, mu=2)
    assert relative(reductor.moments, all_moments(LTIModel.from_matrices(A - 2 * np.eye(12), B, C), MIXED)) < 1e-12
    assert not reductor.reduce(3).parametric
    with pytest.raises(LSMMError, match='damping'):
        LSMMReductor(fom, MIXED)


@pytest.mark.parametrize('sparse', [False, True])
def test_a_pivot_that_fails_on_the_diagonal_is_repaired(sparse):
    A = sps.diags_array([1.0, 1e-17, -1], offsets=[-1, 0, 1], shape=(60, 60), format='csc')
    fom = LTIModel.from_matrices(A if sparse else A.toarray(), np.arange(60.0)[:, None], np.ones((1, 60)))
    generator = SignalGenerator.from_points([0])
    assert relative(LSMMReductor(fom, generator).moments, all_moments(fom, generator)) < 1e-12


def test_small_moments_keep_their_relative_accuracy_under_relative_weights():
    A = sps.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(45, 45), format='csc')
    fom, generator = LTIModel.from_matrices(A, np.eye(45, 1), np.eye(1, 45, 44)), grid(0.01, 10, 80)
    poles = np.linalg.eigvalsh(dense_matrices(fom)[0])
    exact = 1 / np.prod(generator.points[:, None] - poles, axis=1)
    assert np.allclose(LSMMReductor(fom, generator, weights='relative').moments.ravel(), exact, rtol=1e-9, atol=0)


def test_an_eigendecomposition_is_as_accurate_as_direct_solves_on_a_stiff_model():
    n, w = 200, np.geomspace(1e-6, 1, 100)
    A = sps.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    reductor = LSMMReductor(LTIModel.from_matrices(A.tocsc(), np.eye(n, 1, -60), np.eye(1, n, 130)),
                            SignalGenerator.from_frequencies(w))
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    residues = 2 / (n + 1) * np.sin(61 * angles) * np.sin(131 * angles)
    exact = (residues / (1j * w[:, None] + 4 * np.sin(angles / 2) ** 2)).sum(axis=1)
    assert relative(reductor.moments[::2, 0, 0], exact) < 2e-13
    reductor.reduce(2)
    assert reductor.report.factorizations == 0


def test_ill_conditioning_is_reported_as_a_value_whatever_was_solved_before():
    K = np.array([[1, 1], [1, 1 + 2e-13]])
    model = system.System(LTIModel.from_matrices(-K, np.eye(2, 1), np.eye(1, 2)))
    with collected_warnings() as messages:
        assert [model.is_ill_conditioned_at(s) for s in (0, 1j, 0)] == [True, False, True]
        factor = model.pencil.factorize(0, quiet=True)
        factor.solve(model.pencil.B)
        assert factor.is_ill_conditioned()
    assert messages == []
    assert model.direct.factorizations == 2
    with pytest.warns(LSMMWarning, match='ill-conditioned'):
        list(model.direct.solve([(0j, 0, None)]))
