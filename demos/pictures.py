"""The options with which the demos save their pictures."""

import argparse
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure


def add_picture_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--folder', type=Path, default=Path(), help='where the results are written')
    parser.add_argument('--format', choices=['png', 'pdf', 'svg'], default='png', help='of the pictures')


def save_picture(figure: Figure, name: str, arguments: argparse.Namespace) -> None:
    """Write `figure` under `name`, in the folder and the format that the command line asked for."""
    arguments.folder.mkdir(parents=True, exist_ok=True)
    path = arguments.folder / f'{name}.{arguments.format}'
    with rc_context({'pdf.fonttype': 42}):  # TrueType fonts, since many journals refuse the default, Type 3.
        figure.savefig(path, dpi=110)
    print(f'Wrote {path}')
