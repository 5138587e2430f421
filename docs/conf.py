"""Sphinx's settings: sphinx-build -W docs out/site."""

import subprocess
import sys
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import daskmem
from daskmem.command.cli import app as commands

project, release, author = "daskmem", daskmem.__version__, "the daskmem developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False
html_theme, html_title, html_show_copyright = "furo", "daskmem", False
html_static_path, html_css_files = ["_static"], ["site.css"]
html_math_renderer = "mathml"  # which browsers typeset with no script and no network


def _inline_math(writer: Any, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _with_commands(_: Any, page: str, source: list[str]) -> None:
    """Each command's help goes at the end of their page."""
    for command in commands.registered_commands if page == "reference/commands" else ():
        name = command.callback.__name__
        text = subprocess.check_output([sys.executable, "-m", "daskmem", name, "--help"], text=True)
        source[0] += f"\n## {name}\n\n```text\n{text}```\n"


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.connect("source-read", _with_commands)
