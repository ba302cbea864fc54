"""Linear models and frequency responses from named matrices, whichever format held them."""


import numpy as np
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel

from pymor_lsmm.aliases import MatrixLike, Variables
from pymor_lsmm.errors import LSMMError, check_size, checked_matrix, finite_array, shaped_array, warn
from pymor_lsmm.files.read.labels import FREQUENCY_UNITS, settle
from pymor_lsmm.models.networks import parse_ports, tagged
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.process import log
from pymor_lsmm.solvers.matrices import dense

MODEL = ('A', 'B', 'C', 'D', 'E', 'Ts', 'ABCD', 'nx', 'K', 'M', 'Cp', 'Cv')
LOOKALIKES = {'Ts': ('dt', 'Fs', 'sampling_time'), 'C': ('C1', 'C2', 'Cy'),
              'delay': ('delay', 'InputDelay', 'OutputDelay', 'ioDelay')}
"""Names that are not read, as their meaning is not certain, but that may hold a part of the model."""

HAMILTONIAN = tuple(f'lsmm_{name}' for name in 'JRGPSNEQ')
OWN = (*HAMILTONIAN, 'lsmm_ports', 'lsmm_reference')

FREQUENCIES, VALUES = ('f', 'freq', 'frequency', 'w', 'omega', 's'), ('H', 'G', 'Z', 'resp', 'response')


def model_from(stored: Variables, name: str) -> LTIModel | SecondOrderModel:
    """A first-order model if there is an A, and else a second-order one."""
    stored = {key: value for key, value in stored.items() if 0 not in np.shape(value)}
    if 'A' not in stored and {'ABCD', 'nx'} <= set(stored):
        whole, order = dense(checked_matrix(stored['ABCD'], 'ABCD')), int(shaped_array(stored['nx'], 'nx', ()))
        stored |= {'A': whole[:order, :order], 'B': whole[:order, order:], 'C': whole[order:, :order],
                   'D': whole[order:, order:]}
    second = 'A' not in stored and {'M', 'K'} <= set(stored)
    if not (second or 'A' in stored) or 'B' not in stored:
        raise LSMMError(f'It holds no matrix {"B" if second or "A" in stored else "A"}; a model needs A and B, or M, K '
                        'and B, and a time record needs t, u and y. In MATLAB, save the results of ssdata or dssdata, '
                        'not the ss object.')
    square = np.shape(stored['K' if second else 'A'])
    if second:  # The damping goes by three names, two of which may also stand for other matrices.
        damping = next((key for key in 'EDC' if np.shape(stored.get(key, ())) == square
                        and (key != 'C' or 'Cp' in stored or 'Cv' in stored)), None)
        stored['E'] = stored.pop(damping) if damping else stored.get('E', sps.csc_matrix(square))
        if not damping and np.shape(stored.get('C', ())) == square != (1, 1):
            warn('C is read as the output matrix, so there is no damping; if it is the damping, rename it D.')
        if 'C' in stored or 'Cv' in stored or 'Cp' in stored:
            stored['C'] = stored['Cp'] if 'Cp' in stored else stored['C'] if 'C' in stored else 0 * stored['Cv']
    else:
        _check_unused(stored, square)
    _warn_of_lookalikes(stored, square[0])
    keys = ('M', 'E', 'K', 'B', 'C', 'Cv', 'D', 'Ts') if second else ('A', 'B', 'C', 'D', 'E', 'Ts')
    matrices = _fitted_together({key: checked_matrix(stored[key], key) for key in keys if key in stored}, square[0])
    sampling_time = shaped_array(matrices.pop('Ts', 0), 'Ts', ()).item()
    if sampling_time < 0:
        raise LSMMError(f'Ts is {sampling_time:g}, which leaves the sampling time open; save it in seconds, or as 1.')
    if second:
        matrices['Cp'] = matrices.pop('C')
    return (SecondOrderModel if second else LTIModel).from_matrices(**matrices, sampling_time=sampling_time, name=name)


def _check_unused(stored: Variables, square: tuple[int, ...]) -> None:
    """Warn of variables beside A that look like a part of the model. Drop the damping of a second-order twin."""
    if set('MDK') <= set(stored) and np.shape(stored['D']) == np.shape(stored['K']) == np.shape(stored['M']) != (1, 1):
        log('M, D and K are the second-order form of the model, and are not read.')
        del stored['D']
    if np.shape(stored.get('M', ())) == square and 'E' not in stored:
        warn('M has the shape of A and is not read; if it is the mass matrix, rename it E.')


