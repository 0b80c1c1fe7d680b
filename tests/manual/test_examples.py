"""What the README, the manual and the notebooks show must run."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import pymc_moe as moe

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
# As a user would run them: with PyTensor's compiler, and plots drawn in the notebook.
AS_A_USER = {k: v for k, v in os.environ.items() if k not in ("PYTENSOR_FLAGS", "MPLBACKEND")}


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run(folder, *arguments):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=AS_A_USER, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_exported_names_are_the_documented_ones():
    rows = re.findall(r"^\| (.*?) \|", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.M)
    names = {name for row in rows for name in re.findall(r"`([\w.]+)", row)}
    datasets = {f"datasets.{name}" for name in moe.datasets.__all__}
    assert names == set(moe.__all__) - {"datasets"} | datasets


def test_the_citation_has_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text(examples(page), "utf-8")
    run(tmp_path, "example.py")


@pytest.mark.slow
@pytest.mark.manual
def test_the_readmes_first_command_ends_in_a_report_without_warnings(tmp_path):
    run(tmp_path, "-m", "pymc_moe", "demo")
    page = (tmp_path / "moe-demo/report.html").read_text("utf-8")
    assert "4 classes, 11,922 individuals" in page
    assert "Read this first" not in page


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path):
    pytest.importorskip("nbclient")
    (tmp_path / path.name).write_bytes(path.read_bytes())
    run(tmp_path, "-c", "from nbclient.cli import main; main()", path.name)
