"""A design's columns, and the rules for awkward ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_moe as moe
from pymc_moe.designs.clusters import Clusters
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import DESIGN, ITEMS, sampled


def build(data, survey=DESIGN, **options):
    return moe.build_model(data, moe.Bernoulli(ITEMS), "x", 2, survey=survey, **options)


def clusters_of(data, survey=DESIGN):
    return bound_model_of(build(data, survey)).arrays.design


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("weight", -1.0, "'weight' cannot be negative, and are in 3 rows"),
        ("weight", np.nan, "'weight' are missing in 3 rows"),
        ("weight", np.inf, "'weight'"),
        ("stratum", np.nan, "strata in column 'stratum' are missing in 3 rows"),
        ("psu", np.nan, "clusters in column 'psu' are missing in 3 rows"),
    ],
)
def test_a_bad_cell_is_named_and_counted(column, value, message):
    data = sampled()
    with pytest.raises(ValueError, match=message):
        build(data.assign(**{column: data[column].mask(data.index < 3, value)}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "n"}, "weights='n' counts identical individuals"),
        ({"survey": None, "weights": "weight"}, r"survey=Survey\(weights='weight'\)"),
        ({"survey": moe.Survey("wieght")}, "'wieght'"),
        ({"survey": moe.Survey(strata="stratum", clusters="stratum")}, "no variance"),
        ({"survey": moe.Survey(subset="region")}, "must be True/False"),
        ({"survey": moe.Survey(subset="x > 99")}, "No row is in"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build(sampled(), **options)


def test_a_subset_runs_no_code():
    with pytest.raises(ValueError, match="must be a column, or comparisons"):
        moe.Survey(subset="__import__('os').getpid() > 0")


def test_cluster_numbers_may_restart_in_each_stratum():
    data = sampled()
    nested, own = clusters_of(data), clusters_of(data.assign(psu=2 * data.stratum + data.psu))
    assert (nested.n_clusters, nested.n_strata) == (30, 15)
    np.testing.assert_array_equal(nested.cluster, own.cluster)


def test_a_subset_is_a_zero_weight_and_keeps_its_empty_clusters():
    data = sampled().assign(inside=lambda d: (d.stratum > 1) | (d.psu == 0))
    subset = clusters_of(data, moe.Survey("weight", "stratum", "psu", "inside"))
    zeroed = clusters_of(data.assign(weight=data.weight * data.inside))
    assert (len(subset.stratum), subset.n_clusters, subset.n_strata, subset.df) == (30, 28, 15, 13)
    values = np.ones((data.inside.sum(), 1))
    assert subset.variance(values) == zeroed.variance(values)
    assert subset.variance(values) != clusters_of(data[data.inside]).variance(values)


def test_few_clusters_and_dominant_weights_get_warnings():
    data = sampled()
    with pytest.warns(moe.DataWarning, match="only 5 degrees of freedom"):
        build(data.assign(stratum=data.stratum % 5))
    with pytest.warns(moe.DataWarning, match="A few weights in 'weight' dominate"):
        build(data.assign(weight=data.weight.mask(data.index < 2, 300.0)))


@given(st.lists(st.integers(1, 4), min_size=2, max_size=5), st.integers(0, 1000))
def test_a_totals_variance_is_the_textbooks(sizes, seed):
    rng, stratum = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    cluster, weight, y = rng.integers(len(stratum), size=40), rng.random(40), rng.random(40)
    totals, expected = np.bincount(cluster, weight * y, len(stratum)), 0.0
    for h, n in enumerate(sizes):
        own = totals[stratum == h]
        expected += n * own.var(ddof=1) if n > 1 else (own[0] - totals.mean()) ** 2
    assert Clusters(weight, cluster, stratum).variance(y[:, None]) == pytest.approx([expected])
