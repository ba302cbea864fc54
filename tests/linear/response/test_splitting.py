import numpy as np
import pytest
import scipy.linalg as spla
from helpers import relative, response
from problems import transfer
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.linear.response.splitting import StableRest, cluster_at
from pymor_lsmm.linear.response.system import System

POINTS = [1j, 2 + 1j, 7j]


@pytest.mark.parametrize(('F', 'pole'), [([[0.5]], 0.5), ([[0, 1], [0, 0]], 0), ([[0.1, 3], [-3, 0.1]], 0.1 + 3j),
                                         (np.eye(6) + np.eye(6, k=1), 1)])
def test_a_cluster_is_the_principal_part_and_the_rest_lacks_it(F, pole):
    F, random = np.array(F, dtype=float), np.random.default_rng(0)
    B, C = random.normal(size=(len(F) + 2, 2)), random.normal(size=(2, len(F) + 2))
    system = System(LTIModel.from_matrices(spla.block_diag(F, -1, -4), B, C))
    cluster = cluster_at(system, complex(pole))
    assert len(cluster.F) == len(F)
    assert relative(transfer((*cluster[2:5], 0), POINTS), transfer((F, B[:-2], C[:, :-2], 0), POINTS)) < 1e-10
    assert relative(response(StableRest(system, [cluster]).model, POINTS),
                    transfer((np.diag([-1, -4]), B[-2:], C[:, -2:], 0), POINTS)) < 1e-10


@pytest.mark.parametrize(('F', 'pole'), [([[0.0]], 0j), ([[0, 3.0], [-3, 0]], 3j)])
def test_the_rest_has_a_value_and_derivatives_at_a_pole_that_it_lacks(F, pole):
    A = spla.block_diag(F, -2)
    system = System(LTIModel.from_matrices(A, np.ones((len(A), 1)), np.ones((1, len(A)))))
    jets = Jets(pole + np.array([0, 0.01j, 5j]), np.array([2, 0, 1]))
    expected = (-1.0) ** jets.level / (jets.points[jets.owner] + 2) ** (jets.level + 1)
    assert StableRest(system, [cluster_at(system, pole)]).taylor(jets).ravel() == pytest.approx(expected, rel=1e-9)


def test_a_pole_that_no_output_sees_has_no_state():
    system = System(LTIModel.from_matrices(np.diag([1.0, -1]), np.ones((2, 1)), np.array([[0.0, 1]])))
    assert len(cluster_at(system, 1 + 0j).F) == 0


def test_the_hankel_matrix_is_widened_for_a_long_chain_of_integrators():
    A = spla.block_diag(np.eye(9, k=1), -100)
    assert len(cluster_at(System(LTIModel.from_matrices(A, np.eye(10, 1, -8), np.eye(1, 10))), 0j).F) == 9
