"""What `Records` and a model of records carry besides their arrays."""

import copy
import pickle

import numpy as np
import pytest
from pymor.models.iosys import LTIModel

from pymor_lsmm import Records
from pymor_lsmm.models.operating_point import delay_of, operating_point_of, with_delay, with_operating_point
from pymor_lsmm.reductors.report import Report


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize('copied', [pickled, copy.copy, copy.deepcopy, lambda records: records._replace(t=[0, 1])])
def test_records_are_a_triple_that_keeps_hold_and_rest(copied):
    records = copied(Records([0, 1], [2, 3], [4, 5], hold=True, rest=7))
    assert records == ([0, 1], [2, 3], [4, 5])
    assert (records.y, records.hold, records.rest) == ([4, 5], True, 7)
    assert Records._make(records).rest is None


def test_a_model_keeps_its_delay_and_operating_point_while_it_means_the_same():
    plain = LTIModel.from_matrices(-np.eye(1), np.ones((1, 2)), np.ones((1, 1)))
    model = with_operating_point(with_delay(plain, [0, 3]), [1, 2], 21)
    for same in (model, model.with_(name='other'), copy.deepcopy(model)):
        assert type(same) is LTIModel
        assert delay_of(same).tolist() == [0, 3]
        assert [part.tolist() for part in operating_point_of(same)] == [[1, 2], [21]]
    for other in (plain, model + plain):
        assert delay_of(other) is operating_point_of(other) is None


def test_the_report_prints_the_delay_and_the_operating_point():
    report = Report(1, 0.1, 0.1, 3, 'converged', 1.0, 0, 0.0, delay=(2.5,), operating_point=((0.0,), (21.0, 3.0)))
    assert str(report).splitlines()[-2:] == ['delay           2.5', 'operating point u = 0; y = 21, 3']
