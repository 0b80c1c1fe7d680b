import html
import importlib.util
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.ranking import Selection
from pymc_moe.output.report import write
from tests.examples import (
    DESIGN,
    FAMILIES,
    ITEMS,
    PRIORS,
    build_quietly,
    fit,
    fitted,
    sampled,
    survey,
)

NAMES = ["=1+1", r"\input{x} 5% [a] <b>|*", "bell\x07 #N/A"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    data, model, idata = fitted()
    idata, folder = moe.name_classes(model, idata, NAMES), tmp_path_factory.mktemp("reports")
    outcome = moe.distal_outcome(model, idata, data, "u ~ w", max_draws=5)
    options = {"outcomes": outcome, "description": moe.describe_classes(model, idata, max_draws=5)}

    def write(name, **more):
        moe.report(model, idata, folder / name, title="<script>&", **options | more)
        return folder / name

    return write, moe.summary(model, idata), outcome


def test_html(written):
    page = written[0]("report.html").read_text("utf-8")
    assert not re.search(r'(src|href)="(?!data:)|<script|<b>', page)
    assert html.escape(NAMES[1]) in page
    assert page.count("<img") == 7
    assert re.findall("<h2>(.*?)</h2>", page) == [
        *("Findings", "3 classes, 400 individuals", "Who is in each class"),
        *("Whole terms", "Covariates that predict membership", "All odds ratios"),
        *("What the model lacks", "u, by class", "u: differences", "u: regression"),
        *("How clear the classes are", "Checks", "Methods", "References"),
    ]


def test_every_table_and_figure_is_numbered_mentioned_and_has_notes(written):
    page, summary = written[0]("report.html").read_text("utf-8"), written[1]
    for kind, caption, n in (("Table", "<caption>", 10), ("Figure", "<figcaption><strong>", 7)):
        numbers = list(map(str, range(1, n + 1)))
        assert re.findall(rf"{caption}{kind} (\d+)\. ", page) == numbers
        assert re.findall(rf"{kind} (\d+) shows ", page) == numbers
    notes = re.findall('<p class="notes">(.*?)</p>', page)
    assert [re.search(r"N = (\d+) individuals.$", own)[1] for own in notes] == [
        *["400"] * 6,
        *["378"] * 3,
        "400",
    ]
    opening = html.unescape(re.search("Findings</h2>\n<p>(.*?)</p>", page)[1])
    assert f"fall into 3 classes: =1+1 ({summary.shares['mean'].iloc[0]:.0%})" in opening
    assert re.search(
        r"\d predicts? membership: x.*The classes differ in u, adjusted for w", opening
    )


@pytest.mark.parametrize("suffix", ["tex", "md"])
def test_figures_are_files_that_the_text_links_to(written, suffix):
    path = written[0](f"plain.{suffix}")
    assert "igure" not in path.read_text("utf-8")
    text = written[0](path.name, figures=path.parent / "my figures").read_text("utf-8")
    links = re.findall(r"my(?: |%20)figures/(figure-\d.png)", text)
    assert links == sorted(own.name for own in path.parent.glob("my figures/*"))
    assert len(links) == 7
    if suffix == "tex":
        assert set(re.findall(r"\\ref{(.*?)}", text)) == set(re.findall(r"\\label{(.*?)}", text))
        with pytest.raises(ValueError, match="plainer name"):
            written[0](path.name, figures=path.parent / "50%")


def test_an_earlier_reports_further_figures_go_and_the_users_stay(tmp_path):
    model = build_quietly(survey(80), moe.Bernoulli(ITEMS), "1", 1)
    idata = fit(model, 10)
    moe.report(model, idata, tmp_path / "report.md", figures=tmp_path)
    current = set(tmp_path.iterdir())
    (tmp_path / "figure-8.png").write_bytes((tmp_path / "figure-1.png").read_bytes())
    (tmp_path / "figure-9.png").write_bytes(b"the user's")
    moe.report(model, idata, tmp_path / "report.md", figures=tmp_path)
    assert set(tmp_path.iterdir()) - current == {tmp_path / "figure-9.png"}


def test_word(written):
    file = pytest.importorskip("docx").Document(str(written[0]("report.docx")))
    header, shares = ([cell.text for cell in row.cells][1:] for row in file.tables[0].rows[:2])
    assert header == [*NAMES[:2], "bell\ufffd #N/A"]
    assert shares == list(written[1].shares["mean"].map("{:.1%}".format))
    assert (len(file.tables), len(file.inline_shapes)) == (10, 7)


def test_a_workbook_has_numbers_and_no_formula(written):
    pytest.importorskip("openpyxl")
    path, summary, outcome = written[0]("report.xlsx"), *written[1:]
    with zipfile.ZipFile(path) as file:
        assert not any(b"<f>" in file.read(name) for name in file.namelist())
    odds = pd.read_excel(path, "odds", nrows=len(summary.gate), engine="openpyxl")
    np.testing.assert_allclose(odds["odds_ratio"], summary.gate["odds_ratio"])
    assert list(odds.iloc[4, :4]) == [NAMES[1], "region", "west", "north"]
    means = pd.read_excel(path, "outcome 1", nrows=3, engine="openpyxl")
    np.testing.assert_allclose(means.iloc[:, 1:], outcome.means)
    assert means["class"][0] == "=1+1"


def test_single_tables(written):
    latex = written[0]("table.tex", table="classes").read_text("utf-8")
    assert (
        r"\textbackslash{}input\{x\} 5\% {[}a{]} \textless{}b\textgreater{}\textbar{}{*}" in latex
    )
    assert latex.count(r"\begin{tabular}") == 1
    rows = written[0]("table.md", table="odds", reference=2).read_text("utf-8").splitlines()[-8:-2]
    assert rows[0] == r"| covariate | =1+1 | \\input{x} 5% \[a\] \<b\>\|\* |"
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {4}


def methods(model, idata, folder, **options):
    moe.report(model, idata, folder / "methods.md", table="methods", **options)
    return (folder / "methods.md").read_text("utf-8").replace("\\", "")


def test_the_methods_follow_the_fit(tmp_path):
    data = sampled().assign(x=lambda d: d.x.mask(d.index < 20), a=lambda d: d.a.mask(d.index < 36))
    options = {"survey": DESIGN, "impute": True, "prior": moe.SSVS()}
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2, **options)
    text = methods(model, fit(model, 20), tmp_path)
    for words in (
        "2 latent classes to 600 individuals",
        "George and McCulloch (1993)",
        "inclusion probability is above",
        "30 clusters",
        "(36, or 1.0%)",
        "The 20 individuals who lacked",
        "2 Markov chains of 20 draws after 60 of warm-up (seed 1)",
        f"pymc_moe {moe.__version__}",
        "Read this first",
    ):
        assert words in text
    assert "Pólya" not in text
    own = Fit(*fitted()[1:])
    rows = {k: {"log_evidence": -k, "mcse": 0.1, "reliable": True} for k in (2, 3)}
    text = methods(*own, tmp_path, selection=Selection.rank(rows, {2: own, 3: own}))
    for words in ("favoured 2; we report 3", "theta = 0.1", "Polson, Scott and Windle (2013)"):
        assert words in text
    assert "Chandler" not in text


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "mixed"])
def test_every_family_and_prior_is_described(name):
    assert FAMILIES[name].responses()[0] in FAMILIES[name].in_words()
    assert not any("user" in prior.in_words() for prior in PRIORS.values())


