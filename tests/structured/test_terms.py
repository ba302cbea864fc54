import numpy as np
from helpers import relative

from pymor_lsmm.structured.terms import Evaluator, Term, WeightedValues, moved

AXIS = 1j * np.geomspace(0.02, 20, 60)


def test_the_jacobian_against_differences():
    random = np.random.default_rng(0)
    terms = [Term('', kind, random.normal(size=(5, 5)), random.random((5, 5)) < 0.6, power, 0.7, output)
             for kind, power, output in (('plain', 2, (1,)), ('skew', 0, (2, 1)), ('symmetric', 1, (1,)),
                                         ('semidefinite', 0, (1,)))]
    zero = WeightedValues(AXIS[::9], np.zeros((7, 2, 2)), random.random(7), np.zeros(7, dtype=int), [None])
    model = Evaluator(terms, 3, zero)
    step = 1e-6 * random.normal(size=sum(term.free.sum() for term in terms))
    change = (model.residual(moved(terms, step)) - model.residual(moved(terms, -step))) / 2
    assert relative(step @ model.derivatives(terms)[1], change) < 1e-7
