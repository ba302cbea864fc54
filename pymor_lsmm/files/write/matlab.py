"""Writes a model as named matrices in a MATLAB file of version 5."""

from pathlib import Path

import scipy.io
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.files.linear_variables import linear_variables
from pymor_lsmm.files.polynomial_variables import polynomial_variables
from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.models.networks import ports_of, requested_ports


def write_matlab(path: Path, model: LTIModel | SecondOrderModel | InstationaryModel, ports: str | None,
                 reference: ArrayLike | None) -> None:
    """A network keeps its own ports in the file, even if none are requested."""
    if isinstance(model, InstationaryModel):
        variables = polynomial_variables(model)
    else:
        own_kind, _ = ports_of(model)
        kind, resistances = requested_ports(model, ports or own_kind, reference)
        variables = linear_variables(model, kind, resistances)
    with atomic_file(path) as file:
        scipy.io.savemat(file, {name: value for name, value in variables.items() if value is not None},
                         oned_as='column')
