"""Compares several methods on one nonlinear model, by their errors on runs that none of them has seen."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.models.basic import InstationaryModel

from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.audit import relative_errors, responses
from pymor_lsmm.nonlinear.polynomial.fit import observe
from pymor_lsmm.nonlinear.polynomial.given import MIN_TO_VALIDATE
from pymor_lsmm.nonlinear.polynomial.trials import name_of
from pymor_lsmm.nonlinear.sources import ModelSource
from pymor_lsmm.reductors.nonlinear import SAMPLES, NonlinearLSMMReductor, source_of
from pymor_lsmm.study import plots
from pymor_lsmm.study.methods import Methods, labelled, legend_names
from pymor_lsmm.study.online import Workload, with_online_times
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
    >>> t = np.linspace(0, 5, 26)
    >>> table = compare(fom, orders=[1], inputs=[(t, 0.2), (t, 0.5), (t, 1)], methods=['linearized'])
    """

    columns = ('method', 'order', 'error', 'stable', 'time', 'note', 'online_time', 'speedup')

    def __init__(self, rows: list[Row], notes: list[str], runs: list[Run], rest: np.ndarray,
                 legend_names: Mapping[str, str]) -> None:
        super().__init__(rows, notes, legend_names)
        self._runs = runs
        self._rest = rest
        self.signals = [name_of(run) for run in runs]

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
        _check_index('output', output, len(self._rest))
        if signal is None:
            signal = self._worst_signal(list(models.values()), output)
        _check_index('signal', signal, len(self._runs))
        run = self._runs[signal]
        outputs = {label: None if rom is None else responses(rom, [run])[0][output] for label, rom in models.items()}
        title = f'Order {order}, under {self.signals[signal]}'
        return plots.outputs_against_time(run.t, run.y[output], outputs, title, ax)

    def _worst_signal(self, models: list[InstationaryModel | None], output: int) -> int:
        """The index of the signal on which the first model that exists has the largest error in this `output`."""
        for rom in models:
            if rom is not None:
                errors = relative_errors(responses(rom, self._runs), self._runs, self._rest)
                return int(errors[:, output].argmax())
        return 0


def _check_index(name: str, index: int, count: int) -> None:
    if index not in range(count):
        raise LSMMError(f'{name} must be counted from 0 and below {count}, not {index!r}.')


def compare_nonlinear(fom: InstationaryModel, orders: list[int], methods: Methods | None, mu: MuLike,
                      **signal_options: Any) -> NonlinearComparison:
    """Reduce `fom` by each method at each order. `signal_options` tell the reductor which inputs the model is for."""
    start_time = time.perf_counter()
    reductor = NonlinearLSMMReductor(fom, mu=mu, **signal_options)
    source = source_of(reductor)
    if not isinstance(source, ModelSource):
        raise LSMMError('The other methods need the equations; pass an InstationaryModel, or use the reductor alone.')

    built_in: dict[str, Callable[[Any, int], InstationaryModel]] = {
        'optimal': lambda _, order: reductor.reduce(order),
        'pod-deim': lambda _, order: pod_deim(observed, order),
        'linearized': lambda _, order: linearized(observed, order)}
    chosen = labelled(list(built_in) if methods is None else methods)
    resolved = {}
    for label, method in chosen.items():
        if not (callable(method) or method in built_in):
            raise LSMMError(f'{method!r} is no method for a nonlinear model; choose from {list(built_in)}, or pass a '
                            'function (fom, r) -> rom.')
        resolved[label] = built_in[method] if isinstance(method, str) else method

    trials = source.plan(np.inf, SAMPLES).first
    if not trials.held:
        raise LSMMError(f'The methods are judged on inputs that they have not seen; give {MIN_TO_VALIDATE} different '
                        'ones at least in inputs=.')
    observed = observe(source.experiments, trials.fitted)
    held = [run for run in trials.held if not run.overdriven]
    rest = source.experiments.initial_output
    notes = [f'The error is the relative r.m.s. error on the worst of {len(held)} held-out runs. The times leave out '
             f'the {time.perf_counter() - start_time:.1f} s for the runs of the full model that all methods share.']

    def measure(rom: InstationaryModel) -> dict[str, Any]:
        error = float(relative_errors(responses(rom, held), held, rest).max())
        return {'error': error, 'stable': error < np.inf}

    longest = max(held, key=lambda run: len(run.t))
    workload = Workload(longest.t, longest.u(longest.t), 'the longest of these runs')
    rows, online_notes = with_online_times(rows_of(orders, resolved, lambda: fom, measure), fom, workload, mu)
    return NonlinearComparison(rows, notes + online_notes, held, rest, legend_names(chosen))
