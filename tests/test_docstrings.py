"""Every public function says what it takes and gives, with an example that runs."""

import doctest
import inspect
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymor.models.iosys import LTIModel, SecondOrderModel

import pymor_lsmm
from pymor_lsmm.models import examples
from pymor_lsmm.study.nonlinear import NonlinearComparison
from pymor_lsmm.study.table import Comparison

PUBLIC = {name: getattr(pymor_lsmm, name) for name in pymor_lsmm.__all__ if not name.endswith(('Error', 'Warning'))}
PUBLIC |= {name: f for name, f in inspect.getmembers(examples, inspect.isfunction)
           if name[0] != '_' and f.__module__ == examples.__name__}
OWNERS = [*PUBLIC.values(), Comparison, NonlinearComparison]


def methods(owner):
    return [member for name, member in inspect.getmembers(owner, callable)
            if name[0] != '_' and (getattr(member, '__module__', '') or '').startswith('pymor_lsmm')]


@pytest.mark.parametrize('function', [*PUBLIC.values(), *(f for owner in OWNERS for f in methods(owner))],
                         ids=lambda function: function.__qualname__)
def test_each_argument_and_the_result_are_described(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    headings = {name for line in text.splitlines() for name in line.split(', ')}
    assert set(signature.parameters) - {'self'} <= headings
    assert inspect.isclass(function) or signature.return_annotation is None or 'Returns' in headings
    assert 'Examples' in headings


@pytest.mark.slow
@pytest.mark.parametrize('owner', OWNERS, ids=lambda owner: owner.__name__)
def test_the_examples_print_what_they_say(owner, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = PUBLIC | {'np': np, 'Path': Path, 'LTIModel': LTIModel, 'SecondOrderModel': SecondOrderModel}
    for member in [owner, *sorted(methods(owner), key=lambda member: 'reconstruct' not in member.__name__)]:
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(member), names, member.__qualname__, None, None)
        assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
        names = test.globs if member is owner else names
    plt.close('all')
