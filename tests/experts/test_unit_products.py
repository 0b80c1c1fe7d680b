"""A linear regression's sums by unit, against its records."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.experts.regression.unit_products import UnitProducts
from pymc_moe.kernels.updates.coefficients import draw_given_products
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import build_quietly


def mixture(formula="y ~ t + w", n_units=30, **options):
    """Units with uneven numbers of simulated records, some of them gaps or repeats."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(3.0, 2.0, (150, 3)), columns=["y", "t", "w"])
    data["id"] = rng.integers(n_units, size=150)
    data.loc[::11, "y"] = np.nan
    data = pd.concat([data, data[:5]], ignore_index=True)
    experts = moe.LinearRegression(formula, **options)
    return bound_model_of(build_quietly(data, experts, "1", 3, unit="id", accept="repeats")).arrays


@pytest.mark.parametrize(
    "options", [{}, {"formula": "y ~ 0 + t"}, {"common": "w"}, {"equal_sigma": True}], ids=str
)
def test_the_density_and_its_gradient_are_those_of_the_records(options):
    arrays = mixture(**options)
    observations = arrays.observations
    rng = np.random.default_rng(1)
    x = rng.standard_normal(arrays.size)
    weight = rng.random((3, len(observations.label)))
    ((family, places, records),) = arrays.families()
    ((_, _, units, _),) = arrays.emissions.with_counts(weight)
    assert isinstance(units, UnitProducts)
    by_record = family.log_density(x[places], records)
    np.testing.assert_allclose(arrays.log_density(x), observations.to_patterns(by_record))
    np.testing.assert_allclose(
        family.gradient(x[places], units, weight),
        family.gradient(x[places], records, observations.to_records(weight)),
    )


def test_the_draw_is_that_of_the_records():
    arrays = mixture()
    observations = arrays.observations
    rng = np.random.default_rng(1)
    counts = 1.0 * rng.multinomial(1, [0.5, 0.3, 0.2], len(observations.label)).T
    ((family, places, records),) = arrays.families()
    ((_, _, units, _),) = arrays.emissions.with_counts(counts)
    theta = rng.standard_normal(family.size)
    variance = arrays.variance(arrays.start().scales)[places]
    record_counts = observations.to_records(counts)
    np.testing.assert_allclose(
        family.draw(theta, units, counts, variance, np.random.default_rng(2)),
        family.draw(theta, records, record_counts, variance, np.random.default_rng(2)),
    )


def test_units_of_few_records_stay_as_records():
    arrays = mixture(n_units=1000)
    ((_, _, data, _),) = arrays.emissions.with_counts(np.ones((3, len(arrays.observations.label))))
    assert not isinstance(data, UnitProducts)


def test_the_kept_table_follows_a_change_in_place():
    arrays = mixture()
    x = np.zeros(arrays.size)
    before = arrays.log_density(x)
    x[0] = 1.0
    assert arrays.log_density(x) is before
    x[-1] = 1.0
    np.testing.assert_array_equal(arrays.log_density(x), mixture().log_density(x))
    assert (arrays.log_density(x) != before).any()


def test_products_of_copied_columns_under_huge_variances_give_their_sum():
    rng = np.random.default_rng(0)
    gram = np.full((2, 2), 100.0)
    beta = np.zeros(2)
    sums = []
    for _ in range(400):
        beta = draw_given_products(gram, np.full(2, 300.0), np.full(2, 1e30), beta, rng)
        sums.append(beta.sum())
    assert abs(np.mean(sums) - 3.0) < 4 * 0.1 / np.sqrt(400)
