"""Raw files of circuit simulators, and Universal Files of modal tests."""

import shutil
import subprocess

import numpy as np
import pytest
import pyuff
from helpers import relative

from pymor_lsmm import LSMMError, LSMMWarning, load_model

F = np.geomspace(10, 1e4, 12)
H = 1 / (1 + 1j * F / 700)
T = np.arange(8) / 8
U, Y = np.arange(8.0) % 3, np.arange(8.0) / 4

needs_ngspice = pytest.mark.skipif(not shutil.which('ngspice'), reason='ngspice is not installed')
pytestmark = pytest.mark.filterwarnings('error::DeprecationWarning')


def is_response(samples):
    return np.allclose(samples.s, 2j * np.pi * F, rtol=1e-5) and np.allclose(samples.H.ravel(), H, rtol=1e-5)


@pytest.fixture
def low_pass(tmp_path):
    """Runs commands on 1 / (1 + s / 1000), driven with 10 mV, and gives the path of the raw file."""
    def low_pass(commands):
        (tmp_path / 'deck.cir').write_text(f'test\nv1 in 0 dc 0 ac 10m\nr1 in out 1k\nc1 out 0 1u\n.control\n{commands}'
                                           '\nquit\n.endc\n.end\n')
        subprocess.run(['ngspice', '-b', 'deck.cir'], cwd=tmp_path, capture_output=True, timeout=60, check=True)
        return tmp_path / 'out.raw'

    return low_pass


@needs_ngspice
@pytest.mark.parametrize('filetype', ['ascii', 'binary'])
def test_the_outputs_of_an_ac_analysis_are_divided_by_its_input(low_pass, filetype):
    path = low_pass(f'set filetype={filetype}\nac dec 3 1 10k\nwrite out.raw v(in) v(out)')
    s, gain, _ = load_model(path, inputs='v(in)')
    assert relative(gain.ravel(), 1 / (1 + s / 1000)) < 1e-12
    with pytest.warns(LSMMWarning, match=r'v\(in\) looks like a source of amplitude 0.01'):
        assert relative(load_model(path, outputs='v(out)').H, gain / 100) < 1e-12
    with pytest.raises(LSMMError, match='one input'):
        load_model(path, inputs=['v(in)', 'v(out)'], outputs='v(out)')


@needs_ngspice
@pytest.mark.parametrize('commands', [
    'write out.raw vdb(out)', 'write out.raw mag(v(out))', 'write out.raw vp(out)', 'write out.raw vdb(in)',
    'let gain = mag(v(out))\nwrite out.raw gain',
    'noise v(out) v1 dec 3 1 10k\nsetplot noise1\nwrite out.raw inoise_spectrum'])
def test_a_vector_without_phase_is_no_response(low_pass, commands):
    with pytest.raises(LSMMError, match='real.*complex'):
        load_model(low_pass(f'ac dec 3 1 10k\n{commands}'))


def raw_file(path, body, *, axis, flags, program, points, encoding='ascii', offset=0):
    header = (f'Title: rig\nPlotname: Analysis\nFlags: {flags}\nNo. Variables: 3\nNo. Points: {points}\n'
              f'Offset: {offset:e}\nCommand: {program}\nVariables:\n\t0\t{axis}\t{axis}\n\t1\tV(in)\tvoltage\n'
              '\t2\tV(out)\tvoltage\nBinary:\n')
    path.write_bytes(header.encode(encoding) + body)
    return path


@pytest.mark.parametrize('encoding', ['utf-16-le', 'ascii'])
@pytest.mark.parametrize('flags', ['real forward', 'real forward double', 'real forward FastAccess'])
def test_transients_of_ltspice(tmp_path, flags, encoding):
    signal = '<f8' if 'double' in flags else '<f4'
    vectors = [T * (-1) ** np.arange(8), U.astype(signal), Y.astype(signal)]
    parts = vectors if 'Fast' in flags else [np.rec.fromarrays(vectors)]
    body = b''.join(part.tobytes() for part in parts)
    header = {'axis': 'time', 'flags': flags, 'program': 'LTspice XVII', 'points': 8, 'encoding': encoding, 'offset': 2}
    t, u, y = load_model(raw_file(tmp_path / 'rig.raw', body, **header))
    assert np.array_equal([t, u[0], y[0]], [T + 2, U, Y])
    for wrong_body in (body[:-4], body + body[8:]):
        with pytest.raises(LSMMError, match='cut off'):
            load_model(raw_file(tmp_path / 'rig.raw', wrong_body, **header))


