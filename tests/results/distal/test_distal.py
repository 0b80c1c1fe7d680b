import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_moe as moe
from pymc_moe.kernels.distal.class_regressions import ClassRegressions
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.results.distal.estimates import Estimates
from tests.examples import DESIGN, ITEMS, build_quietly, fit, fitted, reference, sampled, survey


@pytest.fixture(scope="module")
def blurred():
    """Classes that are often mistaken, and outcomes that also follow the gate's covariate."""
    data, rng = survey(6000), np.random.default_rng(1)
    data[ITEMS] = data[ITEMS].mask(rng.random((6000, 6)) < 0.17, 1 - data[ITEMS])
    eta = data["z"] + 0.7 * data["x"]
    data["score"], data["visits"] = rng.normal(eta), rng.poisson(np.exp(0.5 * eta))
    data["event"] = np.where(rng.logistic(eta) > 0, "yes", "no")
    data["party"] = np.array(list("lcr"))[np.digitize(rng.logistic(eta), [-0.5, 1.0])]
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2)
    return data, model, fit(model, 60, chains=1)


def assert_near(table, truth):
    assert (np.abs(table["mean"] - np.ravel(truth)) < 3 * table["sd"]).all()


def test_means_are_those_of_the_true_classes_where_the_likeliest_class_fails(blurred):
    data, *own = blurred
    found, truth = moe.distal_outcome(*own, data, "score"), data.groupby("z")["score"].mean()
    assert_near(found.means, truth)
    assert_near(found.differences, truth[1] - truth[0])
    weights = moe.membership(*own)
    assert abs(data["score"] @ weights[1] / weights[1].sum() - truth[1]) > 3 * found.means["sd"][1]
    assert found.test.p_value == pytest.approx(found.differences["p_value"].item())
    assert found.warnings == ()
    party = moe.distal_outcome(*own, data, "party")
    assert_near(party.means, pd.crosstab(data["z"], data["party"], normalize="index"))
    odds = (p := party.means["mean"]) / (1 - p)
    np.testing.assert_allclose(party.differences["ratio"], odds[1] / odds[0])
    assert "%" in str(party)


@pytest.mark.parametrize("slopes", ["class", "common"])
@pytest.mark.parametrize(("name", "scale"), [("score", 1), ("event", 1), ("visits", 0.5)])
def test_regressions_recover_the_truth(blurred, name, scale, slopes):
    data, *own = blurred
    kind = "count" if name == "visits" else None
    found = moe.distal_outcome(*own, data, f"{name} ~ x", kind=kind, slopes=slopes, max_draws=20)
    assert_near(found.coefficients, scale * np.array([0, 0.7, 1, 0.7]))
    assert (found.coefficients["mean"].nunique() == 3) == (slopes == "common")
    row = found.differences.iloc[0]
    low, high = (
        row[["lower", "upper"]] if name == "score" else np.log(row[["ratio_lower", "ratio_upper"]])
    )
    assert abs(scale - (low + high) / 2) < 0.75 * (high - low)
    assert "adjusted for x" in str(found)
    assert moe.plot_outcome(found).lines[1].get_xdata() == found.means["mean"][1]


def test_known_classes_give_the_textbook_answer():
    data = survey(200, 3).assign(v=lambda d: d.w.mask(d.index % 7 == 0))
    model = moe.build_model(data, None, "x", labels="z")
    found = moe.distal_outcome(model, fit(model, 10), data, "v", level=0.9)
    groups, n = data.groupby("z")["v"], data["v"].count()
    np.testing.assert_allclose(found.means["mean"], groups.mean(), atol=1e-8)
    error = groups.sem(ddof=0) * (n / (n - 1)) ** 0.5
    np.testing.assert_allclose(found.means["sd"], error)
    np.testing.assert_allclose(
        found.means["upper"], groups.mean() + stats.t.ppf(0.95, n - 1) * error
    )
    pooled = np.average(groups.mean(), weights=error**-2)
    wald = (((groups.mean() - pooled) / error) ** 2).sum()
    assert found.test[:3] == pytest.approx((wald / 2 * (n - 2) / (n - 1), 2, n - 2))
    assert (found.n_individuals, found.n_left_out) == (n, 200 - n)


