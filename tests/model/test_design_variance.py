"""With items so many that no one's class is in doubt, each is a weighted proportion."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.model.design_variance import DesignVariance
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import build_quietly


def measured(n_people, n_items, n_clusters):
    """Return the design's variances, and the textbook's of the items' log odds."""
    rng = np.random.default_rng(n_people)
    z, cluster = rng.integers(2, size=n_people), np.arange(n_people) % n_clusters
    y = rng.random((n_people, n_items)) < np.array([0.3, 0.7])[z, None]
    weight, items = rng.lognormal(0.0, 0.3, n_people), pd.DataFrame(1 * y).add_prefix("y")
    design = moe.Survey("w", clusters="c")
    data = items.join(pd.DataFrame({"w": weight, "c": cluster}))
    model = build_quietly(data, moe.Bernoulli(items.columns), "1", 2, survey=design)
    arrays, logits, variances = bound_model_of(model).arrays, [], []
    for own in (weight * (z == k) for k in range(2)):
        p = own @ y / own.sum()
        totals = pd.DataFrame(own[:, None] * (y - p)).groupby(cluster).sum().to_numpy()
        logits.append(np.log(p / (1 - p)))
        variances.append(n_clusters * totals.var(axis=0, ddof=1) / (own.sum() * p * (1 - p)) ** 2)
    x = np.append(np.zeros(arrays.layout.n_leading), logits)
    return DesignVariance.at(arrays, x), np.ravel(variances)


@pytest.mark.parametrize(("n_people", "n_clusters"), [(100, 100), (200, 200), (300, 30)])
def test_many_items_do_not_widen_each_others_intervals(n_people, n_clusters):
    found, expected = measured(n_people, 60, n_clusters)
    ratio = (found.replicates**2).sum(axis=0)[-len(expected) :] / expected
    assert np.median(ratio) == pytest.approx(1.0, abs=0.12)


def test_more_parameters_than_people_leave_no_direction_certain():
    stretch = np.linalg.svd(measured(60, 90, 60)[0].adjustment[2:, 2:], compute_uv=False)
    assert stretch.max() < min(1.5, 4 * stretch.min())
