"""What users get from such fits, with the other features."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit

import pymc_moe as moe
from pymc_moe.compat import from_groups, groups_of
from pymc_moe.model.climbing import climb
from pymc_moe.model.starts import random_starts
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.prediction import individuals
from tests.cli.test_app import run
from tests.examples import DESIGN, ITEMS, at_maximum, cohort, fit, mean, reference, survey

GROWTH = moe.LinearRegression("y ~ t + w + (1 + t | id)", common="w", equal_sigma=True)
KINDS = {
    "growth": {"experts": GROWTH, "gate": "x + region", "unit": "id"},
    "trait": {"experts": moe.Bernoulli(ITEMS), "gate": "x + region", "trait": True},
    "groups": {"experts": moe.Bernoulli(ITEMS), "gate": "x + region + (1 | school)"},
}


def data_for(kind):
    return cohort() if kind == "growth" else cohort(600).groupby("id", as_index=False).first()


@cache
def fitted(kind):
    model = moe.build_model(data := data_for(kind), n_classes=2, **KINDS[kind])
    return data, model, fit(model, 400)


def covers(table, truth):
    return (np.abs(table["mean"] - truth) < 3.5 * table["sd"]).all()


def test_a_growth_mixture_finds_the_curves_and_their_spread():
    found = moe.summary(*fitted("growth")[1:])
    names = ["y ~ t", "y ~ w", "sigma(y)", "sd(y: Intercept)", "sd(y: t)", "cor(y: Intercept, t)"]
    assert covers(found.profiles.loc[1].loc[names], [2.5, 1, 0.5, 1, 0.4, 0])
    assert found.selected.index.tolist() == [(1, "x")]
    assert found.diagnostics.warnings == ()
    assert found.groups.empty
    assert found.loadings.empty


def test_each_person_gets_their_own_effects_and_curve(monkeypatch):
    monkeypatch.setattr(individuals, "_CHUNK", 200_000)
    data, *own = fitted("growth")
    effects, people = moe.individual_effects(*own, max_draws=200), data.groupby("id").first()
    assert effects.index.equals(people.index)
    z = (effects["mean"] - people[["level", "slope"]].to_numpy()) / effects["sd"]
    assert (np.abs(z.std() - 1) < 0.2).all()
    curves = moe.individual_curves(*own, max_draws=200).xs("y", axis=1, level=1)
    assert 0.91 < data["curve"].between(curves["lower"], curves["upper"]).mean() < 0.98
    assert (curves["mean"] - data["curve"]).std() < 0.4


def test_a_forecast_from_a_new_persons_first_visits_covers_the_later_ones():
    new = cohort(300, seed=1).sample(frac=1, random_state=0)
    is_late = new["t"] > 1.5
    given = new.assign(y=new["y"].mask(is_late), w=new["w"].mask(new["id"] == 0))
    with pytest.warns(moe.DataWarning, match="lack a covariate"):
        found = moe.individual_curves(*fitted("growth")[1:], given, noise=True, max_draws=200)
    found = found.xs("y", axis=1, level=1)
    assert found["mean"].isna().equals(new["id"] == 0)
    # The error, from 300 new people and a fit to 200 others, is about 0.02.
    assert 0.88 < new["y"].between(found["lower"], found["upper"])[is_late].mean() < 0.99
    assert (found["mean"] - new["y"])[is_late].std() < 0.4 * new["y"][is_late].std()


def test_the_plot_has_peoples_lines_behind_the_curves():
    own = fitted("growth")[1:]
    assert len(moe.plot_trajectories(*own).lines) == 102
    assert len(moe.plot_trajectories(*own, people=0).lines) == 2


def test_splines_and_an_exact_measurement():
    """The default prior of σ follows the visits, however much more the people differ."""
    data = cohort(100).assign(y=lambda own: own["curve"] + 0.005 * np.sin(1e3 * own["t"]))
    experts = moe.LinearRegression("y ~ bs(t, df=4) + w + (1 + t | id)")
    model = moe.build_model(data, experts, "1", 1, unit="id")
    assert mean(fit(model), "sigma") == pytest.approx(0.005 / 2**0.5, rel=0.2)


def test_a_random_intercept_of_counts():
    data = cohort(100)
    model = moe.build_model(data, moe.PoissonRegression("n ~ (1 | id)"), "1", 1, unit="id")
    found = moe.summary(model, idata := fit(model))
    score = data.groupby("id")["score"].first()
    assert covers(found.profiles, [score.mean(), score.std()])
    assert found.diagnostics.warnings == ()
    effects = moe.individual_effects(model, idata, max_draws=50)["mean"]["n: Intercept"]
    assert np.polyfit(effects, score, 1)[0] == pytest.approx(1, abs=0.15)
    # The mean over people, which is well above that of the middle one.
    expected = moe.expected_responses(model, idata, data[:1], max_draws=50)["mean"]["n"][0]
    assert expected == pytest.approx(np.exp(score.mean() + score.var() / 2), rel=0.25)


def test_a_trait_has_loadings_scores_and_marginal_profiles():
    data, *own = fitted("trait")
    found = moe.summary(*own)
    assert covers(found.loadings, 1.5)
    assert found.loadings.index.tolist() == ITEMS
    assert covers(found.profiles.loc[0], data[data["z"] == 0][ITEMS].mean().to_numpy())
    scores = moe.individual_effects(*own, max_draws=100).xs("trait", axis=1, level=1)
    assert 0.9 < data["trait"].between(scores["lower"], scores["upper"]).mean() < 0.98
    assert np.polyfit(scores["mean"], data["trait"], 1)[0] == pytest.approx(1, abs=0.15)
    assert not found.misfit.table["needed"].any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_pymcs_own_loop_gives_the_same_fit(kind):
    _, model, idata = fitted(kind)
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    raw = pm.sample(
        200, tune=60, step=moe.gibbs_steps(model), model=model, random_seed=1, **options
    )
    groups = groups_of(raw)
    if kind == "trait":
        flipped = groups["posterior"]["loading"] * np.tile([1, -1], 100)[:, None]
        groups["posterior"] = groups["posterior"].assign(loading=flipped)
    ours, theirs = (moe.summary(model, own) for own in (idata, from_groups(groups)))
    for name in ("profiles", "gate", "loadings", "groups"):
        gap = getattr(ours, name)["mean"] - getattr(theirs, name)["mean"]
        assert (gap.abs() < 0.7 * getattr(ours, name)["sd"]).all()


def test_misfit_suggests_a_trait_only_where_dependence_is_spread():
    model = moe.build_model(data_for("trait"), moe.Bernoulli(ITEMS), "x", 2)
    with pytest.warns(moe.FitWarning, match="spread over many pairs.*trait=True"):
        moe.misfit(model, idata := fit(model))
    assert "trait=True" in str(moe.summary(model, idata))
    data, rng = survey(800), np.random.default_rng(0)
    data[["b", "d"]] = np.where(rng.random((800, 2)) < 0.5, data[["a", "c"]], data[["b", "d"]])
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2)
    assert moe.misfit(model, fit(model))["needed"].any()


def test_groups_have_a_spread_and_are_predicted_whether_seen_or_not():
    data, model, idata = fitted("groups")
    found = moe.summary(model, idata)
    assert found.groups.index.tolist() == [(1, "school")]
    assert found.groups.index.names == ["component", "group"]
    assert covers(found.groups, 1.0)
    assert "Differences between groups" in str(found)
    new = pd.DataFrame({"x": 1.0, "region": "north", "school": ["s3", " s3", "new", None]})
    chance = moe.class_probabilities(model, idata, new)["mean"][1]
    beta, a, variance = (
        idata.posterior[name].to_numpy().reshape(800, 2, -1)
        for name in ("beta", "group_intercept", "group_variance")
    )
    eta = beta[:, 1, 0] + beta[:, 1, 1]
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    unseen = (expit(eta[:, None] + variance.sum(axis=1) ** 0.5 * nodes) @ weights).mean()
    assert chance[:2].tolist() == pytest.approx([expit(eta + a[:, 1, 3] - a[:, 0, 3]).mean()] * 2)
    assert chance[2:].tolist() == pytest.approx([unseen / weights.sum()] * 2, abs=0.002)
    blank = new.assign(**dict.fromkeys(ITEMS, np.nan))
    np.testing.assert_allclose(moe.membership(model, idata, blank)[1], chance)
    expected = moe.expected_responses(model, idata, new)["mean"]["P(a = 1)"]
    np.testing.assert_allclose(expected, mean(idata, "p")[:, 0] @ [1 - chance, chance], atol=0.01)
    with pytest.raises(ValueError, match="no column 'school'"):
        moe.class_probabilities(model, idata, new[["x", "region"]])
    slope = moe.marginal_effects(model, idata, max_draws=50).loc[(1, "x"), "mean"]
    step = [
        moe.class_probabilities(model, idata, data.assign(x=data["x"] + h), max_draws=50)
        for h in (0, 1e-4)
    ]
    assert slope == pytest.approx((step[1] - step[0])["mean"][1].mean() / 1e-4, rel=1e-3)


def test_an_outcomes_errors_allow_for_the_groups():
    data, *own = fitted("groups")
    by_school = np.random.default_rng(0).normal(size=20)[data["id"] % 20]
    found = moe.distal_outcome(*own, data.assign(funding=by_school), "funding")
    assert found.test.error_df == 19
    assert (found.means["sd"] > 0.15).all()


def test_thousands_of_groups_stay_out_of_the_joint_move():
    data = survey(3000).assign(school=np.arange(3000) // 2)
    data.loc[:4, "school"] = np.nan
    with pytest.warns(moe.DataWarning, match="'school' \\(5\\)"):
        model = moe.build_model(data, moe.Bernoulli(ITEMS), "x + (1 | school)", 2)
    assert bound_model_of(model).arrays.sampler_plan.n_joint == 16
    idata = fit(model, 60, chains=1)
    assert moe.summary(model, idata).groups["mean"].item() < 0.8
    with pytest.raises(ValueError, match=r"\(1 \| school\) has 2,996 of them"):
        moe.bridge_sampling(model, idata)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_is_saved_and_simulated(kind, tmp_path):
    data, model, idata = fitted(kind)
    moe.save(tmp_path / "fit.nc", model, idata)
    loaded = moe.load(tmp_path / "fit.nc")
    assert str(moe.summary(*loaded)) == str(moe.summary(model, idata))
    options = {"data": data[:30], "max_draws": 20}
    assert moe.log_predictive_density(*loaded, **options).equals(
        moe.log_predictive_density(model, idata, **options)
    )
    few = moe.posterior_predictive(model, idata.isel(draw=slice(15)), random_seed=1)
    (made,) = groups_of(few)["posterior_predictive"].values()
    made = made.to_numpy().reshape(30, len(data), -1)
    # The spread of people's totals, or of schools' means, is far wider than without their effects.
    names, by = {"growth": (["y"], "id"), "trait": (ITEMS, "id"), "groups": (["a"], "school")}[kind]
    spread = pd.DataFrame(made[..., : len(names)].sum(axis=2).T).groupby(data[by]).mean().std()
    seen = data[names].sum(axis=1).groupby(data[by]).mean().std()
    assert abs(seen - spread.mean()) < 4 * spread.std()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_with_gaps_a_design_and_an_outcome(kind):
    data = data_for(kind)
    data["x"] = data["x"].mask(data["id"] % 9 == 0)
    data[["y", "a"]] = data[["y", "a"]].mask(pd.Series(data.index % 7 == 0), axis=0)
    design = None if kind == "groups" else DESIGN
    model = moe.build_model(data, n_classes=2, impute=True, survey=design, **KINDS[kind])
    found, whole = moe.summary(model, idata := fit(model, 300)), moe.summary(*fitted(kind)[1:])
    assert found.selected.index.get_level_values(1).tolist() == ["x"]
    assert covers(found.loadings, whole.loadings["mean"])
    assert covers(found.groups, whole.groups["mean"])
    outcome = moe.distal_outcome(model, idata, data, "score").differences
    assert (np.abs(outcome["mean"].abs() - 1) < 3.5 * outcome["sd"]).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_two_classes_are_chosen(kind):
    options = KINDS[kind] | {"gate": "x + (1 | school)"} | {"executor": ThreadPoolExecutor(1)}
    effort = {"draws": 300, "tune": 100, "chains": 2, "target_mcse": 1.0, "max_steps": 12}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", moe.FitWarning)
        found = moe.select_classes(
            data_for(kind), n_classes=[1, 2], random_seed=1, progressbar=False, **options, **effort
        )
    assert found.best == 2
    assert found.table["bic"].isna().tolist() == [False, True]
    assert "LOO leaves out one individual" in str(found)


@pytest.mark.thorough
def test_refining_beside_groups():
    model, idata = moe.refine(
        *fitted("groups")[1:],
        100,
        tune=50,
        chains=1,
        quiet=True,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    found = moe.summary(model, idata)
    assert len(found.pairs)
    assert covers(found.groups, 1.0)


@pytest.mark.thorough
def test_the_command_with_all_three(tmp_path):
    data = cohort().assign(school=lambda own: own["school"].str.replace("s", "0"))
    data.loc[data["id"].duplicated(), ITEMS] = np.nan
    data.to_csv(path := tmp_path / "cohort.csv", index=False)
    model = ["--linear", GROWTH.formula, "--common", "w", "--equal-sigma", "--own-covariance"]
    model += ["--items", ",".join(ITEMS), "--trait", "--gate", "x + (1 | school)", "--unit", "id"]
    effort = ["--draws", "100", "--tune", "50", "--chains", "2", "--cores", "1"]
    run("fit", str(path), "-k", "2", "-o", str(tmp_path), *model, *effort)
    page = (tmp_path / "report.html").read_text()
    for words in ("The trait", "Differences between groups", "Qu, Tan and Kutner (1996)", "LKJ(2)"):
        assert words in page
    model, idata = moe.load(tmp_path / "fit.nc")
    assert "03" in idata.posterior["group"]
    assert idata.posterior["common_coef_raw"].dims == ("chain", "draw", "common_term")
    assert "component" in idata.posterior["effect_variance_raw"].dims
    run("predict", str(tmp_path / "fit.nc"), str(path), "-o", str(tmp_path / "new.csv"))
    assert len(pd.read_csv(tmp_path / "new.csv")) == len(data)
    wrong = run("fit", str(path), "-k", "2", "--linear", "y ~ t", "--common", "w", code=1)
    assert "--common names 'w'" in wrong


def default_fit(model, seed):
    return moe.sample(model, random_seed=seed, progressbar=False, compute_convergence_checks=False)


def highest(model, seed=0):
    return at_maximum(model, seed)["log_likelihood"]


SEEDS = [
    pytest.param(seed, marks=getattr(pytest.mark, m))
    for seed, m in enumerate(("thorough", "slow", "slow"), 1)
]
# lcmm's log likelihood; its coefficients by class, with their standard errors; and σ.
PAQUID = {
    1: (-8920.623, [64.61, 5.64, -6.11, 13.68], [1.96, 2.30, 0.79, 1.35], 10.07),
    2: (
        -8899.228,
        [[63.55, 3.55, -3.82, 14.11], [64.03, 17.97, -16.30, 14.11]],
        [[2.34, 3.20, 1.00, 1.34], [5.97, 9.17, 2.63, 1.34]],
        10.05,
    ),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("n_classes", PAQUID)
def test_paquid_as_lcmm_fits_it(n_classes, seed):
    curve, (best, coef, error, sigma) = "age65 + I(age65**2)", PAQUID[n_classes]
    experts = moe.LinearRegression(
        f"normMMSE ~ {curve} + CEP + ({curve} | id)", common="CEP", equal_sigma=True
    )
    model = moe.build_model(
        pd.read_csv(reference("data/paquid.csv")), experts, "1", n_classes, unit="id"
    )
    idata = default_fit(model, seed)
    assert (np.abs(mean(idata, "coef") - coef) < 0.5 * np.array(error)).all()
    assert mean(idata, "sigma") == pytest.approx(sigma, abs=0.1)
    assert highest(model) == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("n_classes", "best"), [(1, -64016.142), (2, -63971.981)])
@pytest.mark.slow
def test_lsay_as_lcmm_fits_it(n_classes, best, seed):
    data = pd.read_csv(reference("data/lsay_science.csv.gz"))
    experts = moe.LinearRegression("sci ~ time + (time | id)", equal_sigma=True)
    model = moe.build_model(data, experts, "1", n_classes, unit="id")
    arrays = bound_model_of(model).arrays
    starts = random_starts(arrays, 12, np.random.default_rng(0))
    local = [arrays.classify(climb(arrays, x, 0.0, 1e-5, 500, None, 1e-4)[0])[0] for x in starts]
    # With two classes lcmm's is a local maximum, 34 below the highest.
    assert np.abs(np.subtract(local, best)).min() < 0.05
    assert highest(model, seed) == pytest.approx(max(local), abs=0.05)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("gate", "spread", "error"), [("1", 1.805, 0.291), ("SEX + SCH_LEV", 0.755, 0.171)]
)
@pytest.mark.slow
def test_schools_as_quadrature_fits_them(gate, spread, error, seed):
    data = pd.read_csv(reference("data/nyts.csv"))
    model = moe.build_model(data, moe.Bernoulli(data.columns[:5]), gate + " + (1 | SCH_ID)", 2)
    found = moe.summary(model, default_fit(model, seed))
    assert found.groups["mean"].item() == pytest.approx(spread, abs=error / 2)
    assert gate == "1" or found.gate["mean"].iloc[-1] == pytest.approx(-2.699, abs=0.324 / 2)


@pytest.mark.slow
def test_dentists_differ_by_degree():
    data, found = pd.read_csv(reference("data/dentistry.csv")), {}
    for n_classes, trait in ((2, True), (2, False), (3, False), (4, False)):
        given = data, moe.Bernoulli(data.columns[:5]), "1", n_classes
        model = moe.build_model(*given, weights="freq", trait=trait)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", moe.FitWarning)
            evidence = moe.bridge_sampling(model, fit(model, 1000), max_steps=0, random_seed=1)
        found[n_classes, trait] = evidence.log_evidence
    assert max(found, key=found.get) == (2, True)
