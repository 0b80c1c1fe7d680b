"""No coefficient rests on a handful of individuals."""

import numpy as np
import pytest

import pymc_moe as moe
from tests.results.distal.test_survival import known, outcome


def with_jobs(rare, rows):
    data, *fitted = known()
    job = np.where(data.index % 2, "Clerk", "Nurse").astype(object)
    job[rows] = rare
    income = np.random.default_rng(0).normal(20 + data["z"], 3)
    return data.assign(job=job, income=income), *fitted


@pytest.mark.parametrize("formula", ["income ~ job + w", "Surv(years, died) ~ job + w"])
@pytest.mark.parametrize("n", [1, 4])
def test_a_rare_levels_coefficient_is_left_out(formula, n):
    with pytest.warns(moe.FitWarning, match="Fewer than 5 individuals are at some level"):
        result = outcome(*with_jobs("Pope", range(n)), formula, slopes="common")
    coefficients = result.coefficients["mean"]
    assert list(coefficients[coefficients.isna()].index.unique("term")) == ["job[T.Pope]"]
    assert result.differences["sd"].notna().all()
    assert "not estimable" in str(result)


def test_a_rare_reference_takes_the_intercept_and_all_contrasts_with_it():
    with pytest.warns(moe.FitWarning, match="Fewer than 5 individuals"):
        result = outcome(*with_jobs("Bishop", [0]), "income ~ job + w", slopes="common")
    assert list(result.coefficients.dropna().index.unique("term")) == ["w"]


def test_a_level_may_be_rare_in_one_class_alone():
    data = known()[0]
    rows = [row for k, n in enumerate([5, 2, 5]) for row in data.index[data["z"] == k][:n]]
    with pytest.warns(moe.FitWarning, match="Fewer than 5 individuals in a class"):
        result = outcome(*with_jobs("Pope", rows), "income ~ job")
    coefficients = result.coefficients["mean"]
    assert list(coefficients[coefficients.isna()].index) == [(1, "job[T.Pope]")]


def test_five_are_enough():
    result = outcome(*with_jobs("Pope", range(5)), "income ~ job + w", slopes="common")
    assert result.coefficients["sd"].notna().all()