def test_a_design_gives_the_linearised_error_of_a_domain_mean():
    data = sampled()
    model = moe.build_model(data, None, "x", labels="z", survey=DESIGN)
    found = moe.distal_outcome(model, fit(model, 10), data, "v")
    for k, row in found.means.iterrows():
        weight = data["weight"] * (data["z"] == k)
        scores = weight * (data["v"] - np.average(data["v"], weights=weight)) / weight.sum()
        totals = scores.groupby([data["stratum"], data["psu"]]).sum().unstack()
        assert row["mean"] == pytest.approx(np.average(data["v"], weights=weight), abs=1e-6)
        assert row["sd"] == pytest.approx(((totals[0] - totals[1]) ** 2).sum() ** 0.5, rel=1e-5)
    assert found.test.error_df == 15


def test_counts_are_repeated_rows_and_a_loaded_fit_serves(tmp_path):
    data = survey(200).assign(count=np.arange(200) % 4)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2, weights="count")
    moe.save(tmp_path / "fit.nc", model, idata := fit(model, 20))
    found = moe.distal_outcome(*moe.load(tmp_path / "fit.nc"), data, "u ~ w")
    repeated = data.loc[data.index.repeat(data["count"])]
    other = moe.build_model(repeated, moe.Bernoulli(ITEMS), "x", 2)
    expected = moe.distal_outcome(other, idata, repeated, "u ~ w")
    pd.testing.assert_frame_equal(found.coefficients, expected.coefficients)


def test_those_who_skip_items_may_differ_in_the_outcome():
    data, rng = survey(6000, seed=2), np.random.default_rng(2)
    skips = rng.random(6000) < 0.4
    data.loc[skips, ITEMS[1:]] = np.nan
    data = data.assign(score=3.0 * skips * data["z"] + rng.standard_normal(6000))
    data = data.assign(x=data["x"].mask(data.index % 10 == 0))
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2, impute=True)
    found = moe.distal_outcome(model, fit(model, 40, chains=1), data, "score")
    assert_near(found.means, data.groupby("z")["score"].mean())


def test_an_outcome_may_follow_the_experts_predictor():
    data, rng = survey(4000, seed=3), np.random.default_rng(3)
    data["w"] = rng.uniform(0.3, 2.0, 4000)
    data = data.assign(u=rng.normal(2 * data["z"] * data["w"]), score=rng.normal(5 * data["w"]))
    model = moe.build_model(data, moe.LinearRegression("u ~ w"), "x", 2)
    found = moe.distal_outcome(model, fit(model, 60, chains=1), data, "score")
    assert_near(found.means, data.groupby("z")["score"].mean())


@pytest.mark.thorough
@pytest.mark.usefixtures("short_search")
def test_a_gate_in_the_users_model():
    data = survey(150)
    with pm.Model(coords={"component": range(2)}) as model:
        mu = pm.Normal("mu", 0, 5, dims="component")
        pm.Normal("u", mu[moe.Gate("z", data, "x")], observed=data["u"])
    found = moe.distal_outcome(model, fit(model, 20, tune=20, chains=1), data, "v")
    assert_near(found.means, data.groupby("z")["v"].mean())


