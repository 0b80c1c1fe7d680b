"""Places of a surplus class that the chains miss, or that no density covers."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pymc_moe as moe
from pymc_moe.evidence import effort, surplus_starts
from pymc_moe.evidence.region_evidence import RegionEvidence
from pymc_moe.evidence.regions import Chain, Region
from pymc_moe.kernels.posterior.bridge import Bridge
from pymc_moe.model import short_runs
from pymc_moe.sampling import search
from tests.examples import build_quietly, fit


def with_a_clump():
    """One normal group, with six people in it who are nearly the same in six responses."""
    rng = np.random.default_rng(0)
    y = np.vstack([rng.standard_normal((80, 6)), rng.normal([1.0, -1.0] * 3, 0.05, (6, 6))])
    normal = moe.Gaussian(range(6), mean=0.0, mean_weight=1e-4, scale=0.05, dof=8)
    return build_quietly(pd.DataFrame(y), normal, "1", 2)


@pytest.mark.slow
def test_a_clump_that_the_chains_missed_is_found_and_doubted(monkeypatch):
    model = with_a_clump()
    found = fit(model, 300)
    assert moe.membership(model, found).sum().min() == pytest.approx(6, abs=1)
    expected = moe.bridge_sampling(model, found, random_seed=1)
    # Chains that begin with everybody in one class.
    monkeypatch.setattr(short_runs, "_partition", lambda a, f, size, r: np.outer([1.0, 0.0], size))
    monkeypatch.setattr(search, "_split_and_merge", lambda *_: ())
    missed = fit(model, 100)
    assert moe.membership(model, missed).sum().min() < 2
    monkeypatch.setattr(surplus_starts, "_TRIES", 60)
    monkeypatch.setattr(effort, "_MOST_ROUNDS", 1)
    with pytest.warns(moe.FitWarning, match="new places"):
        assert moe.bridge_sampling(model, missed, random_seed=2).mcse > 0.5
    monkeypatch.setattr(effort, "_MOST_ROUNDS", 3)
    evidence = moe.bridge_sampling(model, missed, random_seed=2)
    assert evidence.log_evidence == pytest.approx(expected.log_evidence, abs=0.3)


def test_visits_weigh_a_region_with_an_honest_error():
    """Four slow chains pass between two regions, of which the second has no overlap."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(300):
        chains = lfilter([math.sqrt(1 - 0.95**2)], [1, -0.95], rng.standard_normal((4, 1100)))
        visits = (chains[:, 100:] > 0.6745).reshape(4, 4, 250).sum(axis=2)
        regions = [
            RegionEvidence(Region(None, None, 0, Chain([]), None, own), "tempered", 0)
            for own in (250.0 - visits, visits)
        ]
        regions[0].bridged = Bridge(7.0, 0.0, 7.0, 7.0, 100.0, 7.0, True)
        effort._weigh_by_visits(regions)
        assert regions[0].by_visits is None
        scores.append((regions[1].estimate.value - 7.0 + math.log(3.0)) / regions[1].estimate.error)
    assert abs(np.mean(scores)) < 4 / math.sqrt(300)
    assert 0.6 < np.std(scores) < 1
    regions[1].region.visits[0], regions[1].by_visits = 0.0, None
    effort._weigh_by_visits(regions)
    assert regions[1].by_visits is None
