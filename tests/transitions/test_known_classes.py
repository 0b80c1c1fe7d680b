"""Transitions, with the class known at some waves of some people."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.sampling.moves.sweep import Sweep
from pymc_moe.sampling.pymc_points import PointMap
from tests.cli.test_app import run
from tests.degrees.test_fits import covers
from tests.evidence.test_estimate import assert_agrees, by_prior_sampling, estimate
from tests.examples import ITEMS, PRIORS, build_quietly, fit
from tests.transitions.enumeration import assert_same_density, log_likelihood
from tests.transitions.panels import panel, ragged, small

PANEL = {"unit": "id", "time": "wave", "transitions": "w", "labels": "known"}


def partly_known(n_labels=2):
    """Five units. One is known throughout, one never, and a late joiner at their first row."""
    known = {4: 0, 9: 1, 14: 1, 5: 0, 11: n_labels - 1, 2: n_labels - 1}
    data = ragged()
    return data.assign(known=data.index.map(known))


def somewhere(mixture):
    return mixture.gate.rebase(0.7 * np.random.default_rng(0).standard_normal(mixture.size))


@pytest.mark.parametrize("n_labels", [2, 3])
def test_the_likelihood_and_its_gradient_are_those_of_the_possible_paths(n_labels):
    data = partly_known(n_labels)
    mixture = bound_model_of(small("plain", data, labels="known", standardize=False)).arrays

    def enumerated(x, labels="known", rows=data):
        return log_likelihood(rows, *np.split(x, [6, 18]), labels=labels)

    x = somewhere(mixture)
    assert_same_density(mixture.log_likelihood, enumerated, x)
    assert enumerated(x, labels=None) > enumerated(x) + 1
    some = data[data["id"].isin(data["id"].unique()[1:4])]
    assert mixture.subset(slice(1, 4)).classify(x)[0] == pytest.approx(enumerated(x, rows=some))


def test_without_experts_it_is_a_chain_of_observed_states():
    data = partly_known(3)
    model = small("plain", data, experts=None, labels="known", standardize=False)
    mixture = bound_model_of(model).arrays
    silent = data.assign(a=np.nan, b=np.nan)
    assert_same_density(
        mixture.log_likelihood,
        lambda x: log_likelihood(silent, x[:6], x[6:], np.zeros(6), labels="known"),
        somewhere(mixture),
    )


@pytest.mark.thorough
@pytest.mark.parametrize("all_known_at", [None, 2001, 2003])
def test_the_models_logp_summed_over_the_unknown_classes_is_the_samplers_density(all_known_at):
    data = partly_known().query("id > 2").copy()
    data["known"] = data["known"].mask(data["wave"] == all_known_at, data["id"] % 2)
    data = pd.concat([data, data.assign(id=data["id"] + 5, x=0.3)[data["id"] == 4]])
    model = small("plain", data, labels="known")
    points = PointMap(gate_of(model))
    mixture = points.arrays
    rng = np.random.default_rng(0)
    state = mixture.start()
    Sweep(mixture)(state, rng)
    state.x = x = somewhere(mixture)
    point = points.write(state, model.initial_point(), list(points.names), rng)
    logp = model.compile_logp([v for v in model.basic_RVs if v.name not in points.names["scales"]])

    names = points.names["allocation"]
    ends = np.cumsum([len(point[name]) for name in names])
    assert ends[-1] == data["known"].isna().sum()
    total = logsumexp(
        [
            logp(point | dict(zip(names, np.split(np.array(classes), ends[:-1]), strict=True)))
            for classes in product(range(3), repeat=ends[-1])
        ]
    )
    variance = mixture.variance(state.scales)
    normal = mixture.active[np.isfinite(variance[mixture.active])]
    prior = stats.norm.logpdf(x[normal], 0, variance[normal] ** 0.5).sum()
    assert total == pytest.approx(mixture.classify(x)[0] + prior + mixture.log_expert_prior(x))


@pytest.mark.thorough
def test_the_evidence_counts_only_the_permutations_of_unlabelled_classes():
    data = ragged(4)
    data["known"] = data.index.map({7: 0})
    model = small("plain", data, labels="known", prior=PRIORS["ridge"])
    assert_agrees(estimate(model), *by_prior_sampling(model))


@cache
def fitted():
    """One row in eight is diagnosed, and none at the first wave. "ill" is the smaller class."""
    data = panel(400)
    is_known = (data["wave"] > 2001) & (np.random.default_rng(0).random(len(data)) < 0.17)
    data["known"] = data["z"].map({0: "well", 1: "ill"}).where(is_known)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", **PANEL)
    return data, model, fit(model, 300, keep_allocations=True)


def test_the_moves_are_recovered_under_the_labels_names():
    _, model, idata = fitted()
    summary = moe.summary(model, idata)
    assert covers(summary.transitions.loc["well"], [-1.5, 1.2])
    assert covers(summary.transitions.loc["ill"], [-1, 0])
    assert (summary.profiles.loc["ill", "mean"] > 0.8).all()
    assert summary.diagnostics.warnings == ()


def test_a_known_class_is_certain_and_is_not_drawn():
    data, model, idata = fitted()
    known = data.dropna(subset="known")
    membership = moe.membership(model, idata, max_draws=20)
    np.testing.assert_allclose(membership.loc[known.index, "ill"], known["z"], atol=1e-12)
    paths = moe.class_paths(model, idata, max_draws=20)["path"]
    assert paths.loc[pd.MultiIndex.from_frame(known[["id", "wave"]])].tolist() == [*known["known"]]
    unknown = data.query("wave == 2003 and known != known")
    drawn = idata.posterior["allocation_2"].mean(["chain", "draw"])
    assert drawn["unlabelled_obs_2"].to_numpy().tolist() == unknown["id"].tolist()
    np.testing.assert_allclose(drawn, membership.loc[unknown.index, "well"], atol=0.1)
    without = moe.membership(model, idata, data.drop(columns="known"), max_draws=20)
    assert without.loc[known.index, "ill"].between(1e-9, 1 - 1e-9).all()


def test_replicates_keep_the_known_classes():
    data, model, idata = fitted()
    thinned = idata.sel(draw=slice(None, None, 30))
    (replicates,) = moe.posterior_predictive(model, thinned).posterior_predictive.values()
    assert replicates[:, :, (data["known"] == "ill").to_numpy()].mean() > 0.8


def test_the_fit_is_saved_and_reported(tmp_path):
    data, model, idata = fitted()
    out = tmp_path / "new.csv"
    moe.save(tmp_path / "fit.nc", model, idata)
    pd.testing.assert_frame_equal(
        moe.class_paths(*moe.load(tmp_path / "fit.nc"), max_draws=20),
        moe.class_paths(model, idata, max_draws=20),
    )
    moe.report(model, idata, tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text("utf-8")
    assert "Classes were known where" in text
    assert "Moves between classes" in text
    data.to_csv(tmp_path / "rows.csv", index=False)
    run("predict", *(str(tmp_path / name) for name in ("fit.nc", "rows.csv")), "-o", str(out))
    likeliest = pd.read_csv(out).set_index(["id", "wave"]).filter(like="ill").iloc[:, 0]
    ill = data[data["known"] == "ill"].set_index(["id", "wave"]).index
    np.testing.assert_allclose(likeliest[ill], 1.0)


def with_deaths():
    """Observed states, whose rows end at death. Only the ill die, three in ten at each wave."""
    data = panel(300)
    dies = (data.groupby("id")["z"].shift() == 1) & (np.random.default_rng(0).random(1200) < 0.3)
    data["known"] = data["z"].map({0: "well", 1: "ill"}).mask(dies, "dead")
    data.loc[dies, ITEMS] = np.nan
    return data[dies.groupby(data["id"]).cumsum() <= dies]


def test_a_state_that_lasts_is_carried_forward_and_then_is_never_left():
    with pytest.raises(ValueError, match="No one is seen after 'known' is 'dead'"):
        moe.build_model(with_deaths(), None, **PANEL)
    data = moe.carry_forward(with_deaths(), {"known": "dead"})
    model = build_quietly(data, experts=None, **PANEL)
    matrix = moe.transition_probabilities(model, fit(model, 150))
    assert matrix.loc[("dead", "dead"), "mean"] > 0.98
    assert covers(matrix.loc[[("ill", "dead")]], 0.3)


def test_a_class_that_never_answers_is_doubted():
    data = moe.carry_forward(with_deaths(), {"known": "dead"})
    data["known"] = data["known"].where(data["known"] == "dead")
    with pytest.warns(moe.DataWarning, match="No row in which 'known' is 'dead' has a response"):
        moe.build_model(data, moe.Bernoulli(ITEMS), "1", 3, accept="endings", **PANEL)
