import io

import numpy as np
import pytest
from helpers import random_model, response
from matplotlib import rc_context
from matplotlib.figure import Figure
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

from pymor_lsmm import compare, nonlinear_model
from pymor_lsmm.study import figures, plots
from pymor_lsmm.study.methods import NAMES, STATE_SPACE_PEERS

AWKWARD_LABELS = ['cost $1_$ each', '_mine', 'from $1 to $2']


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope='module')
def table():
    return compare(random_model(), orders=[2], methods={'bt': 'bt'} | dict.fromkeys(AWKWARD_LABELS, 'bt'))


@pytest.mark.parametrize('plot', ['plot_bode', 'plot_error', 'plot_orders'])
def test_legends_name_the_methods_and_show_other_labels_as_typed(table, plot):
    ax = Figure().subplots()
    ax.axhline(1, label=r'$\alpha$')
    getattr(table, plot)(ax=ax)
    svg = io.StringIO()
    with rc_context({'svg.fonttype': 'none'}):
        ax.figure.savefig(svg, format='svg')
    for label in ['balanced truncation', *AWKWARD_LABELS]:
        assert f'>{label}</text>' in svg.getvalue()
    assert '\N{GREEK SMALL LETTER ALPHA}' in svg.getvalue()  # What the user drew keeps Matplotlib's rules.
    assert [row.method for row in table] == ['bt', *AWKWARD_LABELS]


def modal(fom, r):
    """A user's function that happens to have the name of a built-in method."""
    return BTReductor(fom).reduce(r)


@pytest.mark.parametrize(('methods', 'entries'), [
    ({'optimal': modal, 'irka': 'bt'}, ['optimal', 'irka']),
    ([modal, 'bt'], ['modal', 'balanced truncation']),
    ({'balanced truncation': modal, 'bt': 'bt'}, ['balanced truncation', 'bt'])])
def test_an_own_label_is_shown_as_typed_even_if_it_names_a_built_in_method(methods, entries):
    table = compare(random_model(4), orders=[2], methods=methods)
    assert legend_of(table.plot_error(ax=Figure().subplots())) == ['full model', *entries]
    assert legend_of(table.plot_orders(ax=Figure().subplots())) == entries


@pytest.mark.usefixtures('coarse_runs')
def test_the_legends_of_a_nonlinear_comparison_tell_own_labels_from_built_in_methods():
    fom = nonlinear_model(lambda x, u: u - x - x**3, [[1]], 1, vectorized=True)
    methods = {'optimal': 'linearized', 'pod-deim': 'pod-deim'}
    t = np.linspace(0, 2, 20)
    table = compare(fom, orders=[1], inputs=[(t, slope * t) for slope in (0.1, 0.2, 0.3, 0.4, 0.5)], methods=methods)
    assert legend_of(table.plot_time(signal=0, ax=Figure().subplots())) == ['full model', 'optimal', 'POD-DEIM']
    assert legend_of(table.plot_orders(ax=Figure().subplots())) == ['optimal', 'POD-DEIM']


@pytest.mark.parametrize('A', [np.diag([-1e-4, -1, -1e4]), np.eye(3, k=1) - np.eye(3)], ids=['stiff', 'defective'])
def test_the_curve_of_a_reduced_model_is_accurate_even_if_its_eigenvectors_are_not(A):
    rom = LTIModel.from_matrices(A, np.ones((3, 1)), np.ones((1, 3)))
    w = np.geomspace(1e-5, 1e5, 100)
    full = response(rom, 1j * w)
    ax = plots.error_against_frequency(full, w, {'the same': rom}, 3, Figure().subplots())
    assert (ax.lines[1].get_ydata() < 1e-10 * np.abs(full).ravel()).all()


def test_every_default_method_and_peer_has_a_name():
    assert {*NAMES, *STATE_SPACE_PEERS} <= set(plots.LEGEND_NAMES)


def test_equal_curves_do_not_hide_one_another():
    t = np.linspace(0, 10, 500)
    outputs = dict.fromkeys(['_mine', 'b', 'c', 'd', 'e', 'f'], np.sin(t)) | {'failed': None}
    ax = plots.outputs_against_time(t, np.sin(t), outputs, 'title', Figure().subplots())
    assert legend_of(ax) == ['full model', '_mine', 'b', 'c', 'd', 'e', 'f']
    assert (np.diff([line.get_linewidth() for line in ax.lines]) < 0).all()
    marked = [index for line in ax.lines[1:] for index in line.get_markevery()]
    assert len(set(marked)) == len(marked) > 6


def test_an_unstable_model_leaves_a_gap_and_a_cross_in_view():
    curves = {'a': [(2, 1e-3, True), (4, np.inf, False), (6, 1e-5, True), (8, np.inf, False)],
              'failed': [(2, np.nan, False)]}
    ax = plots.error_against_order(curves, 'error', Figure().subplots())
    assert legend_of(ax) == ['a', 'unstable']
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False, True, False, True]
    crosses, = ax.collections
    assert crosses.get_offsets()[:, 0].tolist() == [4, 8]
    assert ax.get_xlim()[1] > 8
    assert 1e-3 < ax.get_ylim()[1] < 1e-2


def test_a_plot_of_only_unstable_models_can_be_drawn():
    ax = plots.error_against_order({'a': [(2, np.inf, False)]}, 'error', Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert legend_of(ax) == ['a', 'unstable']


@pytest.mark.slow
@pytest.mark.parametrize(('suffix', 'mark'), [('.pdf', b'/FontFile2'), ('.SVG', b'<svg')])
def test_the_suffix_selects_a_vector_format(suffix, mark, tmp_path):
    t = np.linspace(0, 1, 20)
    signals = np.array([np.sin(t), np.cos(t)])
    path = tmp_path / f'record{suffix}'
    figures.draw_record(t, signals, signals[:1], 0.9 * signals[:1], path)
    assert mark in path.read_bytes()
