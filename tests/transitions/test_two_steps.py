"""Transitions in two steps: the classes first, then the gate and the moves given each draw."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.model.first_step import first_step
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.cut import CutSweep
from tests.cli.test_app import run
from tests.degrees.test_fits import covers
from tests.examples import ITEMS, PRIORS, fit
from tests.transitions.enumeration import assert_same_density, log_likelihood
from tests.transitions.panels import panel, ragged, small

PANEL = {"unit": "id", "time": "wave"}


def second_step_of(mixture, x):
    state = mixture.start()
    state.x = x
    return CutSweep(mixture, [[state]], Schedule(0, 1), np.random.default_rng(0))


def test_the_second_steps_likelihood_is_that_of_all_paths_at_the_held_experts():
    data = ragged()
    mixture = bound_model_of(small("plain", data, standardize=False)).arrays
    first, second = 0.7 * np.random.default_rng(0).standard_normal((2, mixture.size))
    sweep = second_step_of(mixture, first)
    for held in (first, second):
        sweep.hold_experts(held)
        assert_same_density(
            sweep.gate_model.log_likelihood,
            lambda x, held=held: log_likelihood(data, x[:6], x[6:], held[18:]),
            first[:18],
        )


@pytest.mark.parametrize("kind", ["trait", "groups", "drift"])
def test_holding_the_experts_changes_no_density(kind):
    mixture = bound_model_of(small(kind)).arrays
    x = 0.7 * np.random.default_rng(0).standard_normal(mixture.size)
    rest = np.delete(np.arange(mixture.size), mixture.layout.experts)
    value, gradient = second_step_of(mixture, x).gate_model.log_likelihood(x[rest])
    assert value == pytest.approx(mixture.log_likelihood(x)[0])
    np.testing.assert_allclose(gradient, mixture.log_likelihood(x)[1][rest], atol=1e-10)


@pytest.mark.parametrize(
    ("options", "gate", "moves"),
    [
        ({}, [], []),
        ({"gate": "1", "transitions": "w + C(wave) + w:C(wave)"}, [], ["wave"]),
        ({"transitions": "w + x", "direct": "x"}, ["x"], ["x"]),
    ],
)
def test_the_first_step_keeps_only_time_and_what_acts_on_the_responses(options, gate, moves):
    bound = bound_model_of(small("plain", panel(30), prior=PRIORS["ridge"], **options))
    first = first_step(bound)
    assert list(first.matrix.terms.columns) == gate
    assert list(first.panel.matrix.terms.columns) == moves
    assert first_step(first) is first


@cache
def fitted():
    data = panel(400)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2, transitions="w", **PANEL)
    return data, model, fit(model, 250, two_step=True)


def test_the_gate_and_the_moves_are_recovered():
    summary = moe.summary(*fitted()[1:])
    assert covers(summary.transitions, [-1.5, 1.2, -1, 0])
    assert covers(summary.gate, [-0.8, 1])
    assert summary.transitions.index[summary.transitions["selected"]].tolist() == [(0, 1, "w")]
    assert summary.n_first_step == 400


def test_the_classes_are_those_of_the_model_without_covariates():
    data, model, idata = fitted()
    plain = moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2, **PANEL)
    pd.testing.assert_frame_equal(
        moe.summary(model, idata).profiles, moe.summary(plain, fit(plain, 250)).profiles
    )


def test_the_fit_is_saved_and_reported(tmp_path):
    _, model, idata = fitted()
    moe.save(tmp_path / "fit.nc", model, idata)
    loaded = moe.summary(*moe.load(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.transitions, moe.summary(model, idata).transitions)
    assert "Fitted in two steps" in str(loaded)
    moe.report(model, idata, tmp_path / "report.md")
    assert "whose gate and transitions had no covariates." in (tmp_path / "report.md").read_text()


@pytest.mark.thorough
def test_the_command_compares_without_covariates_and_then_fits_the_moves(tmp_path):
    panel(300).to_csv(tmp_path / "panel.csv", index=False)
    model = ["--items", ",".join(ITEMS), "--unit", "id", "--time", "wave", "--transitions", "w"]
    effort = ["--draws", "100", "--tune", "100", "--chains", "2", "--cores", "1", "--no-evidence"]
    files = [str(tmp_path / "panel.csv"), "-o", str(tmp_path / "out")]
    printed = run("fit", *files, "-k", "1-2", "--two-step", *model, *effort)
    assert "Fitted in two steps" in printed
    summary = moe.summary(*moe.load(tmp_path / "out" / "fit.nc"))
    assert covers(summary.transitions, [-1.5, 1.2, -1, 0])
