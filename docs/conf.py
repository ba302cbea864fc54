"""Sphinx's settings for the manual. Build it with `sphinx-build -W docs build/site`.

The pages are plain Markdown, so that they also read well on GitHub. What only the site needs is added here.
"""

import re
from pathlib import Path

from docutils.nodes import document
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import pymor_lsmm

DOCS = Path(__file__).parent

CONTENTS = {
    'Tutorials': ['idea', 'linear', 'structured', 'affine', 'nonlinear', 'discretizers', 'records'],
    'Guides': ['choosing', 'series', 'large-models', 'simulation', 'files', 'netlists', 'command-line'],
    'Reference': ['reference', 'api/index'],
    'Background': ['paper', 'method', 'benchmarks'],
    'Development': ['architecture', 'contributing'],
}
"""The order of the pages in the sidebar. A page that is not listed joins the guides."""

PAGES_FROM_ROOT = {'index': 'README.md', 'contributing': 'CONTRIBUTING.md'}
"""Pages whose text is that of a file at the top of the repository."""

project = 'pymor-lsmm'
release = pymor_lsmm.__version__
extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.napoleon', 'sphinx_copybutton']

myst_enable_extensions = ['dollarmath']
myst_heading_anchors = 4
myst_dmath_allow_digits = False  # As on GitHub, "$5 and $10" is no formula.
highlight_language = 'none'
smartquotes_action = 'D'  # Only dashes. Option strings such as 'hinf' keep their straight quotes.

default_role = 'literal'
add_module_names = False
autodoc_default_options = {'members': True, 'member-order': 'bysource'}
autodoc_typehints = 'none'  # The annotations use private aliases. The docstrings say what each argument takes.
napoleon_attr_annotations = False
napoleon_google_docstring = False
napoleon_custom_sections = [('Attributes', 'params_style')]
napoleon_use_param = False  # Arguments that share a description stay together.
napoleon_use_rtype = False
toc_object_entries_show_parents = 'hide'

html_theme = 'furo'
html_title = f'{project} {release}'
html_static_path = ['_static']
html_css_files = ['manual.css']
html_show_copyright = False
html_copy_source = False
copybutton_exclude = '.linenos, .gp, .go'  # Prompts and output are not copied.


def table_of_contents() -> str:
    """A hidden `toctree` directive for each part of `CONTENTS`."""
    pages = {path.stem for path in DOCS.glob('*.md')} - {'index'} | {'api/index'}
    unlisted = sorted(pages.difference(*CONTENTS.values()))
    directives = []
    for caption, listed in CONTENTS.items():
        names = [name for name in listed if name in pages]
        if caption == 'Guides':
            names += unlisted
        directives.append('\n'.join(['```{toctree}', f':caption: {caption}', ':hidden:', '', *names, '```']))
    return '\n\n'.join(directives)


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Fill in the pages of `PAGES_FROM_ROOT`, and let links lead to them. Sphinx passes the text in a list of one."""
    text = source[0]
    if name in PAGES_FROM_ROOT:
        path = DOCS.parent / PAGES_FROM_ROOT[name]
        app.env.note_dependency(str(path))
        text = path.read_text(encoding='utf-8').replace('](docs/', '](')
    for page, file in PAGES_FROM_ROOT.items():
        text = text.replace(f'](../{file}', f']({page}.md').replace(f']({file}', f']({page}.md')
    if name == 'index':
        app.env.note_reread()  # A page may have been added since the last build.
        text += '\n\n' + table_of_contents()
    source[0] = text


def keep_formulas_as_typed(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]) -> None:
    """Protect a docstring's plain-text formulas, which are written for `help()`, from being read as markup."""
    text = '\n'.join(lines)
    # An indented block after a colon and a blank line becomes a literal block.
    text = re.sub(r'^(\S.*[^:\n]):\n\n(?= )', r'\1::\n\n', text, flags=re.MULTILINE)
    lines[:] = text.split('\n')


def link_names_of_any_module(app: Sphinx, doctree: document) -> None:
    """Let :class:`Report` find its target, although that is documented under another module."""
    for reference in doctree.findall(pending_xref):
        if reference['refdomain'] == 'py':
            reference['refspecific'] = True


def setup(app: Sphinx) -> None:
    app.connect('source-read', complete_page)
    app.connect('autodoc-process-docstring', keep_formulas_as_typed, priority=400)  # Before napoleon, which has 500.
    app.connect('doctree-read', link_names_of_any_module)
