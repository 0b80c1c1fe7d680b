import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import pymc_moe as moe
from pymc_moe.results.prediction import intervals
from tests.examples import FAMILIES, ITEMS, fit, fitted, survey


def gate_draws(idata, x):
    beta = idata.posterior["beta"].to_numpy().reshape(-1, 2, 2, 1)
    return softmax(beta[:, :, 0] + beta[:, :, 1] * np.asarray(x), axis=1)


def test_class_probabilities_and_expected_responses_by_hand(monkeypatch):
    monkeypatch.setattr(intervals, "_CHUNK", 2500)
    _, model, idata = fitted(2, "x")
    new = pd.DataFrame({"x": [2.0, -1.0, 2.0, 0.3, 5.0]}, index=list("edcba"))
    chance, found = (
        gate_draws(idata, new["x"]),
        moe.class_probabilities(model, idata, new, level=0.8),
    )
    assert found.index.equals(new.index)
    np.testing.assert_allclose(found["mean"].T, chance.mean(axis=0))
    np.testing.assert_allclose(found["upper"].T, np.quantile(chance, 0.9, axis=0))
    expected = np.einsum(
        "skn,skj->nj", chance, idata.posterior["p"].to_numpy().reshape(-1, 2, 6)
    ) / len(chance)
    np.testing.assert_allclose(moe.expected_responses(model, idata, new)["mean"], expected)


def test_held_out_density_of_the_training_rows_is_the_mean_likelihood():
    data, model, idata = fitted()
    each = moe.compute_log_likelihood(model, idata).log_likelihood["responses"].to_numpy()
    np.testing.assert_allclose(
        moe.log_predictive_density(model, idata, data[::-1])[::-1],
        logsumexp(each, axis=(0, 1)) - np.log(600),
        atol=1e-12,
    )


def test_marginal_effects_by_hand():
    data, model, idata = fitted(2, "x")
    chance, slope = (
        gate_draws(idata, data["x"]),
        idata.posterior["beta"].to_numpy()[..., 1, 1].ravel(),
    )
    expected = (chance.prod(axis=1).mean(axis=1) * slope).mean()
    np.testing.assert_allclose(
        moe.marginal_effects(model, idata, max_draws=None)["mean"], [-expected, expected], rtol=1e-5
    )


def test_marginal_effects_go_through_factors_and_transforms():
    data = survey(200).assign(high=lambda d: (d["w"] > 0).astype(int))
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "bs(x, df=4) + region * high", 2)
    idata = fit(model, 50)
    effects = moe.marginal_effects(model, idata)["mean"].unstack()
    assert set(effects) == {"x", "region: south vs north", "region: west vs north", "high: 1 vs 0"}
    np.testing.assert_allclose(effects.sum(), 0, atol=1e-9)
    west, north = (
        moe.class_probabilities(model, idata, data.assign(region=r))["mean"].mean()
        for r in ("west", "north")
    )
    np.testing.assert_allclose(effects["region: west vs north"], west - north)


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
def test_posterior_predictive_matches_the_observed_group_and_the_expectation(family):
    model = moe.build_model(survey(60, gaps=0.1), FAMILIES[family], "x", 2)
    idata = moe.posterior_predictive(model, fit(model, 100, tune=20), random_seed=1)
    for name, observed in idata.observed_data.data_vars.items():
        assert idata.posterior_predictive[name].dims == ("chain", "draw", *observed.dims)
        assert idata.posterior_predictive[name].shape[2:] == observed.shape
    # A count's tail is so heavy that one replicate of each draw understates the error of the mean.
    name = model.observed_RVs[0].name
    replicates = [
        moe.posterior_predictive(model, idata, random_seed=seed).posterior_predictive[name]
        for seed in range(10)
    ]
    first = np.array(replicates).reshape(2000, 60, -1)[..., 0]
    means = (first == 0 if family in ("categorical", "ordinal") else first).mean(axis=1)
    expected = moe.expected_responses(model, idata)["mean"].iloc[:, 0].mean()
    assert abs(means.mean() - expected) < 4 * means.std() / np.sqrt(2000)


def test_local_dependence_is_found():
    data = survey(600, gaps=0.1)
    data["echo"] = data["colour"].where(np.arange(600) % 4 == 0, survey(600, seed=1)["colour"])
    model = moe.build_model(
        data, [moe.Bernoulli(ITEMS), moe.Categorical(["colour", "echo"])], "x", 2
    )
    table = moe.local_independence(model, fit(model), n_replicates=200, random_seed=1)
    assert len(table) == 28
    assert table.index[0] == ("colour", "echo")
    assert table["p_value"].iloc[0] < 0.01 < table["p_value"].iloc[2]
    assert table.loc[("a", "b"), "observed"] == pytest.approx(data["a"].corr(data["b"]))


def test_classification_table_by_hand():
    _, model, idata = fitted()
    member, table = moe.membership(model, idata), moe.classification_table(model, idata)
    np.testing.assert_allclose(table[[0, 1, 2]], member.groupby(member.idxmax(axis=1)).mean())
    assert table["n"].sum() == 400


@pytest.mark.parametrize(("n_classes", "gate"), [(1, "x"), (1, "1"), (2, "1")])
def test_one_class_and_no_covariates(n_classes, gate):
    data, model, idata = fitted(n_classes, gate)
    np.testing.assert_allclose(
        moe.class_probabilities(model, idata, data[:3])["mean"].sum(axis=1), 1
    )
    assert moe.expected_responses(model, idata)["mean"].shape == (400, 6)
    assert np.isfinite(moe.log_predictive_density(model, idata, data)).all()
    assert not moe.marginal_effects(model, idata)["mean"].any()
    assert len(moe.local_independence(model, idata, n_replicates=20)) == 15
    assert moe.classification_table(model, idata).shape == (n_classes, n_classes + 1)
    assert moe.bridge_sampling(model, idata, random_seed=1).reliable
