"""Sets of Matrix Market files, with one file for each matrix of a model, such as model_A.mtx and model_B.mtx."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import scipy.io
import scipy.sparse

from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.linear_variables import MAX_STATES, linear_model_from
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.text import check_last_number, ends_with_line_break, read_text

MAX_BYTES = 2**28

_MEMBER_NAME = re.compile(r'(?P<prefix>|.*[._-])(?P<letter>[A-EKM])(?P<suffix>\.mtx|\.mm|)', re.IGNORECASE)


class Banner(NamedTuple):
    """The words of a first line like '%%MatrixMarket matrix coordinate real general'."""

    object_type: str
    layout: str
    field: str
    symmetry: str


def recognizes(path: Path, head: bytes) -> bool:
    return path.suffix.lower() != '.mat' and bool(find_set(path))


def read(path: Path, options: Options) -> Contents:
    options.allow_only(holds='matrices')
    files = find_set(path)
    _warn_of_unread_members(files)
    matrices = {letter: _read_matrix(file) for letter, file in files.items()}
    return Contents(linear_model_from(matrices, path.stem))


def find_set(path: Path) -> dict[str, Path]:
    """The file of each matrix in the set that `path` stands for: one of its files, their stem, or their folder."""
    folder = path if path.is_dir() else path.parent
    candidates = []
    for (prefix, _), files in _sets_in(folder).items():
        names = [prefix[:-1], *(file.name for file in files.values())]
        is_meant = path.is_dir() or path.name in names
        if is_meant and set(files) - {'M', 'K'}:  # A lone model.m is a MATLAB script.
            candidates.append(files)
    if len(candidates) > 1:
        raise LSMMError('It stands for several Matrix Market sets; name one file of the set that you mean.')
    if not candidates:
        return {}
    files = candidates[0]
    if 'A' in files and 'M' in files and files['M'].suffix == '.m':  # So is a model.m beside model.A.
        del files['M']
    return files


def _sets_in(folder: Path) -> dict[tuple[str, str], dict[str, Path]]:
    """The files that are named like matrices, grouped by what stands before and after their letter."""
    sets: dict[tuple[str, str], dict[str, Path]] = {}
    for file in sorted(folder.iterdir()) if folder.is_dir() else ():
        name = _MEMBER_NAME.fullmatch(file.name)
        if name and file.is_file():
            files = sets.setdefault((name['prefix'], name['suffix'].lower()), {})
            files[name['letter'].upper()] = file
    return sets


def _warn_of_unread_members(files: dict[str, Path]) -> None:
    """Name a matrix that the set lacks and that lies beside it in another form, such as model_E.mtx.gz."""
    example = next(iter(files.values()))
    prefix = re.sub(r'(?i).(\.mtx|\.mm|)$', '', example.name, count=1)
    for file in sorted(example.parent.iterdir()):
        name = re.fullmatch(rf'{re.escape(prefix)}((?i:[A-EKM]))(?!\.m$)(\..+)?', file.name)
        if name and name[1].upper() not in files and file.is_file():
            warn(f'{file.name} is not read; if it is part of the model, unpack it and name it like {example.name}.')


def _read_matrix(path: Path) -> Matrix:
    """SciPy's reader stops in silence at a character that it does not expect, so the text is checked first."""
    banner, body = _banner_and_body(path)
    _check_numbers(body, banner, path)
    try:
        _check_entries(body, banner, path)
        matrix = _parse(banner, body)
    except LSMMError:
        raise
    except (ValueError, OverflowError) as error:
        raise LSMMError(f'{path.name} is cut off or damaged: {error}. Copy or save it again.') from error
    if scipy.sparse.issparse(matrix) and banner.symmetry != 'general':
        _check_one_triangle(_parse(banner._replace(symmetry='general'), body), path)
    return matrix


def _banner_and_body(path: Path) -> tuple[Banner, str]:
    """The body is the line of sizes and the entries, in lower case and without comments."""
    first_line, _, text = read_text(path, MAX_BYTES).lstrip().lower().partition('\n')
    banner = _parse_banner(first_line, path)
    is_closed = ends_with_line_break(text)
    # Each step replaces the text, so that few copies of it are in memory.
    text = re.sub(r'(?m)^[ \t]*(%.*)?\n', '', text + '\n')
    text = text.replace('d', 'e')  # Fortran writes exponents with a D.
    if not is_closed:
        last_entries = text[max(text.find('\n'), len(text) - 2000):]
        check_last_number(re.findall(r'(\S+)[ \t]*\n', last_entries)[1:])
    return banner, text


def _parse_banner(line: str, path: Path) -> Banner:
    words = line.lower().split()
    if len(words) != 5 or words[0] != '%%matrixmarket':
        raise LSMMError(f'{path.name} does not begin with a line such as "%%MatrixMarket matrix coordinate real '
                        'general"; add it.')
    return Banner(*words[1:])


def _check_numbers(body: str, banner: Banner, path: Path) -> None:
    number = r'[+-]?\d+' if banner.field == 'integer' else r'[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?'
    other_word = re.search(rf'(?<!\S)(?!{number}(?!\S))\S+', body)
    if other_word:
        raise LSMMError(f'{path.name} holds {other_word[0][:30]!r} where a finite {banner.field} number belongs; use '
                        'decimal points, and spaces between numbers.')


def _check_entries(body: str, banner: Banner, path: Path) -> None:
    """Check that the entries are as many, and their lines as long, as the first line of the `body` declares."""
    size_line, _, entries = body.partition('\n')
    sizes = [int(word) for word in size_line.split()]
    rows, columns, *listed = sizes  # Only a sparse matrix declares how many entries it lists.
    if max(rows, columns) > MAX_STATES:
        raise LSMMError(f'{path.name} declares {rows} x {columns}, beyond the limit of {MAX_STATES} rows or columns; '
                        'use a coarser model.')
    if listed:
        expected_lines = listed[0]
    elif banner.symmetry == 'general':
        expected_lines = rows * columns
    elif banner.symmetry == 'skew-symmetric':
        expected_lines = rows * (rows - 1) // 2
    else:
        expected_lines = rows * (rows + 1) // 2
    lines = entries.count('\n')
    if lines < expected_lines:
        raise ValueError(f'it declares the size {" ".join(map(str, sizes))} but holds {lines} entries')

    indices_per_line = 2 * len(listed)
    values_per_line = {'pattern': 0, 'complex': 2}.get(banner.field, 1)
    width = indices_per_line + values_per_line
    other_line = re.search(rf'(?m)^(?![ \t]*\S+([ \t]+\S+){{{width - 1}}}[ \t]*$).+', entries)
    if other_line:
        raise ValueError(f'the line {other_line[0][:40]!r} does not hold {width} numbers')


def _parse(banner: Banner, body: str) -> Matrix:
    file = io.BytesIO()
    file.write(f'%%MatrixMarket {" ".join(banner)}\n'.encode())
    file.write(body.replace('+', '').encode())  # SciPy takes no plus sign before a number.
    file.seek(0)
    return scipy.io.mmread(file, spmatrix=False)


def _check_one_triangle(listed: scipy.sparse.coo_array, path: Path) -> None:
    """Refuse a symmetric matrix that lists an entry and its mirror image, which SciPy would add up."""
    pattern = listed.tocsr() != 0
    mirrored = pattern.multiply(pattern.T)
    if scipy.sparse.triu(mirrored, k=1).count_nonzero():
        raise LSMMError(f'{path.name} lists both triangles of a symmetric matrix; drop one, or end its first line with '
                        '"general".')
