"""Sphinx's settings. The pages and the docstrings are Markdown, and the hooks below adapt both."""

import logging
import os
import re
from typing import Any

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.logging import getLogger

import ivbma_jax

os.environ["JAX_PLATFORMS"] = "cpu"  # reading docstrings needs no search for accelerators
logging.basicConfig(level=logging.WARNING)  # or the theme's highlighter turns on every library's INFO messages

project = "ivbma-jax"
release = ivbma_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
highlight_language = "text"
smartquotes_action = "D"  # dashes alone, since quotes in docstrings mark Python's strings

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False

myst_heading_anchors = 3  # the anchors that GitHub gives, so that one link serves in both places

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 200

_CONTENTS = {"index": r"^## (.+)\n", "api": r"^## (Pages)\n"}  # the headings of each page's tables of contents
_LISTED_PAGE = re.compile(r"^\| \[(.+?)\]\((.+?)\.md\) \|", re.MULTILINE)
_FENCE = re.compile(r"( *)```(\w*)")
_PART_OF_MOVE = re.compile(r"^(Target|Proposal|Acceptance): .*(\n +\S.*)*", re.MULTILINE)
_CODE_SPAN = re.compile(r"`+([^`]+)`+")


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Build the sidebar from the tables of index.md and api.md, so that a page is listed in one place."""
    if page not in _CONTENTS:
        return
    for heading, section in re.findall(_CONTENTS[page] + r"((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
        caption = [f":caption: {heading}"] if page == "index" else []
        entries = [f"{title} <{target}>" for title, target in _LISTED_PAGE.findall(section)]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *caption, "", *entries, "```", ""])


def convert_docstring(app: Sphinx, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Rewrite a docstring's Markdown as reStructuredText, before napoleon reads its sections."""
    converted: list[str] = []
    in_fence = False
    for line in _as_paragraphs(lines):
        if fence := _FENCE.fullmatch(line):
            indent, language = fence.groups()
            converted += [""] if in_fence else ["", f"{indent}.. code-block:: {language or 'text'}", ""]
            in_fence = not in_fence
        elif in_fence:
            converted.append(f"    {line}")
        else:
            # Napoleon takes whatever precedes a colon on these lines for a type. An empty one prevents that.
            has_no_type = converted[-1:] == ["Returns:"] or (kind == "property" and not converted)
            line = _convert_line(line)
            converted.append(re.sub(r"^( *)(?=\S)", r"\1: ", line) if has_no_type else line)
    lines[:] = converted


def _as_paragraphs(lines: list[str]) -> list[str]:
    """Make a paragraph of a move's target, proposal and acceptance ratio, which docstrings give a hanging indent."""

    def paragraph(match: re.Match[str]) -> str:
        return f"\n{' '.join(match[0].split())}\n"

    return _PART_OF_MOVE.sub(paragraph, "\n".join(lines)).split("\n")


def _convert_line(line: str) -> str:
    """Double the backticks of code, and escape the characters outside it that reStructuredText takes for markup."""
    parts = _CODE_SPAN.split(line)
    for index, part in enumerate(parts):
        if index % 2:
            parts[index] = f"``{part}``"
            continue
        part = re.sub(r"([*|])", r"\\\1", part)
        touches_code = index > 0 and re.match(r"[\w(\[]", part)
        parts[index] = f"\\ {part}" if touches_code else part
    return "".join(parts)


def skip_tuple_fields(app: Sphinx, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """Leave out a named tuple's automatic entries. Its docstring describes the fields."""
    return True if type(member).__name__ == "_tuplegetter" else None


def check_coverage(app: Sphinx, environment: BuildEnvironment) -> None:
    """Warn of each public name that the reference lacks, which fails a strict build."""
    documented = environment.domains["py"].objects
    for name in ivbma_jax.__all__:
        if f"ivbma_jax.{name}" not in documented:
            getLogger(__name__).warning("ivbma_jax.%s is in no page of docs/reference/.", name)


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", convert_docstring, priority=400)  # napoleon's is 500
    app.connect("autodoc-skip-member", skip_tuple_fields, priority=400)
    app.connect("env-check-consistency", check_coverage)
