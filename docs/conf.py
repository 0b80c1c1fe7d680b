"""Build the site: ``sphinx-build -W docs build/site``.

The pages are plain Markdown, so that they read well in the repository. What only the site needs is
added here: the tables of contents, a page for each docstring, links to those, and the notebooks.
"""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

import pymc_moe as moe
from pymc_moe.evidence.estimate import Evidence
from pymc_moe.fitting.ranking import Selection
from pymc_moe.results.diagnostics import Diagnostics
from pymc_moe.results.distal.description import Description
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.summaries import Summary

project, release = "pymc_moe", moe.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"
autodoc_typehints, napoleon_use_param, napoleon_use_rtype = "none", False, False
napoleon_custom_sections, add_module_names = [("Attributes", "params_style")], False
nitpicky, nitpick_ignore_regex = True, [("py:class", ".*")]
html_theme, html_title = "pydata_sphinx_theme", f"{project} {release}"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["_static"], ["wide.css"]
html_sidebars: dict[str, list[str]] = {"index": []}

_NAMES = {name: getattr(moe, name) for name in moe.__all__ if name != "datasets"}
_NAMES |= {f"datasets.{name}": getattr(moe.datasets, name) for name in moe.datasets.__all__}
_NAMES = {name: own for name, own in _NAMES.items() if callable(own)}
_RESULTS = Summary, Diagnostics, Selection, Evidence, DistalOutcome, Description


def _write_docstring_pages(app: Any) -> None:
    pages = {
        name: f"{name}\n{'=' * len(name)}\n\n"
        f".. auto{'class' if inspect.isclass(own) else 'function'}:: pymc_moe.{name}\n"
        for name, own in _NAMES.items()
    }
    pages["what-they-return"] = "What they return\n================\n" + "".join(
        f"\n.. autoclass:: {own.__module__}.{own.__name__}()\n" for own in _RESULTS
    )
    (folder := Path(app.srcdir, "reference/generated")).mkdir(exist_ok=True)
    for old in folder.iterdir():
        old.unlink()
    for name, text in pages.items():
        # The sidebar is sorted by these names.
        (folder / f"{name.lower()}.rst").write_text(text, "utf-8")


def _copy_notebooks(app: Any) -> None:
    """Sphinx reads only its own folder."""
    source = Path(app.srcdir)
    shutil.rmtree(source / "notebooks", ignore_errors=True)
    hidden = shutil.ignore_patterns(".*")
    shutil.copytree(source.parent / "notebooks", source / "notebooks", ignore=hidden)


def _linked(match: re.Match[str]) -> str:
    return f"{{py:obj}}`{match[1]} <pymc_moe.{match[1]}>`" if match[1] in _NAMES else match[0]


def _adapt(app: Any, page: str, source: list[str]) -> None:
    if app.env.doc2path(page).suffix != ".md":
        return
    # Blocks of code, headings and links match whole, and so are passed over.
    text = re.sub(r"(?ms)^```.*?^```|^#[^\n]*|\[[^\]\n]*\]\(|`([^`\n]+)`", _linked, source[0])
    text = text.replace("](../../notebooks/", "](../notebooks/")
    below = ["generated/*"] if page == "reference/api" else []
    if page.endswith("index"):
        links = re.findall(r"\[([^\]]+)\]\(([\w./-]+)\.(?:md|ipynb)\)", text)
        is_top = page == "index"
        below = [f"{title} <{to}>" for title, to in links if not is_top or to.endswith("/index")]
    toctree = "\n".join(["", "```{toctree}", ":hidden:", ":glob:", *below, "```", ""])
    source[0] = text + toctree * bool(below)


def _qualify(app: Any, what: str, name: str, own: Any, options: Any, lines: list[str]) -> None:
    lines[:] = (re.sub(r":(func|class):`(\w+)`", r":\1:`~pymc_moe.\2`", line) for line in lines)


def setup(app: Any) -> None:
    app.connect("builder-inited", _write_docstring_pages)
    app.connect("builder-inited", _copy_notebooks)
    app.connect("autodoc-process-docstring", _qualify)
    app.connect("source-read", _adapt)
