"""The score tests, against likelihood ratios, finite differences and their null distribution."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from benchmarks.problems import DIRECT_EFFECTS, dependent_sample
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.misfit import score_tests
from pymc_moe.results.misfit.candidates import Candidates
from pymc_moe.results.misfit.extension import carried, with_added
from pymc_moe.results.misfit.score_tests import ScoreTests
from pymc_moe.results.misfit.scored_model import ScoredModel
from pymc_moe.sampling.search import find_modes
from tests.examples import ITEMS, fit, fitted, survey
from tests.experts.dependence.test_density import MODELS, at_random

EIGHT = moe.Bernoulli([f"y{j}" for j in range(8)])


@cache
def with_direct_effects():
    model = moe.build_model(dependent_sample("direct", 8000, 0), EIGHT, "urban + sex", 3)
    return model, fit(model)


def at_mode(model):
    bound = bound_model_of(model)
    return ScoreTests.near(bound, find_modes(bound.arrays, 0, np.random.default_rng(0))[0])


def test_direct_effects_come_first_and_the_summary_warns():
    table, found = moe.misfit(*with_direct_effects()), moe.summary(*with_direct_effects())
    assert len(table) == 28 + 16
    assert set(table.index[:3]) == set(DIRECT_EFFECTS)
    assert table["needed"][:3].all()
    np.testing.assert_allclose(table["estimate"][:3], 1.0, atol=0.3)
    (warning,) = found.misfit.warnings
    assert warning in found.diagnostics.warnings
    for words in ("sex acts on y1 directly", "how much sex", "Use refine"):
        assert words in warning
    ax = moe.plot_misfit(*with_direct_effects())
    assert [label.get_text() for label in ax.get_xticklabels()][-2:] == ["sex", "urban"]
    assert len(ax.texts) == 2 + (table["needed"] * (1 + (table["kind"] == "pair"))).sum()


def test_a_sound_model_stays_quiet():
    found = moe.summary(*fitted()[1:])
    assert not found.misfit.table["needed"].any()
    assert "the data call for none" in " ".join(str(found).split())
    assert [len(own) for own in (found.pairs, found.direct, found.misfit.warnings)] == [0, 0, 0]
    assert (found.pairs.index.names, found.direct.index.names) == (
        ["first", "second"],
        ["item", "covariate"],
    )


@pytest.mark.parametrize("name", ["complete", "imputed", "units"])
def test_a_shifts_score_is_the_slope_of_each_rows_likelihood(name):
    bound = bound_model_of(model := MODELS[name]())
    arrays, x, _ = at_random(model)
    found = {
        t: own
        for batch in Candidates(ScoredModel.of(bound), x)
        for t, own in zip(batch.terms, batch.scores.swapaxes(0, 1), strict=True)
    }
    term = next(t for t in found if t.first in ("v", "m", "y") and t.second in ("x", "wave"))
    wider = with_added(bound, [term]).arrays
    moved = carried(x, arrays, wider)
    moved[moved == 0] = 1e-6 * (np.flatnonzero(moved == 0) >= wider.layout.n_leading)
    each = []
    for own, point in (arrays, x), (wider, moved):
        own.classify(point, pointwise=(values := np.empty(len(own.rows.weight))))
        each.append(values[own.rows.of_individual])
    np.testing.assert_allclose(
        found[term][arrays.rows.of_individual, 0], (each[1] - each[0]) / 1e-6, atol=1e-3, rtol=1e-3
    )


@pytest.mark.thorough
def test_the_statistics_follow_the_likelihood_ratios():
    data = survey(3000, gaps=0.05).assign(
        colour=lambda d: d["colour"].sample(frac=1, random_state=0).array
    )
    experts = [
        moe.Bernoulli(ITEMS[:3]),
        moe.Categorical(["colour"]),
        moe.Gaussian(["v"]),
        moe.Poisson(["n"], "time"),
    ]
    tests = at_mode(
        moe.build_model(data, experts, "x + region", 2, pairs=[("a", "b"), ("b", "colour")])
    )
    found = []
    for test in tests.tests:
        wider = with_added(tests.bound, [test.term])
        other = ScoreTests.near(wider, carried(tests.x, tests.arrays, wider.arrays))
        gain = other.arrays.classify(other.x)[0] - tests.arrays.classify(tests.x)[0]
        found.append((tests.statistic(test), 2 * gain))
    assert len(found) == 4 + 12
    np.testing.assert_allclose(*np.transpose(found), atol=0.35, rtol=0.15)


@pytest.mark.thorough
def test_clustering_does_not_pass_for_misfit():
    """Each cluster has its own level of every item, and its own covariates."""
    rng, cluster, found = np.random.default_rng(0), np.arange(2000) % 40, []
    for _ in range(8):
        eta = 4.0 * rng.integers(2, size=(2000, 1)) - 2 + rng.normal(0, 0.6, (40, 6))[cluster]
        data = pd.DataFrame(rng.logistic(eta) > 0, columns=ITEMS).assign(cluster=cluster)
        data[["u", "v", "w"]] = rng.standard_normal((40, 3))[cluster]
        designs = moe.Survey(clusters="cluster"), None
        models = (
            moe.build_model(data, moe.Bernoulli(ITEMS), "u + v + w", 2, survey=s) for s in designs
        )
        found.append([at_mode(own).table().query("kind == 'direct'")["p_value"] for own in models])
    by_design, plain = (np.array(found) < 0.05).mean(axis=(0, 2))
    assert by_design < 0.05 + 2 * (0.05 / 144) ** 0.5 < 0.15 < plain


def test_rare_items_that_never_meet_are_no_pair():
    data = survey(2000).assign(r=np.arange(2000) % 50 == 0, s=np.arange(2000) % 50 == 1)
    table = at_mode(moe.build_model(data, moe.Bernoulli([*ITEMS, "r", "s"]), "1", 2)).table()
    assert table.loc[("r", "s"), "statistic"] < 3
    data[["r", "s"]] = np.where(
        data[["r", "s"]], 2, data[["a", "b"]].sample(frac=1, random_state=0)
    )
    data = data.assign(s=np.where(data["s"] == 2, 2, np.arange(2000) // 7 % 2))
    model = moe.build_model(data, [moe.Bernoulli(ITEMS), moe.Categorical(["r", "s"])], "1", 2)
    assert at_mode(model).table().loc[("r", "s"), "p_value"] > 0.05


def test_a_large_model_is_tested_on_a_sample_or_not_at_all(monkeypatch):
    monkeypatch.setattr(score_tests, "_MOST_HELD", 33 * 400)
    monkeypatch.setattr(score_tests, "_FEWEST", 100)
    assert "judging by 400 individuals" in moe.summary(*with_direct_effects()).misfit.note
    monkeypatch.setattr(score_tests, "_MOST_HELD", 100)
    assert moe.summary(*with_direct_effects()).misfit.table is None
    with pytest.raises(NotImplementedError, match="44 terms beside 33 parameters"):
        moe.misfit(*with_direct_effects())
