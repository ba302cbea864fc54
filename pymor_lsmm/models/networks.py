"""What the inputs and outputs of an electrical network mean: waves, or currents and voltages at its ports.

The kind is 'S' for scattering parameters, 'Z' for impedances and 'Y' for admittances. Scattering parameters also need
the reference resistance of each port. Samples and models carry both as the attributes `ports` and `reference`.
"""

from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.operators.interface import Operator

from pymor_lsmm.algebra.rounding import HALF_DIGITS
from pymor_lsmm.errors import LSMMError, finite_array, warn

Kind = Literal['S', 'Z', 'Y']
Tagged = TypeVar('Tagged')

USUAL_REFERENCE = 50.0


def parse_ports(kind: str | None, reference: ArrayLike | None, outputs: int, inputs: int,
                ) -> tuple[str | None, np.ndarray | None]:
    """The kind in upper case, and for 'S' the resistance of each port."""
    if kind is None and reference is None:
        return None, None
    kind = str(kind).upper()
    if kind not in ('S', 'Z', 'Y') or (reference is not None and kind != 'S'):
        raise LSMMError("ports must be 'S', 'Z' or 'Y', and only 'S' takes a reference=.")
    if outputs != inputs:
        raise LSMMError(f'Ports need as many outputs as inputs, and there are {outputs} and {inputs}; drop ports=.')
    if kind != 'S':
        return kind, None
    if reference is None:
        warn(f'The reference of the scattering parameters is not known, so {USUAL_REFERENCE:g} ohms are assumed; state '
             'it with reference= (--reference).')
        reference = USUAL_REFERENCE
    resistances = finite_array(reference, 'reference').ravel()
    if len(resistances) not in (1, inputs) or (resistances <= 0).any():
        raise LSMMError(f'reference must be one positive resistance, or one for each of the {inputs} ports.')
    return kind, np.resize(resistances, inputs)


def requested_ports(model: LTIModel | SecondOrderModel, kind: str | None, reference: ArrayLike | None,
                    ) -> tuple[str | None, np.ndarray | None]:
    """As :func:`parse_ports`, for a model that may know its own ports.

    Its own reference is the default. A request that contradicts the model is refused, since the same numbers under
    another label are another network.
    """
    own_kind, own_reference = ports_of(model)
    if kind is None or own_kind is None:
        return parse_ports(kind, reference, model.dim_output, model.dim_input)
    if reference is None and str(kind).upper() == own_kind:
        return own_kind, own_reference
    if reference is None and str(kind).upper() == 'S':
        reference = USUAL_REFERENCE  # Only to get to the refusal below without a warning.
    kind, resistances = parse_ports(kind, reference, model.dim_output, model.dim_input)
    if kind != own_kind:
        raise LSMMError(f'The model holds {own_kind} parameters, and as {kind} parameters it would be another network; '
                        f'pass ports={own_kind!r}, whose netlist has the right S, Z and Y parameters alike.')
    assert resistances is not None
    assert own_reference is not None
    if not np.allclose(resistances, own_reference, rtol=HALF_DIGITS, atol=0):
        raise LSMMError(f'The model holds scattering parameters for {format_reference(own_reference)}, and for '
                        f'{format_reference(resistances)} it would be another network; drop reference=. Its netlist is '
                        'right under any load.')
    return own_kind, own_reference


def format_reference(reference: np.ndarray) -> str:
    """Such as '75 ohms', or '50, 75 ohms' if the ports differ."""
    listed = reference[:1] if (reference == reference[0]).all() else reference
    return ', '.join(f'{resistance:.12g}' for resistance in listed) + ' ohms'


def tagged(target: Tagged, kind: str | None, reference: np.ndarray | None) -> Tagged:
    """Give newly built samples or a newly built model the attributes `ports` and `reference`, if there is a `kind`.

    pyMOR's `with_` builds a model from the operators of the old one, and drops all other attributes. So the operators
    of the inputs and outputs get the attributes too. Sums and products of models replace these, and so have no ports.
    """
    if kind is not None:
        for carrier in (target, *_port_operators(target)):
            vars(carrier).update(ports=kind, reference=reference)
    return target


def ports_of(source: object) -> tuple[Any, np.ndarray | None]:
    """The kind and the reference that :func:`tagged` has set, or `None` for each."""
    operators = _port_operators(source)
    if not hasattr(source, 'ports') and operators and all(hasattr(operator, 'ports') for operator in operators):
        source = operators[0]
    return getattr(source, 'ports', None), getattr(source, 'reference', None)


def _port_operators(model: object) -> list[Operator]:
    """The operators of the inputs and the outputs, as `with_` passes them on."""
    if isinstance(model, PHLTIModel):
        return [model.G]
    if isinstance(model, SecondOrderModel):
        return [model.B, model.Cp]
    if isinstance(model, LTIModel):
        return [model.B, model.C]
    return []


def from_scattering(S: np.ndarray, kind: str, reference: np.ndarray) -> np.ndarray:
    """The impedances (`kind` 'Z') or admittances ('Y'), in the shape (points, ports, ports) of `S`."""
    sign = 1 if kind == 'Z' else -1
    identity = np.eye(len(reference))
    try:
        normalized = np.linalg.solve(identity - sign * S, identity + sign * S)
    except np.linalg.LinAlgError as error:
        raise LSMMError(f'At some frequency the network has no {kind} parameters; fit S.') from error
    scale = reference ** (sign / 2)
    return normalized * np.outer(scale, scale)