def test_doubtful_results_say_so(blurred):
    data, *own = blurred
    with pytest.warns(moe.FitWarning) as caught:
        found = moe.distal_outcome(
            *own, data.assign(y=data[ITEMS].sum(axis=1) > 4), "y", max_draws=5
        )
    assert "well outside what is possible" in found.warnings[-1] == str(caught[-1].message)
    assert found.means[["mean", "lower", "upper"]].stack().between(0, 1).all()
    assert found.differences.notna().all(axis=None)
    with pytest.warns(moe.FitWarning, match="Only about"):
        moe.distal_outcome(*own, data.assign(y=data.w[:30]), "y", max_draws=2)
    rng = np.random.default_rng(1)
    data = survey(1500).pipe(
        lambda d: d.assign(**{c: rng.random(1500) < 0.41 + 0.18 * d["z"] for c in ITEMS})
    )
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2)
    with pytest.warns(moe.FitWarning) as caught:
        found = moe.distal_outcome(model, fit(model, 40), data, "v")
    assert "poorly separated" in str(found)


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        (lambda d: d[1:], "u", {}, "399 rows"),
        (lambda d: d[::-1].reset_index(drop=True), "u", {}, "not the fitted rows"),
        (lambda d: d[["u"]][::-1], "u", {}, "index differs"),
        (None, "a", {}, "'a' is one of the responses"),
        (None, "u ~ b", {}, "'b' is one of the responses"),
        (lambda d: d.assign(y=d.a), "y", {}, "a copy of 'a'"),
        (None, "tiem", {}, "Did you mean 'time'"),
        (None, "u ~ 0 + w", {}, "intercept"),
        (lambda d: d.assign(y=1), "y", {}, "nothing to compare"),
        (lambda d: d.assign(y=np.nan), "y", {}, "nothing to compare"),
        (lambda d: d.assign(y=2 * d.w), "u ~ w + y", {}, "'w', 'y' are constant, or sums"),
        (lambda d: d.assign(y=d.index.map("id{}".format)), "y", {}, "identifier"),
        (None, "u", {"kind": "count"}, "should hold counts"),
        (None, "colour", {"kind": "binary"}, "two answers"),
        (None, "u", {"slopes": "same"}, "slopes must be"),
    ],
)
def test_mistakes_are_named(change, formula, options, message):
    data, *own = fitted()
    with pytest.raises(ValueError, match=message):
        moe.distal_outcome(*own, change(data) if change else data, formula, **options)


def test_a_code_for_no_answer_is_refused_until_it_is_declared_or_kept():
    data, *own = fitted(1, "x")
    data = data.assign(y=data["u"].mask(data.index < 9, 999))
    for formula in ("y", "v ~ y"):
        with pytest.raises(ValueError, match="code for no answer"):
            moe.distal_outcome(*own, data, formula)
    with pytest.raises(ValueError, match="code for no answer"):
        moe.describe_classes(*own, data, ["y"])
    for codes, expected in (([999], data["y"][9:].mean()), ([], data["y"].mean())):
        found = moe.distal_outcome(*own, data, "y", missing={"y": codes}, max_draws=2)
        assert found.means["mean"].item() == pytest.approx(expected)


def test_units_and_one_class():
    data, *own = fitted()
    found = moe.distal_outcome(*own, data, "u ~ w", max_draws=5)
    scaled = data.assign(u=1e9 * data.u, far=1e6 + 1e-3 * data.w)
    other = moe.distal_outcome(*own, scaled, "u ~ far", max_draws=5)
    np.testing.assert_allclose(other.means, 1e9 * found.means, rtol=1e-5)
    data, *own = fitted(1, "x")
    alone = moe.distal_outcome(*own, data, "u")
    assert alone.means["mean"].item() == pytest.approx(data["u"].mean())
    assert "alike" not in str(alone)


def test_a_description_is_each_covariate_as_an_outcome():
    data, *own = fitted()
    table = moe.describe_classes(*own, max_draws=10)
    assert list(table.tests.index) == ["x", "w", "region"]
    for name, rows in (("x", table.means[:3]), ("region", table.means[6:])):
        one = moe.distal_outcome(*own, data, name, max_draws=10)
        means = one.means.swaplevel().sort_index() if name == "region" else one.means
        np.testing.assert_allclose(rows.iloc[:, :4], means, atol=1e-6)
        assert table.tests["p_value"][name] == pytest.approx(one.test.p_value, rel=1e-4)
    assert table.means["overall"].iloc[0] == pytest.approx(data["x"].mean())
    assert "west" in str(table)
    more = moe.describe_classes(*own, data.assign(one=1, old=data.w > 0), ["one", "old", "n"])
    assert list(more.tests["n"]) == [400, 400, data["n"].count()]
    assert more.tests["p_value"]["one"] == 1
    assert "nan" not in str(more)
    with pytest.raises(ValueError, match="no covariates"):
        moe.describe_classes(*fitted(2, "1")[1:])


MPLUS = np.array([62.85, -0.29, 56.59, 1.81, 50.07, 5.47, 55.32, 0.06])
MPLUS_ERRORS = np.array([0.69, 0.88, 0.94, 1.36, 1.11, 1.57, 2.07, 2.35])