def test_an_ac_analysis_of_qspice(tmp_path):
    body = np.rec.fromarrays([F, 1 + 0 * H, H]).tobytes()
    path = raw_file(tmp_path / 'rig.qraw', body, axis='Frequency', flags='complex', program='QSPICE64', points=12)
    assert is_response(load_model(path, outputs='v(out)'))


def test_a_transient_keeps_both_sides_of_a_jump_and_only_one_run(tmp_path):
    def load(t):
        body = np.c_[t, U, Y].tobytes()
        return load_model(raw_file(tmp_path / 'rig.raw', body, axis='time', flags='real', program='any', points=8))

    record = load([0, 1, 1, 1, 2, 3, 4, 5])
    assert (list(record.t), list(4 * record.y[0])) == ([0, 1, 1, 2, 3, 4, 5], [0, 1, 3, 4, 5, 6, 7])
    with pytest.raises(LSMMError, match='several runs'):
        load([0, 1, 2, 3, 0, 1, 2, 3])


def universal_file(path, functions):
    """`functions` holds what differs from the response H over F in hertz."""
    usual = {'binary': 0, 'func_type': 4, 'rsp_node': 1, 'rsp_dir': 3, 'ref_node': 1, 'ref_dir': 3, 'data': H, 'x': F,
             'abscissa_spacing': 0, 'abscissa_spec_data_type': 18, 'ordinate_spec_data_type': 8,
             'orddenom_spec_data_type': 13}
    file = pyuff.UFF(str(path))
    write = getattr(file, 'write_datasets', None) or file.write_sets
    write([pyuff.prepare_58(**usual | function) for function in functions], mode='overwrite')
    return path


@pytest.mark.parametrize('order', [(11, 21, 12, 22), (21, 11, 22, 12), (22, 21, 12, 11)])
def test_a_universal_file_fills_a_matrix_with_the_driving_points_on_its_diagonal(tmp_path, order):
    functions = [{'rsp_node': entry // 10, 'ref_node': entry % 10, 'data': entry * H} for entry in order]
    path = universal_file(tmp_path / 'test.uff', functions)
    assert relative(load_model(path).H, np.multiply.outer(H, [[11, 12], [21, 22]])) < 1e-5
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(LSMMError, match='cut off'):
        load_model(path, outputs=[1])


@pytest.mark.parametrize(('axis', 'options'), [
    ({'x': 2 * np.pi * F, 'abscissa_axis_units_lab': 'rad/s'}, {}), ({'x': 60 * F, 'abscissa_spec_data_type': 19}, {}),
    ({'x': 60 * F, 'abscissa_axis_units_lab': 'RPM'}, {}), ({'x': F / 1000, 'abscissa_axis_units_lab': 'kHz'}, {}),
    ({'x': 2 * np.pi * F}, {'frequency_unit': 'rad/s'}), ({}, {})], ids=range(6))
def test_the_axis_of_a_universal_file_has_its_own_unit(tmp_path, axis, options):
    path = universal_file(tmp_path / 'test.uff', [axis])
    assert is_response(load_model(path, **options))
    assert is_response(load_model(path, outputs=[1], **options))


def test_the_times_of_a_universal_file_have_their_own_unit(tmp_path):
    functions = [{'func_type': 1, 'rsp_node': node, 'data': data, 'x': 1000 * T, 'abscissa_spec_data_type': 17,
                  'abscissa_axis_units_lab': 'ms'} for node, data in ((1, U), (2, Y))]
    t, u, y = load_model(universal_file(tmp_path / 'test.uff', functions), inputs='1:3')
    assert np.allclose([t, u[0], y[0]], [T, U, Y])


@pytest.mark.parametrize(('function', 'message'), [
    ({'data': np.abs(H)}, 'real numbers alone'), ({'abscissa_spec_data_type': 20}, 'orders'),
    ({'abscissa_axis_units_lab': '1/s'}, 'unit of frequency')])
def test_a_universal_function_that_is_no_clear_response_is_refused(tmp_path, function, message):
    with pytest.raises(LSMMError, match=message):
        load_model(universal_file(tmp_path / 'test.uff', [function]))


def test_the_user_may_vouch_for_a_real_response(tmp_path):
    lossless = 1 / (1 - (F / 700) ** 2)
    path = universal_file(tmp_path / 'test.uff', [{'data': lossless}])
    assert relative(load_model(path, form='real-imag').H.ravel(), lossless) < 1e-5
