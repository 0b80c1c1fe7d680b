"""The ``sd`` and ``nodes`` that the package sets."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.fitting.alternatives import build_candidates, specifications
from pymc_moe.model.defaults import with_suitable_defaults
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import read_fit
from tests.examples import ITEMS, fit, survey

DATA = survey(200)
NOISE = np.random.default_rng(1).normal(size=200)
TIGHT = DATA.assign(
    y=40 * DATA["z"] + 0.2 * NOISE, line=(2 * DATA["z"] - 1) * DATA["w"] + 0.002 * NOISE
)


def specification(*arguments, **options):
    return bound_model_of(moe.build_model(*arguments, **options)).specification


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (moe.Gaussian(["y", "v"]), {"y": 0.2}),
        (moe.Gaussian(["y", "v"], "shared", sd={"v": 3.0}), {"y": 0.2, "v": 3.0}),
        (moe.Regression("y ~ w", "t"), {"y": 0.2}),
        (moe.LinearRegression("line ~ w"), {"line": 0.002}),
    ],
)
def test_tight_classes_get_a_prior_near_their_own_spread(family, expected):
    found = specification(TIGHT, family, "x", 2).experts[0].sd
    assert found.keys() == expected.keys()
    for name, spread in expected.items():
        assert 0.5 * spread < found[name] < 3 * spread


@pytest.mark.parametrize(
    "family", [moe.Gaussian(["u", "v"]), moe.Gaussian(["y"], sd=9), moe.Gaussian(["y"], scale=9)]
)
def test_a_sound_default_and_a_users_choice_stay(family):
    assert specification(TIGHT, family, "x", 2).experts[0] == family


def test_the_models_of_a_comparison_share_their_prior():
    kinds = specifications({"a": moe.Gaussian(["y"]), "b": moe.Gaussian(["y"], "shared")}, "1", {})
    candidates = build_candidates(TIGHT, kinds, [1, 2], lambda bound: None)[0]
    (spread,) = {bound.specification.experts[0].sd["y"] for bound in candidates.values()}
    assert spread < 0.6


def test_the_fit_is_right_and_is_saved_with_its_prior(tmp_path):
    model = moe.build_model(TIGHT, moe.Gaussian(["y"]), "x", 2)
    idata = fit(model, 100, chains=1)
    found = idata.posterior["cov"].mean(("chain", "draw")).to_numpy().ravel() ** 0.5
    np.testing.assert_allclose(found, TIGHT.groupby("z")["y"].std(), rtol=0.05)
    moe.save(tmp_path / "fit.nc", model, idata)
    loaded = read_fit(*moe.load(tmp_path / "fit.nc"))[0]
    assert loaded.specification.experts[0].sd == bound_model_of(model).specification.experts[0].sd


def test_opening_a_fit_sets_nothing(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pymc_moe.model.graph.with_suitable_defaults", lambda bound: [bound])
        model = moe.build_model(TIGHT, moe.Gaussian(["y"]), "x", 2)
    moe.save(tmp_path / "fit.nc", model, fit(model, 10, tune=10, chains=1))
    assert bound_model_of(moe.load(tmp_path / "fit.nc")[0]).specification.experts[0].sd is None


@pytest.mark.thorough
def test_classes_sharper_than_one_class_get_a_finer_grid():
    rng = np.random.default_rng(0)
    unit = np.repeat(range(40), 5)
    time = np.tile(np.arange(5.0), 40)
    y = rng.normal(size=40)[unit] + (unit % 2 - 0.5) * time + 0.1 * rng.normal(size=200)
    given = pd.DataFrame({"id": unit, "t": time, "y": y}), moe.Regression("y ~ t + (1 | id)", "t")
    model = moe.build_model(*given, "1", 2, unit="id")
    bound = bound_model_of(model)
    assert with_suitable_defaults(bound) == [bound]
    finer = moe.build_model(*given, "1", 2, unit="id", nodes=4 * bound.specification.nodes + 1)
    x = read_fit(model, fit(model, 5, tune=20, chains=1))[1].x[-1]
    expected = bound_model_of(finer).arrays.classify(x)[0]
    assert bound.arrays.classify(x)[0] == pytest.approx(expected, abs=0.5)


def test_a_grid_past_a_limit_is_refused(monkeypatch):
    given = DATA, moe.Bernoulli(ITEMS), "x", 2
    with pytest.raises(ValueError, match=r"1,000,000 nodes in its grid.*nodes="):
        moe.build_model(*given, trait=True, nodes=10**6)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", "0.02")
    with pytest.raises(ValueError, match=r"A grid of 10,001 nodes would need.*nodes="):
        moe.build_model(*given, trait=True, nodes=10_001)