@pytest.mark.parametrize("options", [{"n_classes": 1}, {"experts": None, "labels": "z"}])
def test_the_smallest_models(tmp_path, options):
    model = build_quietly(survey(80), **{"experts": moe.Bernoulli(ITEMS)} | options)
    idata = fit(model, 10)
    for name in ("report.html", "report.xlsx"):
        moe.report(model, idata, tmp_path / name)
    assert "80 individuals" in (tmp_path / "report.html").read_text("utf-8")


def test_mistakes_leave_the_old_file(tmp_path, monkeypatch, written):
    own, path = fitted()[1:], tmp_path / "report.md"
    path.write_text("old")
    for options, message in [
        ({"table": "gate"}, "table must be one of 'classes'"),
        ({"outcomes": ["u"], "table": "odds"}, "come from distal_outcome"),
        ({"outcomes": written[2], "table": "odds"}, "same, named draws"),
        ({"selection": 3, "table": "odds"}, "select_classes"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            moe.report(*own, path, **options)
    with pytest.raises(ValueError, match=r"not '\.pdf'"):
        moe.report(*own, tmp_path / "report.pdf")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        moe.report(*own, tmp_path / "no/report.md")
    monkeypatch.setitem(write._WRITERS, ".md", lambda document: None)
    with pytest.raises(TypeError):
        moe.report(*own, path, table="odds")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        moe.report(*own, tmp_path / "report.docx")
