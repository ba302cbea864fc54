import numpy as np
import pytest
from helpers import relative
from problems import W, resonators, transfer

from pymor_lsmm.structured.conversions import (
    dynamics_terms,
    modal_terms,
    passive_systems,
    placed,
    port_hamiltonian_terms,
)
from pymor_lsmm.structured.descent import descend, evaluated
from pymor_lsmm.structured.terms import Evaluator, Term, WeightedValues, first_order

PASSIVE = resonators([-0.3 + 1j, -1 + 6j], [1, 2])


def evaluator(terms, order, model):
    values = transfer(model, 1j * W)
    return Evaluator(terms, order, WeightedValues(1j * W, values, np.full(len(W), 1 / np.linalg.norm(values)),
                                        np.zeros(len(W), dtype=int), [None]))


@pytest.mark.parametrize(('matrix', 'kinds'), [
    ([[2, 1], [1, 3]], ['semidefinite']), ([[-2, 1], [1, -3]], ['semidefinite']), ([[0, 1], [-1, 0]], ['skew']),
    ([[2, 3], [1, -3]], ['skew', 'symmetric'])])
def test_the_terms_of_a_matrix_keep_its_kind_and_sum_to_it(matrix, kinds):
    terms = dynamics_terms('K', np.array(matrix, dtype=float), 3, 0, 1.0)
    assert [term.kind for term in terms] == kinds
    assert relative(sum(term.coefficient * term.matrix for term in terms)[:2, :2], matrix) < 1e-14


@pytest.mark.parametrize('D', [0, 0.5])
def test_a_passive_model_becomes_port_hamiltonian(D):
    model = PASSIVE._replace(D=np.full((1, 1), float(D)))
    starts = [port_hamiltonian_terms(system, 4) for system in passive_systems(model, model.D)]
    assert min(evaluated(evaluator(terms, 4, model), terms).error for terms in starts) < 1e-4


def test_uncoupled_modes_have_the_poles_and_the_descent_finds_the_rest():
    ones = np.ones((2, 1))
    terms = [term for role, power in (('M', 2), ('E', 1), ('K', 0))
             for term in dynamics_terms(role, np.eye(2), 3, power, 1.0)]
    terms += [Term(role, 'plain', placed(block, (3, 3), *corner), placed(block > 0, (3, 3), *corner), power)
              for role, block, corner, power in (('B', ones, (0, 2), 0), ('Cp', ones.T, (2, 0), 0),
                                                 ('Cv', ones.T, (2, 0), 1))]
    fit, start = evaluator(terms, 2, PASSIVE), modal_terms(terms, PASSIVE)
    assert np.poly(first_order(start, 2, fit.thetas)[0]) == pytest.approx(np.poly(PASSIVE.F))
    detuned = evaluated(fit, modal_terms(terms, PASSIVE._replace(F=1.1 * PASSIVE.F)))
    assert detuned.error > 0.1
    assert descend(fit, detuned, 50).error < 1e-10
