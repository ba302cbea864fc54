"""What the pictures of the demos share: the options with which they are saved, and a common legend."""

import argparse
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure


def add_picture_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--folder', type=Path, default=Path(), help='where the results are written')
    parser.add_argument('--format', choices=['png', 'pdf', 'svg'], default='png', help='of the pictures')


def merge_legends(figure: Figure) -> None:
    """Replace the legends of all plots in `figure` by one below them, in which each label stands once."""
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        if ax.get_legend() is not None:
            ax.get_legend().remove()
    figure.legend(entries.values(), entries.keys(), loc='outside lower center', ncols=5, handlelength=3.5)


def save_picture(figure: Figure, name: str, arguments: argparse.Namespace) -> None:
    """Write `figure` under `name`, in the folder and the format that the command line asked for."""
    arguments.folder.mkdir(parents=True, exist_ok=True)
    path = arguments.folder / f'{name}.{arguments.format}'
    with rc_context({'pdf.fonttype': 42}):  # TrueType fonts, since many journals refuse the default, Type 3.
        figure.savefig(path, dpi=110)
    print(f'Wrote {path}')