def test_mpluss_own_classes_give_its_answer_on_lsay():
    data = pd.read_csv(reference("data/lsay.csv")).dropna(subset="mathirt")
    y = (data := data.dropna(subset=data.columns[:5], how="all")).to_numpy()[:, :5]
    p = np.array([
        [0.885, 0.943, 0.955, 0.941, 0.981], [0.867, 0.853, 0.855, 0.269, 0.368],
        [0.134, 0.111, 0.225, 0.155, 0.188], [0.169, 0.222, 0.585, 0.623, 0.9999],
    ])  # fmt: skip
    log_f = (y == 1) @ np.log(p).T + (y == 0) @ np.log1p(-p).T
    membership = softmax(log_f + np.log([0.437, 0.275, 0.162, 0.125]), axis=1)
    one, index = np.ones(len(y)), np.arange(8).reshape(4, 2)
    correction = Correction(membership, np.eye(4)[membership.argmax(axis=1)], one[:, None], one)
    x, score = np.column_stack([one, data["female"]]), data[["mathirt"]].to_numpy()
    found = ClassRegressions(x, score, one, index, "identity").solve(correction)
    assert (np.abs(found.values[:8] - MPLUS) < 0.25 * MPLUS_ERRORS).all()
    np.testing.assert_allclose(np.linalg.norm(found.influence, axis=0)[:8], MPLUS_ERRORS, rtol=0.02)


@pytest.mark.thorough
def test_our_classes_give_intervals_that_hold_mpluss_answer():
    data = pd.read_csv(reference("data/lsay.csv"))
    model = build_quietly(data, moe.Bernoulli(data.columns[:5]), "1", 4)
    idata = fit(model, 4000, tune=500)
    ours = moe.distal_outcome(model, idata, data, "mathirt ~ female").coefficients
    assert (np.abs(ours["mean"] - MPLUS) < 2 * ours["sd"]).all()


def known_classes(i):
    cells = {"s": i % 15, "p": i // 15 % 2, "w": 1 + i * 7 % 5 / 4, "z": i * i // 7 % 3}
    data = pd.DataFrame(cells).assign(y=pd.Categorical((i**3 // 11 + i // 13) % 4))
    model = moe.build_model(data, None, labels="z", survey=moe.Survey("w", "s", "p"))
    return model, fit(model, 10, tune=10), data


def test_a_factor_outcome_under_a_design_has_rao_and_scotts_test():
    """R's survey 4.1 gives F = 1.202 on 4.8033 degrees of freedom for svychisq(~z + y)."""
    model, idata, data = known_classes(np.arange(600))
    found = moe.distal_outcome(model, idata, data, "y").test
    assert found.statistic == pytest.approx(1.202, rel=0.01)
    assert found.df == 6 < (16 * 4.8033 - 2) / (15 - 4.8033)
    assert found.error_df == pytest.approx(15 * found.df)
    described = moe.describe_classes(model, idata, data, ["y"]).tests
    assert described["p_value"].item() == pytest.approx(found.p_value, rel=1e-3)


@pytest.mark.parametrize(("df", "size"), [(8, 8), (8, 16), (30, 8)])
def test_rao_and_scotts_test_keeps_its_level_with_few_clusters(df, size):
    rng, effects = np.random.default_rng(0), np.linspace(1, 4, size) ** 0.5
    p_values = [
        Estimates(d[0], d[1:].T @ d[1:] / df, df).rao_scott(np.eye(size)).p_value
        for d in effects * rng.standard_normal((2000, df + 1, size))
    ]
    assert np.mean(np.array(p_values) < 0.05) == pytest.approx(0.05, abs=4 * (0.05 / 2000) ** 0.5)


def test_each_p_value_stands_by_its_estimate():
    data, model, idata = fitted(2, "x")
    found = moe.distal_outcome(model, idata, data.assign(y=data.w > 1), "y", max_draws=20)
    assert list(found.sections()[1].table)[2:] == ["p", "odds ratio (95%)", "ratio's p"]
    row = found.differences.iloc[0]
    sd = np.log(row["ratio_upper"] / row["ratio"]) / stats.t.ppf(0.975, 399)
    assert row["ratio_p_value"] == pytest.approx(
        2 * stats.t.sf(abs(np.log(row["ratio"])) / sd, 399)
    )
