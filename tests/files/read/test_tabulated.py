"""Frequency responses in CSV files: the right numbers, or an error."""

from itertools import cycle, product

import numpy as np
import pytest
from helpers import relative
from hypothesis import given, settings
from hypothesis import strategies as st

from pymor_lsmm import LSMMError, load_model

W = np.array([0.5, 1.25, 20.0625, 1500.5, 31000.25])
H = 1 / (1j * W + 2)
CLEAN = 'frequency (rad/s),real,imag\n' + ''.join(f'{w},{h.real:.15e},{h.imag:.15e}\n'
                                                  for w, h in zip(W, H, strict=True))


@pytest.fixture(scope='module')
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp('csv') / 'response.csv'

    def read(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_model(path, **options)

    return read


def table(header, *columns):
    return header + '\n' + ''.join(','.join(f'{x:.15e}' for x in row) + '\n' for row in zip(*columns, strict=True))


def is_right(samples, count=None):
    return np.allclose(samples.s, 1j * W[:count], 1e-13, 0) and np.allclose(samples.H[:, 0, 0], H[:count], 1e-13, 0)


def quoted(text):
    return ''.join(','.join(f'"{cell}"' for cell in line.split(',')) + '\n' for line in text.splitlines())


LAYOUTS = {
    'commas': lambda text: text,
    'semicolons': lambda text: text.replace(',', ';'),
    'decimal commas': lambda text: text.replace(',', ';').replace('.', ','),
    'tabs': lambda text: text.replace(',', '\t'),
    'tabs and decimal commas': lambda text: text.replace(',', '\t').replace('.', ','),
    'spaces': lambda text: text.replace(',', '   '),
    'padded': lambda text: text.replace(',', ' , '),
    'quoted': quoted,
    'quoted decimal commas': lambda text: quoted(text).replace('.', ','),
    'trailing commas': lambda text: text.replace('\n', ',,\n'),
    'empty first column': lambda text: ''.join(f',{line}\n' for line in text.splitlines()),
}
HABITS = {
    'title': lambda text: 'Frequency response of rig 7, 2026-03-01\n\n' + text,
    'settings': lambda text: 'Points,401\nStart (Hz),10\n' + text,
    'commented header': lambda text: '# ' + text,
    'blank rows': lambda text: '\n' + text.replace('\n', '\n\n,,\n', 3),
    'upper case': str.upper,
    'no last line break': str.rstrip,
    'Windows': lambda text: text.replace('\n', '\r\n'),
    'minus signs': lambda text: text.replace('-', '\u2212'),
}
ENCODINGS = ['utf-8', 'utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32']


@pytest.mark.parametrize('way', LAYOUTS | HABITS)
def test_each_ordinary_way_of_saving(read, way):
    assert is_right(read((LAYOUTS | HABITS)[way](CLEAN)))


@pytest.mark.parametrize('layout', LAYOUTS)
def test_combined_ways_of_saving(read, layout):
    random = np.random.default_rng(list(layout.encode()))
    for encoding, _ in product(ENCODINGS, range(3)):
        habits = [habit for habit in sorted(HABITS) if random.random() < 0.5]
        text = LAYOUTS[layout](CLEAN)
        for habit in habits:
            text = HABITS[habit](text)
        assert is_right(read(text.encode(encoding))), (encoding, habits)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.floats(0, 1e12), *[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=6),
       st.sampled_from(list(LAYOUTS)), st.sampled_from(['{!r}', '{:.3f}', '{:g}', '{:+.4E}']))
def test_any_numbers_are_read_right_or_refused(read, rows, layout, style):
    cells = [[style.format(x) for x in row] for row in rows]
    text = LAYOUTS[layout]('w (rad/s),re,im\n' + ''.join(','.join(row) + '\n' for row in cells))
    try:
        s, values, _ = read(text)
    except LSMMError as error:
        refusal = str(error)
    else:
        assert np.array_equal(np.c_[s.imag, values[:, 0].real, values[:, 0].imag], np.array(cells, dtype=float))
        return
    rising = np.all(np.diff(np.array(cells, dtype=float)[:, 0]) > 0)
    assert 'may group thousands' in refusal or ('different sweeps' in refusal and not rising)


@pytest.mark.parametrize('layout', LAYOUTS)
def test_a_cut_file_gives_its_complete_rows_or_is_refused(read, layout):
    random = np.random.default_rng(list(layout.encode()))
    for encoding in ENCODINGS:
        data = LAYOUTS[layout](CLEAN).encode(encoding)
        for length in [0, *random.integers(len(data), size=4)]:
            try:
                samples = read(data[:length])
            except LSMMError:
                continue
            assert is_right(samples, len(samples.s)), (encoding, length)


