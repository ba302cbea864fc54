"""Converts between users' models and responses: each kind of linear model in, and a stock pyMOR model out."""

from typing import Any, NamedTuple

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.aliases import LinearModel, MuLike
from pymor_lsmm.errors import LSMMError, check_time_invariant, parse_mu
from pymor_lsmm.linear.response.hysteretic import hysteretic
from pymor_lsmm.linear.response.responses import FunctionResponse, Response, SampledResponse
from pymor_lsmm.linear.response.statespace import StateSpaceResponse
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.foreign import from_other_library
from pymor_lsmm.models.records import are_records
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.simulation.equations import LARGE_INPUT
from pymor_lsmm.solvers.matrices import columns_of, feedthrough_of


def response_of(model: Any, mu: MuLike = None, pool: WorkerPool | None = None, tolerance: float = 0) -> Response:
    """The response of anything that the linear reductor accepts. `tolerance` is the error allowed in its moments."""
    if not isinstance(model, Model):
        model = from_other_library(model)
    if are_records(model):
        raise LSMMError('Time records are no linear model; fit one with LSMMReductor.')
    if isinstance(model, tuple | list) and len(model) in (2, 3):
        if mu is not None:
            raise LSMMError('Samples have no parameters; drop mu=.')
        return SampledResponse.of(Samples(*model))
    if not isinstance(model, LTIModel | SecondOrderModel | InstationaryModel | LinearDelayModel | TransferFunction):
        raise LSMMError(f'A {type(model).__name__} cannot be reduced; pass an LTIModel, SecondOrderModel, '
                        'LinearDelayModel, linear InstationaryModel, TransferFunction or samples (s, H).')
    mu = parse_mu(model, mu)
    zero = np.zeros((model.dim_output, model.dim_input))
    if isinstance(model, TransferFunction):
        return FunctionResponse(D=zero, moved=zero, sampling_time=model.sampling_time, function=model, mu=mu)
    function = _function_in_place_of_states(model, mu)
    if function is not None:
        D = feedthrough_of(model.D.assemble(mu))
        return FunctionResponse(D=D, moved=zero, sampling_time=function.sampling_time, function=function, mu=mu)
    if isinstance(model, InstationaryModel):
        model = _instationary_to_lti(model, mu)
    if model.dim_input == 0 or model.dim_output == 0:
        raise LSMMError('The model has no input or no output; give it a B and a C.')
    return StateSpaceResponse.of(System(model, mu, pool), tolerance)


def comparable_response(rom: LinearModel, shape: tuple[int, ...], sampling_time: float, mu: MuLike = None) -> Response:
    """The response of a user's `rom`. It must have the `shape` (outputs, inputs) and the time of the full model."""
    response = response_of(rom, mu if getattr(rom, 'parametric', False) else None)
    if response.D.shape != shape or response.sampling_time != sampling_time:
        raise LSMMError(f'rom has (outputs, inputs) = {response.D.shape} and sampling time {response.sampling_time:g}; '
                        f'it must have {shape} and {sampling_time:g}, like the full model.')
    return response


def linear_model(response: Response, F: np.ndarray, G: np.ndarray, H: np.ndarray,
                 D: np.ndarray | float = 0) -> LTIModel:
    """The model (F, G, H) with the feedthrough of the full `response` plus `D`, and with its time settings."""
    D = response.D + D
    options = time_options(response.system.model) if response.system else {}
    F, G, H = (np.array(matrix, order='C') for matrix in (F, G, H))
    return LTIModel.from_matrices(F, G, H, D if D.any() else None, sampling_time=response.sampling_time, **options)


def time_options(fom: LTIModel | InstationaryModel) -> dict[str, Any]:
    """The arguments that give a reduced model the name and the time stepping of `fom`."""
    stepper = fom.time_stepper
    if getattr(stepper, 'solver', None):  # It was chosen for the operators of the full model.
        stepper = stepper.with_(solver=None)
    return {'T': fom.T, 'time_stepper': stepper, 'num_values': fom.num_values, 'name': f'{fom.name}_reduced'}


