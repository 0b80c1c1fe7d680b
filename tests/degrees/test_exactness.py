"""Geweke's test of each move, and the evidence against exact values."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import pymc_moe as moe
from pymc_moe.experts.regression.growth import GrowthExperts
from pymc_moe.experts.unit_effects import OnGrid
from pymc_moe.priors import spread
from pymc_moe.sampling.moves import conditional, groups, recentre
from pymc_moe.sampling.moves.groups import GroupMove
from pymc_moe.sampling.moves.sweep import Sweep
from tests.degrees.test_density import with_gaps
from tests.evidence.test_estimate import assert_agrees, by_prior_sampling, estimate
from tests.examples import DEGREES, PRIORS, visits, with_degrees
from tests.geweke import LIMIT, worst_z
from tests.sampling.moves.test_geweke import frozen, joint_alone

pytestmark = pytest.mark.thorough


def small_classes(arrays):
    return [conditional.ExpertMove(arrays)]


def groups_alone(arrays):
    return [GroupMove(arrays)]


@pytest.mark.parametrize("name", DEGREES)
@pytest.mark.thorough(every=3)
def test_whole_sweep(name):
    model = with_degrees(name)
    assert worst_z(model, frozen(model, lambda own: Sweep(own).moves), n=300, rounds=2) < LIMIT


@pytest.mark.parametrize(
    "name", ["own_growth", "common", "logistic", "lone_trait", "trait_with_terms"]
)
def test_the_step_of_a_small_class(name):
    assert worst_z(with_degrees(name), small_classes, n=300, rounds=1) < LIMIT


def test_a_wrong_covariance_is_caught(monkeypatch):
    model, right = with_degrees("growth"), GrowthExperts.prepare_units

    def wrong(*given):
        found = right(*given)
        return replace(found, data=found.data._replace(root=0.2 * found.data.root))

    monkeypatch.setattr(GrowthExperts, "prepare_units", wrong)
    assert worst_z(model, frozen(model, joint_alone), n=200, rounds=1, repeats=3) > LIMIT


@pytest.mark.parametrize("name", ["logistic", "lone_trait"])
def test_wrong_weights_of_the_nodes_are_caught(name, monkeypatch):
    """The integral is over a narrow normal, and PyMC simulates a standard one."""
    monkeypatch.setattr(OnGrid, "log_weights", property(lambda own: -20.0 * own.nodes**2))
    model = with_degrees(name)
    assert worst_z(model, frozen(model, joint_alone), n=400, rounds=1, repeats=3) > LIMIT


def by_school(prior="normal_gamma", **options):
    data = visits().assign(kind=lambda own: own["school"])
    gate = "x + kind + (1 | school)"
    return with_degrees("groups", data=data, gate=gate, prior=PRIORS[prior], **options)


@pytest.mark.parametrize(
    "build",
    [by_school, lambda: by_school("group"), lambda: by_school("ssvs", baseline=None), with_gaps],
)
def test_the_groups_move(build):
    assert worst_z(build(), groups_alone, n=600, rounds=1, repeats=4) < LIMIT


@pytest.mark.parametrize(
    ("owner", "name", "wrong"),
    [
        (groups, "SHAPE", 0.75),
        (recentre, "SHAPE", 3.0),
        (recentre, "contrast_precision", lambda variance: 0.1 * np.diag(1 / variance)),
        (
            GroupMove,
            "_log_likelihoods",
            lambda move, x, log_f: 1e3 * np.abs(move._groups.intercepts(x)[0]),
        ),
    ],
)
def test_a_wrong_step_of_the_groups_is_caught(owner, name, wrong, monkeypatch):
    monkeypatch.setattr(owner, name, wrong)
    assert worst_z(by_school(), groups_alone, n=400, rounds=1, repeats=4) > LIMIT


def test_the_spreads_update(monkeypatch):
    def scales(arrays):
        return [conditional.ScaleMove(arrays)]

    assert worst_z(by_school(), scales, n=600, rounds=1, repeats=4) < LIMIT
    monkeypatch.setattr(
        spread, "draw_log_gig", lambda p, *rest, f=spread.draw_log_gig: f(p + 1, *rest)
    )
    assert worst_z(by_school(), scales, n=300, rounds=1, repeats=4) > LIMIT


def test_evidence_of_a_random_intercept_by_quadrature():
    """Given the two variances, the mean integrates out in closed form."""
    data = visits().dropna(subset="u")
    experts = moe.LinearRegression("u ~ (1 | id)", dof=6.0, scale=8.0)
    y, unit = data["u"].to_numpy(), data["u"].std(ddof=0)
    same = np.equal.outer(*[data["id"].to_numpy()] * 2)
    levels = (np.arange(60) + 0.5) / 60
    terms = [
        stats.multivariate_normal.logpdf(
            y - y.mean(), cov=10 * unit**2 + sd**2 * same + v * np.eye(len(y))
        )
        + stats.invgamma.logpdf(v, 3, scale=4)
        + math.log(v * 0.1 / 60)
        for sd in stats.halfnorm.ppf(levels, scale=unit)
        for v in np.exp(np.arange(-1.5, 4.5, 0.1))
    ]
    found = estimate(moe.build_model(data, experts, "1", 1, unit="id"), target_mcse=0.03)
    assert_agrees(found, logsumexp(terms), 0.01)


def test_evidence_counts_both_signs_of_a_clear_trait():
    """One item, asked six times: two parameters on a grid. One sign alone is log 2 short."""
    rng = np.random.default_rng(0)
    y = rng.logistic(0.5 + 2.0 * rng.standard_normal((60, 1)), size=(60, 6)) > 0
    data = pd.DataFrame({"a": y.ravel(), "id": np.arange(60).repeat(6)})
    logit, loading = np.meshgrid(np.arange(-3, 4, 0.05), np.arange(-6, 6, 0.05))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    chance = expit(logit[..., None] + loading[..., None] * nodes)
    total = stats.logistic.logpdf(logit) + stats.norm.logpdf(loading, 0, 2) + 2 * math.log(0.05)
    for yes, n in enumerate(np.bincount(y.sum(axis=1))):
        total += n * np.log(chance**yes * (1 - chance) ** (6 - yes) @ weights / weights.sum())
    assert logsumexp(total[np.abs(loading) < 0.5]) < logsumexp(total) - 10
    model = moe.build_model(data, moe.Bernoulli(["a"]), "1", 1, unit="id", trait=True)
    found = estimate(model, target_mcse=0.03)
    assert_agrees(found, logsumexp(total), 0.01)
    assert found.mcse < 0.05


@pytest.mark.parametrize("name", ["lone_trait", "logistic", "groups"])
@pytest.mark.thorough(every=3)
def test_evidence_of_two_classes_by_prior_sampling(name):
    model = with_degrees(name, 2, visits().iloc[[0, 1, 2, 3, 4, 5]])
    assert_agrees(estimate(model, max_steps=12), *by_prior_sampling(model))
