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
from pymor_lsmm.linear.points.options import PointOptions
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.reductors.linear import LSMMReductor
from pymor_lsmm.reductors.structured import StructuredLSMMReductor
from pymor_lsmm.solvers.matrices import dense, feedthrough_of, matrix_of

Method = Callable[[Any, int], StateSpaceModel]
"""A function (fom, r) -> rom, for whichever kind of model it is meant."""

Methods = Iterable[str | Method] | Mapping[str, str | Method]

NAMES = ('optimal', 'dominant', 'bt', 'irka', 'modal', 'loewner')
"""The methods that run by default."""

MAX_LOEWNER_ROWS = 600


def fresh_model(fom: Model, response: Response, mu: MuLike) -> LinearModel:
    """A copy of `fom` at its parameter values that shares no cache; an `LTIModel` if it has states. Samples stay."""
    if response.samples is not None:
        return fom
    if response.system is None:
        function = getattr(fom, 'transfer_function', fom)
        return fom.with_() if not fom.parametric else TransferFunction(
            fom.dim_input, fom.dim_output, partial(function.eval_tf, mu=mu),
            function.dtf and partial(function.eval_dtf, mu=mu), sampling_time=fom.sampling_time)
    model = response.system.model
    operators = {name: getattr(model, name).assemble(response.system.mu) for name in 'ABCDE'}
    matrices = {name: matrix_of(operator, name) for name, operator in operators.items()}
    if all(matrix is not None for matrix in matrices.values()):
        copies = {name: NumpyMatrixOperator(sps.csc_matrix(M) if sps.issparse(M) and name in 'AE' else dense(M))
                  for name, M in matrices.items()}
        operators = copies | {'D': copies['D'] if response.system.D.any() else None,
                              'E': None if response.system.pencil.explicit else copies['E']}
    return LTIModel(**operators, sampling_time=model.sampling_time, shifted_system_solver=model.shifted_system_solver,
                    matrix_equation_solvers=model.matrix_equation_solvers, name=model.name)


def _needs_states(reduce: Method) -> Method:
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
        samples = response.at(points) if response.samples is not None else np.array(
            [getattr(fom, 'transfer_function', fom).eval_tf(s) - response.D for s in points])
        A, B, C, _, E = LoewnerReductor(points, samples).reduce(r).to_matrices()
        return LTIModel.from_matrices(A, B, C, response.D.copy(), E, sampling_time=response.sampling_time)

    return method


def _spectral_factor(fom: PHLTIModel, r: int) -> LTIModel:
    """Its Riccati equation needs a little loss in D."""
    lossy = fom.with_(S=fom.S + NumpyMatrixOperator(CHAINED * np.eye(fom.dim_input)))
    rom = SpectralFactorReductor(lossy).reduce(lambda factor, _: IRKAReductor(factor).reduce(r))
    return rom.with_(D=fom.D)


def _prbt(fom: LTIModel, r: int) -> LTIModel:
    lossless = not feedthrough_of(fom.D).any()
    lossy = fom.with_(D=NumpyMatrixOperator(CHAINED * np.eye(fom.dim_input))) if lossless else fom
    return PRBTReductor(lossy).reduce(r).with_(D=fom.D)


def _structured_methods(fom: Model, mu: MuLike, options: PointOptions) -> dict[str, Method]:
    """Those that keep the class of `fom`. They reduce a copy of it, and not the `LTIModel` that they are given."""
    def on_copy(reduce: Method) -> Method:
        return lambda _, r: reduce(fom.with_(**{name: getattr(fom, name).assemble(mu) for name in names}), r)

    def by(reductor: Callable[[StateSpaceModel], BasicObject]) -> Method:
        return lambda model, r: reductor(model).reduce(r)

    methods = {'structured': by(partial(StructuredLSMMReductor, **options))}
    if isinstance(fom, SecondOrderModel):
        names = ['M', 'E', 'K', 'B', 'Cp', 'Cv', 'D']
        methods |= {f'sobt{kind}': by(getattr(sobt, f'SOBT{kind}Reductor'))
                    for kind in ('', 'p', 'v', 'pv', 'vp', 'fv')}
        methods['sor-irka'] = by(SORIRKAReductor)
    elif isinstance(fom, PHLTIModel):
        names = list('JRGPSNEQ')
        methods |= {'ph-irka': by(PHIRKAReductor), 'spectral factor': _spectral_factor}
    else:
        return {}
    return {name: on_copy(method) for name, method in methods.items()}


def resolve_methods(methods: Methods | None, fom: LinearModel, response: Response, points: np.ndarray,
                    options: PointOptions) -> dict[str, Method]:
    """Labels and functions `(fom, r) -> rom`, from names, functions, or a mapping from labels to either."""
    def resolve(method: str | Method) -> Method:
        if callable(method):
            return method
        name = str(method).lower()
        if name in NAMES[:2]:
            return lambda fom, r: LSMMReductor(fom, **options).reduce(r, poles=name)
        if name in structured:
            return structured[name]
        if name == 'hinf':
            return lambda fom, r: LSMMReductor(fom, **options).reduce(r, norm='hinf')
        if name == 'loewner':
            return _loewner(points, response)
        peers = {'bt': _balanced, 'irka': lambda fom, r: IRKAReductor(fom).reduce(r), 'modal': _modal,
                 'prbt': _prbt, 'brbt': lambda fom, r: BRBTReductor(fom).reduce(r)}
        if name not in peers:
            names = ', '.join([*NAMES, 'hinf', 'prbt', 'brbt', *structured])
            raise LSMMError(f'There is no method {method!r}; choose from {names}, or pass a function (fom, r) -> rom.')
        return _needs_states(peers[name])

    structured = _structured_methods(fom, response.system and response.system.mu, options)
    if methods is None:
        methods = NAMES if response.system else ('optimal', 'loewner')
    return {label: resolve(method) for label, method in labelled(methods).items()}


def labelled(methods: Methods) -> dict[str, str | Method]:
    """A label for each method. Those that would share one are numbered."""
    if not isinstance(methods, Mapping):
        listed = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
        labels = [method if isinstance(method, str) else getattr(method, '__name__', 'method') for method in listed]
        methods = {label if labels.count(label) == 1 else f'{label} {k}': method
                   for k, (label, method) in enumerate(zip(labels, listed, strict=True), 1)}
    if not methods:
        raise LSMMError('methods is empty; name at least one.')
    return {str(label): method for label, method in methods.items()}
