import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import build_quietly, fit, mean, reference
from tests.output.saved.test_netcdf import assert_round_trip

WORDS = ["never", "rarely", "often", "always"]
RATED = ["p", "q", "r", "s"]
CUTS = [-1.5, 0.0, 2.0]


def ratings(n=600):
    rng = np.random.default_rng(0)
    location = np.where(np.arange(n) % 3, -1.5, 2.0)[:, None] + rng.logistic(size=(n, 4))
    return pd.DataFrame(np.digitize(location, CUTS), columns=RATED)


def levels_of(data, **options):
    (experts,) = bound_model_of(
        moe.build_model(data, moe.Ordinal(RATED, **options), "1", 2)
    ).arrays.experts
    return list(experts.items[0].values)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 7), min_size=1, max_size=4))
def test_probabilities_are_the_cumulative_logits(sizes):
    data = pd.DataFrame({f"q{j}": np.arange(30) % n for j, n in enumerate(sizes)})
    experts = moe.Ordinal(data.columns).bind(data, 3, "")
    found = experts.report(np.random.default_rng(0).normal(0, 1.5, experts.size))
    cuts = np.split(found["threshold"].values, np.cumsum(np.subtract(sizes, 1))[:-1])
    tables = [
        np.diff(expit(own - location[:, None]), prepend=0, append=1)
        for own, location in zip(cuts, found["location"].values.T, strict=True)
    ]
    np.testing.assert_allclose(found["rating_probability"].values, np.hstack(tables), atol=1e-12)
    np.testing.assert_allclose(list(map(np.median, cuts)), 0, atol=1e-12)


def test_locations_and_thresholds_are_recovered():
    idata = fit(moe.build_model(ratings(), moe.Ordinal(RATED), "1", 2), 300)
    for name, truth in (("location", [[-1.5], [2.0]]), ("threshold", np.tile(CUTS, 4))):
        sd = idata.posterior[name].std(("chain", "draw")).to_numpy()
        assert (np.abs(mean(idata, name) - truth) <= 3.5 * sd + 1e-12).all()


def test_where_the_order_comes_from():
    numbers = ratings(60)
    words = numbers.map(WORDS.__getitem__)
    assert levels_of(10 - numbers) == [7, 8, 9, 10]
    assert levels_of(words, levels=WORDS) == WORDS
    assert levels_of(words.astype(pd.CategoricalDtype(WORDS, ordered=True))) == WORDS
    assert levels_of(numbers.assign(p=words["p"].str.upper()), levels={"p": WORDS}) == WORDS
    assert levels_of((numbers + 8).astype(str).astype("category")) == ["8", "9", "10", "11"]
    for unordered in (words, words.astype("category")):
        with pytest.raises(ValueError, match=r"'p' have no order.*levels="):
            levels_of(unordered)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_a_files_codes_give_the_order(tmp_path, suffix):
    data, path = ratings(60), tmp_path / f"data.{suffix}"
    data.loc[0, "p"] = 9
    labels = dict.fromkeys(RATED, dict(enumerate(WORDS)) | {9: "refused"})
    getattr(pyreadstat, f"write_{suffix}")(data, str(path), variable_value_labels=labels)
    read = moe.read_data(path).iloc[:50]
    model = moe.build_model(read, moe.Ordinal(RATED), "1", 2, missing=["refused"])
    assert model.coords["rating"][:5] == (*(f"p = {word}" for word in WORDS), "q = never")
    assert_round_trip(tmp_path / "fit.nc", model, read)


@pytest.mark.thorough
@pytest.mark.parametrize("levels", [[-1, 0, 1, 2, 3], [0, 1, 1.5, 2, 3], [0, 1, 2, 3, 4, 5, 6]])
def test_a_level_that_nobody_chose(levels, tmp_path):
    data = ratings(300)
    model = moe.build_model(data, moe.Ordinal(RATED, levels), "1", 2)
    idata, unchosen = fit(model, 800), next(v for v in levels if v not in range(4))
    found = moe.summary(model, idata)
    assert found.diagnostics.ess > 100
    assert 0 < found.profiles.loc[(0, f"P(p = {unchosen})"), "mean"] < 0.03
    assert moe.membership(model, idata, data[:2].assign(p=unchosen)).notna().all(axis=None)
    assert_round_trip(tmp_path / "fit.nc", model, data)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([0, 1, 2], r"'p' has 3 in \d+ rows, which is not among its levels.*missing="),
        ([1, "1"], "two or more different"),
        ({"t": [1, 2]}, "levels names 't'"),
        ({0, 1, 2, 3}, "from lowest to highest"),
    ],
)
def test_bad_levels_are_named(levels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        levels_of(ratings(60), levels=levels)


def test_gaussian_points_here():
    with pytest.warns(moe.DataWarning, match="use Ordinal"):
        moe.build_model(ratings(60), moe.Gaussian(["p"]), "1", 2)


def test_one_item_cannot_identify_classes():
    model = moe.build_model(ratings(100), moe.Ordinal(["p"]), "1", 2)
    assert "only 3 of the 5 parameters" in str(moe.summary(model, fit(model, 20)).diagnostics)


def election():
    data = pd.read_csv(reference("data/election.csv"))
    items = list(data.columns[:12])
    return data, items, sorted(data["MORALG"].dropna().unique())


@pytest.mark.thorough
def test_the_election_items():
    data, items, levels = election()
    model = build_quietly(data, moe.Ordinal(items, levels), "PARTY", 3)
    found = moe.summary(model, fit(model, 500, tune=200))
    # The items go together within classes, but the chains are sound.
    assert found.diagnostics.warnings == found.misfit.warnings
    assert found.terms["selected"].all()


@pytest.mark.slow
def test_a_small_sample_predicts_better_than_categorical():
    data, items, levels = election()
    data, margins = data.sample(frac=1, random_state=0), []
    for rows in np.arange(800).reshape(16, 50):
        scores = []
        for family in (moe.Ordinal(items, levels), moe.Categorical(items)):
            model = build_quietly(data.iloc[rows], family, "1", 3)
            seen = data.iloc[800:][items].apply(
                lambda c, r=rows: c.where(c.isin(data.iloc[r][c.name]))
            )
            scores.append(moe.log_predictive_density(model, fit(model, 100, chains=1), seen).mean())
        margins.append(scores[0] - scores[1])
    assert np.mean(margins) > 3 * np.std(margins, ddof=1) / 4
