"""Keeps the names alive by which the pickles of earlier releases refer to classes and functions.

A pickle stores the module and the name of each class. When one moves or is renamed, add its old place here.
"""

import sys
from types import ModuleType

from pymor_lsmm.algebra.differences import DifferenceJacobian
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.polynomials import Polynomial
from pymor_lsmm.models.samples import NetworkSamples, Samples
from pymor_lsmm.nonlinear.response import Moment
from pymor_lsmm.nonlinear.series.constructions import family_field, family_output
from pymor_lsmm.nonlinear.series.family import CheckedMap, Family

FORMER_PLACES: dict[str, dict[str, object]] = {
    'differences': {'DifferenceJacobian': DifferenceJacobian},
    'fitting.nonlinear.family': {'CheckedMap': CheckedMap, 'Family': Family},
    'fitting.nonlinear_family': {'CheckedMap': CheckedMap, 'Family': Family},
    'jets': {'Jets': Jets},
    'jordan': {'JordanForm': JordanForm},
    'moments.linear.responses': {'NetworkSamples': NetworkSamples, 'Samples': Samples},
    'moments.nonlinear': {'Moment': Moment},
    'moments.nonlinear.response': {'Moment': Moment},
    'moments.responses': {'Samples': Samples},
    'pipelines.nonlinear.constructions': {'family_field': family_field, 'family_output': family_output},
    'polynomials': {'Polynomial': Polynomial},
    'reductors.nonlinear': {'_family_field': family_field, '_family_output': family_output},
}
"""For each module of an earlier release, the names that it held and what they are now."""


def register_former_names() -> None:
    """Let `pickle` find each object under the name that it had when it was stored.

    Call this when the whole package has been imported, as a module that is missing by then gets a stand-in.
    """
    for former_module, members in FORMER_PLACES.items():
        name = 'pymor_lsmm'
        for part in former_module.split('.'):
            name = f'{name}.{part}'
            sys.modules.setdefault(name, ModuleType(name))
        vars(sys.modules[name]).update(members)
