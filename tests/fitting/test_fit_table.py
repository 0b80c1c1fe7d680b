"""The criteria that reviewers ask for, the bootstrap test, and named alternatives."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import pymc_moe as moe
from pymc_moe.evidence import bootstrap, criteria
from pymc_moe.fitting.ranking import Selection
from pymc_moe.own_models.discovery import bound_model_of
from tests.cli.test_app import run
from tests.examples import DESIGN, ITEMS, at_maximum, cohort, reference, sampled, survey

QUICK = {"draws": 60, "tune": 40, "chains": 1, "random_seed": 1, "progressbar": False}


def table(*arguments, **options):
    options = QUICK | {"evidence": False, "executor": ThreadPoolExecutor(1)} | options
    with warnings.catch_warnings(action="ignore"):
        return moe.select_classes(*arguments, **options)


def read(name):
    return pd.read_csv(reference(f"data/{name}"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "n_items", "gate", "expected"),
    [
        ("cheating", 4, "GPA", {2: (-429.6384, 10)}),
        ("carcinoma", 7, "1", {2: (-317.2568, 15), 3: (-293.705, 23), 4: (-289.2858, 31)}),
        ("election", 12, "1", {1: (-18647.31, 36), 2: (-17344.92, 73), 3: (-16714.66, 110)}),
        ("election", 12, "PARTY", {3: (-16222.32, 112)}),
    ],
)
def test_the_maximum_is_polcas(name, n_items, gate, expected):
    items = (data := read(f"{name}.csv")).columns[:n_items]
    found = table(data.dropna(subset=items), moe.Categorical(items), gate, expected).table
    best, sizes = zip(*expected.values(), strict=True)
    assert found["log_likelihood"].tolist() == pytest.approx(best, abs=0.05)
    assert tuple(found["n_parameters"]) == sizes


def test_a_weighted_maximum_is_that_of_mplus_and_has_no_criteria():
    items = moe.Bernoulli((data := read("els.csv.gz")).columns[3:11])
    found = table(data, items, "1", [4], survey=moe.Survey("weight"))
    assert found.table.loc[4, "log_likelihood"] == pytest.approx(-45812.591, abs=0.05)
    assert found.table.loc[4, "n_parameters"] == 35
    assert not {"aic", "bic", "adjusted_bic", "log_evidence"} & set(found.table)
    assert "no true likelihood" in " ".join(str(found).split())


@pytest.mark.thorough
def test_three_classes_of_paquid_reach_at_least_lcmms_maximum():
    """Its vignette has −8891.351. A class of six people gives more, as SciPy's density confirms."""
    data, curve = read("paquid.csv").dropna(subset="normMMSE"), "age65 + I(age65**2)"
    experts = moe.LinearRegression(
        f"normMMSE ~ {curve} + CEP + ({curve} | id)", common="CEP", equal_sigma=True
    )
    model = moe.build_model(data, experts, "1", 3, unit="id")
    bound = bound_model_of(model)
    found = at_maximum(model)
    assert found["log_likelihood"] > -8891.351 - 0.05
    assert found["n_parameters"] == 19
    values = bound.arrays.profile((x := np.array(found["maximum"]))[None]).values[0]
    sigma, sd, correlation, total = values[0, 4], values[0, 5:8], np.eye(3), 0.0
    correlation[np.tril_indices(3, -1)] = correlation[np.triu_indices(3, 1)] = values[0, 8:]
    for _, own in data.groupby("id"):
        z = np.vander(own["age65"], 3, increasing=True)
        cov = (z * sd) @ correlation @ (z * sd).T + sigma**2 * np.eye(len(z))
        means = values[:, :4] @ np.column_stack([z, own["CEP"]]).T
        each = [multivariate_normal.logpdf(own["normMMSE"], mean, cov) for mean in means]
        total += logsumexp(each, b=softmax(x[:3]))
    assert found["log_likelihood"] == pytest.approx(total, abs=1e-6)


