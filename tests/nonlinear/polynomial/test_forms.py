from math import comb

import numpy as np

from pymor_lsmm.nonlinear.polynomial.forms import Form, Integrator


def test_which_monomials_are_chosen():
    assert len(Form(4, 1).dynamics(3)) == comb(8, 3) - 1
    limited = Form(8, 2, odd=True).dynamics(5, 100)
    assert len(limited) <= 100
    assert (set(limited.degrees), np.count_nonzero(limited.degrees == 1)) == ({1, 3, 5}, 10)


def test_no_coefficients_can_move_the_pole_of_a_store():
    form = Form(3, 1, integrators=(Integrator(exact=False, cyclic=False, rests=True, curved=True),))
    monomials = form.dynamics(5)
    coefficients = np.random.default_rng(0).normal(size=(3, len(monomials))) * form.free(monomials)
    assert not (coefficients @ monomials(np.array([0.7, 0, 0, 0]))).any()
