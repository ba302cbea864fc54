"""The one writer for all formats."""

import os
from pathlib import Path

import scipy.io
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.linear_variables import variables_of
from pymor_lsmm.files.polynomial_variables import box_variables, polynomial_variables
from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.files.write.c_code import write_c
from pymor_lsmm.files.write.netlists import SUFFIXES, linear_netlist, polynomial_netlist
from pymor_lsmm.models.networks import Kind, parse_ports, ports_of
from pymor_lsmm.models.polynomial import polynomial_parts, without_box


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
        for each port. Otherwise it has one for each input and then for each output, which are voltages.
    reference
        For 'S', the resistance of all ports, or of each. The default is that of the model's data, or else 50.
    step
        For C, the seconds by which one call advances the model. A model in discrete time has its own.

    Examples
    --------
    >>> save_model('filter.cir', LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1)), ports='Z')
    >>> Path('filter.cir').read_text().splitlines()[1]
    '.subckt filter p1'
    """
    check_model_name(path := Path(path))
    plain, box = without_box(model)
    linear, parts = isinstance(model, LTIModel | SecondOrderModel) and not model.parametric, polynomial_parts(plain)
    if not (linear or parts):
        raise LSMMError('Only an LTIModel or a SecondOrderModel without parameters, or a model from '
                        'NonlinearLSMMReductor.reduce, can be saved; models that hold functions cannot.')
    if path.suffix.lower() == '.c':
        if ports is not None or reference is not None:
            raise LSMMError('C code has no ports; drop ports= and reference=.')
        write_c(path, model, step)
        return
    if step is not None:
        raise LSMMError('Only C code has a fixed step; drop step=, or let the name end in .c.')
    if parts and not (ports is reference is None):
        raise LSMMError('A nonlinear model has no ports; drop ports= and reference=.')
    matrices, (own_kind, own_reference) = path.suffix.lower() == '.mat', ports_of(model)
    wanted = ports or own_kind if matrices else ports
    kind, resistances = parse_ports(wanted, own_reference if reference is None and wanted == own_kind else reference,
                                    model.dim_output, model.dim_input)
    if not matrices:
        if box is not None:
            raise LSMMError('A model with parameters has no netlist; reduce it at one value, with mu=.')
        text = polynomial_netlist(path, model, *parts) if parts else linear_netlist(path, model, kind, resistances)
        with atomic_file(path) as file:
            file.write(text.encode('ascii'))
        return
    variables = (polynomial_variables(plain, *parts) | (box_variables(box) if box else {}) if parts else
                 variables_of(model, kind, resistances))
    with atomic_file(path) as file:
        scipy.io.savemat(file, {key: value for key, value in variables.items() if value is not None}, oned_as='column')


def check_model_name(path: Path) -> None:
    """Refuse a name that does not say in which format a model is to be written."""
    if path.suffix.lower() not in ('.mat', '.c', *SUFFIXES):
        raise LSMMError(f'{path} ends neither in .mat nor in .c, nor like a SPICE netlist ({", ".join(SUFFIXES)}); '
                        'rename it.')
