"""Averages of the gate with a covariate set, against the whole model matrix."""

import numpy as np
import pytest
from scipy.special import softmax

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.prediction.population import Population
from pymc_moe.results.prediction.settings import Settings
from tests.examples import ITEMS, survey

DATA = survey(100)


@pytest.mark.parametrize(
    "gate", ["x * region + I(x**2) + w", "0 + region + region:x", "bs(x, df=4) + I(x * w):region"]
)
def test_setting_a_covariate_changes_every_column_that_reads_it(gate):
    bound = bound_model_of(moe.build_model(DATA, moe.Bernoulli(ITEMS), gate, 3))
    x = np.random.default_rng(0).normal(size=(4, bound.arrays.size))
    values = {"x": [0.3, DATA["x"].to_numpy() / 2], "region": list(DATA["region"].unique())}
    found = Population.of(bound, None).averages(x, values)
    for name in values:
        for value, average in zip(values[name], found[name], strict=True):
            logits = bound.arrays.gate.beta(x) @ bound.matrix.of(DATA.assign(**{name: value}))
            np.testing.assert_allclose(average.by_draw, softmax(logits, axis=1).mean(axis=2))


def test_a_covariate_costs_only_its_own_columns():
    matrix = bound_model_of(moe.build_model(DATA, moe.Bernoulli(ITEMS), "x*w + region", 2)).matrix
    places = Settings.of(matrix, DATA, "w", [0.0]).places
    assert [matrix.names[place] for place in places] == ["w", "x:w"]
