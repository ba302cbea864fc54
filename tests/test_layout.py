"""Two rules of the architecture page that no linter knows."""

import ast
from pathlib import Path

import pymor_lsmm

ROOT = Path(pymor_lsmm.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding='utf-8')) for path in ROOT.rglob('*.py')}
LAYERS = ['__init__', 'pickles', 'cli', 'study', 'files', 'reductors', 'records', 'nonlinear', 'structured', 'linear',
          'simulation', 'models', 'generators', 'solvers', 'algebra', 'process', 'errors', 'aliases']


def test_imports_point_down():
    assert not [f'{path}: {node.module}' for path, tree in TREES.items() for node in ast.walk(tree)
                if isinstance(node, ast.ImportFrom) and node.module.startswith('pymor_lsmm.')
                and LAYERS.index(node.module.split('.')[1]) < LAYERS.index(path.parts[0].removesuffix('.py'))]


def test_no_function_holds_a_bare_tolerance():
    assert not [f'{path}:{node.lineno}' for path, tree in TREES.items() for function in ast.walk(tree)
                if isinstance(function, ast.FunctionDef) for node in ast.walk(function)
                if isinstance(node, ast.Constant) and isinstance(node.value, float) and 0 < node.value < 1e-3]
