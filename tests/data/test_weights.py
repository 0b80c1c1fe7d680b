import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe import limits
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, build_quietly, fit, survey

EXPERTS = [moe.Bernoulli(["a", "b", "c"]), moe.Gaussian(["u"])]


@pytest.mark.thorough
def test_a_weight_is_a_repeated_row_in_every_statistic():
    data = survey(90, gaps=0.1).assign(count=np.arange(90) % 3)
    repeated = data.loc[data.index.repeat(data["count"])]
    models = (
        moe.build_model(data, EXPERTS, "x", 2, weights="count"),
        moe.build_model(repeated, EXPERTS, "x", 2),
    )
    fits = [fit(model, 200, log_likelihood=True) for model in models]
    pairs = list(zip(models, fits, strict=True))
    for group in ("posterior", "log_likelihood", "observed_data"):
        for name, values in fits[0][group].data_vars.items():
            np.testing.assert_array_equal(values, fits[1][group][name])
    one, other = (moe.summary(*pair) for pair in pairs)
    assert (one.diagnostics, one.n_individuals) == (other.diagnostics, other.n_individuals)
    members = [moe.membership(*pair) for pair in pairs]
    pd.testing.assert_frame_equal(members[0].loc[repeated.index], members[1])
    for table in (moe.marginal_effects, moe.classification_table):
        pd.testing.assert_frame_equal(*(table(*pair) for pair in pairs))
    pd.testing.assert_frame_equal(*(moe.local_independence(*pair, random_seed=1) for pair in pairs))
    assert len({moe.bridge_sampling(*pair, random_seed=1).log_evidence for pair in pairs}) == 1


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (1.37, "not whole numbers.*survey=Survey"),
        (-1, "negative"),
        (np.nan, "missing"),
        (1e9, "limit"),
    ],
)
def test_other_weights_are_refused(weight, message):
    with pytest.raises(ValueError, match=message):
        moe.build_model(
            survey(20).assign(count=[weight] + [1] * 19), EXPERTS, "x", 2, weights="count"
        )


@pytest.mark.parametrize("labels", [None, "z"])
def test_a_table_of_large_counts_is_fitted_without_drawing_for_each_individual(labels):
    """The counts are exactly those of a model, which the posterior must then pin down."""
    cells = pd.DataFrame(np.indices((2,) * 5).reshape(5, -1).T, columns=["x", "z", "a", "b", "c"])
    gate, p = np.where(cells["x"], 0.5, 0.2), np.where(cells["z"], 0.2, 0.85)[:, None]
    items = np.where(cells[["a", "b", "c"]], p, 1 - p).prod(axis=1)
    cells["n"] = (1e5 * np.where(cells["z"], gate, 1 - gate) * items).round()
    experts = None if labels else moe.Bernoulli(["a", "b", "c"])
    model = moe.build_model(cells, experts, "x", 2, weights="n", labels=labels)
    found = moe.summary(model, fit(model, 300, tune=100))
    assert found.diagnostics.warnings == ()
    assert (np.abs(found.gate["mean"] - np.log([0.25, 4])) < 0.4 * found.gate["sd"]).all()
    assert found.gate["sd"].max() < 0.015


def counted_twice(monkeypatch, data, *arguments, **options):
    """The same table's model with a row for each individual, and with rows that carry counts."""
    options |= {"weights": "count", "standardize": False}
    repeated = build_quietly(data, *arguments, **options)
    monkeypatch.setattr(limits, "MOST_COPIES", 150)
    counted = build_quietly(data, *arguments, **options)
    assert len(bound_model_of(counted).records) < data["count"].sum() / 3
    return repeated, counted


def same_tables(table_of, fits):
    pd.testing.assert_frame_equal(*(table_of(*pair) for pair in fits), rtol=1e-6)


