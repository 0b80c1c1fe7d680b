"""The first stage of a comparison."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import pymc_moe as moe
from pymc_moe.fitting import maxima as stage
from pymc_moe.fitting.scores import maximum_columns
from pymc_moe.model.climbing import Peak
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, at_maximum, build_quietly, reference, survey


def models_of(data, experts, counts):
    return {k: bound_model_of(build_quietly(data, experts, "1", k)) for k in counts}


def test_strongly_correlated_responses_are_climbed_to_the_top():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 1)) + 0.05 * rng.normal(size=(200, 6))
    data = pd.DataFrame(y, columns=list("abcdef"))
    row = at_maximum(build_quietly(data, moe.Gaussian(list(data)), "1", 1))
    exact = multivariate_normal.logpdf(y, y.mean(axis=0), np.cov(y.T, ddof=0)).sum()
    assert row["log_likelihood"] == pytest.approx(exact, abs=1e-3)


def test_a_row_describes_one_maximum():
    data = survey(200)
    (bound,) = models_of(data, moe.Gaussian(["u"], "shared"), [2]).values()
    row = maximum_columns(bound, stage.find_maxima({2: bound}, 0)[0][2])
    x = np.array(row["maximum"])
    mean, sd = bound.arrays.profile(x[None]).values[0].T
    joint = np.exp(x[:2] - 0.5 * ((data[["u"]].to_numpy() - mean) / sd) ** 2)
    member = joint / joint.sum(axis=1, keepdims=True)
    assert row["icl"] == pytest.approx(row["bic"] - 2 * np.log(member.max(axis=1)).sum())
    assert row["smallest_share"] == pytest.approx(member.mean(axis=0).min(), abs=1e-3)
    assert 2 < row["n_reached"] <= row["n_starts"]


def test_a_model_whose_every_mode_rests_on_one_value_is_marked():
    data = survey(150).eval("spent = (u + 20) * (index % 3 > 0)")
    models = models_of(data, moe.Gaussian(["spent"]), [1, 2])
    row = maximum_columns(models[2], stage.find_maxima(models, 1)[0][2])
    assert row["collapsed"]
    assert np.isnan(row["log_likelihood"])


def test_a_search_that_fails_loses_no_other_model(monkeypatch):
    real = stage.climb_to_modes
    monkeypatch.setattr(
        stage,
        "climb_to_modes",
        lambda arrays, rng: 1 / (arrays.n_classes - 3) and real(arrays, rng),
    )
    maxima, errors = stage.find_maxima(models_of(survey(100), moe.Bernoulli(ITEMS), [1, 2, 3]), 0)
    assert list(maxima) == [1, 2]
    assert isinstance(errors[3], ZeroDivisionError)


def test_a_climb_that_runs_astray_is_left_out(monkeypatch):
    real = stage.climb_to_modes

    def with_a_stray(arrays, rng):
        return [*real(arrays, rng), Peak(-1e100, np.full(arrays.size, -800.0))]

    monkeypatch.setattr(stage, "climb_to_modes", with_a_stray)
    maxima, errors = stage.find_maxima(models_of(survey(100), moe.Gaussian(["u", "v"]), [2]), 0)
    assert not errors
    assert maxima[2].modes[-1].value > -1000


def test_a_sample_of_large_data_leads_to_the_maximum_of_all(monkeypatch):
    models = models_of(survey(600), moe.Gaussian(["u", "v"]), [1, 2])
    whole = stage.find_maxima(models, 0)[0][2]
    monkeypatch.setattr("pymc_moe.sampling.search._MOST_INDIVIDUALS", 150)
    sampled = stage.find_maxima(models, 0)[0][2]
    assert sampled.maximum.value == pytest.approx(whole.maximum.value, abs=0.01)
    assert sampled.modes[0].value == pytest.approx(whole.modes[0].value, abs=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["banknote", "crabs", "iris"])
def test_real_profiles_are_as_high_as_scikit_learns(name):
    mixture = pytest.importorskip("sklearn.mixture").GaussianMixture
    data = pd.read_csv(reference(f"data/known_classes/{name}.csv")).drop(columns="label")
    maxima, _ = stage.find_maxima(models_of(data, moe.Gaussian(list(data)), range(1, 5)), 0)
    for k, ours in maxima.items():
        theirs = mixture(k, n_init=10, random_state=0).fit(data).score(data) * len(data)
        assert ours.maximum.value > theirs - 0.05