def _function_in_place_of_states(model: Any, mu: Mu) -> TransferFunction | None:
    """The transfer function of a model that has no real state-space form: one with delays or a complex stiffness."""
    if isinstance(model, LinearDelayModel):
        return model.transfer_function
    if isinstance(model, SecondOrderModel):
        return hysteretic(model, mu)
    return None


class AffineParts(NamedTuple):
    """E x' = A x + B u + `load`, y = C x + D u, from the state `start`. B is given by its columns."""

    A: Operator
    B: VectorArray
    C: Operator
    D: np.ndarray
    E: Operator
    start: VectorArray
    load: VectorArray


def affine_parts(model: LTIModel | InstationaryModel, mu: Mu) -> AffineParts:
    """The parts of a model at the parameter value `mu`. One that is not linear apart from its load is refused."""
    if isinstance(model, LTIModel):
        A, B, C, D, E = (getattr(model, name).assemble(mu) for name in 'ABCDE')
        start = model.initial_data.as_range_array(mu)
        return AffineParts(A, columns_of(B), C, feedthrough_of(D), E, start, load=A.range.zeros())

    check_time_invariant(model)
    inputs = model.dim_input
    operators = (model.operator, model.mass, model.output_functional)
    if not model.linear or any(_varies_with_input(operator, mu, inputs) for operator in operators):
        raise LSMMError('The InstationaryModel is not linear in its state and input; use NonlinearLSMMReductor.')
    if inputs:
        mu = mu.with_(input=np.zeros(inputs))
    load = model.rhs.as_range_array(mu)
    return AffineParts(-model.operator.assemble(mu), _input_matrix(model, mu, load),
                       model.output_functional.assemble(mu), np.zeros((model.dim_output, inputs)),
                       model.mass.assemble(mu), model.initial_data.as_range_array(mu), load)


def _instationary_to_lti(model: InstationaryModel, mu: Mu) -> LTIModel:
    """The model as an `LTIModel`. As in pyMOR's `to_lti`, a fixed right-hand side becomes the one column of B."""
    A, B, C, _, E, start, load = affine_parts(model, mu)
    if not model.dim_input:
        B = load
        if not load.norm().any():
            raise LSMMError('The model has neither an input nor a load; pass affine=True to LSMMReductor, to reduce '
                            'its response to the initial state.')
    elif load.norm()[0] > SAME * B.norm().max():
        raise LSMMError('The right-hand side of the InstationaryModel has a constant load beside the input, which an '
                        'LTIModel cannot hold; pass affine=True to LSMMReductor.')
    return LTIModel(A, VectorArrayOperator(B), C, E=E, T=model.T, initial_data=start, time_stepper=model.time_stepper,
                    num_values=model.num_values, name=model.name)


def _input_matrix(model: InstationaryModel, mu: Mu, load: VectorArray) -> VectorArray:
    """The B for which the right-hand side is B u + `load`. A right-hand side of another form is refused."""
    def change_under(u: np.ndarray) -> VectorArray:
        return model.rhs.as_range_array(mu.with_(input=u)) - load

    B = model.solution_space.empty()
    if not model.dim_input:
        return B
    size = LARGE_INPUT if load.norm().any() else 1
    for unit in np.eye(model.dim_input):
        B.append(change_under(size * unit) * (1 / size))
    u = -1.7 - np.arange(model.dim_input)
    if not (change_under(u) - B.lincomb(u)).norm()[0] <= SAME * (B.norm().max() + load.norm()[0]):
        raise LSMMError('The right-hand side of the InstationaryModel is not linear in the input; use '
                        'NonlinearLSMMReductor.')
    return B


def _varies_with_input(operator: Operator, mu: Mu, inputs: int) -> bool:
    """Whether `operator` depends on the input. It may name the input and not use it, as one with Robin data does."""
    if 'input' not in operator.parameters:
        return False
    with new_rng(0):
        state = operator.source.random()

    def image(u: np.ndarray) -> VectorArray:
        return operator.apply(state, mu=mu.with_(input=u))

    at_zero = image(np.zeros(inputs))
    return any((image(u) - at_zero).norm()[0] > 0 for u in (0.6 + np.arange(inputs), -1.7 - np.arange(inputs)))
