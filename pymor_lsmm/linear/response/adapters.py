"""Turns each kind of linear model into a response."""


from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.response.hysteretic import hysteretic
from pymor_lsmm.linear.response.responses import FunctionResponse, Response, SampledResponse
from pymor_lsmm.linear.response.statespace import StateSpaceResponse
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.checks import check_time_invariant, parse_mu
from pymor_lsmm.models.foreign import from_other_library
from pymor_lsmm.models.records import are_records
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.solvers.matrices import feedthrough_of


def response_of(model: Any, mu: MuLike = None, pool: WorkerPool | None = None,
                tolerance: float = 0) -> Response:
    """The response of anything that the linear reductor accepts."""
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
    if isinstance(model, LinearDelayModel):
        return FunctionResponse(D=feedthrough_of(model.D.assemble(mu)), moved=zero, sampling_time=model.sampling_time,
                                function=model.transfer_function, mu=mu)
    if isinstance(model, SecondOrderModel) and (function := hysteretic(model, mu)) is not None:
        return FunctionResponse(D=feedthrough_of(model.D.assemble(mu)), moved=zero, sampling_time=0, function=function,
                                mu=mu)
    if isinstance(model, InstationaryModel):
        model = _instationary_to_lti(model, mu)
    if model.dim_input == 0 or model.dim_output == 0:
        raise LSMMError('The model has no input or no output; give it a B and a C.')
    return StateSpaceResponse.of(System(model, mu, pool), tolerance)


def _instationary_to_lti(model: InstationaryModel, mu: Mu) -> LTIModel:
    """As in pyMOR's `to_lti`, a right-hand side that does not depend on an input is the one column of B."""
    check_time_invariant(model)
    remedy = 'use NonlinearLSMMReductor'
    operators = model.operator, model.mass, model.output_functional
    inputs = model.dim_input
    if not model.linear or any(_varies_with_input(operator, mu, inputs) for operator in operators):
        raise LSMMError(f'The InstationaryModel is not linear in its state and input; {remedy}.')
    mu = mu.with_(input=np.zeros(inputs)) if inputs else mu

    def load(u: np.ndarray) -> VectorArray:
        return model.rhs.as_range_array(mu.with_(input=u) if inputs else mu)

    B = model.solution_space.empty()
    for unit in np.eye(inputs or 1):
        B.append(load(unit))
    if not B.norm().any() and not inputs:
        raise LSMMError('The model has neither an input nor a load. To reduce its response to the initial state x0, '
                        "give it rhs=M x0: the reduced model's impulse response is then that response.")
    for u in (np.zeros(inputs), -1.7 - np.arange(inputs)) if inputs else ():
        if (load(u) - B.lincomb(u)).norm()[0] > SAME * B.norm().max():
            raise LSMMError(f'The right-hand side of the InstationaryModel is not linear in the input; {remedy}.')
    return LTIModel(-model.operator.assemble(mu), VectorArrayOperator(B), model.output_functional.assemble(mu),
                    E=model.mass.assemble(mu), T=model.T, initial_data=model.initial_data.assemble(mu),
                    time_stepper=model.time_stepper, num_values=model.num_values, name=model.name)


def _varies_with_input(operator: Operator, mu: Mu, inputs: int) -> bool:
    """An operator may name the input and not use it, as one with Robin data does."""
    if 'input' not in operator.parameters:
        return False
    with new_rng(0):
        U = operator.source.random()
    zero, *others = (operator.apply(U, mu=mu.with_(input=u))
                     for u in (np.zeros(inputs), 0.6 + np.arange(inputs), -1.7 - np.arange(inputs)))
    return any((other - zero).norm()[0] > 0 for other in others)