@cache
def measures():
    kinds = ("shared_diagonal", "diagonal", "shared", "full")
    structures = {kind: moe.Gaussian(["u", "v"], kind) for kind in kinds}
    return (data := survey(200)), table(data, structures, "1", [1, 2])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("ours", "theirs"), [("diagonal", "diag"), ("shared", "tied"), ("full",) * 2]
)
def test_profiles_reach_scikit_learns_maximum(ours, theirs):
    mixture = pytest.importorskip("sklearn.mixture").GaussianMixture
    y, row = measures()[0][["u", "v"]], measures()[1].table.loc[ours, 2]
    other = mixture(2, covariance_type=theirs, n_init=3, tol=1e-8, random_state=0).fit(y)
    assert [row["aic"], row["bic"]] == pytest.approx([other.aic(y), other.bic(y)], abs=0.05)


def test_equal_variances_reach_the_maximum_of_em():
    y, row = measures()[0][["u", "v"]].to_numpy(), measures()[1].table.loc["shared_diagonal", 2]
    member = np.eye(2)[measures()[0]["z"]]
    for _ in range(500):
        gap = y[:, None] - member.T @ y / member.sum(axis=0)[:, None]
        variance = np.einsum("nk,nkd->d", member, gap**2) / len(y)
        each = (
            np.log(member.mean(axis=0))
            - (gap**2 / variance + np.log(2 * np.pi * variance)).sum(2) / 2
        )
        member = softmax(each, axis=1)
    assert row["log_likelihood"] == pytest.approx(logsumexp(each, axis=1).sum(), abs=0.01)
    assert row["n_parameters"] == 7
    assert row["adjusted_bic"] == pytest.approx(7 * math.log(202 / 24) - 2 * row["log_likelihood"])
    assert row["certainty"] == pytest.approx(member.max(axis=1).mean(), abs=0.02)


def test_alternatives_share_one_table_plot_and_report(tmp_path):
    choice = measures()[1]
    assert choice.table.index.names == ["model", "n_classes"]
    assert list(choice.fits)[:3] == [
        ("shared_diagonal", 1),
        ("shared_diagonal", 2),
        ("diagonal", 1),
    ]
    assert choice.best == choice.table["bic"].idxmin()
    drawn = moe.plot_evidence(choice).lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, choice.table.loc["diagonal", "bic"])
    moe.report(*choice.fits["full", 1], tmp_path / "report.md", selection=choice)
    assert "this report is of K = 1 (full)" in (tmp_path / "report.md").read_text("utf-8")


def test_profiles_as_lines_on_either_scale():
    data, own = measures()[0], measures()[1].fits["shared_diagonal", 2]
    mu, y = own.idata.posterior["mu"].median(("chain", "draw")), data[["u", "v"]]
    np.testing.assert_allclose(moe.plot_profiles(*own, lines=True).lines[1].get_ydata(), mu[1])
    drawn = moe.plot_profiles(*own, lines=True, standardize=True).lines[1].get_ydata()
    np.testing.assert_allclose(drawn, (mu[1].to_numpy() - y.mean()) / y.std(ddof=0))
    with pytest.raises(ValueError, match="belongs to lines"):
        moe.plot_profiles(*own, standardize=True)


def test_no_class_rests_on_a_few_points():
    """One on two equal values would have no bound to its likelihood."""
    y = np.random.default_rng(0).normal(size=60)
    found = table(pd.DataFrame({"y": [*y, 4.0, 4.0]}), moe.Gaussian(["y"]), "1", [1, 2, 3]).table
    assert np.ptp(found["log_likelihood"]) < 20


def test_blank_rows_and_redundant_covariates_are_not_counted():
    data = survey(150).assign(twice=lambda own: 2 * own["x"])
    blank = pd.concat([data, data[["x", "twice"]]])
    found = (
        table(*own, [2]).table
        for own in ((data, moe.Bernoulli(ITEMS), "x"), (blank, moe.Bernoulli(ITEMS), "x + twice"))
    )
    first, second = (own.loc[2, ["n_parameters", "bic"]].tolist() for own in found)
    assert first == pytest.approx(second, abs=0.01)


