"""The reductors that a comparison knows by name, and fresh copies of a model for them."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.core.base import BasicObject
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors import sobt
from pymor.reductors.bt import BRBTReductor, BTReductor, PRBTReductor
from pymor.reductors.h2 import IRKAReductor
from pymor.reductors.loewner import LoewnerReductor
from pymor.reductors.mt import MTReductor
from pymor.reductors.ph.ph_irka import PHIRKAReductor
from pymor.reductors.sor_irka import SORIRKAReductor
from pymor.reductors.spectral_factor import SpectralFactorReductor
from pymor.tools.random import new_rng
from scipy.sparse.csgraph import structural_rank

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.aliases import LinearModel, MuLike, StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.points.point_sets import PointOptions
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.reductors.linear import LSMMReductor
from pymor_lsmm.reductors.structured import StructuredLSMMReductor
from pymor_lsmm.solvers.matrices import dense, feedthrough_of, matrix_of
from pymor_lsmm.study.plots import LEGEND_NAMES

Method = Callable[[Any, int], StateSpaceModel]
"""A function (fom, r) -> rom, for whichever kind of model it is meant."""

Methods = Iterable[str | Method] | Mapping[str, str | Method]

NAMES = ('optimal', 'dominant', 'bt', 'irka', 'modal', 'loewner')
"""The methods that run by default."""

MAX_LOEWNER_ROWS = 600


def fresh_model(fom: Model, response: Response, mu: MuLike) -> LinearModel:
    """A copy of `fom` at its parameter values that shares no cache with it. If it has states, this is an `LTIModel`."""
    if response.samples is not None:
        return fom
    if response.system is not None:
        return _fresh_state_space_model(response.system)
    if not fom.parametric:
        return fom.with_()
    function = getattr(fom, 'transfer_function', fom)
    derivative = None if function.dtf is None else partial(function.eval_dtf, mu=mu)
    return TransferFunction(fom.dim_input, fom.dim_output, partial(function.eval_tf, mu=mu), derivative,
                            sampling_time=fom.sampling_time)


def _fresh_state_space_model(system: System) -> LTIModel:
    """Operators are copied as matrices if all can be, in the formats that pyMOR's reductors are fastest with."""
    model = system.model
    operators = {name: getattr(model, name).assemble(system.mu) for name in 'ABCDE'}
    matrices = {name: matrix_of(operator, name) for name, operator in operators.items()}
    if all(matrix is not None for matrix in matrices.values()):
        for name, matrix in matrices.items():
            stays_sparse = name in 'AE' and sps.issparse(matrix)
            operators[name] = NumpyMatrixOperator(sps.csc_matrix(matrix) if stays_sparse else dense(matrix))
        if not system.D.any():
            operators['D'] = None
        if system.pencil.explicit:
            operators['E'] = None
    return LTIModel(**operators, sampling_time=model.sampling_time, shifted_system_solver=model.shifted_system_solver,
                    matrix_equation_solvers=model.matrix_equation_solvers, name=model.name)


def _needs_states(reduce: Method) -> Method:
    """`reduce`, with short refusals for the notes of the table in place of pyMOR's assertions."""
    def method(fom: LinearModel, r: int) -> StateSpaceModel:
        if not isinstance(fom, LTIModel):
            raise LSMMError('needs a state-space model')
        if r >= fom.order:
            raise LSMMError(f'needs an order below {fom.order}')
        return reduce(fom, r)

    return method


def _balanced(fom: LTIModel, r: int) -> LTIModel:
    E = matrix_of(fom.E, 'E')
    if sps.issparse(E) and structural_rank(sps.csr_array(E != 0)) < fom.order:
        raise LSMMError('needs an invertible E')
    return BTReductor(fom).reduce(r)


def _modal(fom: LTIModel, r: int) -> LTIModel:
    with new_rng(0):
        return MTReductor(fom).reduce(r)


