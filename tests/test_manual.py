"""Runs the examples of the manual, and compares what they print with what the pages show.

CONTRIBUTING.md describes how a page shows output.
"""

import ast
import inspect
import io
import os
import re
import shlex
import shutil
import textwrap
import tokenize
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymor_lsmm
from pymor_lsmm import cli
from pymor_lsmm.models import examples
from pymor_lsmm.study.nonlinear import NonlinearComparison
from pymor_lsmm.study.table import Comparison

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / 'README.md', ROOT / 'CONTRIBUTING.md', *sorted((ROOT / 'docs').rglob('*.md'))]

TOLERANCE = 0.1
ABOUT_FACTOR = 10
TIME_FACTOR = 100  # Times depend on the machine and on its load.

# A block of Python, and the block of text that may follow it directly.
EXAMPLE = re.compile(r'^ *```python\n(?P<code>.*?)^ *```\n(\s*```text\n(?P<output>.*?)^ *```$)?', re.S | re.M)
NUMBER = r'[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?'
# What a page may show in the place of other output: three dots, or a number that is not part of a name such as H2.
PLACEHOLDER = re.compile(rf'\.\.\.|(?P<qualifier>about |below |~)?(?<![A-Za-z_\d])(?P<number>{NUMBER})')


def read(page):
    return page.read_text(encoding='utf-8')


def single_spaced(text):
    """Drops the layout of tables and arrays, which depends on the widths of their numbers."""
    text = re.sub(r'[-─━=]{3,}', '---', text)
    text = ' '.join(text.split())
    return text.replace('[ ', '[').replace(' ]', ']')


def number_agrees(printed, shown):
    """Whether a printed number is close enough to `shown`, a match of `PLACEHOLDER`."""
    expected = float(shown['number'])
    if shown['qualifier'] == 'below ':
        return abs(printed) < expected
    if shown['qualifier']:
        is_time = re.match(r' ?(s|ms)\b', shown.string[shown.end():])
        factor = TIME_FACTOR if is_time else ABOUT_FACTOR
        if is_time and printed == 0:  # A fast machine's time is rounded to zero.
            return True
        return 1 / factor <= printed / expected <= factor
    if shown['number'].lstrip('+-').isdigit():
        return printed == expected
    return abs(printed - expected) <= TOLERANCE * abs(expected)


def agrees(printed, shown):
    """Whether the printed text is the text that a page shows, up to the tolerances of its numbers."""
    shown = single_spaced(shown)
    pattern = ''
    numbers = []
    position = 0
    for placeholder in PLACEHOLDER.finditer(shown):
        pattern += re.escape(shown[position:placeholder.start()])
        position = placeholder.end()
        if placeholder['number']:
            pattern += rf'(?:about |below |~)?((?<![\d]){NUMBER})'
            numbers.append(placeholder)
        else:
            pattern += '.*?'
    pattern += re.escape(shown[position:])
    match = re.fullmatch(pattern, single_spaced(printed))
    if match is None:
        return False
    return all(number_agrees(float(value), number) for value, number in zip(match.groups(), numbers, strict=True))


