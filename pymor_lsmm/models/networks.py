"""What the inputs and outputs of an electrical network mean: waves, or currents and voltages at its ports."""

from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymor_lsmm.errors import LSMMError, finite_array

Kind = Literal['S', 'Z', 'Y']
Tagged = TypeVar('Tagged')

USUAL_REFERENCE = 50.0


def parse_ports(kind: str | None, reference: ArrayLike | None, outputs: int, inputs: int,
                ) -> tuple[str | None, np.ndarray | None]:
    """The kind in upper case, and for 'S' the resistance of each port."""
    if kind is None and reference is None:
        return None, None
    if (kind := str(kind).upper()) not in ('S', 'Z', 'Y') or (reference is not None and kind != 'S'):
        raise LSMMError("ports must be 'S', 'Z' or 'Y', and only 'S' takes a reference=.")
    if outputs != inputs:
        raise LSMMError(f'Ports need as many outputs as inputs, and there are {outputs} and {inputs}; drop ports=.')
    values = finite_array(USUAL_REFERENCE if reference is None else reference, 'reference').ravel()
    if len(values) not in (1, inputs) or (values <= 0).any():
        raise LSMMError(f'reference must be one positive resistance, or one for each of the {inputs} ports.')
    return kind, np.resize(values, inputs) if kind == 'S' else None


def ports_of(source: object) -> tuple[Any, np.ndarray | None]:
    """The attributes that :func:`tagged` sets, or `None` for each."""
    return getattr(source, 'ports', None), getattr(source, 'reference', None)


def tagged(target: Tagged, kind: str | None, reference: np.ndarray | None) -> Tagged:
    """A new model or new samples, with the attributes `ports` and `reference` if there is a `kind`."""
    if kind is not None:
        vars(target).update(ports=kind, reference=reference)
    return target


def from_scattering(S: np.ndarray, kind: str, reference: np.ndarray) -> np.ndarray:
    """Impedances or admittances, in shape (points, ports, ports)."""
    sign, unit = 1 if kind == 'Z' else -1, np.eye(len(reference))
    try:
        return np.linalg.solve(unit - sign * S, unit + sign * S) * np.outer(*[reference ** (sign / 2)] * 2)
    except np.linalg.LinAlgError as error:
        raise LSMMError(f'At some frequency the network has no {kind} parameters; fit S.') from error
