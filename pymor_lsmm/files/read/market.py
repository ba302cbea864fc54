"""Sets of Matrix Market files, one for each matrix of a model."""

import io
import re
from pathlib import Path

import scipy.io
import scipy.sparse

from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.storage import MAX_STATES, check_last_number, ends_with_line_break, read_text

MAX_BYTES = 2**30

_MEMBER = re.compile(r'(|.*[._-])([A-EKM])(\.mtx|\.mm|)', re.IGNORECASE)


def find_set(path: Path) -> dict[str, Path]:
    """The files of the set that `path` stands for: one of them, their common stem, or a folder with one set."""
    folder = path if path.is_dir() else path.parent
    sets: dict[tuple[str, str], dict[str, Path]] = {}
    for file in sorted(folder.iterdir()) if folder.is_dir() else ():
        if (match := _MEMBER.fullmatch(file.name)) and file.is_file():
            sets.setdefault((match[1], match[3].lower()), {})[match[2].upper()] = file
    found = [files for (stem, _), files in sets.items() if path.is_dir() or path.name in
             (stem[:-1], *(file.name for file in files.values()))]
    found = [files for files in found if set(files) - {'M', 'K'}]  # A MATLAB script ends in .m too.
    if len(found) > 1:
        raise LSMMError('It stands for several Matrix Market sets; name one file of the set that you mean.')
    return {name: file for name, file in found[0].items() if name not in 'MK' or 'A' not in found[0]
            or file.suffix != '.m'} if found else {}


def read_set(path: Path) -> dict[str, Matrix]:
    """The matrices of :func:`find_set`. One that the set lacks, and that lies beside it in another form, is named."""
    files = find_set(path)
    first = next(iter(files.values()))
    stem = re.sub(r'(?i).(\.mtx|\.mm|)$', '', first.name, count=1)
    for file in sorted(first.parent.iterdir()):
        match = re.fullmatch(rf'{re.escape(stem)}((?i:[A-EKM]))(?!\.m$)(\..+)?', file.name)
        if match and match[1].upper() not in files and file.is_file():
            warn(f'{file.name} is not read; if it is part of the model, unpack it and name it like {first.name}.')
    return {name: read_matrix(file) for name, file in files.items()}


def read_matrix(path: Path) -> Matrix:
    """One matrix. SciPy's reader stops silently at a character that it does not expect, so the text is checked."""
    banner, _, rest = read_text(path, MAX_BYTES).lstrip().partition('\n')
    words = banner.lower().split()
    if len(words) != 5 or words[0] != '%%matrixmarket':
        raise LSMMError(f'{path.name} does not begin with a line such as "%%MatrixMarket matrix coordinate real '
                        'general"; add it.')
    body = re.sub(r'(?m)^[ \t]*(%.*)?\n', '', rest + '\n').lower().replace('d', 'e')
    number = r'[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?' if words[3] != 'integer' else r'[+-]?\d+'
    if bad := re.search(rf'(?<!\S)(?!{number}(?!\S))\S+', body):
        raise LSMMError(f'{path.name} holds {bad[0][:30]!r} where a finite {words[3]} number belongs; use decimal '
                        'points, and spaces between numbers.')
    sizes, _, entries = body.partition('\n')
    if not ends_with_line_break(rest):
        check_last_number(re.findall(r'(\S+)[ \t]*\n', entries[-2000:])[1:])
    try:
        rows, columns, *count = map(int, sizes.split())
        stored = count[0] if count else rows * columns if words[4] == 'general' else rows * (
            rows + (-1 if words[4] == 'skew-symmetric' else 1)) // 2
        if max(rows, columns) > MAX_STATES:
            raise LSMMError(f'{path.name} declares {rows} x {columns}, beyond the limit of {MAX_STATES} rows or '
                            'columns; use a coarser model.')
        if stored > entries.count('\n'):
            raise ValueError(f'it declares the size {sizes.strip()} but holds {entries.count(chr(10))} entries')
        width = 2 * len(count) + {'pattern': 0, 'complex': 2}.get(words[3], 1)
        if bad := re.search(rf'(?m)^(?![ \t]*\S+([ \t]+\S+){{{width - 1}}}[ \t]*$).+', entries):
            raise ValueError(f'the line {bad[0][:40]!r} does not hold {width} numbers')
        text = f'%%MatrixMarket {" ".join(words[1:])}\n' + re.sub(r'(?<!e)\+', '', body)
        matrix = scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
    except LSMMError:
        raise
    except (ValueError, OverflowError) as error:
        raise LSMMError(f'{path.name} is cut off or damaged: {error}. Copy or save it again.') from error
    if count and words[4] != 'general':
        _check_one_triangle(path, text.replace(words[4], 'general', 1))
    return matrix


def _check_one_triangle(path: Path, text: str) -> None:
    """Refuse a symmetric matrix that lists an entry and its mirror image, which SciPy would add up."""
    listed = scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False).tocsr() != 0
    if scipy.sparse.triu(listed.multiply(listed.T), 1).count_nonzero():
        raise LSMMError(f'{path.name} lists both triangles of a symmetric matrix; drop one, or end its first line with '
                        '"general".')
