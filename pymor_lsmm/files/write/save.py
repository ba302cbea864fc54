"""`save_model`, and the table of the formats that it writes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.write import netlists
from pymor_lsmm.files.write.c_code import write_c
from pymor_lsmm.files.write.matlab import write_matlab
from pymor_lsmm.models.networks import Kind
from pymor_lsmm.models.polynomial import polynomial_parts, without_box


class Writer(NamedTuple):
    """A format that is written. `write` is given the path, the model, and by keyword the `options` of `save_model`."""

    description: str
    suffixes: tuple[str, ...]
    write: Callable[..., None]
    options: tuple[str, ...]


WRITERS = (
    Writer('MATLAB files', ('.mat',), write_matlab, options=('ports', 'reference')),
    Writer('SPICE netlists', netlists.SUFFIXES, netlists.write_netlist, options=('ports', 'reference')),
    Writer('C code', ('.c',), write_c, options=('step',)),
)


def save_model(path: str | os.PathLike[str], model: LTIModel | SecondOrderModel | InstationaryModel, *,
               ports: Kind | None = None, reference: ArrayLike | None = None, step: float | None = None) -> None:
    """Write a model as matrices, as a SPICE subcircuit or as C. An existing file is replaced only by a whole one.

    Parameters
    ----------
    path
        It ends in .mat, or for a subcircuit in .cir, .sp, .lib or the like. The subcircuit is named after it.
        With .c, a header is written too, and the names of the functions begin with that of the file.
    model
        A linear model without parameters, or one from :meth:`NonlinearLSMMReductor.reduce`.
    ports
        'S', 'Z' or 'Y' if the response of a linear model is that matrix of a network. Its subcircuit then has one pin
        for each port. Otherwise it has one for each input and then for each output, which are voltages. A model that
        was fitted to a network's data is refused as any other kind.
    reference
        For 'S', the resistance of all ports, or of each. The default is that of the model's data; if that is
        not known, it is 50, with a warning.
    step
        For C, the seconds by which one call advances the model. A model in discrete time has its own.

    Examples
    --------
    >>> save_model('filter.cir', LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1)), ports='Z')
    >>> Path('filter.cir').read_text().splitlines()[1]
    '.subckt filter p1'
    """
    writer = writer_for(Path(path))
    options = {'ports': ports, 'reference': reference, 'step': step}
    for name, value in options.items():
        if value is not None and name not in writer.options:
            others = ' and '.join(other.description for other in WRITERS if name in other.options)
            raise LSMMError(f'Only {others} can take {name}=; drop it, or give the file another suffix.')
    if not _can_be_saved(model):
        raise LSMMError('Only an LTIModel or a SecondOrderModel without parameters, or a model from '
                        'NonlinearLSMMReductor.reduce, can be saved; models that hold functions cannot.')
    if isinstance(model, InstationaryModel) and (ports is not None or reference is not None):
        raise LSMMError('A nonlinear model has no ports; drop ports= and reference=.')
    writer.write(Path(path), model, **{name: options[name] for name in writer.options})


def writer_for(path: Path) -> Writer:
    """The format that the suffix of `path` stands for."""
    for writer in WRITERS:
        if path.suffix.lower() in writer.suffixes:
            return writer
    suffixes = ', '.join(suffix for writer in WRITERS for suffix in writer.suffixes)
    raise LSMMError(f'{path} does not say in which format to write it; let it end in one of {suffixes}.')


def _can_be_saved(model: object) -> bool:
    if isinstance(model, LTIModel | SecondOrderModel):
        return not model.parametric
    with_parameters_as_inputs, _ = without_box(model)
    return polynomial_parts(with_parameters_as_inputs) is not None
