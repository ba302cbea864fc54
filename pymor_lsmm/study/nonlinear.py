"""Several reductors on one nonlinear model, judged on runs that none of them has seen."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.models.basic import InstationaryModel

from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.audit import relative_errors, responses
from pymor_lsmm.nonlinear.reduce import ModelSource
from pymor_lsmm.reductors.nonlinear import SAMPLES, NonlinearLSMMReductor
from pymor_lsmm.study import plots
from pymor_lsmm.study.methods import Methods, labelled
from pymor_lsmm.study.peers import linearized, pod_deim
from pymor_lsmm.study.table import Row, Table, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NonlinearComparison(Table):
    """The rows of :func:`compare` for a nonlinear model.

    Attributes
    ----------
    signals
        The names of the inputs on which the models are judged.

    Examples
    --------
    The examples of the methods continue this one.

    >>> fom = nonlinear_model(lambda x, u: u - x - x**3, [[1]], 1, vectorized=True)
    >>> table = compare(fom, orders=[1], band=(0, 1), input_range=(0, 1), methods=['linearized'])
    """

    columns = ('method', 'order', 'error', 'stable', 'time', 'note')

    def __init__(self, rows: list[Row], notes: list[str], runs: list[Run], rest: np.ndarray) -> None:
        super().__init__(rows, notes)
        self._runs, self._rest, self.signals = runs, rest, [getattr(run.u, 'name', '') for run in runs]

    def plot_orders(self, measure: str | None = None, *, ax: 'Axes | None' = None) -> 'Axes':
        """Draw one column against the order.

        Parameters
        ----------
        measure
            The column: 'error', which is the default, or 'time'.
        ax
            Matplotlib's axes to draw on; by default new ones.

        Returns
        -------
        ax
            The axes.

        Examples
        --------
        >>> ax = table.plot_orders()
        """
        return plots.error_against_order(*self._curves(measure), ax)

    def plot_time(self, order: int | None = None, *, signal: int | None = None, output: int = 0,
                  ax: 'Axes | None' = None) -> 'Axes':
        """Draw one output of all models over time, at one order.

        Parameters
        ----------
        order
            One of those compared; by default the highest.
        signal
            A number in `signals`; by default that on which the first method does worst.
        output
            Counted from 0.
        ax
            Matplotlib's axes to draw on; by default new ones.

        Returns
        -------
        ax
            The axes.

        Examples
        --------
        >>> ax = table.plot_time(signal=0)
        """
        models, order = self._models(order)
        for name, number, count in (('signal', signal or 0, len(self._runs)), ('output', output, len(self._rest))):
            if number not in range(count):
                raise LSMMError(f'{name} must be counted from 0 and below {count}, not {number!r}.')
        if signal is None and (first := next(filter(None, models.values()), None)):
            signal = int(relative_errors(responses(first, self._runs), self._runs, self._rest)[:, output].argmax())
        run = self._runs[signal or 0]
        outputs = {label: None if rom is None else responses(rom, [run])[0][output] for label, rom in models.items()}
        return plots.outputs_against_time(run.t, run.y[output], outputs,
                                          f'Order {order}, under {self.signals[signal or 0]}', ax)


def compare_nonlinear(fom: InstationaryModel, orders: list[int], methods: Methods | None, mu: MuLike,
                      **inputs: Any) -> NonlinearComparison:
    """`inputs` are the arguments of the reductor that say what the model is for."""
    start, reductor = time.perf_counter(), NonlinearLSMMReductor(fom, mu=mu, **inputs)
    if not isinstance(source := reductor._source, ModelSource):
        raise LSMMError('The other methods need the equations; pass an InstationaryModel, or use the reductor alone.')
    route = source.route
    known: dict[str, Callable[[Any, int], InstationaryModel]] = {
        'optimal': lambda _, order: reductor.reduce(order),
        'pod-deim': lambda _, order: pod_deim(route.experiments, observed, order),
        'linearized': lambda _, order: linearized(route.experiments, observed, order)}
    chosen = labelled(list(known) if methods is None else methods)
    for method in chosen.values():
        if not (callable(method) or method in known):
            raise LSMMError(f'{method!r} is no method for a nonlinear model; choose from {list(known)}, or pass a '
                            'function (fom, r) -> rom.')
    trials = source.trials(np.inf, SAMPLES)
    observed, held = route.observed(trials), [run for run in trials.held if not run.overdriven]
    notes = [f'The error is the relative r.m.s. error on the worst of {len(held)} held-out runs. The times leave out '
             f'the {time.perf_counter() - start:.1f} s for all runs of the full model.']
    resolved = {label: known[method] if isinstance(method, str) else method for label, method in chosen.items()}

    def measure(rom: InstationaryModel) -> dict[str, Any]:
        error = float(relative_errors(responses(rom, held), held, route.experiments.rest).max())
        return {'error': error, 'stable': error < np.inf}

    return NonlinearComparison(rows_of(orders, resolved, lambda: fom, measure), notes, held, route.experiments.rest)
