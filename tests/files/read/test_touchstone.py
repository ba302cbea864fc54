"""Each rule of the format on a file whose right numbers are known, and files that scikit-rf writes."""

import numpy as np
import pytest
import skrf
from helpers import relative

from pymor_lsmm import LSMMError, LSMMWarning, load_model

BY_ROWS, BY_COLUMNS = '[Two-Port Data Order] 12_21\n', '[Two-Port Data Order] 21_12\n'
COUNTED = np.array([[1, 2], [3, 4]])


@pytest.fixture
def read(tmp_path):
    def read(text, name='net.ts'):
        (tmp_path / name).write_text(text)
        return load_model(tmp_path / name)

    return read


def pairs(values):
    return ' '.join(f'{x.real:.17g} {x.imag:.17g}' for x in np.ravel(values) + 0j)


def second_version(values, keywords=BY_ROWS, options='RI', ports=2):
    return (f'[Version] 2.0\n# {options}\n[Number of Ports] {ports}\n[Number of Frequencies] 1\n{keywords}'
            f'[Network Data]\n1 {pairs(values)}\n[End]\n')


def parameters(Z):
    H = np.array([[np.linalg.det(Z), Z[0, 1]], [-Z[1, 0], 1]]) / Z[1, 1]
    return {'Z': Z, 'Y': np.linalg.inv(Z), 'H': H, 'G': np.linalg.inv(H)}


@pytest.mark.parametrize('kind', 'ZYHG')
def test_version_1_is_normalized_and_version_2_is_not(read, kind):
    z, roots = np.array([[1 + 1j, 0.3], [0.5j, 2]]), np.sqrt([25, 100])
    S = (z - np.eye(2)) @ np.linalg.inv(z + np.eye(2))
    first = f'# R 75 RI {kind} Hz\n1 {pairs(parameters(z)[kind].T)}\n'
    second = second_version(parameters(z * np.outer(roots, roots))[kind], BY_ROWS + '[Reference] 25\n100\n',
                            f'{kind} RI')
    assert relative(read(first, 'net.s2p').H[0], S) < 1e-14
    assert relative(read(second).H[0], S) < 1e-14


def test_a_series_resistor_has_hybrid_but_no_impedance_parameters(read):
    assert np.allclose(read(second_version([100, 1, -1, 0], options='H RI R 50')).H, 0.5)


@pytest.mark.parametrize(('line', 'hertz', 'value'), [
    ('#\n1 .5 90', 1e9, 0.5j), ('#kHz DB\n1 -20 180', 1e3, -0.1), ('# DB\n1 -inf 0', 1e9, 0),
    ('# r 75 ri mhz z\n1 3 0', 1e6, 0.5), ('# Hz RI\n# GHz Z\n1 3 4', 1, 3 + 4j),
    ('# RI R (50+0j)\n1\n3 4', 1e9, 3 + 4j)])
def test_the_option_line(read, line, hertz, value):
    s, H, _ = read(line + '\n', 'net.s1p')
    assert (s.item(), H.item()) == pytest.approx((2j * np.pi * hertz, value))


@pytest.mark.parametrize('comment', ['# GHz Y RI R 50', ' [Matrix Format] Lower', ' not 21_12', ' Port Impedance 75 0',
                                     ' Port[3] = x', ' [Number of Ports] 40', ' 2 1 0'])
def test_comments_change_nothing(read, comment):
    text = second_version(50 * COUNTED, options='GHz Z RI R 50')
    assert np.array_equal(read(f'!{comment}\n' + text.replace('\n', f'!{comment}\n!{comment}\n')).H, read(text).H)


def test_the_order_of_a_two_port(read):
    assert np.array_equal(read(second_version(COUNTED)).H[0], COUNTED)
    assert np.array_equal(read(second_version(COUNTED, BY_COLUMNS)).H[0], COUNTED.T)
    with pytest.warns(LSMMWarning, match='Data Order. is missing'):
        assert np.array_equal(read(second_version(COUNTED, '')).H[0], COUNTED.T)


@pytest.mark.parametrize('order', [BY_ROWS, BY_COLUMNS, ''])
@pytest.mark.parametrize('ports', [2, 3])
def test_triangles_are_symmetric(read, ports, order):
    S = np.add.outer(*[2.0 ** np.arange(ports)] * 2)
    for side, kept in (('Lower', np.tril_indices(ports)), ('Upper', np.triu_indices(ports))):
        keywords = f'{order}[Begin Information]\n[Any] 1\n[End Information]\n[Matrix Format] {side}\n'
        assert np.array_equal(read(second_version(S[kept], keywords, ports=ports)).H[0], S)


@pytest.mark.parametrize('noise', ['', '1 .7 .6 69 .4\n', '2.0 .7 .6 69 .4\n3 .7 .6 69 .4\n'])
def test_noise_is_skipped_and_joined_sweeps_are_not(read, noise):
    text = '# Hz RI\n' + ''.join(f'{f} {pairs(COUNTED)}\n' for f in (1, 3, 2)) + noise
    assert np.allclose(read(text, 'net.s2p').s, 2j * np.pi * np.array([1, 3, 2]))
    assert len(read(second_version(COUNTED).replace('[End]', f'[Noise Data]\n{noise}[End]')).s) == 1


def test_mixed_modes_are_listed_by_port_and_have_their_own_references(read):
    text = second_version(np.diag([25, 150, 300]), '[Mixed-Mode Order]\nC1,2 S3 D1,2\n', 'Z RI R 50', 3)
    with pytest.warns(LSMMWarning, match='mixed-mode'):
        assert np.allclose(read(text).H[0], np.diag([0.5, 0, 0.5]))


@pytest.mark.parametrize('form', ['ri', 'ma', 'db'])
@pytest.mark.parametrize('ports', [1, 2, 3, 5])
def test_what_another_library_writes(tmp_path, ports, form):
    S = np.random.default_rng(0).normal(size=(4, ports, ports, 2)) @ [1, 1j]
    skrf.Network(f=[1, 2, 3, 4], f_unit='MHz', s=S).write_touchstone(tmp_path / 'net', form=form)
    s, H, _ = load_model(tmp_path / f'net.s{ports}p')
    assert relative(s, 2e6j * np.pi * np.arange(1, 5)) < 1e-15
    assert relative(H, S) < 1e-14


@pytest.mark.parametrize(('old', 'new', 'message'), [
    ('Ports] 2', 'Ports] 1', 'another number of ports'), ('Ports] 2', 'Ports] two', 'whole number'),
    ('[Number of Ports] 2\n', '', 'how many ports'), ('Frequencies] 1', 'Frequencies] 2', 'cut off'),
    ('12_21', '12', 'one of 12_21, 21_12'), ('[End]', '[End]\n2 1 0', 'follows .End'), ('[End]', '[Binary]', 'unknown'),
    ('# RI', '# RI MA', 'option line'), ('# RI', '# Z RI R -5', 'positive resistance'), ('3 0', '3,5 0', 'decimal'),
    ('\n1 1', '\nnan 1', 'NaN'), ('[Net', '[Mixed-Mode Order] D1,2 D1,2\n[Net', 'each of the 2 ports')])
def test_a_faulty_file_is_refused(read, old, new, message):
    with pytest.raises(LSMMError, match=message):
        read(second_version(COUNTED).replace(old, new))
