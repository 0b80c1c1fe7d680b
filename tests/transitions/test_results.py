"""What a fit says where intervals differ, people join late, or no one is seen after a class."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.model.specification import Specification
from pymc_moe.output.saved.migrations import Stored, migrated
from pymc_moe.results.classification import answered_membership, relative_entropy
from pymc_moe.results.draws import read_fit
from tests.cli.test_app import run
from tests.examples import ITEMS, fit, reference

PANEL = {"unit": "id", "time": "month"}


def visits(n=240):
    """Half begin ill. A tenth of them recover by month 1, and half of the rest by month 12."""
    person, visit = np.divmod(np.arange(3 * n), 3)
    is_ill = (person % 2 == 0) & (person % 20 >= np.array([0, 2, 11])[visit])
    answers = is_ill[:, None] ^ (np.random.default_rng(0).random((3 * n, len(ITEMS))) < 0.08)
    data = pd.DataFrame(1.0 * answers, columns=ITEMS)
    return data.assign(id=person, month=np.array([0, 1, 12])[visit], is_ill=is_ill)


def ill_class(idata):
    return int(idata.posterior["p"].mean(("chain", "draw", "item")).argmax("component"))


@cache
def fitted():
    data = visits()
    data.loc[(data["month"] == 0) & (data["id"] % 3 == 0), ITEMS] = np.nan
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2, **PANEL)
    return data, model, fit(model, 100)


def test_each_interval_has_its_own_matrix():
    _, model, idata = fitted()
    ill = ill_class(idata)
    found = moe.summary(model, idata)
    shares = found.wave_shares["mean"].xs(ill, level="component")
    np.testing.assert_allclose(shares, [0.5, 0.45, 0.2], atol=0.03)
    leaving = found.interval_matrices["mean"].xs((ill, 1 - ill), level=["origin", "destination"])
    assert leaving.to_dict() == pytest.approx({1: 0.1, 12: 5 / 9}, abs=0.05)
    assert "1 to 12" in str(found)
    new = pd.DataFrame({"id": 0, "month": [12]} | dict.fromkeys(ITEMS, 1))
    forecast = moe.class_paths(model, idata, new, forecast=True).loc[(0, "next"), 1 - ill]
    assert forecast == pytest.approx(leaving[12], abs=0.01)


def test_entropy_is_of_the_waves_at_which_people_answered():
    data, model, idata = fitted()
    answered = moe.membership(model, idata)[data[ITEMS].notna().any(axis=1)].to_numpy().T
    expected = relative_entropy(answered, np.ones(answered.shape[1]))
    assert moe.summary(model, idata).diagnostics.entropy == pytest.approx(expected, abs=0.005)


def test_entropy_leaves_out_those_who_were_asked_nothing():
    data = visits(40)[ITEMS]
    model = moe.build_model(data.reindex(range(300)), moe.Bernoulli(ITEMS), "1", 2)
    bound, draws = read_fit(model, fit(model, 20))
    probability, weight = answered_membership(bound, draws.x)
    assert weight.sum() == 120
    assert relative_entropy(probability, weight) > 0.9


def test_moves_that_only_the_prior_knows_are_not_reported():
    data = visits()
    data[[*ITEMS, "is_ill"]] = data[[*ITEMS, "is_ill"]].to_numpy(float)[::-1]
    data = data[data.groupby("id")["is_ill"].shift() != 1]
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2, equal_intervals=True, **PANEL)
    idata = fit(model, 50)
    ill = ill_class(idata)
    found = moe.summary(model, idata)
    assert found.transition_matrix["mean"].isna().tolist() == [k == ill for k in (0, 0, 1, 1)]
    assert found.wave_shares["mean"].isna().tolist() == [False] * 2 + [True] * 4
    assert moe.transition_probabilities(model, idata).loc[ill].isna().all(axis=None)
    assert "unknown" in str(found)
    assert len(moe.plot_flows(model, idata).containers[0]) == 1
    with pytest.warns(moe.FitWarning, match=f"seen after class {ill}"):
        moe.class_paths(model, idata, max_draws=5)


def test_a_stored_fit_keeps_its_one_matrix():
    spec = Specification(moe.Bernoulli(ITEMS), "1", 2, **PANEL)
    found = migrated(Stored(visits(), spec, []), 3)
    assert found.specification.equal_intervals
    assert found.specification.transitions is None
    assert "one transition matrix" in found.doubts[0]


@pytest.mark.thorough
def test_the_command_predicts_newcomers_from_their_first_wave(tmp_path):
    data, model, idata = fitted()
    moe.save(tmp_path / "fit.nc", model, idata)
    first = data[data["month"] == 0].dropna()
    first[ITEMS].add_suffix("_0").to_csv(tmp_path / "new.csv", index=False)
    files = [str(tmp_path / name) for name in ("fit.nc", "new.csv", "found.csv")]
    run("predict", *files[:2], "--wide", "{name}_{wave}", "-o", files[2])
    found = pd.read_csv(files[2])["probability 0"]
    np.testing.assert_allclose(found, moe.membership(model, idata, first)[0], atol=1e-5)


@pytest.mark.slow
def test_the_command_fits_trajectories_from_a_wide_stata_file(tmp_path):
    data = pd.read_csv(reference("data/schizophrenia.csv"))
    wide = data.pivot(index=["id", "drug"], columns="week", values="severity")
    wide.add_prefix("severity").reset_index().to_stata(tmp_path / "trial.dta", write_index=False)
    growth = "severity ~ sqrt(week) + (1 + sqrt(week) | id)"
    model = ["--wide", "{name}{week}", "--linear", growth, "--gate", "drug", "--classes", "2"]
    said = run("fit", str(tmp_path / "trial.dta"), *model, "--out", str(tmp_path / "out"))
    assert "2 classes, 437 individuals in 1,603 rows" in said
    assert "Warning" not in said
