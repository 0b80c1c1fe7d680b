"""Replicate weights and the finite population correction."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import DESIGN, ITEMS, fit, panel, reference, sampled

DATA = sampled()
_SIGNS = hadamard(16)[1:][DATA["stratum"]] * (1 - 2 * DATA["psu"].to_numpy())[:, None]
_CLUSTER = (2 * DATA["stratum"] + DATA["psu"]).to_numpy()[:, None]


def _dropping(clusters):
    return np.where(clusters == _CLUSTER, 0.0, np.where(clusters // 2 == _CLUSTER // 2, 2.0, 1.0))


# With two clusters to a stratum, each of these gives a total exactly the design's variance.
FACTORS = {
    "brr": (1.0 + _SIGNS, {"method": "brr"}),
    "fay": (1.0 + 0.7 * _SIGNS, {"method": "fay", "fay": 0.3}),
    "each cluster": (_dropping(np.arange(30)), {"method": "jackknife"}),
    "one of a pair": (_dropping(np.arange(0, 30, 2)), {"method": "jackknife"}),
    "own scale": (1.0 + _SIGNS, {"method": "bootstrap", "scale": 1 / 16}),
}


def with_replicates(factors, whole=True, data=DATA, subset=None, **options):
    table = pd.DataFrame(factors * (data[["weight"]].to_numpy() if whole else 1), data.index)
    survey = moe.Survey("weight", subset=subset, replicates=f"r0-r{table.shape[1] - 1}", **options)
    return data.join(table.add_prefix("r")), survey


def build(data, survey, **options):
    return moe.build_model(data, moe.Bernoulli(ITEMS), "x + w", 2, survey=survey, **options)


def design(data, survey):
    return bound_model_of(build(data, survey)).arrays.design


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("kind", FACTORS)
def test_a_totals_variance_and_the_folds_are_those_of_the_clusters(kind, whole):
    factors, options = FACTORS[kind]
    found, values = design(*with_replicates(factors, whole, **options)), DATA[["u", "v"]].to_numpy()
    np.testing.assert_allclose(found.variance(values), design(DATA, DESIGN).variance(values))
    assert ("whole weights" if whole else "multipliers") in found.notes()[0]
    assert found.df == (14 if kind == "one of a pair" else 15)
    assert pd.Series(found.folds(10)).groupby(_CLUSTER[:, 0]).nunique().max() == 1
    assert len(set(found.folds(10))) > 5


def test_the_other_methods_have_their_textbook_factors():
    rng, y = np.random.default_rng(0), DATA[["u"]].to_numpy()
    rows, group = hadamard(32)[1:], np.arange(600)[:, None] % 20
    for method, factors, scale in (
        ("sdr", 1 + 2**-1.5 * (rows[np.arange(600) % 30] - rows[np.arange(600) % 30 + 1]), 4 / 32),
        ("bootstrap", rng.multinomial(600, np.full(600, 1 / 600), 200).T * 1.0, 1 / 199),
        ("jackknife", np.where(group == np.arange(20), 0, 20 / 19), 19 / 20),
    ):
        found = design(*with_replicates(factors, method=method))
        totals = (found.weight * y[:, 0]) @ (factors - 1)
        assert found.variance(y) == pytest.approx([scale * totals @ totals])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(weight=10 * d["weight"]), {}, "not clearly whole weights.*own scale"),
        (lambda d: d.assign(r3=d["r3"].mask(d.index < 2)), {}, "'r3' are missing in 2 rows"),
        (lambda d: d.drop(columns="r15"), {}, "no column 'r15'"),
        (lambda d: d, {"multipliers": True}, "not clearly"),
        (lambda d: d, {"method": None}, "method must be one of"),
        (lambda d: d, {"method": "fay"}, "give fay="),
        (lambda d: d, {"strata": "stratum"}, "stand in for strata"),
    ],
)
def test_mistakes_are_named(change, options, message):
    data = with_replicates(1.0 + _SIGNS, method="brr")[0]
    with pytest.raises(ValueError, match=message):
        build(
            change(data), moe.Survey("weight", replicates="r0-r15", **{"method": "brr"} | options)
        )


def test_the_wrong_method_is_noticed():
    with pytest.raises(ValueError, match=r"vary 0\.25 times as much as method='brr' implies"):
        design(*with_replicates(1.0 + 0.5 * _SIGNS, method="brr"))


@cache
def fitted():
    data, survey = with_replicates(FACTORS["fay"][0], subset="v < 1", **FACTORS["fay"][1])
    data["x"] = data["x"].mask(data.index % 9 == 0)
    return data, (model := build(data, survey, impute=True)), fit(model)


def test_results_agree_with_those_from_the_clusters(tmp_path):
    data, model, idata = fitted()
    other = build(data, moe.Survey("weight", "stratum", "psu", "v < 1"), impute=True)
    moe.save(tmp_path / "fit.nc", model, idata)
    fits = moe.load(tmp_path / "fit.nc"), (other, fit(other))
    for table in (
        lambda *own: moe.summary(*own).gate,
        lambda *own: moe.marginal_effects(*own).xs("x", level=1),
        lambda *own: moe.distal_outcome(*own, data, "region", max_draws=20).means,
    ):
        ours, theirs = (table(*own) for own in fits)
        assert ((ours["mean"] - theirs["mean"]).abs() < 0.5 * theirs["sd"]).all()
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.35)
    assert moe.summary(model, idata).selected.index.tolist() == [(1, "x")]
    assert moe.local_independence(model, idata, n_replicates=20)["p_value"].median() > 0.1
    moe.report(model, idata, tmp_path / "methods.md", table="methods")
    assert "16 replicates by Fay's method" in (tmp_path / "methods.md").read_text("utf-8")


def test_units_have_one_set_of_replicates():
    data = panel(64).sort_values("id")
    factors = 1.0 + hadamard(64)[:, 1:][pd.factorize(data["id"])[0]]
    data, survey = with_replicates(factors, data=data, method="brr")
    model = moe.build_model(
        data, moe.LinearRegression("y ~ wave"), "x", 2, survey=survey, unit="id"
    )
    assert bound_model_of(model).arrays.design.factors.shape == (64, 63)


@pytest.mark.parametrize("fpc", [8, 0.25])
def test_a_finite_population_takes_its_share_off_each_variance(fpc):
    survey, values = moe.Survey("weight", "stratum", "psu", fpc="size"), DATA[["u"]].to_numpy()
    found = design(DATA.assign(size=fpc), survey).variance(values)
    assert found == pytest.approx(0.75 * design(DATA, DESIGN).variance(values))
    for bad in (1.5, DATA.index + 3.0, np.nan):
        with pytest.raises(ValueError, match="fpc='size' must have one value in each stratum"):
            design(DATA.assign(size=bad), survey)


def test_a_finite_population_narrows_the_posterior():
    models = (
        build(DATA.assign(part=f), moe.Survey("weight", fpc="part"), prior=moe.Ridge())
        for f in (0, 0.75)
    )
    wide, narrow = (moe.summary(own, fit(own, 400)).gate["sd"] for own in models)
    np.testing.assert_allclose(narrow / wide, 0.5, rtol=0.2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "gate", "survey", "expected", "errors"),
    [
        (
            "nhanes2_brr:diabetes",
            "age + female + I(race == 2)",
            moe.Survey("finalwgt", replicates="brr_1-brr_32", method="brr"),
            [-6.468, 0.0591, 0.257, 0.811],
            [0.244, 0.0041, 0.125, 0.141],
        ),
        (
            "recs:ac",
            "midwest + rural + detached + built_1980_on + I(sqft / 1000)",
            moe.Survey("weight", replicates="BRRWT1-BRRWT96", method="fay", fay=0.5),
            [1.201, 0.654, -0.950, 0.667, 0.696, 0.116],
            [0.191, 0.215, 0.237, 0.241, 0.194, 0.101],
        ),
    ],
)
def test_known_classes_match_rs_survey_package(name, gate, survey, expected, errors):
    file, label = name.split(":")
    data = moe.read_data(reference(f"data/{file}.csv.gz")).dropna(subset=label)
    model = moe.build_model(
        data, None, gate, labels=label, baseline=0, prior=moe.Ridge(), survey=survey
    )
    found = moe.summary(model, fit(model, 2000, tune=200)).gate
    np.testing.assert_array_less(np.abs(found["mean"] - expected) / errors, 0.25)
    np.testing.assert_allclose(found["sd"], errors, rtol=0.15)
