"""What a model means goes into its file and comes back, and a file that would not come back is not written."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sps
from helpers import distance, random_model, relative, response
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, Samples, load_model, save_model
from pymor_lsmm.models.networks import ports_of
from pymor_lsmm.models.operating_point import delay_of, operating_point_of, with_delay, with_operating_point
from pymor_lsmm.models.polynomial import polynomial_model, polynomial_parts, without_box

DATA = Path(__file__).parents[2] / 'data'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope='module')
def data(tmp_path_factory):
    path, f = tmp_path_factory.mktemp('network') / 'load.s1p', np.geomspace(0.1, 10, 30)
    np.savetxt(path, np.c_[f, (0.5 / (1 + 1j * f)).view(float).reshape(-1, 2)], header='Hz S RI R 75')
    return load_model(path)


@pytest.fixture(scope='module')
def rom(data):
    return LSMMReductor(data).reduce(1)


def reloaded(model):
    save_model('between.mat', model)
    return load_model('between.mat')


@pytest.mark.parametrize('change', [
    lambda rom: rom, lambda rom: rom.with_(name='x'), lambda rom: reloaded(rom.with_(name='y')).with_(name='x'),
    lambda rom: LSMMReductor(rom.with_(name='x'), band=(0, 50)).reduce(1)], ids=range(4))
@pytest.mark.parametrize('kind', 'Ss')
def test_the_reference_travels_with_a_fit(rom, change, kind):
    save_model('rom.cir', change(rom), ports=kind)
    assert 'The reference is 75 ohms' in Path('rom.cir').read_text()


@pytest.mark.parametrize('model', [msd_example(4, 2), SecondOrderModel.from_matrices(*np.ones((5, 1, 1)))])
def test_structured_models_keep_their_ports_too(model):
    save_model('rom.mat', model, ports='Y')
    assert ports_of(load_model('rom.mat').with_(name='x')) == ('Y', None)
    assert ports_of(model) == (None, None)


def test_where_the_reference_is_lost_a_warning_says_what_is_assumed(data, rom):
    cropped = LSMMReductor(Samples(data.s[:20], data.H[:20])).reduce(1)
    for model in (cropped, rom + rom, -rom):
        for name in ('rom.cir', 'rom.mat'):
            with pytest.warns(LSMMWarning, match='50 ohms are assumed'):
                save_model(name, model, ports='S')


@pytest.mark.parametrize('name', ['rom.cir', 'rom.mat'])
def test_a_network_is_never_relabelled(rom, name):
    save_model('z.mat', random_model(), ports='Z')
    for model, options in ((rom, {'ports': 'Z'}), (rom.with_(name='x'), {'ports': 'y'}),
                           (rom, {'ports': 'S', 'reference': 50}), (load_model('z.mat'), {'ports': 'S'})):
        with pytest.raises(LSMMError, match='another network'):
            save_model(name, model, **options)
    assert not Path(name).exists()
    save_model(name, rom, ports='S', reference=75)


def test_a_delay_and_an_operating_point_come_back():
    plain = LTIModel.from_matrices(-np.eye(2), np.eye(2), np.ones((1, 2)))
    loaded = reloaded(with_operating_point(with_delay(plain, [0, 1.5]), [1, 2], [21]))
    u0, y0 = operating_point_of(loaded)
    assert (list(delay_of(loaded)), list(u0), list(y0)) == ([0, 1.5], [1, 2], [21])
    assert distance(LTIModel.from_mat_file('between.mat'), plain, [1j]) == 0
    assert (delay_of(reloaded(plain)), operating_point_of(reloaded(plain))) == (None, None)


@pytest.mark.parametrize('as_matrix', [np.asarray, sps.csc_matrix])
def test_hysteretic_damping_comes_back(as_matrix):
    M, E, K = (as_matrix(factor * np.eye(2)) for factor in (1.0, 0.1, 4 + 0.2j))
    model = SecondOrderModel.from_matrices(M, E, K, np.ones((2, 1)), np.ones((1, 2)))
    assert relative(response(reloaded(model), [1j]).item(), 2 / (3 + 0.3j)) < 1e-14


def with_parameter_named(name):
    model, box = without_box(load_model(DATA / 'polynomial_format_4.mat'))
    return polynomial_model(*polynomial_parts(model), box=box._replace(sizes={name: len(box.low)}), T=1,
                            time_stepper=model.time_stepper)


@pytest.mark.parametrize('name', ['µ', '温度', 'heat flux'])
def test_the_name_of_a_parameter_comes_back(name):
    assert name in reloaded(with_parameter_named(name)).parameters


def test_a_file_that_would_not_load_is_not_written():
    for model, message in ((with_parameter_named('a,b'), 'commas'),
                           (LTIModel.from_matrices(1j * np.eye(1), np.eye(1), np.eye(1)), 'complex'),
                           (LTIModel.from_matrices(np.eye(1), np.nan * np.eye(1), np.eye(1)), 'NaN')):
        with pytest.raises(LSMMError, match=message):
            save_model('rom.mat', model)
    assert not list(Path().iterdir())


def test_too_little_memory_is_an_error_of_ours(monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    save_model('rom.mat', random_model())
    monkeypatch.setattr(scipy.io, 'loadmat', exhausted)
    with pytest.raises(LSMMError, match='free memory'):
        load_model('rom.mat')
