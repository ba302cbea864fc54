import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sps
import skfem
from helpers import grid, relative, spring_chain
from linear.references import batched, solved
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.list import ListVectorSpace, NumpyVector
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass, unit_load

from pymor_lsmm import LSMMError, LSMMReductor, NonlinearLSMMReductor, SignalGenerator
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.examples import convection_diffusion, rc_ladder
from pymor_lsmm.reductors.linear import points_of


def moment_error(reductor, stride=6):
    moments = reductor.moments
    expected = solved(reductor.fom, reductor.generator.points[::stride])
    return np.abs(moments[::stride] - expected).max() / np.abs(moments).max()


def several_inputs():
    A, B, C, _, _ = convection_diffusion(30).to_matrices()
    return LTIModel.from_matrices(A, np.hstack([B, B[::-1], 2 * B]), np.vstack([C, C[:, ::-1]]))


def descriptor():
    A, B, C, _, _ = convection_diffusion(30).to_matrices()
    return LTIModel.from_matrices(A, B, C, E=sps.diags_array(1.0 * (np.arange(900) % 3 > 0), format='csc'))


def finite_elements():
    basis = skfem.Basis(skfem.MeshTri.init_circle(4), skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    K, M = (form.assemble(basis)[inner][:, inner].tocsc() for form in (laplace, mass))
    load, x = unit_load.assemble(basis)[inner], basis.doflocs[0, inner]
    return LTIModel.from_matrices(-K, (load * (x < 0))[:, None], (load * (x > 0.3))[None], E=M)


@pytest.mark.parametrize('build', [lambda: convection_diffusion(50), several_inputs, descriptor, finite_elements,
                                   lambda: convection_diffusion(9, dim=3, velocity=0)])
def test_many_points_share_few_factorizations(build):
    reductor = LSMMReductor(build(), grid(1, 1e4, 300))
    rom = reductor.reduce(6)
    assert reductor.report.factorizations <= 8
    assert moment_error(reductor, 50) < 1e-10
    assert 0 < reductor.report.moment_error <= 1e-10
    u = rom.solution_space.from_numpy(np.eye(6))
    assert relative(reductor.fom.C.apply(reductor.reconstruct(u)).to_numpy(), rom.C.matrix) < 0.01


def test_the_tolerance_is_an_option():
    reductor = LSMMReductor(convection_diffusion(30), grid(1, 1e4, 100), moment_tol=1e-4)
    assert 1e-10 < moment_error(reductor, 20) < 1e-4
    direct = LSMMReductor(convection_diffusion(30), grid(1, 1e4, 20), moment_tol=0)
    direct.reduce(2)
    assert (direct.report.factorizations, direct.report.moment_error) == (20, 0)


def test_a_lightly_damped_model_keeps_its_accuracy():
    assert moment_error(LSMMReductor(spring_chain(1500), grid(1e-3, 20, 100)), 2) < 1e-10


def test_an_inexact_solver_is_caught_by_the_true_residual():
    class Inexact(ScipySpSolveSolver):
        def _solve(self, operator, V, mu, initial_guess):
            U, info = super()._solve(operator, V, mu, initial_guess)
            return U.space.from_numpy(U.to_numpy() * (1 + 1e-6 * np.isrealobj(operator.matrix))), info

    fom = convection_diffusion(30).with_(shifted_system_solver=Inexact())
    assert moment_error(LSMMReductor(fom, grid(1, 1e3, 60))) < 1e-10


def test_a_pole_among_many_points_is_found():
    A, B, C, _, _ = convection_diffusion(30).to_matrices()
    fom = LTIModel.from_matrices(sps.block_diag([A, [[0, 7], [-7, 0]]], format='csc'), np.vstack([B, [[1], [0]]]),
                                 np.hstack([C, [[1, 0]]]))
    with pytest.raises(LSMMError, match='7j is a pole'):
        LSMMReductor(fom, SignalGenerator.from_frequencies(np.arange(1, 200))).reduce(4)


def test_chosen_points_use_the_same_basis():
    fom = finite_elements()
    reductor = LSMMReductor(fom)
    rom = reductor.reduce(4)
    assert reductor.report.factorizations <= 10
    w = np.geomspace(1e-3, 1e6, 40)  # The trapezoidal rule in log(w) gives the H2 norms.
    full = solved(fom, 1j * w).ravel()
    squared_error, squared_norm = np.abs([full - batched(rom, 1j * w).ravel(), full]) ** 2 @ w
    assert np.sqrt(squared_error / squared_norm) == pytest.approx(reductor.report.misfit, rel=0.01)


class SealedVector(NumpyVector):
    def to_numpy(self, ensure_copy=False):
        raise NotImplementedError

    def _axpy(self, alpha, x):
        self._array = self._array + alpha * x._array


class SealedSpace(ListVectorSpace):
    vector_type = SealedVector

    def __init__(self, dim):
        self.dim = dim

    def __eq__(self, other):
        return type(other) is SealedSpace and other.dim == self.dim

    def __hash__(self):
        return self.dim

    def zero_vector(self):
        return SealedVector(np.zeros(self.dim))

    def random_vector(self, distribution, **options):
        return SealedVector(np.random.default_rng(0).normal(size=self.dim))

    def make_vector(self, array):
        return SealedVector(array)


def unseal(U):
    return np.column_stack([v._array for v in U.vectors]) if isinstance(U.space, SealedSpace) else U.to_numpy()


class SealedOperator(Operator):
    linear = True

    def __init__(self, matrix, range, source, solver=None, name=None):
        self.matrix, self.range, self.source, self.solver, self.name = matrix, range, source, solver, name

    def apply(self, U, mu=None):
        return self.wrap(self.matrix @ unseal(U))

    def wrap(self, values):
        return self.range.make_array(list(values.T.copy()) if isinstance(self.range, SealedSpace) else values)


class SealedSolver(Solver):
    def _solve(self, operator, V, mu, initial_guess):
        matrix = sum(c * op.matrix for c, op in zip(operator.coefficients, operator.operators, strict=True))
        rhs = unseal(V)
        factors = splu(sps.csc_array(matrix, dtype=np.result_type(matrix.dtype, rhs)))
        return operator.operators[0].wrap(factors.solve(rhs)), {}


@pytest.mark.parametrize('generator', [grid(1, 1e3, 6), grid(1, 1e3, 100), None])
def test_vectors_that_cannot_become_numpy_arrays(generator):
    plain, space = convection_diffusion(25), SealedSpace(625)
    A, B, C, _, _ = plain.to_matrices()
    fom = LTIModel(SealedOperator(A, space, space), SealedOperator(B, space, plain.B.source),
                   SealedOperator(C, plain.C.range, space), E=SealedOperator(sps.eye_array(625), space, space),
                   shifted_system_solver=SealedSolver())
    reductor, reference = LSMMReductor(fom, generator), LSMMReductor(plain, generator)
    rom = reductor.reduce(3)
    assert np.allclose(np.sort(rom.poles()), np.sort(reference.reduce(3).poles()), rtol=1e-3)
    assert relative(C @ unseal(reductor.reconstruct(rom.solution_space.ones())), rom.C.matrix.sum()) < 1e-8


@pytest.mark.parametrize('build', [
    lambda: LSMMReductor(convection_diffusion(25), grid(1, 1000)), lambda: LSMMReductor(convection_diffusion(25)),
    lambda: NonlinearLSMMReductor(rc_ladder(20), grid(count=4))])
def test_a_dropped_reductor_frees_its_states_without_the_garbage_collector(build):
    gc.disable()
    try:
        reductor = build()
        reductor.reduce(2)
        is_linear = isinstance(reductor, LSMMReductor)
        response = weakref.ref(points_of(reductor).response.system if is_linear else reductor._response.linear)
        del reductor
        assert response() is None
    finally:
        gc.enable()


def test_a_constraint_with_a_huge_entry_makes_no_false_pole_and_hides_no_true_one():
    poles = np.r_[-np.geomspace(0.1, 100, 2100), 40]
    A = sps.block_diag([sps.diags_array(poles), [[-1e20]]], format='csc')
    E = sps.diags_array(np.r_[np.ones(len(poles)), 0], format='csc')
    fom = LTIModel.from_matrices(A, np.ones((A.shape[0], 1)), np.ones((1, A.shape[0])), E=E)
    known = System(fom).known_poles
    assert set(known[known.real > 0].round(3)) == {40}


@pytest.mark.parametrize('fast', [0, 1e9])
def test_the_h2_error_sees_a_pole_that_only_a_constraint_makes_fast_and_none_where_there_is_none(fast):
    poles = -np.geomspace(0.1, 100, 500)
    A = sps.block_diag([sps.diags_array(poles), [[-1, 1], [-fast, -1]], [[-1e20]]], format='csc')
    B = np.r_[np.full(500, 0.05), np.sqrt(fast), 0, 0][:, None]
    E = sps.diags_array(np.r_[np.ones(501), 0, 0], format='csc')
    reductor = LSMMReductor(LTIModel.from_matrices(A, B, np.r_[np.full(500, 0.05), 1, 0, 0][None], E=E))
    rom = reductor.reduce(4)
    assert np.abs(rom.poles()).max() == pytest.approx(fast, rel=0.01, abs=100)
    assert reductor.report.factorizations < 40
