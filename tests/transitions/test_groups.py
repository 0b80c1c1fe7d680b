"""Transitions, with a random intercept for each group in the gate of the first wave."""

from functools import cache

import numpy as np
import pandas as pd

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from tests.degrees.test_fits import covers
from tests.examples import ITEMS, fit
from tests.transitions.enumeration import assert_same_density, log_likelihood
from tests.transitions.panels import ragged, small

N_SCHOOLS = 30
SPREAD = 1.2


def test_the_likelihood_and_its_gradient_are_those_of_all_paths():
    data = ragged()
    mixture = bound_model_of(small("groups", data, standardize=False)).arrays
    x = 0.7 * np.random.default_rng(0).standard_normal(mixture.size)
    assert_same_density(
        mixture.log_likelihood, lambda x: log_likelihood(data, *np.split(x, [6, 18, 24])), x
    )


@cache
def fitted():
    """Fit pupils in schools. Class 1 is the smaller; ``w`` moves people out of class 0."""
    rng = np.random.default_rng(0)
    n = 25 * N_SCHOOLS
    school = np.arange(n) % N_SCHOOLS
    effects = SPREAD * rng.standard_normal(N_SCHOOLS)
    x = rng.standard_normal(n)
    z = rng.logistic(x - 0.8 + effects[school]) > 0
    waves = []
    for wave in range(3):
        w = rng.standard_normal(n)
        if wave > 0:
            z = z ^ (rng.logistic(np.where(z, -1.0, 1.2 * w - 1.5)) > 0)
        answers = rng.logistic(3.4 * z[:, None] - 1.7, size=(n, len(ITEMS))) > 0
        rows = pd.DataFrame(answers.astype(float), columns=ITEMS)
        waves.append(rows.assign(id=np.arange(n), wave=wave, school=school, x=x, w=w))
    data = pd.concat(waves, ignore_index=True)
    model = moe.build_model(
        data, moe.Bernoulli(ITEMS), "x + (1 | school)", 2, unit="id", time="wave", transitions="w"
    )
    return data, effects, model, fit(model, 300)


def test_the_moves_the_gate_and_the_groups_are_recovered():
    _, effects, model, idata = fitted()
    summary = moe.summary(model, idata)
    assert covers(summary.transitions, [-1.5, 1.2, -1, 0])
    assert covers(summary.gate, [-0.8, 1])
    assert covers(summary.groups, SPREAD)
    intercepts = idata.posterior["group_intercept"].mean(["chain", "draw"]).to_numpy()
    assert np.corrcoef(intercepts[1] - intercepts[0], effects)[0, 1] > 0.8


def test_a_new_unit_gets_its_groups_intercepts_or_their_average():
    data, effects, model, idata = fitted()
    silent = data[data["id"] == 0].assign(**dict.fromkeys(ITEMS, np.nan))
    lowest, unseen, highest = (
        moe.class_paths(model, idata, silent.assign(school=school))[1].to_numpy()
        for school in (effects.argmin(), 99, effects.argmax())
    )
    assert lowest[0] + 0.1 < unseen[0] < highest[0] - 0.1
    by_row = moe.membership(model, idata, silent.assign(school=99), max_draws=500)
    np.testing.assert_allclose(by_row[1], unseen)


def test_the_fit_is_saved_and_reported(tmp_path):
    _, _, model, idata = fitted()
    moe.save(tmp_path / "fit.nc", model, idata)
    pd.testing.assert_frame_equal(
        moe.transition_probabilities(*moe.load(tmp_path / "fit.nc"), at={"w": 1}, max_draws=20),
        moe.transition_probabilities(model, idata, at={"w": 1}, max_draws=20),
    )
    moe.report(model, idata, tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text("utf-8")
    assert "normal random intercept" in text
    assert "Moves between classes" in text