def comments_of_prints(code):
    """Maps the first line of each call of `print` to the comment at the end of that call, if it has one."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {token.start[0]: token.string[1:].strip() for token in tokens if token.type == tokenize.COMMENT}
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    prints = [call for call in calls if getattr(call.func, 'id', None) == 'print']
    return {call.lineno: comments[call.end_lineno] for call in prints if call.end_lineno in comments}


def run_examples(text, name):
    """Runs the examples of a page in one namespace. Returns a message for each output that the page shows wrongly."""
    calls = []

    def record(*values, **options):
        stream = io.StringIO()
        print(*values, **options, file=stream)
        calls.append((inspect.currentframe().f_back.f_lineno, stream.getvalue()))

    namespace = {'print': record}
    wrong = []
    for example in EXAMPLE.finditer(text):
        lines_before = text.count('\n', 0, example.start('code'))
        code = '\n' * lines_before + textwrap.dedent(example['code'])  # Tracebacks then name the page's own lines.
        calls.clear()
        exec(compile(code, name, 'exec'), namespace)

        shown = comments_of_prints(code)
        printed = defaultdict(str)
        text_block_line = code.count('\n') + 1
        for line, output in calls:
            printed[line if line in shown else text_block_line] += output
        if example['output'] is not None:
            shown[text_block_line] = example['output']
        for line, output in shown.items():
            if not agrees(printed[line], output):
                wrong.append(f'{name}:{line} shows\n{output}\nbut prints\n{printed[line]}')
    return wrong


@pytest.mark.slow
@pytest.mark.parametrize('page', [page for page in PAGES if EXAMPLE.search(read(page))], ids=lambda page: page.name)
def test_the_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = read(page)
    wrong = run_examples(text, str(page))
    plt.close('all')
    for command in re.findall(r'^pymor-lsmm (.*)', text, re.MULTILINE):
        assert cli.main(shlex.split(command)) == 0
    for name in re.findall(r"(?:savefig\('|--plot |--output )(\w+\.\w+)", text):
        assert (tmp_path / name).stat().st_size
        if os.environ.get('REDRAW') and f'images/{name})' in text:
            shutil.copy(tmp_path / name, ROOT / 'docs' / 'images')
    assert not wrong, '\n'.join(wrong)


@pytest.mark.parametrize(('printed', 'shown', 'expected'), [
    ('misfit 2.05e-03', 'misfit 1.95e-03', True),
    ('misfit 2.25e-03', 'misfit 1.95e-03', False),
    ('error 1.95e-03', 'misfit 1.95e-03', False),
    ('-0.52', '0.52', False),
    ('order 13', 'order 12', False),
    ('H3 1.0', 'H2 1.0', False),
    ('0.0+6283.2j', '0.0+6283.0j', True),
    ('0.0-6283.2j', '0.0+6283.0j', False),
    ('[ 1.02  -3.  ]', '[1.0 -3.]', True),
    ('0.9', 'about 0.3', True),
    ('9.0', 'about 0.3', False),
    ('9.0 s', '~0.3 s', True),
    ('about 0.3', 'about 0.3', True),
    ('3e-16 True', 'below 1e-12 True', True),
    ('3e-11', 'below 1e-12', False),
    ('a 1.0 b 7 c 2.0', 'a 1.0 ... c 2.0', True),
    ('a 1.0 b 7 c 3.0', 'a 1.0 ... c 2.0', False),
    ('True', 'True True', False),
    ('', 'True', False),
])
def test_text_is_compared_exactly_and_numbers_to_a_tolerance(printed, shown, expected):
    assert agrees(printed, shown) == expected


def test_wrong_output_is_found_in_comments_and_in_blocks_of_text():
    page = '```python\nprint(1,\n      2)  # 1 {}\nfor k in (3, 4):\n    print(k)\n```\n\n```text\n3\n{}\n```\n'
    assert run_examples(page.format(2, 4), 'page') == []
    assert [message.split()[0] for message in run_examples(page.format(0, 0), 'page')] == ['page:2', 'page:6']


def anchors(page):
    """The anchors that GitHub and MyST make of a page's headings."""
    prose = re.sub(r'```.*?```', '', read(page), flags=re.DOTALL)
    headings = re.findall(r'^#+ (.*)', prose, re.MULTILINE)
    return [re.sub(r'[^\w\- ]', '', heading.lower()).replace(' ', '-') for heading in headings]


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        prose = re.sub(r'```.*?```', '', read(page), flags=re.DOTALL)
        for file, section in re.findall(r'\]\((?!http)([^)#]*)#?([^)]*)\)', prose):
            target = page.parent / file if file else page
            if not target.is_file() or (section and section not in anchors(target)):
                broken.append(f'{page.name}: {file}#{section}')
    assert broken == []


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


def test_the_site_has_an_api_entry_for_every_public_name():
    api_pages = ''.join(read(page) for page in (ROOT / 'docs' / 'api').glob('*.rst'))
    documented = re.findall(r'^\.\. auto\w+:: pymor_lsmm\.(\w+)$', api_pages, re.MULTILINE)
    assert sorted(documented) == sorted(pymor_lsmm.__all__)
