"""Runs several reductors on one model."""

import logging
import time
from collections.abc import Iterable

import numpy as np

from pymor_lsmm.aliases import LinearModel, MuLike, Weights
from pymor_lsmm.errors import LSMMError, collected_warnings, positive_integer
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.moments.linear.axis import without_stable_option
from pymor_lsmm.moments.linear.responses import MOMENT_TOL
from pymor_lsmm.pipelines.options import PointOptions
from pymor_lsmm.process import log, muted, without_warnings
from pymor_lsmm.reductors.linear import LSMMReductor
from pymor_lsmm.study.judge import Judge
from pymor_lsmm.study.methods import Method, Methods, fresh_model, resolve_methods
from pymor_lsmm.study.table import Comparison, Row


def compare(fom: LinearModel, *, orders: int | Iterable[int],
            methods: Methods | None = None,
            generator: SignalGenerator | None = None, band: tuple[float, float] | None = None,
            weights: Weights = None, mu: MuLike = None) -> Comparison:
    """Reduce a linear model with several methods at several orders, and tabulate errors and times.

    Each run gets its own copy of the model, so that none profits from another's cache. A run that fails becomes a
    row with its reason.

    Parameters
    ----------
    fom, generator, band, weights, mu
        As for :class:`LSMMReductor`. With both a generator and a band, the band only says where errors are measured.
    orders
        The reduced orders.
    methods
        Names out of 'optimal' and 'dominant' (this package), 'bt', 'irka', 'modal' and 'loewner' (pyMOR), functions
        `(fom, r) -> rom`, or a mapping from labels to either. The default is all that suit the model. 'hinf' (this
        package), 'prbt' and 'brbt' (pyMOR) run only if they are named. So do those that keep a structure:
        'structured' (this package), 'sobt', 'sobtp', 'sobtv', 'sobtpv', 'sobtvp', 'sobtfv' and 'sor-irka' for a
        `SecondOrderModel`, and 'ph-irka' and 'spectral factor' for a `PHLTIModel`.
    """
    import slycot  # noqa: F401  The first method to need it would otherwise pay for the import.

    orders = [positive_integer(r, 'Each order') for r in (orders if isinstance(orders, Iterable) else [orders])]
    if not orders:
        raise LSMMError('orders is empty; give at least one.')
    options: PointOptions = {'generator': generator, 'weights': weights, 'band': band if generator is None else None}
    reductor = LSMMReductor(fom, mu=mu, moment_tol=MOMENT_TOL, **options)  # Stated, so that it judges any method.
    with without_stable_option():
        judge = Judge(reductor._points, band)
    resolved = resolve_methods(methods, fom, judge.response, judge.matching.jets.points, options)
    rows: list[Row] = []
    for order in orders:
        for label, method in resolved.items():
            log(f'Run {len(rows) + 1} of {len(orders) * len(resolved)}: {label}, order {order}')
            rows.append(_run(judge, label, order, method, fresh_model(fom, judge.response, mu)))
    return Comparison(rows, judge)


def _run(judge: Judge, label: str, order: int, method: Method, model: LinearModel) -> Row:
    quiet = [name for name in set(logging.root.manager.loggerDict) - {'pymor.lsmm'} if name.startswith('pymor')]
    with collected_warnings() as notes, without_warnings(), muted(*quiet), np.errstate(all='ignore'):
        try:
            start = time.perf_counter()
            rom = method(model, order)
            seconds = time.perf_counter() - start
            cells = judge.measure(rom)
        except Exception as error:  # Whatever a method raises is its result.
            reason = str(error) if isinstance(error, LSMMError) else f'{type(error).__name__}: {error}'
            return Row(label, order, note=f'failed: {" ".join(reason.split()).rstrip(":")}')
    if rom.order != order:
        notes.append(f'The model has order {rom.order}.')
    return Row(label, order, **cells, time=seconds, note=' '.join(dict.fromkeys(notes)), rom=rom)
