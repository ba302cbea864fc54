"""The surrogate on each kind of large model, against sparse solves that owe nothing to the package."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from helpers import grid, relative, spring_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from linear.references import batched, solved
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm import LSMMError, LSMMReductor
from pymor_lsmm.linear import problems
from pymor_lsmm.linear.response import refinement
from pymor_lsmm.models.examples import convection_diffusion
from pymor_lsmm.solvers import lu

STATES = 21**2  # Just enough for a surrogate to be built.
A, B, C = convection_diffusion(21).to_matrices()[:3]
UNIT = sps.eye_array(STATES, format='csc')
RANDOM = np.random.default_rng(0).normal(size=(STATES, 40))


def model(A, B, C, E=None, **options):
    return LTIModel.from_matrices(sps.csc_array(A), B, C, E=None if E is None else sps.csc_array(E), **options)


def beside(a, b, c, e=None):
    """The diffusion model with a small one in parallel."""
    return model(sps.block_diag([A, a]), np.vstack([B, b]), np.hstack([C, c]), e and sps.block_diag([UNIT, e]))


def true_misfit(reductor, rom):
    points, weights = reductor.generator.points[::2], reductor.weights[::2, None, None]
    full, D = solved(reductor.fom, points), 0 if reductor.band else rom.transfer_function.eval_tf(1e30).real
    return np.linalg.norm(weights * (full - batched(rom, points))) / np.linalg.norm(weights * (full - D))


def membrane(velocity_output=False):
    K = -convection_diffusion(21, velocity=0).A.matrix
    damping = 0.05 * UNIT + sps.diags_array(20.0 * (np.arange(STATES) == 160))
    return SecondOrderModel.from_matrices(2 * UNIT, sps.csc_array(damping), K, B, C,
                                          C[:, ::-1] / 10 if velocity_output else None)


def constrained_masses():
    """Index 3: the first and the last of 300 masses are tied together."""
    K = sps.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(300, 300))
    unit, G = sps.eye_array(300), sps.csr_array(np.eye(1, 300) - np.eye(1, 300, 299))
    return model(sps.block_array([[None, unit, None], [-K, -K, -G.T], [G, None, None]]), np.eye(601, 1, -300),
                 np.eye(3, 601), sps.diags_array(np.r_[np.ones(600), 0]))


def ladder(resistance):
    """In farads and henries. Every other node has no capacitor, and the port is behind an inductor."""
    D = sps.diags_array([1.0, -1], offsets=[0, 1], shape=(300, 300))
    return model(sps.block_array([[-1e-4 * sps.eye_array(300), -D.T], [D, -resistance * sps.eye_array(300)]]),
                 np.eye(600, 1), np.eye(1, 600), sps.diags_array(np.r_[1e-12 * (np.arange(300) % 2), [1e-9] * 300]))


KINDS = {
    'many inputs': (lambda: model(A, RANDOM, C), None),
    'many ports': (lambda: model(A, RANDOM[:, :4], RANDOM[:, 4:9].T), None),
    'permuted equations': (lambda: model(A[::-1], B[::-1], C, UNIT[::-1]), None),
    'discrete': (lambda: model(UNIT + 0.01 * A, B, C, UNIT - 0.01 * A, sampling_time=0.1), None),
    'constant limit': (lambda: beside([[-1.0]], [[1]], [[0.3]], [[0.0]]), None),
    'fast resonance': (lambda: beside([[-10, 1e6], [-1e6, -10]], [[1], [0]], [[0.3, 0]]), None),
    'weakly excited': (lambda: beside([[-0.01, 47], [-47, -0.01]], [[1e-9], [0]], [[1e5, 0]]), None),
    'index 3': (constrained_masses, None),
    'second order': (membrane, (1, 12)),
    'velocity output': (lambda: membrane(True), (0, 12)),
    'circuit': (lambda: ladder(0.05), (1e6, 3e9)),
}


@pytest.mark.filterwarnings('ignore:The response of the model grows')
@pytest.mark.parametrize('kind', KINDS)
def test_chosen_points_take_few_factorizations_and_report_the_true_error(kind):
    build, band = KINDS[kind]
    reductor = LSMMReductor(build(), band=band)
    rom = reductor.reduce(6)
    assert reductor.report.factorizations <= 30
    assert true_misfit(reductor, rom) == pytest.approx(reductor.report.validation, rel=0.02)


@settings(max_examples=4)
@given(st.integers(0, 100), st.sampled_from([1e-6, 1e9]))
def test_the_units_of_states_equations_and_time_do_not_matter(seed, speed):
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-7, 7, (2, STATES))
    scaled = model(speed * sps.diags_array(rows) @ A @ sps.diags_array(columns), speed * rows[:, None] * B, C * columns,
                   sps.diags_array(rows * columns))
    reductor = LSMMReductor(scaled, grid(speed, 1e3 * speed, 200))
    reductor.reduce(2)
    assert reductor.report.factorizations <= 6
    assert relative(reductor.moments[::20], solved(model(A, B, C), reductor.generator.points[::20] / speed)) < 1e-9


def test_a_second_order_model_is_solved_at_its_own_size_and_stays_symmetric_and_definite(monkeypatch):
    sizes, decompose = set(), lu.LU.__init__

    def recording(self, matrices, s, **options):
        decompose(self, matrices, s, **options)
        sizes.add(self.matrix.shape[0])

    monkeypatch.setattr(lu.LU, '__init__', recording)
    monkeypatch.setattr('pymor_lsmm.solvers.spectrum.MAX_DENSE_ORDER', STATES)  # Find the poles by solves too.
    reductor = LSMMReductor(membrane(), grid(1, 12, 200))
    reductor.reduce(4, exact=[0])
    reductor.reduce(2, poles='dominant')
    assert sizes == {STATES}
    for term in reductor._problem.response.surrogate.pieces[0].model.terms:
        assert np.array_equal(term, term.T)
        assert np.linalg.eigvalsh(term).min() > 0


@pytest.mark.parametrize('build', [membrane, lambda: model(A, RANDOM[:, :3], C)], ids=['second order', 'transposed'])
def test_the_states_are_as_accurate_as_the_moments(build):
    fom, generator = build(), grid(1, 12, 50)
    shared, direct = (LSMMReductor(fom, generator, moment_tol=tol) for tol in (1e-10, 0))
    assert relative(shared.Pi.to_numpy(), direct.Pi.to_numpy()) < 1e-8
    states = [each.reconstruct(each.reduce(poles=[-1, -2]).solution_space.ones()) for each in (shared, direct)]
    assert shared.report.factorizations < 40
    assert relative(*(U.to_numpy() for U in states)) < 1e-4


def test_a_later_order_extends_the_surrogate_and_a_stated_tolerance_holds():
    fom = model(A, B, C)
    reductor = LSMMReductor(fom)
    reductor.reduce(2)
    assert reductor.report.moment_error > 1e-9
    rom = reductor.reduce(11)
    assert true_misfit(reductor, rom) == pytest.approx(reductor.report.misfit, rel=0.02)
    stated = LSMMReductor(fom, moment_tol=1e-10)
    stated.reduce(2)
    weights = stated.weights[:, None, None]
    assert relative(weights * stated.moments, weights * solved(fom, stated.generator.points)) < 1e-10


def test_a_rich_response_is_shared_among_several_bases(monkeypatch):
    monkeypatch.setattr(refinement, 'CAPACITY', 80)
    reductor = LSMMReductor(spring_chain(1200, 0.004), band=(0, 1))
    rom = reductor.reduce(8)
    assert len(reductor._problem.response.surrogate.pieces) > 1
    assert true_misfit(reductor, rom) == pytest.approx(reductor.report.validation, rel=0.02)


def test_an_interrupted_reduction_can_be_repeated():
    class Interrupted(ScipySpSolveSolver):
        calls = []  # noqa: RUF012

        def _solve(self, *arguments, **options):
            self.calls.append(None)
            if len(self.calls) == 12:
                raise KeyboardInterrupt
            return super()._solve(*arguments, **options)

    fom = model(A, B, C).with_(shifted_system_solver=Interrupted())
    for generator in (None, grid(1, 1e3, 100)):
        Interrupted.calls.clear()
        reductor = LSMMReductor(fom, generator)
        with pytest.raises(KeyboardInterrupt):
            reductor.reduce(4)
        assert np.array_equal(reductor.reduce(4).A.matrix, LSMMReductor(fom, generator).reduce(4).A.matrix)


def test_a_weak_unstable_pair_of_a_descriptor_model_is_named():
    fom = beside([[0.2, 4.5, 0], [-4.5, 0.2, 0], [0, 0, -1]], [[1], [0], [0]], [[1e-5, 0, 0]],
                 np.diag([1.0, 1, 0]).tolist())
    with pytest.raises(LSMMError, match=r'pole 0\.2\d*\+4\.5\d*j is not stable'):
        LSMMReductor(fom).reduce(4)


@pytest.mark.parametrize('band', [None, (0.1, 100)])
@pytest.mark.parametrize('order', [30, 450])
def test_a_sharp_resonance_beside_very_fast_poles_is_not_taken_for_undamped(order, band):
    a = spla.block_diag([[-2e-6, 5.9], [-5.9, -2e-6]], -np.eye(order))
    masses = np.r_[1, 1, np.geomspace(1, 1e-11, order - 1), 0]
    fom = model(a, np.ones((order + 2, 1)), np.r_[1e-3, 0, masses[2:] / order][None], np.diag(masses))
    assert np.abs(LSMMReductor(fom, band=band).reduce(8).poles() - (-2e-6 + 5.9j)).min() < 1e-7


@pytest.mark.parametrize('size', [20, 600])
def test_a_circuit_whose_response_grows_is_refused_for_that(size):
    fom = ladder(0.05)
    keep = np.r_[:size // 2, 300:300 + size // 2]
    A, B, C, _, E = fom.to_matrices()
    A = A - sps.csc_array(([A[0, 0]], ([0], [0])), shape=A.shape)
    with pytest.raises(LSMMError, match='no H2 norm: its response grows with frequency'):
        LSMMReductor(model(A[keep][:, keep], B[keep], C[:, keep], E[keep][:, keep])).reduce(4)


def test_a_model_that_a_better_surrogate_confirms_is_continued_and_not_searched_again(monkeypatch):
    fits, fit_model = [], problems.fit_model

    def recording(conditions, order, poles, *, stable, start):
        fit = fit_model(conditions, order, poles, stable=stable, start=start)
        fits.append((start, fit.model))
        return fit

    monkeypatch.setattr(problems, 'fit_model', recording)
    monkeypatch.setattr('pymor_lsmm.linear.points.chosen.NEEDED', 0)  # No surrogate is accurate enough.
    reductor = LSMMReductor(model(A, B, C))
    rom = reductor.reduce(3)
    (no_start, first), *_, (start, _) = fits
    assert no_start is None
    assert start is not None
    assert reductor.report.misfit < 1.01 * first.misfit
    assert true_misfit(reductor, rom) == pytest.approx(reductor.report.misfit, rel=0.02)
