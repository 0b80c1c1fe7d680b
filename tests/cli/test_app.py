import errno
import html
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard
from typer.testing import CliRunner

import pymc_moe as moe
from pymc_moe.cli import analysis
from pymc_moe.cli.app import app
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import panel, sampled, survey

QUICK = ["--draws", "60", "--tune", "30", "--chains", "2", "--cores", "1"]
FIT = ["fit", "data.csv", "--items", "a,b,c,d,e,f", "--gate", "x", "-o", "out", *QUICK]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey(150).to_csv("data.csv", index=False)
    return tmp_path / "out"


def run(*arguments, code=0):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def test_fit_then_predict(folder):
    assert "2 classes, 150 individuals" in run(*FIT, "-k", "2")
    before = contents(folder)
    assert set(before) == {"fit.nc", "memberships.csv", "report.html"}
    model, idata = moe.load(folder / "fit.nc")
    table = pd.read_csv(folder / "memberships.csv", index_col="row")
    np.testing.assert_allclose(table.iloc[:, :2], moe.membership(model, idata), atol=1e-6)
    page = before["report.html"].decode()
    assert page.count("<img") == 6
    assert not re.search(r'(src|href)="(?!data:)|<script', page)

    run("predict", "out/fit.nc", "data.csv")
    pd.testing.assert_frame_equal(pd.read_csv("predictions.csv", index_col="row"), table)
    survey(5)[["w", "x"]].to_csv("new.csv", index=False)
    assert "already has predictions.csv" in run("predict", "out/fit.nc", "new.csv", code=1)
    assert "covariates alone" in run("predict", "out/fit.nc", "new.csv", "--overwrite")
    expected = moe.class_probabilities(model, idata, survey(5))["mean"]
    np.testing.assert_allclose(pd.read_csv("predictions.csv").iloc[:, 1:3], expected, atol=1e-6)
    assert "input files" in run("predict", "out/fit.nc", "new.csv", "-o", "new.csv", code=1)

    for again in (["-k", "2"], ["-k", "3"], ["-k", "1-2"]):
        assert "--overwrite" in run(*FIT, *again, code=1)
    assert contents(folder) == before
    run(*FIT, "-k", "1", "--overwrite")
    assert moe.load(folder / "fit.nc")[1].posterior.sizes["component"] == 1


@pytest.mark.thorough
def test_a_survey_is_fitted_whole(folder):
    sampled(300).assign(x=lambda d: d.x.mask(d.index % 9 == 0)).to_csv("data.csv", index=False)
    design = ["--survey-weights", "weight", "--strata", "stratum", "--clusters", "psu"]
    run(*FIT, "-k", "1-2", *design, "--subset", "w > -1", "--impute")
    page = html.unescape((folder / "report.html").read_text("utf-8"))
    for words in ("held-out clusters favours K = 2", "30 clusters in 'psu'", "missing at random"):
        assert words in page
    assert pd.read_csv(folder / "memberships.csv").notna().all(axis=None)
    assert "--survey-weights" in run(*FIT, "-k", "2", "--weights", "weight", code=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-k", "5-2"], "--classes must be"),
        (["-k", "2", "--gate", "regoin"], "Did you mean 'region'"),
        (["-k", "2", "--items", "n"], '--missing "n=2"'),
        (["-k", "2", "--prior", "lasso"], "--prior"),
        (["-k", "2", "--outcome", "a"], "one of the responses"),
        (["-k", "2", "--outcome", "count: u"], "should hold counts"),
        (["-k", "2", "--outcome", "u ~ age"], "no column 'age'"),
        (["-k", "2", "--names", "A,B,C"], "--names has 3"),
        (["-k", "2", "--format", "pdf"], "'.pdf'"),
        (["-k", "2", "--id", "name"], "no column 'name'"),
        (["-k", "2", "--gate", "np.arctan(x)"], "could not be saved"),
        (["-k", "2", "-o", "data.csv/out"], "Cannot write to the folder"),
        (["-k", "2", "--draws", "10000000000"], "GB of memory"),
    ],
)
def test_mistakes_are_caught_before_sampling(folder, monkeypatch, arguments, message):
    monkeypatch.delattr(analysis, "sample")
    assert message in run(*FIT, *arguments, code=1)
    assert not folder.exists()