def _warn_of_lookalikes(stored: Variables, order: int) -> None:
    for name in LOOKALIKES['Ts'] if 'Ts' not in stored else ():
        if np.size(stored.get(name, ())) == 1 and _is_set(stored[name]):
            warn(f'{name} is not read, so time is continuous; if it is discrete, save the sampling time as Ts.')
    for name in ('Cp', 'Cv', *LOOKALIKES['C']) if 'C' not in stored else ():
        if order in np.shape(stored.get(name, ())):
            warn(f'{name} is not read, and C is taken to be B^T; if {name} is the output matrix, rename it C.')
    for name in LOOKALIKES['delay']:
        if _is_set(stored.get(name, 0)):
            warn(f'{name} is not read, so the model has no delay; build a LinearDelayModel or a TransferFunction.')


def _is_set(value: MatrixLike) -> bool:
    return dense(value).dtype.kind in 'iuf' and bool(dense(value).any())


def _fitted_together(matrices: Variables, order: int) -> Variables:
    """With vectors turned the right way, and all shapes checked."""
    B = matrices['B'] = matrices['B'].T if matrices['B'].shape == (1, order) else matrices['B']
    if 'C' not in matrices:
        log('The file holds no C; taking C = B^T.')
    C = matrices.get('C', B.T)
    C = matrices['C'] = C.T if C.shape == (order, 1) else C
    if 'D' in matrices and matrices['D'].shape == (1, 1) and not dense(matrices['D']).any():
        del matrices['D']
    ports = C.shape[0], B.shape[-1]
    shapes = {'B': (order, ports[1]), 'C': (ports[0], order), 'Cv': (ports[0], order), 'D': ports}
    for key, matrix in matrices.items():
        if key != 'Ts' and matrix.shape != (shape := shapes.get(key, (order, order))):
            raise LSMMError(f'{key} has shape {matrix.shape}, but the other matrices call for {shape}; correct it.')
    check_size(order * max(ports), 'B or C as a dense matrix', 'keep fewer inputs and outputs')
    return {key: dense(matrix) if key in shapes else sps.csc_matrix(matrix) if sps.issparse(matrix) else matrix
            for key, matrix in matrices.items()}


def samples_from(stored: Variables, frequency_unit: str | None) -> Samples | None:
    """The response in a vector of frequencies and an array of values, if there are both."""
    axes, names = ([key for key in keys if key in stored] for keys in (FREQUENCIES, VALUES))
    if not (axes and names):
        return None
    if len(names) > 1:
        raise LSMMError(f'Each of {names} could be the response; save only one of them.')
    w, H = finite_array(stored[axes[0]], axes[0], real=False).ravel(), finite_array(stored[names[0]], 'H', real=False)
    if H.ndim == 3 and len(w) in H.shape[::2] and len(set(H.shape[::2])) == 2:
        H = H if len(H) == len(w) else H.transpose(2, 0, 1)
    elif H.ndim == 2 and H.shape.count(len(w)) == 1:
        H = (H if len(H) == len(w) else H.T)[:, :, None]
    else:
        raise LSMMError(f'{names[0]} has shape {H.shape}; exactly one of its ends must count the {len(w)} frequencies. '
                        'Reshape it, or build Samples(s, H) with the frequencies first.')
    if _is_set(stored.get('Ts', 0)):
        warn('Ts is not read beside a response, so time is continuous; if it is discrete, build Samples(z, H, Ts).')
    if w.imag.any():
        return Samples(w, H)
    unit = settle('frequency_unit', frequency_unit, [], 'the unit of frequency')
    return Samples(1j * FREQUENCY_UNITS[unit] * w.real, H)


def variables_of(model: LTIModel | SecondOrderModel, kind: str | None, reference: np.ndarray | None,
                 ) -> dict[str, object]:
    """What is saved of a model whose ports are of this `kind`. `None` stands for a variable that is left out."""
    common = {'Ts': model.sampling_time or None, 'lsmm_ports': kind, 'lsmm_reference': reference}
    if isinstance(model, SecondOrderModel):
        return {name: to_matrix(getattr(model, name)) for name in ('M', 'E', 'K', 'B', 'Cp', 'Cv', 'D')} | common
    own = dict(zip(HAMILTONIAN, model.to_matrices(), strict=True)) if isinstance(model, PHLTIModel) else {}
    return dict(zip('ABCDE', model.to_abcde_matrices(), strict=True)) | own | common


def restored(model: LTIModel | SecondOrderModel, stored: Variables) -> LTIModel | SecondOrderModel:
    """`model` with the class and the ports that :func:`variables_of` has added to its matrices."""
    if set(HAMILTONIAN[:3]) <= set(stored):
        matrices = {name[-1]: checked_matrix(stored[name], name) for name in HAMILTONIAN if name in stored}
        try:
            model = PHLTIModel.from_matrices(**matrices, name=model.name)
        except AssertionError as error:
            raise LSMMError(f'The shapes of {", ".join(HAMILTONIAN)} do not agree; save the model again.') from error
    kind = str(np.ravel(stored['lsmm_ports'])[0]) if 'lsmm_ports' in stored else None
    return tagged(model, *parse_ports(kind, stored.get('lsmm_reference'), model.dim_output, model.dim_input))
