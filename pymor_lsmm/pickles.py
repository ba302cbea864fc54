"""Keeps the module names alive that pickles of earlier releases refer to."""

import sys
from importlib import import_module

FORMER_NAMES = {
    'differences': 'algebra.differences',
    'fitting.nonlinear_family': 'fitting.nonlinear.family',
    'jets': 'algebra.jets',
    'jordan': 'algebra.jordan',
    'moments.responses': 'moments.linear.responses',
    'polynomials': 'algebra.polynomials',
    'reductors.options': 'pipelines.options',
    **{f'reductors.{name}': f'pipelines.linear.{name}' for name in ('planning', 'points', 'problems', 'unstable')},
}


def register_former_names() -> None:
    """Let `pickle` find each class under the name that it had when it was stored."""
    for former, current in FORMER_NAMES.items():
        sys.modules[f'pymor_lsmm.{former}'] = import_module(f'pymor_lsmm.{current}')
