"""Comparison tables and their plots."""

import csv

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import grid, modal_model, random_model, response
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from scipy.integrate import quad

from pymor_lsmm import LSMMError, LSMMReductor, compare
from pymor_lsmm.models.examples import convection_diffusion


@pytest.fixture(scope='module')
def table():
    return compare(random_model(14), orders=[4, 6], generator=grid(), band=(0.5, 3))


@pytest.mark.slow
def test_the_columns_equal_their_definitions(table):
    fom = random_model(14)
    reductor = LSMMReductor(fom, grid())

    def energy(model):
        return quad(lambda w: abs(response(model, [1j * w]).item()) ** 2, 0.5, 3)[0]

    assert [row.method for row in table][:6] == ['optimal', 'dominant', 'bt', 'irka', 'modal', 'loewner']
    for row in table.rows[:3]:
        error = fom - row.rom
        assert row.stable
        assert (row.index, row.error_bound) == pytest.approx((reductor.index(row.rom), reductor.error_bound(row.rom)))
        assert (row.h2, row.hinf, row.band_error) == pytest.approx(
            (error.h2_norm() / fom.h2_norm(), error.hinf_norm() / fom.hinf_norm(),
             np.sqrt(energy(error) / energy(fom))),
            rel=2e-4)
    assert table.rows[0].index == min(row.index for row in table.rows[:6] if row.stable)


def test_it_prints_in_a_terminal_and_a_notebook(table):
    lines = str(table).splitlines()
    assert lines[0].split()[:2] == ['method', 'order']
    assert max(map(len, lines[:14])) <= 100
    assert f'{table.rows[0].h2:.3e}' in lines[2]
    assert lines[15].split() == ['method', 'order', 'time/s', 'online/ms', 'speed-up']
    assert table._repr_html_().count('<tr>') == 13


def test_plots_draw_on_given_axes(table):
    figure, axes = plt.subplots(4)
    table.plot_bode(4, ax=axes[:2])
    table.plot_error(4, ax=axes[2])
    assert table.plot_orders('h2', ax=axes[3]) is axes[3]
    curves = [{line.get_label(): line.get_data() for line in ax.lines} for ax in axes]
    assert np.allclose(curves[0]['points'][0], np.geomspace(0.1, 30, 40))
    w, error = curves[2]['balanced truncation']
    assert np.allclose(error[::50], np.abs(response(random_model(14) - table.rows[2].rom, 1j * w[::50])).ravel())
    assert list(curves[3]['LSMM'][1]) == [table.rows[0].h2, table.rows[6].h2]
    plt.close(figure)
    for draw in (lambda: table.plot_error(5), lambda: table.plot_bode(channel=(1, 0)), lambda: table.plot_orders('x')):
        with pytest.raises(LSMMError, match='choose from|channel must'):
            draw()


def test_failures_become_rows_and_names_stay_text(tmp_path):
    def broken(fom, r):
        raise RuntimeError('no <luck>')

    methods = {'=1+1': 'bt', '-2': broken, '@unstable': lambda fom, r: modal_model([1, 2]),
               'nothing': lambda fom, r: None}
    table = compare(random_model(), orders=2, methods=methods)
    assert [row.stable for row in table] == [True, None, False, None]
    assert table.rows[2].h2 == table.rows[2].hinf == np.inf
    assert 'RuntimeError: no <luck>' in str(table)
    assert '<luck>' not in table._repr_html_()
    table.to_csv(tmp_path / 'table.csv')
    rows = list(csv.DictReader((tmp_path / 'table.csv').read_text().splitlines()))
    assert [row['method'] for row in rows] == ["'=1+1", "'-2", "'@unstable", 'nothing']
    assert float(rows[0]['h2']) == table.rows[0].h2


def test_each_run_gets_a_model_of_its_own():
    fom, seen = random_model(), []

    def spy(model, r):
        seen.append(model)
        return BTReductor(model).reduce(r)

    compare(fom, orders=[2, 3], methods=[spy])
    assert len({id(model) for model in (fom, *seen)}) == len({id(model.A) for model in (fom, *seen)}) == 3


def test_costly_norms_are_left_out_with_a_note(monkeypatch):
    monkeypatch.setattr('pymor_lsmm.study.online.PATIENCE', 0)  # The full model's online time is only estimated.
    table = compare(convection_diffusion(46), orders=4, methods=['optimal'], band=(1, 100))
    assert (table.rows[0].h2, table.rows[0].hinf) == (None, None)
    assert table.rows[0].band_error < 0.02
    assert str(table).count('too costly') == 2


def test_samples_and_discrete_time():
    s = 1j * np.geomspace(0.1, 10, 40)
    table = compare((s, response(modal_model([-1, -0.2 + 2j]), s)), orders=3)
    assert [(row.method, row.index < 1e-20) for row in table] == [('optimal', True), ('loewner', True)]
    fom = LTIModel.from_matrices(np.diag([0.9, 0.5, -0.3, 0.1]), np.ones((4, 1)), np.ones((1, 4)), sampling_time=0.1)
    for row in compare(fom, orders=2, methods=['optimal', 'bt']):
        assert row.h2 == pytest.approx((fom - row.rom).h2_norm() / fom.h2_norm(), rel=1e-3)


@pytest.mark.parametrize(('options', 'message'), [({'orders': []}, 'empty'), ({'orders': [0]}, 'positive'),
                                                  ({'orders': 2, 'methods': ['pod']}, 'no method')])
def test_bad_arguments(options, message):
    with pytest.raises(LSMMError, match=message):
        compare(random_model(), **options)