def _loewner(points: np.ndarray, response: Response) -> Method:
    """pyMOR's Loewner reductor on evenly thinned `points`, which it samples itself."""
    count = max(MAX_LOEWNER_ROWS // max(response.D.shape), 40)
    points = points[np.argsort(np.abs(points), kind='stable')]
    points = points[np.unique(np.linspace(0, len(points) - 1, count).round().astype(int))]

    def method(fom: Model, r: int) -> LTIModel:
        if response.samples is not None:
            samples = response.at(points)
        else:
            function = getattr(fom, 'transfer_function', fom)
            samples = np.array([function.eval_tf(s) - response.D for s in points])
        A, B, C, _, E = LoewnerReductor(points, samples).reduce(r).to_matrices()
        return LTIModel.from_matrices(A, B, C, response.D.copy(), E, sampling_time=response.sampling_time)

    return method


def _spectral_factor(fom: PHLTIModel, r: int) -> LTIModel:
    """The Riccati equation of this method needs a positive definite D + D^T, so a tiny one is added meanwhile."""
    lossy = fom.with_(S=fom.S + NumpyMatrixOperator(CHAINED * np.eye(fom.dim_input)))
    rom = SpectralFactorReductor(lossy).reduce(lambda factor, _: IRKAReductor(factor).reduce(r))
    return rom.with_(D=fom.D)


def _prbt(fom: LTIModel, r: int) -> LTIModel:
    """Positive real balanced truncation, with a tiny D for the same reason."""
    lossless = not feedthrough_of(fom.D).any()
    lossy = fom.with_(D=NumpyMatrixOperator(CHAINED * np.eye(fom.dim_input))) if lossless else fom
    return PRBTReductor(lossy).reduce(r).with_(D=fom.D)


STATE_SPACE_PEERS: dict[str, Method] = {
    'bt': _balanced,
    'irka': lambda fom, r: IRKAReductor(fom).reduce(r),
    'modal': _modal,
    'prbt': _prbt,
    'brbt': lambda fom, r: BRBTReductor(fom).reduce(r),
}
"""pyMOR's reductors for an `LTIModel`, by their names in `methods=`."""


def _structured_methods(fom: Model, mu: MuLike, options: PointOptions) -> dict[str, Method]:
    """The methods that keep the class of `fom`. They reduce a copy of it, not the `LTIModel` that they are given."""
    def using(reductor: Callable[[StateSpaceModel], BasicObject]) -> Method:
        return lambda model, r: reductor(model).reduce(r)

    methods = {'structured': using(partial(StructuredLSMMReductor, **options))}
    if isinstance(fom, SecondOrderModel):
        operator_names = ['M', 'E', 'K', 'B', 'Cp', 'Cv', 'D']
        for variant in ('', 'p', 'v', 'pv', 'vp', 'fv'):
            methods[f'sobt{variant}'] = using(getattr(sobt, f'SOBT{variant}Reductor'))
        methods['sor-irka'] = using(SORIRKAReductor)
    elif isinstance(fom, PHLTIModel):
        operator_names = list('JRGPSNEQ')
        methods['ph-irka'] = using(PHIRKAReductor)
        methods['spectral factor'] = _spectral_factor
    else:
        return {}

    def on_copy(method: Method, _: LTIModel, r: int) -> StateSpaceModel:
        operators = {name: getattr(fom, name).assemble(mu) for name in operator_names}
        return method(fom.with_(**operators), r)

    return {name: partial(on_copy, method) for name, method in methods.items()}


def default_methods(response: Response) -> tuple[str, ...]:
    """The names of the methods that suit a linear model. Most need its states."""
    return NAMES if response.system else ('optimal', 'loewner')


def resolve_methods(methods: Mapping[str, str | Method], fom: LinearModel, response: Response, points: np.ndarray,
                    options: PointOptions) -> dict[str, Method]:
    """The labelled `methods`, with a function `(fom, r) -> rom` in place of each name."""
    def own_method(**arguments: Any) -> Method:
        return lambda fom, r: LSMMReductor(fom, **options).reduce(r, **arguments)

    structured = _structured_methods(fom, response.system.mu if response.system else None, options)
    by_name = {
        'optimal': own_method(poles='optimal'),
        'dominant': own_method(poles='dominant'),
        'hinf': own_method(norm='hinf'),
        'loewner': _loewner(points, response),
        **{name: _needs_states(method) for name, method in STATE_SPACE_PEERS.items()},
        **structured,
    }

    def resolve(method: str | Method) -> Method:
        if callable(method):
            return method
        name = str(method).lower()
        if name not in by_name:
            names = ', '.join(dict.fromkeys([*NAMES, *by_name]))
            raise LSMMError(f'There is no method {method!r}; choose from {names}, or pass a function (fom, r) -> rom.')
        return by_name[name]

    return {label: resolve(method) for label, method in methods.items()}


def labelled(methods: Methods) -> dict[str, str | Method]:
    """A label for each method. Those that would share one are numbered."""
    if not isinstance(methods, Mapping):
        listed = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
        names = [method if isinstance(method, str) else getattr(method, '__name__', 'method') for method in listed]
        labels = [name if names.count(name) == 1 else f'{name} {number}' for number, name in enumerate(names, start=1)]
        methods = dict(zip(labels, listed, strict=True))
    if not methods:
        raise LSMMError('methods is empty; name at least one.')
    return {str(label): method for label, method in methods.items()}


def legend_names(methods: Mapping[str, str | Method]) -> dict[str, str]:
    """The names in words, by label, of those built-in `methods` that have no label of the user's own.

    A label is the user's own unless it is the very name by which the method was chosen. If the user has taken a name in
    words as a label, the built-in method does not get it too.
    """
    built_in = [label for label, method in methods.items() if method == label and label in LEGEND_NAMES]
    return {label: LEGEND_NAMES[label] for label in built_in if LEGEND_NAMES[label] not in methods}
