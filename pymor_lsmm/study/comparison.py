"""Runs several reductors on one model."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import BilinearModel

from pymor_lsmm.aliases import Equilibrium, LinearModel, MuLike, Weights
from pymor_lsmm.errors import LSMMError, positive_integer
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.points.point_sets import PointOptions
from pymor_lsmm.linear.response.axis import without_stable_option
from pymor_lsmm.linear.response.responses import MOMENT_TOL
from pymor_lsmm.reductors.inputs import TrainingInputs
from pymor_lsmm.reductors.linear import LSMMReductor, points_of
from pymor_lsmm.study.judge import Judge
from pymor_lsmm.study.methods import Methods, default_methods, fresh_model, labelled, legend_names, resolve_methods
from pymor_lsmm.study.nonlinear import compare_nonlinear
from pymor_lsmm.study.online import can_be_timed, two_tones, with_online_times
from pymor_lsmm.study.table import Comparison, rows_of


def compare(fom: LinearModel, *, orders: int | Iterable[int],
            methods: Methods | None = None,
            generator: SignalGenerator | None = None, band: tuple[float, float] | None = None,
            weights: Weights = None, mu: MuLike = None, input_range: ArrayLike | None = None,
            amplitude: ArrayLike | None = None, equilibrium: Equilibrium = None,
            inputs: TrainingInputs | None = None) -> Any:
    """Reduce a model with several methods at several orders, and tabulate errors and times.

    Each run gets its own copy of the model, so that none profits from another's cache. A run that fails becomes a
    row with its reason.

    Parameters
    ----------
    fom, generator, band, weights, mu
        As for :class:`LSMMReductor`. With both a generator and a band, the band only says where errors are measured.
    input_range, amplitude, equilibrium, inputs
        As for :class:`NonlinearLSMMReductor`. With any of them, the model counts as nonlinear. All methods then learn
        from the same runs, and are judged on those that are held out.
    orders
        The reduced orders.
    methods
        Names out of 'optimal' and 'dominant' (this package), 'bt', 'irka', 'modal' and 'loewner' (pyMOR), functions
        `(fom, r) -> rom`, or a mapping from labels to either. The default is all that suit the model. 'hinf' (this
        package), 'prbt' and 'brbt' (pyMOR) run only if they are named. So do those that keep a structure:
        'structured' (this package), 'sobt', 'sobtp', 'sobtv', 'sobtpv', 'sobtvp', 'sobtfv' and 'sor-irka' for a
        `SecondOrderModel`, and 'ph-irka' and 'spectral factor' for a `PHLTIModel`. A nonlinear model takes 'optimal',
        'pod-deim' and 'linearized'.

    Returns
    -------
    table
        A :class:`Comparison`, or for a nonlinear model a :class:`NonlinearComparison`.

    Examples
    --------
    >>> table = compare(space_structure(), orders=[4], methods=['optimal', 'bt'])
    >>> [row.method for row in sorted(table, key=lambda row: row.h2)]
    ['optimal', 'bt']
    """
    import slycot  # noqa: F401  The first method to need it would otherwise pay for the import.

    orders = [positive_integer(r, 'Each order') for r in (orders if isinstance(orders, Iterable) else [orders])]
    if not orders:
        raise LSMMError('orders is empty; give at least one.')
    if any(argument is not None for argument in (input_range, amplitude, equilibrium, inputs)):
        if generator is not None or weights is not None:
            raise LSMMError('A nonlinear model is compared on a band or on inputs=; drop generator= and weights=.')
        return compare_nonlinear(fom, orders, methods, mu, band=band, input_range=input_range, amplitude=amplitude,
                                 equilibrium=equilibrium, inputs=inputs)
    if isinstance(fom, BilinearModel) or (isinstance(fom, InstationaryModel) and not fom.linear):
        raise LSMMError('The model is not linear; say which inputs it is for, with band= and input_range=, or '
                        'with inputs=.')
    options: PointOptions = {'generator': generator, 'weights': weights, 'band': band if generator is None else None}
    # With moment_tol stated, the moments are accurate enough to judge the best of the methods.
    reductor = LSMMReductor(fom, mu=mu, moment_tol=MOMENT_TOL, **options)
    with without_stable_option():
        judge = Judge(points_of(reductor), band)
    chosen = labelled(default_methods(judge.response) if methods is None else methods)
    resolved = resolve_methods(chosen, fom, judge.response, judge.matching.jets.points, options)
    copy_of_fom = partial(fresh_model, fom, judge.response, mu)
    rows = rows_of(orders, resolved, copy_of_fom, judge.measure)

    response = judge.response
    frequency = float(np.median(judge.marked)) if len(judge.marked) else 1.0
    workload = two_tones(frequency, response.D.shape[1], response.sampling_time)
    system = response.system
    timed_fom = system.model if system and can_be_timed(system, frequency) else None
    rows, notes = with_online_times(rows, timed_fom, workload, mu)
    if system and timed_fom is None:
        notes.append('There is no speed-up, as the full model is too large to be simulated in a few seconds.')
    return Comparison(rows, judge, notes, legend_names(chosen))
