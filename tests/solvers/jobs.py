"""The reductions that on_two_ranks.py makes in parallel, and test_pool.py in one process."""

import numpy as np

from pymor_lsmm import LSMMReductor, NonlinearLSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion, rc_ladder

GENERATOR = SignalGenerator.from_frequencies(np.geomspace(1, 1e3, 20))


def values(rom):
    return rom.transfer_function.freq_resp(np.array([1.0, 30, 500]))


def results_with(pool):
    """The results of direct solves, of the power series and of a fit to steady states, whose tasks go to `pool`."""
    linear = LSMMReductor(convection_diffusion(10), GENERATOR, pool=pool, moment_tol=0)
    nonlinear = NonlinearLSMMReductor(rc_ladder(3).with_time_stepper(nt=50), SignalGenerator.from_frequencies([1, 2]),
                                      pool=pool)
    return {'pool': values(linear.reduce(4)),
            'series': nonlinear.moment(3)(np.eye(4)),
            'fit': nonlinear.reduce(1, degree=2, radius=0.05, samples=8).output(input='sin(t)')}


def results_for(model):
    """The results on given and on chosen points, for a `model` that may be distributed over the ranks."""
    return {'wrapped': values(LSMMReductor(model, GENERATOR).reduce(2)),
            'chosen': values(LSMMReductor(model).reduce(2))}
