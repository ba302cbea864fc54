"""Linear models as named matrices, in both directions, whichever format holds them. docs/files.md lists the names."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel

from pymor_lsmm.aliases import Matrix, MatrixLike, Variables
from pymor_lsmm.errors import LSMMError, check_size, checked_matrix, shaped_array, warn
from pymor_lsmm.models.networks import parse_ports, tagged
from pymor_lsmm.models.operating_point import delay_of, operating_point_of, with_delay, with_operating_point
from pymor_lsmm.process import log
from pymor_lsmm.solvers.matrices import dense

MatrixModel: TypeAlias = LTIModel | SecondOrderModel

MAX_STATES = 50_000_000
"""The most rows or columns that a matrix in a file may declare."""

_FIRST_ORDER = ('A', 'B', 'C', 'D', 'E')
_SECOND_ORDER = ('M', 'E', 'K', 'B', 'C', 'Cv', 'D')
_HAMILTONIAN = tuple(f'lsmm_{letter}' for letter in 'JRGPSNEQ')

# These may hold a part of the model, but their meaning is not certain. So they get a warning, and are not used.
_LIKE_SAMPLING_TIME = ('dt', 'Fs', 'sampling_time')
_LIKE_OUTPUT_MATRIX = ('Cp', 'Cv', 'C1', 'C2', 'Cy')
_LIKE_DELAY = ('delay', 'InputDelay', 'OutputDelay', 'ioDelay')

NAMES = (*_FIRST_ORDER, 'M', 'K', 'Ts', 'ABCD', 'nx', *_HAMILTONIAN, 'lsmm_ports', 'lsmm_reference', 'lsmm_delay',
         'lsmm_input_offset', 'lsmm_output_offset', *_LIKE_SAMPLING_TIME, *_LIKE_OUTPUT_MATRIX, *_LIKE_DELAY)
"""All variables that :func:`linear_model_from` looks at."""


def linear_variables(model: MatrixModel, kind: str | None, reference: np.ndarray | None) -> dict[str, object]:
    """What is saved of a model whose ports are of this `kind`. `None` stands for a variable that is left out."""
    variables: dict[str, object]
    if isinstance(model, SecondOrderModel):
        variables = {name: to_matrix(getattr(model, name)) for name in ('M', 'E', 'K', 'B', 'Cp', 'Cv', 'D')}
    else:
        variables = dict(zip(_FIRST_ORDER, model.to_abcde_matrices(), strict=True))
    if isinstance(model, PHLTIModel):
        variables.update(zip(_HAMILTONIAN, model.to_matrices(), strict=True))
    _check_loadable(variables, model)
    u0, y0 = operating_point_of(model) or (None, None)
    return variables | {'Ts': float(model.sampling_time) or None, 'lsmm_ports': kind, 'lsmm_reference': reference,
                        'lsmm_delay': delay_of(model), 'lsmm_input_offset': u0, 'lsmm_output_offset': y0}


def _check_loadable(matrices: dict[str, Any], model: MatrixModel) -> None:
    """Refuse a model whose file :func:`linear_model_from` would refuse, while the user still has the model."""
    _check_port_count(model.order, model.dim_output, model.dim_input)
    for key, matrix in matrices.items():
        if matrix is not None:
            check_size(matrix.size, f'The matrix {key}', 'reduce the model first')
            _checked(matrix, key)


def linear_model_from(stored: Variables, name: str) -> MatrixModel:
    """The model in the variables, with the class, ports, delay and operating point that it was saved with."""
    model = _plain_model(stored, name)
    if all(key in stored for key in ('lsmm_J', 'lsmm_R', 'lsmm_G')):
        model = _hamiltonian_model(stored, name)
    if 'lsmm_delay' in stored:
        model = with_delay(model, dense(stored['lsmm_delay']))
    if 'lsmm_input_offset' in stored or 'lsmm_output_offset' in stored:
        u0 = dense(stored.get('lsmm_input_offset', np.zeros(model.dim_input)))
        y0 = dense(stored.get('lsmm_output_offset', np.zeros(model.dim_output)))
        model = with_operating_point(model, u0, y0)
    kind = ''.join(map(str, np.ravel(stored['lsmm_ports']))) if 'lsmm_ports' in stored else None
    kind, reference = parse_ports(kind, stored.get('lsmm_reference'), model.dim_output, model.dim_input)
    return tagged(model, kind, reference)


def is_nonzero(value: MatrixLike) -> bool:
    """Whether a variable holds real numbers, not all of which are zero."""
    array = dense(value)
    return array.dtype.kind in 'iuf' and bool(array.any())


def _plain_model(stored: Variables, name: str) -> MatrixModel:
    """A first-order model if there is an A, and else a second-order one."""
    stored = {key: value for key, value in stored.items() if 0 not in np.shape(value)}
    if 'A' not in stored and 'ABCD' in stored and 'nx' in stored:
        stored |= _split_system_matrix(stored)
    has_dynamics = 'A' in stored or ('M' in stored and 'K' in stored)
    if not (has_dynamics and 'B' in stored):
        missing = 'B' if has_dynamics else 'A'
        raise LSMMError(f'It holds no matrix {missing}; a model needs A and B, or M, K and B, and a time record needs '
                        't, u and y. In MATLAB, save the results of ssdata or dssdata, not the ss object.')
    if 'A' in stored:
        stored = _without_second_order_form(stored)
        matrices = _checked_matrices(stored, _FIRST_ORDER, order=np.shape(stored['A'])[0])
        return LTIModel.from_matrices(**matrices, sampling_time=_sampling_time(stored), name=name)
    stored = _with_second_order_names(stored)
    matrices = _checked_matrices(stored, _SECOND_ORDER, order=np.shape(stored['K'])[0])
    matrices['Cp'] = matrices.pop('C')
    return SecondOrderModel.from_matrices(**matrices, sampling_time=_sampling_time(stored), name=name)


def _hamiltonian_model(stored: Variables, name: str) -> PHLTIModel:
    matrices = {key.removeprefix('lsmm_'): checked_matrix(stored[key], key) for key in _HAMILTONIAN if key in stored}
    try:
        return PHLTIModel.from_matrices(**matrices, name=name)
    except AssertionError as error:
        raise LSMMError(f'The shapes of {", ".join(_HAMILTONIAN)} do not agree; save the model again.') from error


def _split_system_matrix(stored: Variables) -> Variables:
    """The blocks of ABCD = [[A, B], [C, D]], for nx states."""
    ABCD = dense(checked_matrix(stored['ABCD'], 'ABCD'))
    n = int(shaped_array(stored['nx'], 'nx', ()))
    return {'A': ABCD[:n, :n], 'B': ABCD[:n, n:], 'C': ABCD[n:, :n], 'D': ABCD[n:, n:]}


def _shape_of(key: str, stored: Variables) -> tuple[int, ...] | None:
    return np.shape(stored[key]) if key in stored else None


def _without_second_order_form(stored: Variables) -> Variables:
    """Some files hold a model in both forms. Their D is then the damping, and no feedthrough."""
    if _shape_of('M', stored) == _shape_of('A', stored) and 'E' not in stored:
        warn('M has the shape of A and is not read; if it is the mass matrix, rename it E.')
    shapes = {_shape_of(key, stored) for key in 'MDK'}
    if len(shapes) == 1 and shapes.isdisjoint([None, (1, 1)]):
        log('M, D and K are the second-order form of the model, and are not read.')
        return {key: value for key, value in stored.items() if key != 'D'}
    return stored


def _with_second_order_names(stored: Variables) -> Variables:
    """The variables with the damping as E, and the output matrix of the positions as C.

    The damping goes by the names E, D and C. The last two may also be the feedthrough and the output matrix.
    """
    stored = dict(stored)
    square = np.shape(stored['K'])
    candidates = 'EDC' if 'Cp' in stored or 'Cv' in stored else 'ED'
    damping = next((key for key in candidates if _shape_of(key, stored) == square), None)
    if damping is not None:
        stored['E'] = stored.pop(damping)
    else:
        stored.setdefault('E', sps.csc_matrix(square))
        if _shape_of('C', stored) == square and square != (1, 1):
            warn('C is read as the output matrix, so there is no damping; if it is the damping, rename it D.')
    if 'Cp' in stored:
        stored['C'] = stored['Cp']
    elif 'Cv' in stored and 'C' not in stored:
        stored['C'] = 0 * stored['Cv']
    return stored


def _warn_of_unused_variables(stored: Variables, order: int) -> None:
    if 'Ts' not in stored:
        for key in _LIKE_SAMPLING_TIME:
            if key in stored and np.size(stored[key]) == 1 and is_nonzero(stored[key]):
                warn(f'{key} is not read, so time is continuous; if it is discrete, save the sampling time as Ts.')
    if 'C' not in stored:
        for key in _LIKE_OUTPUT_MATRIX:
            if key in stored and order in np.shape(stored[key]):
                warn(f'{key} is not read, and C is taken to be B^T; if {key} is the output matrix, rename it C.')
    for key in _LIKE_DELAY:
        if key in stored and is_nonzero(stored[key]):
            warn(f'{key} is not read, so the model has no delay; build a LinearDelayModel or a TransferFunction.')


def _checked_matrices(stored: Variables, keys: tuple[str, ...], order: int) -> Variables:
    """The matrices among `keys` as pyMOR takes them: real, with vectors turned the right way, and of fitting shapes."""
    _warn_of_unused_variables(stored, order)
    matrices = {key: _checked(stored[key], key) for key in keys if key in stored}
    if matrices['B'].shape == (1, order):
        matrices['B'] = matrices['B'].T
    if 'C' not in matrices:
        log('The file holds no C; taking C = B^T.')
        matrices['C'] = matrices['B'].T
    if matrices['C'].shape == (order, 1):
        matrices['C'] = matrices['C'].T
    if _shape_of('D', matrices) == (1, 1) and not is_nonzero(matrices['D']):
        del matrices['D']

    outputs = matrices['C'].shape[0]
    inputs = matrices['B'].shape[-1]
    thin_shapes = {'B': (order, inputs), 'C': (outputs, order), 'Cv': (outputs, order), 'D': (outputs, inputs)}
    for key, matrix in matrices.items():
        shape = thin_shapes.get(key, (order, order))
        if matrix.shape != shape:
            raise LSMMError(f'{key} has shape {matrix.shape}, but the other matrices call for {shape}; correct it.')
    _check_port_count(order, outputs, inputs)
    for key, matrix in matrices.items():
        if key in thin_shapes:
            matrices[key] = dense(matrix)
        elif sps.issparse(matrix):
            matrices[key] = sps.csc_matrix(matrix)
    return matrices


def _checked(matrix: Matrix, key: str) -> Matrix:
    """The matrix in double precision. It must be finite, and real unless it is a K with hysteretic damping."""
    if key == 'K' and np.iscomplexobj(matrix):
        return checked_matrix(matrix.real, key) + 1j * checked_matrix(matrix.imag, key)
    entries = matrix.data if getattr(matrix, 'format', None) == 'csc' else matrix
    if isinstance(entries, np.ndarray) and entries.dtype == float and entries.size:
        extremes = [entries.min(), entries.max()]
        if np.isfinite(extremes).all():
            return matrix  # A copy would double the memory that a large matrix takes.
    return checked_matrix(matrix, key)


def _check_port_count(order: int, outputs: int, inputs: int) -> None:
    check_size(order * max(outputs, inputs), 'B or C as a dense matrix', 'keep fewer inputs and outputs')


def _sampling_time(stored: Variables) -> float:
    sampling_time = shaped_array(stored.get('Ts', 0), 'Ts', ()).item()
    if sampling_time < 0:
        raise LSMMError(f'Ts is {sampling_time:g}, which leaves the sampling time open; save it in seconds, or as 1.')
    return sampling_time
