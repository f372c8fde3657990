"""The docs site. Its source folder is the checkout, so that the pages' links work on disk too. See scripts/docs."""

import re
import shutil
from pathlib import Path

from deepshjb import __version__

project, release, copyright = "deepshjb", __version__, "The deepshjb contributors"
extensions = ["sphinx.ext.autodoc", "myst_nb"]
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme, html_title = "furo", f"deepshjb {release}"
myst_heading_anchors, default_role = 3, "literal"
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
nb_execution_timeout, nb_execution_raise_on_error, nb_execution_in_temp = 600, True, True


def _contents(app, name, source):
    """The sidebar follows the README's groups of pages."""
    if name == root_doc:
        for group in source[0].partition("## Documentation")[2].split("### ")[1:]:
            pages = re.findall(r"\]\(((?:docs|notebooks)/[\w-]+|CHANGELOG)\.(?:md|ipynb)\)", group)
            source[0] += "\n".join(
                ["\n```{toctree}", ":hidden:", f":caption: {group.splitlines()[0]}", *pages, "```\n"]
            )


def _plain_text(app, what, name, thing, options, lines):
    """Docstrings are plain text, where | and * are mathematics and an indented paragraph is a table."""
    result = []
    for line in lines:
        if line.startswith("  ") and result[-1:] == [""]:
            result += ["::", ""]
        result.append(
            line if line.startswith("  ") else re.sub(r"([|*]|_\b)(?=[^`]*(?:`[^`]*`[^`]*)*$)", r"\\\1", line)
        )
    lines[:] = result


def _front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _contents)
    app.connect("autodoc-process-docstring", _plain_text)
    app.connect("build-finished", _front_page)