def test_users_text_stays_text(folder):
    item, covariate = "<script>alert(1)</script>", "$x_{$ <b>"
    data = survey(150).rename(columns={"a": item, "x": covariate})
    data.assign(**{"=who": ["=1+1", "@me", "-2+3"] * 50}).to_csv("data.csv", index=False)
    options = ["--items", f"{item},b,c,d,e,f", "--gate", f"{covariate},w", "--id", "=who"]
    run("fit", "data.csv", "-k", "2", "-o", "out", *options, *QUICK)
    page = (folder / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "<b>" not in page
    assert list(pd.read_csv(folder / "memberships.csv")["'=who"][:3]) == ["'=1+1", "'@me", "'-2+3"]


@pytest.mark.thorough
def test_a_killed_run_keeps_its_files_and_goes_on(folder):
    command = [sys.executable, "-m", "pymc_moe", *FIT, "-k", "1-3"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        first = next(line for line in process.stderr if "fitted and saved" in line).split()[2]
        process.kill()
    kept = folder / f"fit-{first}-classes.nc"
    before = (folder / "unfinished-run" / kept.name).read_bytes()
    assert [path.name for path in folder.glob("[!.]*")] == ["unfinished-run"]
    assert all(moe.load(path)[0] for path in folder.rglob("*.nc"))
    assert "--overwrite" in run(*FIT, "-k", "1-3", "--seed", "5", code=1)

    printed = run(*FIT, "-k", "1-3")
    assert f"K = {first} is already fitted" in printed
    assert "favours K = 2" in printed
    assert kept.read_bytes() == before
    assert "Number of classes" in (folder / "report.html").read_text()

    (folder / "report.html").unlink()
    survey(150, seed=1).to_csv("data.csv", index=False)
    assert "--overwrite" in run(*FIT, "-k", "1-3", code=1)


@pytest.mark.thorough
def test_a_model_that_was_far_behind_gets_its_whole_run_when_it_is_chosen(folder):
    def n_draws(name):
        return moe.load(folder / name)[1].posterior.sizes["draw"]

    command = [*FIT[: -len(QUICK)], "-k", "1-2", "--chains", "2", "--tune", "100"]
    printed = run(*command)
    assert printed.index("The maxima of the likelihood") < printed.index("fitted and saved")
    assert "is only a bound" in " ".join(printed.split())
    assert not (folder / "fit-1-classes.nc").exists()
    before = (folder / "fit-2-classes.nc").read_bytes()
    assert "is only a bound" not in " ".join(run(*command, "--choose", "1", "--overwrite").split())
    assert n_draws("fit-1-classes.nc") == n_draws("fit.nc") >= 1000
    assert (folder / "fit-2-classes.nc").read_bytes() == before


@pytest.mark.thorough
def test_the_version_is_the_packages():
    assert run("--version") == f"pymc-moe {moe.__version__}\n"


def test_demo(folder):
    run("demo", "--rows", "600", "-o", "out", *QUICK[:6])
    assert "simulated survey" in (folder / "report.html").read_text()


@pytest.mark.thorough
def test_doubts_about_the_data_reach_the_report_once_and_in_the_commands_words(folder):
    data = survey(150).assign(y=lambda d: 40 * d["z"] + 0.2 * d["w"])
    data["n_classes"] = data["w"].mask(data.index < 5, -99)
    data.loc[20, "x"] = 4317.5
    data.loc[21, "x"] = np.nan
    data.to_csv("data.csv", index=False)
    command = [*FIT, "-k", "2", "--gaussian", "y", "--gate", "x + n_classes", "--format", "md"]
    refusal = run(*command, code=1)
    assert "Column 'n_classes' has -99" in refusal
    assert '--missing "n_classes=-99"' in refusal
    printed = run(*command, "--missing", "n_classes=-99", "--sd", "y=15")
    report = (folder / "report.md").read_text("utf-8")
    for advice in ("use --impute", "'x' has gross outliers", '--sd "y=0.'):
        assert advice in " ".join(printed.split())
        assert report.count(advice) == 1
    assert "4317" in printed
    assert "4317" not in report
    again = run(*command, "--missing", "n_classes=", "--sd", "y=0.2", "--overwrite")
    assert "--sd" not in again
    assert "--sd must be" in run(*FIT, "-k", "2", "--sd", "a=1", code=1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_it_runs_where_neither_the_package_nor_the_home_can_be_written_to(folder):
    """Files stand in the place of the cache folders, as permissions do not stop root."""
    copy = shutil.copytree(
        Path(moe.__file__).parent, "site/pymc_moe", ignore=shutil.ignore_patterns("__pycache__")
    )
    Path(copy, "kernels/__pycache__").touch()
    env = {"HOME": "/proc/nobody", "PYTHONPATH": "site", "PATH": os.environ["PATH"]}
    command = [sys.executable, "-m", "pymc_moe", *FIT, "-k", "1-2"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "ArviZ" not in done.stderr
    assert "favours K = 2" in (folder / "report.html").read_text()


@pytest.mark.thorough
def test_outcomes_names_and_formats_are_added_without_fitting_again(folder):
    data = survey(150).assign(u=lambda d: d.u.mask(d.index < 9, -99))
    data.to_csv("data.csv", index=False)
    run(*FIT, "-k", "2")
    more = ["--outcome", "u ~ w", "--outcome", "count: n", "--missing", "u=-99", "--overwrite"]
    printed = run(*FIT, "-k", "2", *more, "--names", "Keen,=Cool", "--format", "docx,xlsx")
    assert "K = 2 is already fitted" in printed
    model, idata = moe.load(folder / "fit.nc")
    expected = moe.distal_outcome(model, idata, data, "u ~ w", missing=[-99])
    assert expected.n_left_out == 9
    assert str(expected) in printed
    assert "rate ratio" in (folder / "report.html").read_text("utf-8")
    assert set(pd.read_csv(folder / "memberships.csv")["likeliest class"]) == {"Keen", "'=Cool"}
    assert {"report.docx", "report.xlsx"} < set(contents(folder))
    assert "Warning" not in run("predict", "out/fit.nc", "data.csv")
    assert "probability Keen" in Path("predictions.csv").read_text("utf-8")


@pytest.mark.thorough
def test_units_ratings_count_regressions_and_whole_factors(folder):
    data, words = panel(100).assign(years=2.0), ["low", "mid", "high", "top"]
    data.assign(rating=np.array(words)[data["rating"]]).to_csv("panel.csv", index=False)
    command = ["fit", "panel.csv", "-k", "2", "--ordinal", "rating", "--linear", "y ~ wave", *QUICK]
    command += ["--poisson-regression", "n ~ wave", "--exposure", "years", "--unit", "id"]
    command += ["--gate", "x + region", "--prior", "group-normal-gamma", "-o", "out"]
    assert "in --levels" in run(*command, code=1)
    printed = run(*command, "--levels", ",".join(words), "--outcome", "u")
    assert f"100 individuals in {len(data)} rows" in printed
    assert "Whole terms" in (folder / "report.html").read_text()
    run("predict", "out/fit.nc", "panel.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("predictions.csv"), pd.read_csv(folder / "memberships.csv"), atol=1e-6
    )


def test_without_draws_the_chains_go_on(folder, monkeypatch):
    monkeypatch.setattr("pymc_moe.fitting.stopping._ESS", 1e9)
    command = [*FIT[: -len(QUICK)], "-k", "2", "--chains", "1", "--tune", "20"]
    assert "--max-seconds 0.01" in " ".join(run(*command, "--max-seconds", "0.01").split())


def test_a_full_disk_leaves_the_earlier_set_and_the_same_command_goes_on(folder, monkeypatch):
    def is_full(files):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(*FIT, "-k", "1", "--format", "md")
    (folder / "report.md").write_text("edited")
    before = {name: (folder / name).read_bytes() for name in ("fit.nc", "report.html")}
    with monkeypatch.context() as patch:
        patch.setattr(analysis.outputs, "write", is_full)
        assert "No space left" in run(*FIT, "-k", "2", "--overwrite", code=1)
    assert all((folder / name).read_bytes() == content for name, content in before.items())

    assert "K = 2 is already fitted" in run(*FIT, "-k", "2", "--overwrite")
    names = {path.name for path in folder.glob("[!.]*")}
    assert names == {"fit.nc", "memberships.csv", "report.html", "earlier-1"}
    assert (folder / "earlier-1/report.md").read_text() == "edited"
    assert moe.load(folder / "fit.nc")[1].posterior.sizes["component"] == 2
    shutil.copy("data.csv", folder / "memberships.csv")
    command = ["fit", "out/memberships.csv", *FIT[2:], "-k", "2", "--overwrite"]
    assert "one of the input files" in run(*command, code=1)


@pytest.mark.thorough
def test_names_follow_their_classes_when_the_sizes_swap(folder):
    def yes_sayers():
        table = pd.read_csv(folder / "memberships.csv")
        return table["likeliest class"][pd.read_csv("data.csv")[[*"abcdef"]].all(axis=1)].mode()[0]

    named = [*FIT, "-k", "2", "--overwrite", "--names"]
    run(*named, "Keen,Wary")
    assert yes_sayers() == "Keen"
    survey(300).query("z == 1 or index < 60").to_csv("data.csv", index=False)
    assert "now in the order 'Wary', 'Keen'" in run(*named, "Keen,Wary")
    run(*named, "Keen,Weary")
    assert yes_sayers() == "Keen"
    command = ["fit", "data.csv", "--gaussian", "u", *named[4:], "Keen,Weary"]
    assert "--names is not used" in run(*command)


def test_identifiers_a_header_and_a_reference_level(folder):
    ids = [f"{k // 24}.{k // 2 % 12 + 1}" for k in range(96)]
    data = survey(96)[[*"abcdef"]].assign(id=ids, region=np.repeat(["north", "west"], 48))
    data = data.assign(long=["", *(str(10**17 + k) for k in range(95))])
    data.to_csv("data.csv", index=False, header=False)
    options = ["-k", "2", "--gate", "region", "--unit", "id", "--id", "id,long"]
    assert "names in --header" in run(*FIT, *options, code=1)
    printed = run(*FIT, *options, "--header", ",".join(data), "--reference", "region=west")
    assert "48 individuals in 96 rows" in printed
    table = pd.read_csv(folder / "memberships.csv", dtype=str, keep_default_na=False)
    assert table[["id", "long"]].to_numpy().tolist() == data[["id", "long"]].to_numpy().tolist()
    assert moe.load(folder / "fit.nc")[0].coords["covariate"][1] == "region[T.north]"


def test_ctrl_c_during_the_imports_is_one_line(tmp_path):
    (tmp_path / "xarray.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    done = subprocess.run(
        [sys.executable, "-m", "pymc_moe", "demo"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (
        130,
        "Interrupted before anything was read or written.\n",
    )


@pytest.mark.thorough
def test_regressions_take_the_options_that_suit_them(folder):
    kinds = ["negativebinomial: n + m ~ w", "binomial: hits ~ 1", "capped ~ w"]
    given = [word for kind in kinds for word in ("--regression", kind)]
    options = ["--exposure", "time", "--trials", "tries", "--censored", "capped=-1,4"]
    run(*FIT, "-k", "2", *given, *options)
    assert bound_model_of(moe.load(folder / "fit.nc")[0]).specification.experts[1:] == (
        moe.Regression("n ~ w", "negativebinomial", exposure="time"),
        moe.Regression("m ~ w", "negativebinomial", exposure="time"),
        moe.Regression("hits ~ 1", "binomial", trials="tries"),
        moe.Regression("capped ~ w", censored=(-1, 4)),
    )
    for wrong, message in [
        (["--regression", "gamma: u ~ w"], "family must be one of"),
        (["--regression", "u ~ w", "--censored", "u=3"], "'y=0,30'"),
        (["--regression", "u ~ w", "--censored", "v=0,3"], "'v', which no --regression"),
        (["--regression", "u ~ w", "--trials", "3"], "--trials belongs to"),
    ]:
        assert message in " ".join(run(*FIT, "-k", "2", *wrong, code=1).split())


@pytest.mark.thorough
def test_replicate_weights_choose_the_classes_and_reach_the_methods(folder):
    data = sampled(300)
    signs = hadamard(16)[:, 1:][:, data["stratum"]] * (2 * data["psu"].to_numpy() - 1)
    data.join(pd.DataFrame(1 + 0.5 * signs.T).add_prefix("r")).to_csv("data.csv", index=False)
    design = ["--survey-weights", "weight", "--replicates", "r0-r15", "--replicate-method", "fay"]
    assert "--fay" in run(*FIT, "-k", "2", *design, code=1)
    run(*FIT, "-k", "1-3", *design, "--fay", "0.5", "--outcome", "u")
    page = html.unescape((folder / "report.html").read_text("utf-8"))
    for words in ("favours K = 2", "16 replicates by Fay's method", "multipliers of the weight"):
        assert words in page


@pytest.mark.thorough
def test_terms_are_given_or_found_and_a_second_run_refits_nothing(folder):
    data = survey(600)
    data["b"] = data["b"].where(np.arange(600) % 2 == 0, data["a"])
    data.to_csv("data.csv", index=False)
    terms = ["--pair", "c,d", "--direct", "e + f ~ w", "--direct-by-class", "a ~ x", "--refine"]
    first = run(*FIT, "-k", "2", *terms)
    assert "these items depend on each other: a and b" in " ".join(first.split())
    spec = bound_model_of(moe.load(folder / "fit.nc")[0]).specification
    assert spec.pairs == (("c", "d"), ("a", "b"))
    assert (spec.direct, spec.direct_by_class) == ({"e": "w", "f": "w"}, {"a": "x"})
    again = run(*FIT, "-k", "2", *terms, "--overwrite", "--format", "xlsx,docx,md,tex")
    assert "already fitted" in again
    assert "a and b" in " ".join(again.split())
    assert "Compare with --refine" in " ".join(run(*FIT, "-k", "1-2", "--overwrite").split())


def test_predict_takes_codes_for_no_answer(folder):
    run(*FIT, "-k", "2")
    new = survey(5)
    new.assign(a=[8, *new["a"][1:]]).to_csv("new.csv", index=False)
    advice = " ".join(run("predict", "out/fit.nc", "new.csv", code=1).split())
    assert 'read the file with --missing "a=8".' in advice
    run("predict", "out/fit.nc", "new.csv", "--missing", "8,9")
    expected = moe.membership(*moe.load(folder / "fit.nc"), new.assign(a=[None, *new["a"][1:]]))
    np.testing.assert_allclose(pd.read_csv("predictions.csv").iloc[:, 1:3], expected, atol=1e-6)


@pytest.mark.parametrize(("name", "first_row"), [("wide.csv", 2), ("wide.dta", 1)])
def test_the_memberships_of_a_wide_file_have_its_rows(folder, name, first_row):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(40, 3)), columns=["y_1", "y_2", "y_3"])
    wide["score"] = rng.normal(size=40)
    wide.to_csv("wide.csv", index=False)
    wide.to_stata("wide.dta", write_index=False)
    options = ["--wide", "{name}_{wave}", "--linear", "y ~ wave", "--outcome", "score"]
    run("fit", name, *options, "-k", "2", "-o", "out", *QUICK)
    table = pd.read_csv(folder / "memberships.csv")
    assert table["row"].tolist() == np.repeat(np.arange(40) + first_row, 3).tolist()


def test_the_memberships_keep_the_files_rows_where_a_state_lasts(folder):
    rows = [(1, 1, "dead"), *((unit, wave, None) for unit in range(2, 40) for wave in (1, 2))]
    data = pd.DataFrame(rows[::-1], columns=["id", "wave", "state"])
    data["state"] = data["state"].fillna(pd.Series(np.resize(["well", "ill", "ill"], len(data))))
    data.to_csv("long.csv", index=False)
    options = ["--unit", "id", "--time", "wave", "--absorbing", "state=dead"]
    run("fit", "long.csv", "--categorical", "state", *options, "-k", "2", "-o", "out", *QUICK)
    table = pd.read_csv(folder / "memberships.csv")
    assert len(table) == len(data) + 1
    assert table["id"].tolist() == data["id"][table["row"] - 2].tolist()


@pytest.mark.thorough
def test_labels_name_the_classes_and_give_their_number(folder):
    data = survey(150)
    data["known"] = (data["z"] % 2 + 1).where(data.index % 3 == 0, -9)
    data.to_csv("data.csv", index=False)
    assert "--labels" in run(*FIT, code=2)
    assert '--missing "known=-9"' in run(*FIT, "--labels", "known", code=1)
    run(*FIT, "--labels", "known", "--missing", "-9")
    model, idata = moe.load(folder / "fit.nc")
    assert list(model.coords["component"]) == [1, 2]
    likeliest = moe.membership(model, idata).idxmax(axis=1).to_numpy()
    assert (likeliest == data["known"])[data["known"] > 0].all()


@pytest.mark.thorough
def test_predictions_of_a_chain_of_labels_say_what_they_rest_on():
    data = panel(40)[["id", "wave", "x"]]
    data["state"] = np.random.default_rng(0).choice(["ill", "well"], len(data))
    data.to_csv("data.csv", index=False)
    chain = ["--labels", "state", "--gate", "x", "--unit", "id", "--time", "wave"]
    run("fit", "data.csv", *chain, "-o", "out", *QUICK)
    assert "labels and covariates give" in run("predict", "out/fit.nc", "data.csv")
    assert pd.read_csv("predictions.csv").iloc[:, -1].tolist() == data["state"].tolist()
    data.drop(columns="state").to_csv("new.csv", index=False)
    assert "covariates alone" in run("predict", "out/fit.nc", "new.csv", "--overwrite")
