"""Fits under a design, against closed forms and published results, and with the other features."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import root
from scipy.special import expit

import pymc_moe as moe
from pymc_moe.kernels.posterior.convergence import effective_size
from tests.examples import (
    DESIGN,
    FAMILIES,
    ITEMS,
    PRIORS,
    build_quietly,
    fit,
    mean,
    reference,
    sampled,
    survey,
)


@cache
def fitted():
    data = sampled().assign(inside=lambda d: d.index % 7 > 0)
    data.loc[data.index % 10 == 3, "w"] = np.nan
    design = moe.Survey("weight", "stratum", "psu", "inside")
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x + w", 2, survey=design, impute=True)
    return data, model, fit(model, 400, chains=4)


def sd(idata, name):
    return idata.posterior[name].std(("chain", "draw")).to_numpy()


def test_a_logit_has_the_linearised_errors_of_its_design():
    rng, cluster = np.random.default_rng(0), np.arange(6000) // 20
    area, own = rng.standard_normal((2, 300))[:, cluster], rng.standard_normal(6000)
    z = rng.random(6000) < expit(0.5 * area[0] + area[1] + own - 0.5)
    weight, x = rng.uniform(1, 2, 6000) + z, np.column_stack([np.ones(6000), area[0], own])
    beta = root(lambda b: x.T @ (weight * (z - expit(x @ b))), np.zeros(3)).x
    p = expit(x @ beta)
    totals = (x * (weight * (z - p))[:, None]).reshape(150, 2, 20, 3).sum(axis=2)
    bread = np.linalg.inv((x.T * weight * p * (1 - p)) @ x)
    errors = np.linalg.norm((totals[:, 0] - totals[:, 1]) @ bread, axis=0)
    share = weight @ z / weight.sum()
    totals = (weight * (z - share) / weight.sum()).reshape(150, 2, 20).sum(axis=2)

    data = pd.DataFrame({"area": area[0], "own": own, "z": z * 1, "weight": weight})
    data = data.assign(stratum=cluster // 2, psu=cluster % 2)
    options = {"labels": "z", "baseline": 0, "prior": moe.Ridge(), "survey": DESIGN}
    model = moe.build_model(data, None, "area + own", **options)
    idata, widening = fit(model, 1500), stats.t.ppf(0.975, 150) / 1.96
    assert (np.abs(mean(idata, "beta")[1] - beta) < 0.12 * errors).all()
    np.testing.assert_allclose(sd(idata, "beta")[1], widening * errors, rtol=0.09)
    assert mean(idata, "share")[1] == pytest.approx(share, abs=0.003)
    assert sd(idata, "share")[1] == pytest.approx(np.linalg.norm(totals @ [1, -1]), rel=0.1)
    effects = moe.summary(model, idata).gate["design_effect"]
    simple = bread.diagonal() * weight.mean()
    np.testing.assert_allclose(effects, errors**2 / simple, rtol=0.08)


@pytest.mark.thorough
def test_with_equal_weights_and_no_clusters_the_fit_is_the_plain_one():
    arguments = survey(2000), moe.Bernoulli(ITEMS), "x + w", 2
    plain, design = (fit(moe.build_model(*arguments, survey=s), 1500) for s in (None, moe.Survey()))
    for name in ("beta", "p"):
        spread = sd(plain, name)
        values = (
            f.posterior[name].to_numpy().reshape(2, 1500, -1)[..., spread.ravel() > 0]
            for f in (plain, design)
        )
        error = np.sqrt(sum(1 / effective_size(own) for own in values))
        gap = np.abs(mean(plain, name) - mean(design, name))[spread > 0] / spread[spread > 0]
        assert (gap < 4 * error).all()
        np.testing.assert_allclose(sd(design, name), spread, rtol=0.2)


def test_the_scale_of_the_weights_changes_nothing():
    data = sampled(300)
    first, second = (
        fit(moe.build_model(own, moe.Bernoulli(ITEMS), "x", 2, survey=DESIGN), 20, tune=20)
        for own in (data, data.assign(weight=data.weight * 31_415.9))
    )
    np.testing.assert_array_equal(first.posterior["beta"], second.posterior["beta"])


@pytest.mark.parametrize(
    ("family", "prior", "baseline"),
    [(f, "normal_gamma", "largest") for f in FAMILIES if f != "logistic"]
    + [("logistic", "ridge", "smallest"), ("bernoulli", "normal_gamma", None)]
    + [("poisson", p, "largest") for p in PRIORS if p != "normal_gamma"],
)
@pytest.mark.slow
def test_each_family_and_prior_finds_the_populations_share(family, prior, baseline):
    data = sampled(900)
    data.loc[data.index % 20 == 0, "region"] = np.nan
    experts = [FAMILIES[family], moe.Bernoulli(["d", "e", "f"])]
    experts = [*experts[0], experts[1]] if family == "mixed" else experts
    options = {"prior": PRIORS[prior], "baseline": baseline, "survey": DESIGN, "impute": True}
    model = moe.build_model(data, experts, "x + region", 2, **options)
    found = moe.summary(model, fit(model, 100, chains=1))
    share = np.average(data.z, weights=data.weight)
    assert share - data.z.mean() > 0.14
    assert found.shares["mean"][0] == pytest.approx(max(share, 1 - share), abs=0.03)
    assert "x" in found.selected.index.get_level_values("covariate")


def test_the_summary_states_the_design_and_what_was_imputed():
    data, model, idata = fitted()
    found = moe.summary(model, idata)
    assert (found.design.n_clusters, found.design.n_strata, found.design.df) == (30, 15, 15)
    assert (found.n_individuals, found.n_left_out) == (data.inside.sum(), 0)
    assert found.imputed.to_dict() == {"w": (data.inside & data.w.isna()).sum()}
    text = " ".join(str(found).split())
    for words in (
        "15 degrees of freedom",
        "design effect",
        "missing at random",
        "outside 'inside'",
    ):
        assert words in text
    assert found.diagnostics.warnings == ()


def test_results_are_weighted_and_rows_outside_the_subset_are_classified():
    data, model, idata = fitted()
    member, inside = moe.membership(model, idata), data[data.inside]
    assert member.notna().all(axis=None)
    np.testing.assert_allclose(member, moe.membership(model, idata, data), atol=1e-9)
    likeliest = moe.membership(model, idata, max_draws=1000)[data.inside].idxmax(axis=1)
    table, counts = moe.classification_table(model, idata), likeliest.value_counts().sort_index()
    assert table["n"].tolist() == counts.tolist()
    assert (
        f"(n = {counts[0]})" in moe.plot_certainty(model, idata).get_legend_handles_labels()[1][0]
    )
    weighted = member[data.inside].mul(inside.weight, axis=0).groupby(likeliest).sum()
    np.testing.assert_allclose(
        table.iloc[:, :2], weighted.div(weighted.sum(axis=1), axis=0), atol=1e-3
    )

    def average(shift):
        rows = inside.assign(x=inside.x + shift)
        return np.average(moe.class_probabilities(model, idata, rows)["mean"], 0, inside.weight)

    effect = moe.marginal_effects(model, idata, max_draws=None)["mean"].xs("x", level=1)
    np.testing.assert_allclose(effect, (average(1e-3) - average(-1e-3)) / 2e-3, atol=1e-3)
    assert moe.local_independence(model, idata, n_replicates=100, random_seed=1).p_value.min() > 0


def test_a_saved_fit_holds_the_design_and_the_imputation(tmp_path):
    data, model, idata = fitted()
    moe.save(tmp_path / "fit.nc", model, idata)
    again = moe.load(tmp_path / "fit.nc")
    assert str(moe.summary(*again)) == str(moe.summary(model, idata))
    pd.testing.assert_frame_equal(moe.membership(*again, data), moe.membership(model, idata, data))


def test_what_is_not_valid_under_a_design_is_refused_by_name():
    data, model, idata = fitted()
    plain = moe.build_model(data, moe.Bernoulli(ITEMS), "x + w", 2, impute=True)
    for call in (
        lambda: moe.bridge_sampling(model, idata),
        lambda: moe.compute_log_likelihood(model, idata),
        lambda: moe.sample(model, log_likelihood=True),
        lambda: moe.sample(model, fast=False),
        lambda: moe.gibbs_steps(model),
        lambda: moe.summary(model, fit(plain, 10)),
        lambda: moe.summary(plain, idata),
    ):
        with pytest.raises(ValueError, match="survey"):
            call()
    with pm.Model(coords={"component": range(2)}), pytest.raises(ValueError, match="survey"):
        moe.attach_gate(data, pm.Normal("m", dims="component") * data[["u"]].values, survey=DESIGN)


@pytest.mark.filterwarnings("ignore:K = . is ranked on unreliable evidence. The chains disagree")
def test_the_number_of_classes_is_chosen_on_held_out_clusters():
    run = {"draws": 200, "tune": 60, "chains": 1, "cores": 1, "progressbar": False}
    arguments = sampled(900, 3), moe.Bernoulli(ITEMS), "x", range(1, 5)
    choice = moe.select_classes(*arguments, survey=DESIGN, random_seed=1, **run)
    assert (choice.best, choice.criterion) == (3, "held-out clusters")
    assert not {"log_evidence", "loo", "bic"} & set(choice.table)
    assert "held-out clusters favours K = 3" in str(choice)
    assert "held-out" in moe.plot_evidence(choice).get_ylabel().lower()


def test_els_matches_mplus():
    data = pd.read_csv(reference("data/els.csv.gz"))
    items = moe.Bernoulli(data.columns[3:11])
    idata = fit(build_quietly(data, items, "1", 4, survey=DESIGN), 1000, tune=150)
    np.testing.assert_allclose(mean(idata, "share"), [0.362, 0.249, 0.203, 0.185], atol=0.01)
    expected = [
        [0.247, 0.002, 0.171, 0.077, 0.045, 0.030, 0.075, 0.083],
        [0.805, 0.802, 0.931, 0.952, 0.925, 0.966, 0.980, 0.984],
        [0.373, 0.040, 0.278, 0.706, 0.637, 0.769, 0.902, 0.933],
        [0.761, 0.670, 0.826, 0.215, 0.128, 0.234, 0.349, 0.387],
    ]
    np.testing.assert_allclose(mean(idata, "p"), expected, atol=0.02)
    np.testing.assert_allclose(sd(idata, "beta")[1:, 0], [0.051, 0.060, 0.074], rtol=0.2)


def test_nhanes_matches_pseudo_maximum_likelihood():
    data = pd.read_csv(reference("data/nhanes.csv.gz"))
    items, gate = moe.Bernoulli(data.columns[3:11]), "I((age - 50) / 10) + sex"
    idata = fit(
        moe.build_model(data, items, gate, 3, prior=moe.Ridge(), survey=DESIGN), 1000, tune=200
    )
    np.testing.assert_allclose(mean(idata, "share"), [0.521, 0.246, 0.233], atol=0.025)
    errors = [0.023, 0.014, 0.020, 0.109, 0.059, 0.089, 0.195, 0.068, 0.203]
    ratios = np.append(sd(idata, "share"), sd(idata, "beta")[1:]) / errors
    assert ratios.min() > 0.8
    assert ratios.max() < 1.5
