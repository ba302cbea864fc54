"""Checks of a pyMOR model and of its parameter values."""

from pymor.models.basic import InstationaryModel
from pymor.parameters.base import Mu, ParametricObject

from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError


def parse_mu(model: ParametricObject, mu: MuLike) -> Mu:
    """The parameter values of `model`, which must be complete and constant in time."""
    parameters = model.parameters
    try:
        parsed = mu if isinstance(mu, Mu) else parameters.parse(mu)
        complete = parameters.is_compatible(parsed) and not parsed.has_time_dependent_values
    except (ValueError, TypeError, AssertionError):
        complete = False
    if not complete:
        raise LSMMError(f'mu={mu!r} does not give constant values for the parameters {dict(parameters)} of the model; '
                        'pass mu= with one value for each.')
    return parsed


def check_time_invariant(model: InstationaryModel) -> None:
    """Refuse a model whose operators depend on time other than through the input."""
    for name in ('operator', 'rhs', 'mass', 'output_functional'):
        if 't' in getattr(model, name).parameters:
            raise LSMMError(f"The model's {name} depends on the time t, so the model has no moments; let what varies "
                            "enter through the parameter 'input'. A load b(t) = sum_j u_j(t) b_j becomes "
                            'rhs=LinearInputOperator(B), with the b_j as the columns of B.')
    if model.dim_output == 0:
        raise LSMMError('The model has no output; give it an output_functional.')