@pytest.mark.thorough
def test_the_bootstrap_stops_at_the_true_number_whatever_the_workers(capsys):
    given = survey(200, gaps=0.1), moe.Bernoulli(ITEMS), "1", [1, 2, 3]
    found = table(*given, blrt=19, progressbar=True)
    assert "Bootstrap tests" in capsys.readouterr().err
    assert np.isnan(found.table["blrt_p"][1])
    assert found.table["blrt_p"][2] == 0.05 < found.table["blrt_p"][3]
    assert found.favourites["the bootstrap test"] == 2
    assert table(*given, blrt=19, executor=None).table["blrt_p"].equals(found.table["blrt_p"])


def test_the_sequential_p_value_is_uniform_at_its_steps():
    rng = np.random.default_rng(0)
    found = np.array([bootstrap.p_value(rng.random(99) > rng.random()) for _ in range(4000)])
    for level in (0.05, 0.2, 0.5):
        assert (found <= level).mean() == pytest.approx(level, abs=4 * (level / 4000) ** 0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"experts": moe.LinearRegression("y ~ t + (1 + t | id)"), "unit": "id"},
        {
            "experts": [moe.Bernoulli(ITEMS[:3]), moe.Poisson(["n"])],
            "impute": True,
            "direct": {"a": "x"},
        },
        {"experts": moe.Ordinal(ITEMS), "trait": True, "two_step": True},
    ],
)
def test_the_bootstrap_with_other_features(options):
    data = cohort(150) if "unit" in options else cohort(400).groupby("id", as_index=False).first()
    data["x"] = data["x"].mask(data["id"] % 9 == 0)
    found = table(data, gate="x", n_classes=[1, 2], blrt=19, **options)
    assert found.table["blrt_p"][2] == 0.05


def test_criteria_that_disagree_are_named():
    rows = {
        k: {
            "log_evidence": -10 * abs(k - 2.1),
            "mcse": 0.01,
            "bic": abs(k - 2),
            "aic": -k,
            "reliable": True,
        }
        for k in (1, 2, 3)
    }
    choice = Selection.rank(rows, dict.fromkeys(rows, measures()[1].fits["full", 1]))
    assert "the evidence and BIC favour K = 2; AIC favours K = 3" in choice.findings()[1]


BOTH = moe.Bernoulli(["a", "b", "c"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blrt": True, "survey": DESIGN}, "blrt is not valid under a survey"),
        ({"blrt": True, "refine": True}, "blrt needs nested"),
        ({"blrt": True, "labels": "z"}, "blrt cannot simulate"),
        ({"blrt": 5}, "blrt must be"),
        ({"gate": "(1 | stratum)"}, "evidence=False leaves nothing"),
        ({"experts": {1: BOTH}}, "must have names"),
        ({"experts": {"p": {"experts": BOTH, "trat": True}}}, "not 'trat'"),
        ({"experts": {"p": BOTH, "q": moe.Bernoulli(["a", "b", "d"])}}, "only one models"),
        ({"experts": {"p": BOTH, "q": moe.Gaussian(["a", "b", "c"])}}, "continuous in only one"),
        ({"experts": {"p": BOTH, "q": {"experts": BOTH, "gate": "x"}}}, "different rows"),
    ],
)
def test_what_cannot_be_compared_is_refused(options, message):
    data = sampled(100).assign(x=lambda own: own["x"].mask(own.index < 3))
    with pytest.raises(ValueError, match=message):
        table(data, n_classes=[2], **{"experts": BOTH} | options)


