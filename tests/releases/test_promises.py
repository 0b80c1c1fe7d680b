"""What an earlier release stored, and what its manual showed, against the package as it is now."""

import pickle
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from tests.examples import survey
from tests.manual.test_examples import ROOT, examples, run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["c21cc00", "7c097d0", "ebc6f67"])
def release(request, tmp_path_factory):
    """The tree of a release, from the clone's history."""
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy's history lacks {request.param}")
    tree = tmp_path_factory.mktemp(request.param)
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    return tree


def pages(release):
    return [release / "README.md", *sorted(release.glob("docs/**/*.md"))]


def test_stored_fits_open_whole(release, tmp_path):
    shutil.copy(Path(__file__).with_name("store_fits.py"), release)
    run(release, "store_fits.py", tmp_path)
    paths = sorted(tmp_path.glob("*.nc"))
    assert len(paths) >= 10
    for path in paths:
        tables, membership, draws = pickle.loads(path.with_suffix(".pickle").read_bytes())
        moe.save(again := tmp_path / "again.nc", *moe.load(path))
        for model, idata in map(moe.load, (path, again)):
            for name, values in draws.items():
                np.testing.assert_array_equal(idata.posterior[name], values)
            pd.testing.assert_frame_equal(moe.membership(model, idata), membership)
            found, columns = moe.summary(model, idata), ["mean", "sd", "lower", "upper"]
            for name, table in tables.items():
                pd.testing.assert_frame_equal(getattr(found, name)[columns], table[columns])
        moe.report(model, idata, path.with_suffix(".html"))


def test_the_examples_run(release, tmp_path):
    for page in filter(examples, pages(release)):
        (folder := tmp_path / page.stem).mkdir()
        (folder / "example.py").write_text(examples(page), "utf-8")
        run(folder, "example.py")


def test_the_notebooks_run(release, tmp_path):
    pytest.importorskip("nbclient")
    for path in release.glob("**/*.ipynb"):
        run(tmp_path, "-c", "from nbclient.cli import main; main()", shutil.copy(path, tmp_path))


def test_the_commands_run(release, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    data = survey(400).rename(columns={old: f"q{n}" for n, old in enumerate("abcdef", 1)})
    data = data.assign(age=(45 + 10 * data["x"]).round(), sex=data.index % 2, respondent=data.index)
    data["vote"], data.loc[0, "q1"], data.loc[1, "q2"], data.loc[2, "age"] = (
        data["colour"],
        8,
        9,
        999,
    )
    pyreadstat.write_sav(data, tmp_path / "survey.sav")
    for name in ("survey.csv", "new.csv"):
        data[3:].to_csv(tmp_path / name, index=False)
    text = "\n".join(page.read_text("utf-8") for page in pages(release)).replace("\\\n", "")
    for command in re.findall(r"^pymc-moe (.*)", text, re.M):
        # One tutorial's file has to be downloaded.
        if "norway.csv" not in command:
            run(tmp_path, "-m", "pymc_moe", *shlex.split(command), "--overwrite")
    assert len(pd.read_csv(tmp_path / "predictions.csv")) == len(data[3:])
