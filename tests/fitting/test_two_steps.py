"""Classes first, covariates second."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import pymc_moe as moe
from pymc_moe.kernels.posterior.convergence import effective_size
from pymc_moe.model.first_step import first_step
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling import cut
from pymc_moe.sampling.parallel import run_with_dispatcher
from pymc_moe.sampling.search import find_modes
from tests.examples import DESIGN, ITEMS, build_quietly, cohort, fit, fitted, sampled, survey

EXPERTS = moe.Bernoulli(ITEMS)


def vague(n=300):
    """Classes so unclear that the doubt about them is much of that about the gate."""
    rng = np.random.default_rng(3)
    z = rng.logistic(1.5 * (x := rng.standard_normal(n)) - 0.7) > 0
    y = rng.random((n, 4)) < np.where(z, 0.78, 0.22)[:, None]
    return pd.DataFrame(y * 1, columns=ITEMS[:4]).assign(x=x, w=rng.standard_normal(n))


def test_the_gate_is_drawn_from_its_conditional_given_each_draw_of_the_classes():
    """By quadrature in each draw, so the standardised gaps must be standard normal."""
    data = vague()
    model = moe.build_model(
        data, moe.Bernoulli(ITEMS[:4]), "x", 2, prior=moe.Ridge(4.0), standardize=False
    )
    posterior = fit(model, 400, chains=1, two_step=True).posterior
    a, b = (own.ravel() for own in np.meshgrid(np.linspace(-5, 4, 46), np.linspace(-2, 7, 46)))
    chance, y = expit(a[:, None] + b[:, None] * data["x"].to_numpy()), data[ITEMS[:4]].to_numpy()
    gaps, centres = [], []
    for p, beta in zip(
        posterior["p"][0].to_numpy(), posterior["beta"][0, :, 1].to_numpy(), strict=True
    ):
        f = np.exp(np.log(p) @ y.T + np.log1p(-p) @ (1 - y).T)
        weight = softmax(np.log(f[0] + chance * (f[1] - f[0])).sum(axis=1) - a**2 / 20 - b**2 / 8)
        centres.append(mean := weight @ np.c_[a, b])
        gaps.append((beta - mean) / np.sqrt(weight @ np.c_[a, b] ** 2 - mean**2))
    gaps, centres = np.array(gaps), np.array(centres)
    assert np.abs(gaps.mean(axis=0)).max() < 4 / 400**0.5
    assert np.abs(gaps.std(axis=0) - 1).max() < 4 / 400**0.5
    # A gate that lagged would lie on the side of the draw before.
    assert centres[:, 0].std() > 0.2
    assert abs(np.corrcoef(gaps[1:, 0], np.diff(centres[:, 0]))[0, 1]) < 4 / 400**0.5


@pytest.mark.slow
@pytest.mark.parametrize("design", [None, moe.Survey("weight")])
def test_short_inner_chains_agree_with_long_ones(design, monkeypatch):
    data = vague().assign(weight=np.arange(300) % 4 + 0.5)
    model, found = moe.build_model(data, moe.Bernoulli(ITEMS[:4]), "x + w", 2, survey=design), []
    for n in (cut.INNER_SWEEPS, 30):
        monkeypatch.setattr(cut, "INNER_SWEEPS", n)
        beta = fit(model, 600, chains=1, two_step=True).posterior["beta"][0, :, 1].to_numpy()
        found.append(beta)
    # The share below a quantile has a binomial error, whatever the shape of a shrunk coefficient.
    for quantile in np.quantile(np.vstack(found), [0.1, 0.5, 0.9], axis=0):
        below = [1.0 * (beta < quantile) for beta in found]
        variance = np.vstack(below).var(axis=0) * sum(1 / effective_size(b[None]) for b in below)
        assert (np.abs(below[0].mean(axis=0) - below[1].mean(axis=0)) < 4 * variance**0.5).all()


@cache
def with_gaps():
    data = survey(500, 3).assign(x=lambda own: own["x"].mask(own.index % 4 == 0))
    model = build_quietly(data, EXPERTS, "x + w", 3, baseline="smallest")
    return data, model, fit(model, two_step=True, keep_allocations=True)


def test_the_classes_are_those_of_all_rows_with_no_gate():
    data, model, idata = with_gaps()
    alone, found = (
        moe.build_model(data, EXPERTS, "1", 3, baseline="smallest"),
        moe.summary(model, idata),
    )
    theirs = moe.summary(alone, fit(alone)).profiles
    assert (np.abs(found.profiles["mean"] - theirs["mean"]) < 0.35 * theirs["sd"]).all()
    assert (found.n_first_step, found.n_individuals, found.reference) == (500, 375, 2)
    assert set(found.selected.index.get_level_values(1)) == {"x"}
    assert idata.posterior["allocation"].shape == (2, 150, 375)


def test_it_is_saved_reported_and_has_no_evidence(tmp_path):
    _, model, idata = with_gaps()
    moe.save(tmp_path / "fit.nc", model, idata)
    loaded = moe.load(tmp_path / "fit.nc")
    moe.report(*loaded, tmp_path / "methods.md", table="methods")
    assert "two steps (Bakk and Kuha 2018)" in (tmp_path / "methods.md").read_text("utf-8")
    with pytest.raises(ValueError, match="no evidence"):
        moe.bridge_sampling(*loaded)
    with pytest.raises(ValueError, match="two_step needs"):
        fit(model, two_step=True, fast=False)


def test_covariates_that_act_on_the_responses_stay_in_the_first_step():
    experts = [moe.Bernoulli(ITEMS), moe.LinearRegression("u ~ w")]
    model = moe.build_model(survey(100), experts, "x * w + region", 2, direct={"a": "region"})
    assert first_step(bound_model_of(model)).matrix.terms.columns == ("w", "region")


def test_an_answer_that_only_the_rows_left_out_have():
    data = survey(100).assign(x=lambda own: own["x"].mask(own.index < 2))
    data.loc[0, "a"] = 2
    model = build_quietly(data, moe.Categorical(ITEMS), "x", 2)
    with pytest.warns(moe.DataWarning, match="first step has only the rows"):
        assert moe.summary(model, fit(model, 10, two_step=True)).n_first_step == 98


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"survey": DESIGN, "impute": True, "direct": {"a": "x"}},
        {"gate": "x + w + (1 | school)", "trait": True, "baseline": None},
        {"experts": moe.LinearRegression("y ~ t + (1 + t | id)", moe.NormalGamma()), "unit": "id"},
        {"prior": moe.GroupNormalGamma(), "gate": "x + w + region", "labels": "some"},
    ],
)
def test_with_other_features(options):
    data = cohort(300) if "unit" in options else cohort(600).groupby("id", as_index=False).first()
    data = data.assign(x=data["x"].mask(data["id"] % 9 == 0), some=data["z"].where(data["id"] < 30))
    model = build_quietly(data, n_classes=2, **{"experts": EXPERTS, "gate": "x + w"} | options)
    idata = fit(model, 200, two_step=True, cores=2, mp_ctx="spawn" if "unit" in options else None)
    one, two = (moe.summary(model, own).gate for own in (fit(model, 200), idata))
    assert (np.abs(one["mean"] - two["mean"]) < 1.5 * one["sd"] + 0.05).all()
    assert (two["sd"] / one["sd"]).iloc[:2].between(0.7, 1.6).all()


@pytest.mark.parametrize("design", [None, DESIGN])
@pytest.mark.filterwarnings("ignore::pymc_moe.FitWarning")
def test_a_comparison_is_of_the_models_with_no_gate(design):
    effort = {"draws": 60, "tune": 40, "chains": 1, "random_seed": 1, "progressbar": False}
    effort |= {"survey": design, "evidence": False, "executor": ThreadPoolExecutor(1)}
    alone = moe.select_classes(sampled(200), EXPERTS, "1", [1, 2], **effort)
    found = moe.select_classes(sampled(200), EXPERTS, "x", [1, 2], two_step=True, **effort)
    pd.testing.assert_frame_equal(found.table, alone.table)
    assert moe.summary(*found.fits[2]).selected.index.tolist() == [(1, "x")]
    assert moe.summary(*found.fits[1]).n_first_step == 200


def test_the_second_step_never_moves_the_experts_even_where_chains_go_to_workers():
    model = moe.build_model(vague(), moe.Bernoulli(ITEMS[:4]), "x", 2)
    in_place = fit(model, 30, chains=1, two_step=True).posterior
    dispatched = run_with_dispatcher(
        lambda tasks: [task() for task in tasks], lambda: fit(model, 30, chains=1, two_step=True)
    ).posterior
    np.testing.assert_allclose(dispatched["p"], in_place["p"])


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::pymc_moe.FitWarning")
def test_refining_keeps_the_two_steps():
    data = survey(800).assign(a=lambda own: own["a"].mask(own["w"] > 0.7, 1))
    model = moe.build_model(data, EXPERTS, "x + w", 2)
    effort = {"tune": 50, "chains": 1, "random_seed": 1, "progressbar": False}
    first = moe.refine(model, fit(model, two_step=True), 100, quiet=True, **effort)
    options = {"refine": True, "two_step": True, "evidence": False, "draws": 100} | effort
    for own in (first, moe.select_classes(data, EXPERTS, "x + w", [2], **options).fits[2]):
        found = moe.summary(*own)
        assert found.n_first_step == 800
        assert found.direct.loc[("a", "w"), "selected"]


def two_splits(seed):
    """Three items follow one split, and three others a weaker one that a covariate gives away."""
    rng = np.random.default_rng(seed)
    first, second = rng.random((2, 1500, 1)) < 0.5
    chance = np.hstack(
        [np.where(first, 0.85, 0.15).repeat(3, 1), np.where(second, 0.8, 0.2).repeat(3, 1)]
    )
    data = pd.DataFrame((rng.random((1500, 6)) < chance) * 1, columns=ITEMS)
    data["x"] = (0.5 * first + 1.5 * second)[:, 0] + 0.3 * rng.standard_normal(1500)
    return moe.build_model(data, EXPERTS, "x", 2)


@pytest.mark.parametrize("seed", range(4, 8))
def test_the_search_finds_classes_that_only_the_gate_makes_the_best(seed):
    arrays = bound_model_of(two_splits(seed)).arrays
    for x in find_modes(arrays, 0, np.random.default_rng(seed)):
        gaps = np.ptp(x[arrays.expert_index], axis=0)
        assert gaps[3:].min() > 2 > 1 > gaps[:3].max()


def test_a_summary_says_when_the_covariates_have_moved_the_classes():
    model = two_splits(0)
    assert any(
        "moved the classes" in own for own in moe.summary(model, fit(model)).diagnostics.warnings
    )
    for own in (fitted()[1:], (model, fit(model, two_step=True))):
        assert not any("moved the classes" in own for own in moe.summary(*own).diagnostics.warnings)