@pytest.mark.thorough
def test_the_command_keeps_its_table_when_another_model_is_taken(tmp_path):
    data = survey(150).assign(years=np.arange(150) % 17 + 1.0, died=np.arange(150) % 3 > 0)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    given = [
        "fit",
        str(path),
        "--gaussian",
        "u,v",
        "--covariance",
        "shared-diagonal,full",
        "-k",
        "1-2",
    ]
    given += ["--gate", "x", "--two-step", "--no-evidence", "--blrt", "-o", str(tmp_path / "out")]
    given += ["--draws", "60", "--tune", "40", "--chains", "1"]
    first = run(*given)
    more = ["--choose", "full:2", "--outcome", "Surv(years, died)", "--describe", "region"]
    second = run(*given, *more, "--format", "tex", "--overwrite")
    assert second.count("already fitted") == 4
    assert "Bootstrap tests" in first
    assert "Bootstrap tests" not in second
    page = (tmp_path / "out/report.html").read_text("utf-8")
    for words in ("report is of K = 2 (full)", "BLRT p", "two steps", "hazard ratio", "region"):
        assert words in page
    assert "component" in moe.load(tmp_path / "out/fit.nc")[1].posterior["cov"].dims
    assert (tmp_path / "out/figures/figure-1.png").exists()
    assert "--choose must be one of" in run(*given, "--choose", "3", code=1)


def scale_means(n=300):
    """Means of four ratings, which a third of the people give alike."""
    rng = np.random.default_rng(0)
    ratings = np.clip(
        np.round(rng.normal(2.5, 0.7, (n, 2, 1)) + rng.normal(0, 0.6, (n, 2, 4))), 1, 4
    )
    ratings[: n // 3] = ratings[: n // 3, :, :1]
    return pd.DataFrame(ratings.mean(axis=2), columns=["u", "v"])


def test_no_class_rests_on_one_step_of_a_scale():
    choice = table(scale_means(), moe.Gaussian(["u", "v"], "diagonal"), "1", [1, 2])
    assert 0 < choice.table["log_likelihood"].diff()[2] < 40
    variances = np.einsum("...ii->...i", choice.fits[2].idata.posterior["cov"].to_numpy())
    assert variances.mean(axis=(0, 1)).min() > 0.25**2 / 12


def test_a_fit_with_a_class_on_one_value_is_not_ranked():
    spent = pd.DataFrame({"y": np.append(np.zeros(60), np.random.default_rng(0).normal(9, 1, 90))})
    choice = table(spent, moe.Gaussian(["y"]), "1", [1, 2])
    assert choice.best == 1
    assert choice.table.loc[2, ["log_likelihood", "bic"]].isna().all()
    assert "K = 2 is not ranked. Class 1 has collapsed onto the value 0" in " ".join(
        choice.warnings()
    )


@pytest.mark.thorough
def test_free_variances_of_pisa_reach_the_maxima_of_mplus():
    data = read("pisa.csv")
    found = table(data, moe.Gaussian(data.columns, "diagonal"), "1", [2, 3, 4], tune=100).table
    expected = [-1988.990, -1877.965, -1851.345]
    assert found["log_likelihood"].tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_the_evidence_of_engagements_profiles_is_below_their_maxima():
    data = read("engagement.csv")
    options = {"evidence": True, "draws": 250, "tune": 300, "chains": 2}
    found = table(data, moe.Gaussian(data.columns[:3]), "1", range(1, 6), **options).table
    assert (found["log_evidence"] < found["log_likelihood"]).all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"experts": moe.Regression("u ~ x + twice")}, 7),
        ({"experts": moe.Regression("u ~ x + twice", common="twice")}, 7),
        ({"experts": moe.Regression("u ~ x + twice", common="x + twice")}, 6),
        ({"experts": moe.Regression("u ~ x + twice"), "direct": {"u": "w"}}, 8),
    ],
)
def test_aliased_columns_of_a_regression_are_no_parameters(options, expected):
    with warnings.catch_warnings(action="ignore"):
        model = moe.build_model(survey(60).eval("twice = 2 * x"), n_classes=2, **options)
    assert criteria.n_parameters(bound_model_of(model).arrays) == expected


def test_a_number_of_classes_that_cannot_be_built_is_noted():
    found = table(survey(30), moe.Bernoulli(ITEMS), "1", [1, 31]).table
    assert "only 30 rows" in found.loc[31, "note"]
