"""No class has an impossible mean, and none has that of one person."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.designs.base import Design
from pymc_moe.kernels.distal.class_regressions import ClassRegressions
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.results.distal.estimates import Estimates
from pymc_moe.results.distal.people import People
from pymc_moe.results.distal.pooling import Pool
from pymc_moe.results.distal.possible import ClassMeans
from pymc_moe.results.distal.variable import Coded
from tests.results.distal.test_survival import known

N = 300


def pooled(third_class_sizes):
    """Pool draws in which two classes are known, and a third is either known or all but empty."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(N), rng.normal(size=N)])
    y = (np.arange(N) % 2 + 0.5 * x[:, 1] + 0.3 * rng.normal(size=N))[:, None]
    weight = np.ones(N)
    model = ClassRegressions(x, y, weight, np.array([[0, 3], [1, 3], [2, 3]]), "identity")
    people = People(np.arange(N), np.arange(N), Design(weight))
    pool = Pool(people, lambda correction: model.solve(correction)[:2])
    for size in third_class_sizes:
        member = np.eye(3)[np.where(np.arange(N) < size, 2, np.arange(N) % 2)]
        if size == 0:
            member[:, 2] = rng.uniform(0, 1e-3, N)
        assigned = member + [0, 0, 1e-3] * rng.random((N, 1)) * (size == 0)
        pool.add(Correction(member, assigned, x[:, :1], weight))
    return pool


def test_a_draw_in_which_a_class_is_empty_does_not_swamp_the_others():
    found = pooled([30, 30, 0, 30]).estimates
    expected = pooled([30]).estimates
    np.testing.assert_allclose(found.values, expected.values)
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=1e-12)


def test_a_class_that_is_mostly_empty_leaves_the_shared_slope_alone():
    pool = pooled([0, 0, 0, 30])
    assert pool.is_resolved.tolist() == [True, True, False]
    assert pool.estimates.errors[3] == pytest.approx(0.3 / N**0.5, rel=0.25)
    assert abs(pool.estimates.values[3] - 0.5) < 3 * pool.estimates.errors[3]


def test_probabilities_sum_to_one_and_an_impossible_error_leaves_no_estimate():
    outcome = Coded.read(pd.Series(list("abc") * 5, name="y"))
    values = np.array([0.7, 0.34, -0.04, 0.2, 0.3, 0.5, 3.0, -1.0, -1.0])
    found = Estimates(values, np.diag(np.repeat([0.05, 0.05, 28.0], 3) ** 2), 99)
    table = ClassMeans.of(found, outcome, np.ones(3, dtype=bool)).table(pd.RangeIndex(9), 0.95)
    np.testing.assert_allclose(table["mean"][:6], [0.68, 0.32, 0.0, 0.2, 0.3, 0.5])
    assert table["lower"][2] == 0 < table["upper"][2]
    assert table[6:].isna().all(axis=None)


def test_a_mean_stays_above_a_floor():
    outcome = Coded.read(pd.Series([0.0] * 9 + [3.5, 8.0, 12.0, 20.0], name="cost"))
    found = Estimates(np.array([-0.4, 6.0]), np.eye(2), 99)
    table = ClassMeans.of(found, outcome, np.ones(2, dtype=bool)).table(pd.RangeIndex(2), 0.95)
    assert table["mean"].tolist() == [0.0, 6.0]
    assert table["lower"][0] == 0


def test_a_class_in_which_one_person_has_the_outcome_shows_nothing():
    data, *fit = known()
    is_hidden = (data["z"] == 2) & data["z"].duplicated()
    data = data.assign(pay=data["w"].mask(is_hidden))
    with pytest.warns(moe.FitWarning, match="no estimate of 'pay' in class 2"):
        found = moe.distal_outcome(*fit, data, "pay", max_draws=2)
    with pytest.warns(moe.FitWarning, match="no estimate of 'pay' in class 2"):
        described = moe.describe_classes(*fit, data, ["pay"], max_draws=2)
    expected = [*data.groupby("z")["pay"].mean()[:2], np.nan]
    for result in (found, described):
        np.testing.assert_allclose(result.means["mean"], expected, atol=1e-6)
        assert "not estimable" in str(result)
        assert "nan" not in str(result)
    assert found.differences["mean"].isna().tolist() == [False, True, True]
    assert found.test.p_value == pytest.approx(found.differences["p_value"].iloc[0])
