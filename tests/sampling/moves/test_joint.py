"""The Metropolis test, which tuned steps pass too often for a Geweke test to check it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe import limits
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling.curvature import Information, measure_curvature
from pymc_moe.sampling.moves import conditional
from pymc_moe.sampling.moves.joint import JointMove
from pymc_moe.sampling.reach import Reach
from pymc_moe.sampling.search import find_modes
from tests.examples import ITEMS, build_quietly, fit, survey


def test_long_steps_keep_a_normal_distribution():
    rng, precision = np.random.default_rng(0), np.ones(1)
    mass, x = hamiltonian.Mass.of(np.full((1, 1), 1.0), precision), rng.normal(0, 0.5, 4000)
    for i, start in enumerate(x):
        end, acceptance = hamiltonian.trajectory(
            lambda x: (-1.5 * x @ x, -3.0 * x), np.array([start]), mass, 1.2, 1, rng
        )
        x[i] = end[0] if rng.random() < acceptance else start
    assert abs(np.mean((x / 0.5) ** 2) - 1) < 4 * np.sqrt(2 / len(x))


@pytest.mark.parametrize("n_steps", [2, 3, 7])
def test_half_a_period_mirrors_a_normal_exactly(n_steps):
    rng = np.random.default_rng(0)
    root, x = rng.standard_normal((5, 8)), rng.standard_normal(5)
    mass = hamiltonian.Mass.of(information := root @ root.T, rng.exponential(size=5))
    end, acceptance = hamiltonian.trajectory(
        lambda x: (-0.5 * x @ information @ x, -information @ x),
        x,
        mass,
        np.pi / n_steps,
        n_steps,
        rng,
    )
    np.testing.assert_allclose([*end, acceptance], [*-x, 1.0], atol=1e-6)


def test_the_move_accepts_as_often_as_it_should():
    model = moe.build_model(survey(200), moe.Bernoulli(ITEMS), "x", 2)
    arrays, rng = bound_model_of(model).arrays, np.random.default_rng(0)
    move, state, moved, chance = JointMove(arrays), arrays.start(), [], []
    arrays.experts[0].by_class(state.x[arrays.slices[0]])[:] = [[2.0], [-2.0]]
    for turn in range(1100):
        before = state.x
        chance.append(move(state, rng, turn < 100)[0])
        moved.append(state.x is not before)
    chance = np.array(chance[100:])
    assert abs(sum(moved[100:]) - chance.sum()) < 4 * np.sqrt(chance @ (1 - chance))


def test_the_gates_curvature_matches_differences():
    data = survey(200, 3).assign(count=np.arange(200) % 3 + 1, z=lambda own: own["z"][:20])
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x + region", labels="z", weights="count")
    arrays = bound_model_of(model).arrays
    x = np.random.default_rng(0).standard_normal(arrays.size)
    expected = hamiltonian.curvature(arrays.log_target, x, np.full(arrays.size, 1e-6))
    np.testing.assert_allclose(measure_curvature(arrays, x), expected, atol=1e-3)


@pytest.mark.parametrize(("most", "n_dense"), [(10, 4), (3, 0)])
def test_past_the_limit_the_information_has_an_estimated_diagonal(most, n_dense, monkeypatch):
    monkeypatch.setattr(limits, "MOST_DENSE_PARAMETERS", most)
    model = moe.build_model(survey(400), moe.Bernoulli(ITEMS), "x", 2, pairs=[("a", "b")])
    arrays, rng = bound_model_of(model).arrays, np.random.default_rng(0)
    x = find_modes(arrays, 0, rng)[0]
    whole, found = measure_curvature(arrays, x), Information.measure(arrays, x, rng)
    assert (len(found.dense), len(found)) == (n_dense, arrays.size)
    np.testing.assert_allclose(found.diagonal(), whole.diagonal(), rtol=0.6)
    at = np.array([9, 3, 6, 2])
    is_kept = np.outer(at < n_dense, at < n_dense) | np.eye(4, dtype=bool)
    np.testing.assert_allclose(found.block(at), whole[np.ix_(at, at)] * is_kept, rtol=0.6)


def test_coefficients_in_the_spike_get_a_diagonal_mass():
    root = np.random.default_rng(0).standard_normal((40, 60))
    precision, is_dense = np.tile([1.0, 1e4, 1e8, 1e200], 10), np.arange(40) % 4 == 0
    mass = hamiltonian.Mass.of(root @ root.T, precision)
    inverse = np.array(
        [hamiltonian.leap(*mass, *np.zeros((2, 40)), e, 1.0, 1.0) for e in np.eye(40)]
    )
    kept = np.outer(is_dense, is_dense) | np.eye(40, dtype=bool)
    expected = root @ root.T * kept + np.diag(precision)
    np.testing.assert_allclose(inverse @ expected, np.eye(40), atol=1e-7)


@pytest.mark.parametrize(
    ("last_correlation", "least", "most"),
    [
        pytest.param(lambda stretch: 0.0, 1.0, 1.0, id="quick"),
        pytest.param(lambda stretch: np.cos(0.25 * stretch), 3.0, 4.0, id="on a ridge"),
        pytest.param(lambda stretch: 0.95, 1.4, 1.5, id="slow whatever the length"),
    ],
)
def test_trajectories_grow_only_as_far_as_that_helps(last_correlation, least, most):
    rng = np.random.default_rng(0)
    values = np.zeros(5)
    reach = Reach.at(values, 100, is_near_half_period=False)
    for _ in range(500):
        correlation = np.append(np.zeros(4), last_correlation(reach.stretch(rng.random())))
        values = correlation * values + np.sqrt(1 - correlation**2) * rng.standard_normal(5)
        reach.see(values)
    assert least <= reach.factor <= most


@pytest.mark.parametrize(("n_in_second_class", "share"), [(10, 0.1), (100, 0.03)])
def test_a_costly_update_runs_less_often_if_no_class_is_small(
    n_in_second_class, share, monkeypatch
):
    data = pd.DataFrame({"y": np.arange(200) % 7, "w": np.linspace(0, 1, 200)})
    arrays = bound_model_of(build_quietly(data, moe.PoissonRegression("y ~ w"), "1", 2)).arrays
    calls = []
    monkeypatch.setattr(conditional, "draw_experts", lambda *arguments: calls.append(1))
    state = arrays.start()
    state.counts = arrays.rows.count(1 * (np.arange(200) < n_in_second_class), 2)
    move = conditional.ExpertMove(arrays, arrays.sampler_plan.draw_rate)
    rng = np.random.default_rng(0)
    for _ in range(4000):
        move(state, rng, False)
    assert abs(len(calls) - 4000 * share) < 4 * np.sqrt(4000 * share)


@pytest.mark.thorough
def test_the_tails_of_ones_own_variables_mix():
    """Trajectories of half a period would mirror these means, and keep their distance."""
    data = survey(200)
    y = np.random.default_rng(0).normal(np.tile([-4.0, 4.0], 100))
    with pm.Model(coords={"component": range(2)}) as model:
        z = moe.Gate("z", data, "x")
        pm.Normal("y", pm.Normal("mu", 0, 5, dims="component")[z], observed=y)
    mu = np.sort(fit(model, 600, tune=100, chains=1).posterior["mu"].to_numpy()[0])
    for squares in ((mu - mu.mean(axis=0)) ** 2).T:
        assert np.corrcoef(squares[1:], squares[:-1])[0, 1] < 0.3


def test_with_many_items_the_gate_still_moves_jointly():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    z = (np.outer(x, [0.0, 1.5, -1.5]) + rng.gumbel(size=(300, 3))).argmax(axis=1)
    below = rng.dirichlet(np.full(5, 4.0), (3, 100)).cumsum(axis=2)[z]
    data = pd.DataFrame((rng.random((300, 100, 1)) > below).sum(axis=2)).add_prefix("q")
    model = moe.build_model(data.assign(x=x), moe.Categorical(data.columns), "x", 3)
    idata = fit(model, 200)
    assert 0.6 < idata.sample_stats["joint_acceptance"].mean() < 1.0
    slopes = idata.posterior["beta"].sel(covariate="x").mean(("chain", "draw"))
    np.testing.assert_allclose(np.sort(slopes - slopes.median()), [-1.5, 0.0, 1.5], atol=0.6)


def test_either_of_two_collinear_covariates_is_selected_in_turn():
    """The data cannot tell them apart, so each carries the effect in half the draws."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(2000)
    z = rng.logistic(1.5 * x) > 0
    data = pd.DataFrame(rng.random((2000, 5)) < np.where(z, 0.85, 0.15)[:, None]).add_prefix("y")
    data = data.assign(a=x + 1e-3 * rng.standard_normal(2000), b=x)
    model = build_quietly(data, moe.Bernoulli(list(data)[:5]), "a + b", 2)
    beta = fit(model, draws=400, tune=100, chains=1).posterior["beta"].to_numpy()[0, :, 1]
    leads = np.abs(beta[:, 1]) > np.abs(beta[:, 2])
    assert abs(leads.mean() - 0.5) < 4 * 0.5 / np.sqrt(400)
    assert np.diff(leads).mean() > 0.4
