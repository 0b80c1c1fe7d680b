"""The labels of classes in models that the user writes, and runs that repeat."""

import numpy as np
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.sampling.pymc_points import PointMap
from tests.examples import fit, mean
from tests.own_models.test_gate import DATA, normal, plain, simple

pytestmark = pytest.mark.usefixtures("short_search")


def two_classes(names, **options):
    with pm.Model(coords={"component": names}) as model:
        normal(moe.Gate("z", DATA, "x"), pm.Normal("mu", **{"mu": 0, "sigma": 5} | options))
    return model


def test_names_that_nothing_ties_to_a_class_are_refused():
    with pytest.raises(ValueError, match=r"named 'high'.*'low'.*initvals.*name_classes"):
        moe.sample(two_classes(["high", "low"], dims="component"))


@pytest.mark.thorough
def test_names_stay_with_the_classes_that_start_under_them():
    model = two_classes(["high", "low"], dims="component")
    for start in ([4, 0], [0, 4]):
        idata = fit(model, 30, tune=30, chains=1, initvals={"mu": start})
        np.testing.assert_allclose(mean(idata, "mu"), start, atol=0.5)
    assert np.isnan(moe.summary(model, idata).diagnostics.non_permutation_rate)
    with pytest.raises(ValueError, match="nothing says which is which"):
        plain(model)


def test_a_variable_that_lacks_the_dimension_is_named():
    (doubt,) = bound_model_of(two_classes(range(2), shape=2)).doubts
    assert doubt.startswith("Relabelling is off, as 'mu' differs by class")


@pytest.mark.thorough
def test_classes_that_are_meant_to_differ_need_no_dimension():
    assert bound_model_of(two_classes(range(2), mu=[4, 0])).doubts == ()


def with_a_variable_beside_the_rows(z, mu):
    normal(z, mu)
    pm.Normal("other", mu.mean(), pm.HalfNormal("spread"), observed=[1.0, 2.0])


@pytest.mark.thorough
def test_a_seed_gives_the_same_draws_in_every_run():
    model = simple(with_a_variable_beside_the_rows)
    first, second = (fit(model, 10, tune=10, chains=1).posterior["mu"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_a_new_run_does_not_see_where_the_last_one_ended():
    model = simple(with_a_variable_beside_the_rows)
    points = PointMap(gate_of(model))
    graph = points.arrays.experts[0].graph
    points.read(model.initial_point(0) | {"spread_log__": np.array(3.0)})
    assert list(graph.held.values()) == [3.0]
    PointMap(gate_of(model))
    assert list(graph.held.values()) == [0.0]
