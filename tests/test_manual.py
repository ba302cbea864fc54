import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymor_lsmm
from pymor_lsmm import cli
from pymor_lsmm.models import examples
from pymor_lsmm.study.nonlinear import NonlinearComparison
from pymor_lsmm.study.table import Comparison

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').glob('*.md'))]


def read(page):
    return page.read_text(encoding='utf-8')


@pytest.mark.slow
@pytest.mark.parametrize('page', [page for page in PAGES if '```python' in read(page)], ids=lambda page: page.name)
@pytest.mark.usefixtures('few_signals')
def test_the_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, printed = ''.join(re.findall(r'```python\n(.*?)```', read(page), re.DOTALL)), {}

    def record(*values):
        printed[inspect.currentframe().f_back.f_lineno] = ' '.join(map(str, values))

    exec(compile(code, page.name, 'exec'), {'print': record})
    plt.close('all')
    expected = {number: match[1] for number, line in enumerate(code.splitlines(), 1)
                if (match := re.fullmatch(r'print\(.*\)  # (.*)', line))}
    assert {number: printed[number] for number in expected} == expected
    for command in re.findall(r'^pymor-lsmm (.*)', read(page), re.MULTILINE):
        assert cli.main(shlex.split(command)) == 0
    for name in re.findall(r"(?:savefig\('|--plot |--output )(\w+\.\w+)", read(page)):
        assert (tmp_path / name).stat().st_size


def test_links_lead_somewhere():
    for page in PAGES:
        for file, section in re.findall(r'\]\((?!http)([^)#]*)#?([^)]*)\)', read(page)):
            target = page.parent / file if file else page
            assert target.is_file()
            if section:
                assert re.search(rf'(?im)^#+ {section.replace("-", "[- ]")}$', read(target))


def test_the_reference_has_every_public_name_with_its_arguments():
    def call(name, function):
        signature = inspect.signature(function)
        bare = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != 'self']
        return f'`{name}{inspect.Signature(bare)}`'

    owners = [pymor_lsmm.LSMMReductor, pymor_lsmm.NonlinearLSMMReductor, pymor_lsmm.StructuredLSMMReductor,
              pymor_lsmm.SignalGenerator, Comparison, NonlinearComparison]
    members = [(name, getattr(pymor_lsmm, name)) for name in pymor_lsmm.__all__ if not name.endswith(('Error', 'ing'))]
    members += [(name, getattr(owner, name)) for owner in owners for name in vars(owner)
                if name[0] != '_' and name != 'columns']
    members += [(name, f) for name, f in inspect.getmembers(examples, inspect.isfunction)
                if name[0] != '_' and f.__module__ == examples.__name__]
    entries = [call(name, member) if callable(member) else f'`{name}`' for name, member in members]
    assert [entry for entry in entries if entry not in read(ROOT / 'docs' / 'reference.md')] == []