def test_large_counts_are_carried_and_give_the_same_results(monkeypatch):
    data = survey(90, gaps=0.1).assign(count=np.arange(90) % 23)
    models = counted_twice(monkeypatch, data, moe.Bernoulli(ITEMS), "x + region", 2)
    fits = [(model, fit(model, 60, log_likelihood=True)) for model in models]
    for group in ("posterior", "log_likelihood"):
        for name, values in fits[0][1][group].data_vars.items():
            np.testing.assert_allclose(fits[1][1][group][name], values, rtol=1e-6)
    repeated, counted = (moe.summary(*pair) for pair in fits)
    assert str(counted) == str(repeated)
    assert counted.n_individuals == data["count"].sum()
    for table_of in (moe.membership, moe.marginal_effects, moe.classification_table, moe.misfit):
        same_tables(table_of, fits)
    same_tables(lambda *pair: moe.distal_outcome(*pair, data, "u", max_draws=5).means, fits)
    same_tables(partial(moe.local_independence, n_replicates=20, random_seed=1), fits)
    repeated, counted = (moe.posterior_predictive(*pair, random_seed=1) for pair in fits)
    for group in ("posterior_predictive", "observed_data"):
        for name, values in repeated[group].data_vars.items():
            np.testing.assert_array_equal(counted[group][name], values)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"gate": "x", "unit": "id"},
        {"gate": "x", "unit": "id", "time": "wave"},
        {"gate": "x + (1 | school)"},
        {"gate": "x", "labels": "known"},
    ],
    ids=["units", "waves", "groups", "labels"],
)
def test_carried_counts_go_with_other_features(monkeypatch, options):
    person = np.arange(90) // 3
    data = survey(90).assign(id=person, wave=np.arange(90) % 3, school=person % 5)
    data = data.assign(x=np.sin(person), count=1 + person % 23, known=data["z"][::9])
    models = counted_twice(monkeypatch, data, moe.Bernoulli(ITEMS), n_classes=2, **options)
    fits = [(model, fit(model, 60)) for model in models]
    assert str(moe.summary(*fits[1])) == str(moe.summary(*fits[0]))
    same_tables(moe.membership, fits)
    kept = [fit(model, 5, tune=5, keep_allocations=True).posterior for model in models]
    assert kept[0]["allocation"].shape == kept[1]["allocation"].shape


@pytest.mark.thorough
def test_carried_counts_give_the_same_comparison(monkeypatch):
    data = survey(90).assign(count=np.arange(90) % 23)
    options = {"weights": "count", "standardize": False, "draws": 100, "tune": 50, "cores": 1}
    options |= {"random_seed": 1, "progressbar": False, "chains": 2, "blrt": 19}
    tables = []
    for most in (limits.MOST_COPIES, 150):
        monkeypatch.setattr(limits, "MOST_COPIES", most)
        with warnings.catch_warnings(action="ignore", category=moe.FitWarning):
            choice = moe.select_classes(data, moe.Bernoulli(ITEMS), "x", [1, 2], **options)
        tables.append(choice.table.select_dtypes("number"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_memory_does_not_grow_with_the_counts():
    data = survey(200).assign(count=95_000)
    tracemalloc.start()
    model = moe.build_model(data, EXPERTS, "x", 2, weights="count")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 19_000_000 * 4
    assert bound_model_of(model).arrays.rows.size.tolist() == [95_000] * 200
    with model, pytest.raises(ValueError, match=r"19,000,000 individuals that 'count' counts"):
        pm.sample(5, tune=5, chains=1)


def test_a_logistic_regression_of_large_counts_has_the_known_posterior():
    """In a two-by-two table the log odds ratio's variance is the sum of the cells' reciprocals."""
    cells = pd.DataFrame({"w": [0, 0, 1, 1], "a": [0, 1, 0, 1], "n": [4e6, 1e6, 3e6, 6e6]})
    model = moe.build_model(cells, moe.LogisticRegression("a ~ w"), "1", 1, weights="n")
    slope = fit(model, 400, chains=1, fast=False).posterior["logit_coef"][..., 1]
    sd = np.sqrt((1 / cells["n"]).sum())
    assert float(slope.mean()) == pytest.approx(np.log(8), abs=0.25 * sd)
    assert float(slope.std()) == pytest.approx(sd, rel=0.15)