@pytest.mark.parametrize('cell', ['', 'NaN', 'inf', '#N/A', '#DIV/0!', '1e999', '3 dB', '1,234.5', '1.2.3', '--',
                                  '1+2j'])
def test_a_spoilt_cell_is_never_skipped(read, cell):
    """It is tried in each of the 15 places, and in each layout."""
    places = list(product(range(1, 6), range(3)))
    random = np.random.default_rng(list(cell.encode()))
    layouts = cycle(random.permutation(list(LAYOUTS)))
    for (row, column), layout in zip(places, layouts, strict=False):
        rows = [line.split(',') for line in CLEAN.splitlines()]
        rows[row][column] = cell
        with pytest.raises(LSMMError, match=f'Line {row + 1} '):
            read(LAYOUTS[layout](''.join(','.join(cells) + '\n' for cells in rows)))


@pytest.mark.parametrize(('rows', 'cell'), [
    ('1,2,(3)\n2,3,(4)\n', '(4)'), ('1,2,3-\n', '3-'), ('1 Hz,2,3\n', '1 Hz'),
    ('"15,000.5","1,200.5",3\n1,2,3\n', '15,000.5')])
def test_numbers_in_a_display_format_are_named(read, rows, cell):
    with pytest.raises(LSMMError) as refusal:
        read('w (rad/s),re,im\n' + rows)
    assert f'holds {cell!r}' in str(refusal.value)


@settings(max_examples=100)
@given(st.binary(max_size=60), st.integers(0, len(CLEAN)))
def test_noise_raises_nothing_else(read, noise, where):
    try:
        samples = read(CLEAN[:where].encode() + noise + CLEAN[where:].encode())
    except LSMMError:
        return
    assert np.isfinite(samples.H).all()


DB, HERTZ, DEGREES = 20 * np.log10(np.abs(H)), W / (2 * np.pi), np.angle(H, deg=True)


@pytest.mark.parametrize(('text', 'options'), [
    (table('Frequency (Hz),Magnitude (dB),Phase (deg)', HERTZ, DB, DEGREES), {}),
    (table('f [kHz],Phase [°],Gain [dB]', HERTZ / 1e3, DEGREES, DB).encode('cp1252'), {}),
    (table('freq_hz,mag_db,phase_rad', HERTZ, DB, np.angle(H)), {}),
    (table('ω (rad/s),|H|,arg H (rad)', W, np.abs(H), np.angle(H)), {}),
    (table('Frequency,Magnitude,Phase\nMHz,dB,deg', HERTZ / 1e6, DB, DEGREES), {}),
    (table('index,Freq (mHz),Im,Re,coherence', range(5), HERTZ * 1e3, H.imag, H.real, [1] * 5), {}),
    (table('frequency,magnitude,phase', HERTZ, DB, DEGREES),
     {'frequency_unit': 'hz', 'form': 'db', 'phase_unit': 'deg'}),
    (table('', W, H.real, H.imag), {'frequency_unit': 'rad/s', 'form': 'real-imag'})], ids=range(8))
def test_units_come_from_the_header_or_the_options(read, text, options):
    assert is_right(read(text, **options))


@pytest.mark.parametrize(('header', 'options', 'message'), [
    ('frequency,real,imag', {}, 'unit of frequency'), ('f (Hz),magnitude,phase (deg)', {}, 'in dB'),
    ('f (Hz),magnitude (dB),phase', {}, 'unit of phase'), ('', {'frequency_unit': 'Hz'}, 'what the columns hold'),
    ('f (Hz),real,imag', {'frequency_unit': 'rad/s'}, 'between Hz and rad/s'),
    ('f (Hz),magnitude (linear),phase (deg)', {}, 'cannot be linear'),
    ('f (Hz),real,imag', {'frequency_unit': 'rpm'}, 'must be one of'), ('f (Hz),real,phase', {}, 'rename')])
def test_units_are_never_guessed(read, header, options, message):
    with pytest.raises(LSMMError, match=message):
        read(table(header, HERTZ, DB, DEGREES), **options)


def test_several_channels_fill_a_matrix(read):
    factors = {'11': 1, '21': 3, '12': 2, '22': 4}
    header = 'w (rad/s),' + ','.join(f're H{name},im H{name}' for name in factors)
    samples = read(table(header, W, *(k * part for k in factors.values() for part in (H.real, H.imag))))
    assert relative(samples.H, np.multiply.outer(H, [[1, 2], [3, 4]])) < 1e-14


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / 'huge.csv').open('wb') as file:
        file.truncate(2**27)
    with pytest.raises(LSMMError, match='limit of 64 MiB'):
        load_model(tmp_path / 'huge.csv')
    (tmp_path / 'long.csv').write_text('1,2,3\n' * 3_000_001)
    with pytest.raises(LSMMError, match='limit of 3000000 lines'):
        load_model(tmp_path / 'long.csv')
