"""The command's options become the experts that they name, and its advice names options."""

from dataclasses import fields

import pytest

import pymc_moe as moe
from pymc_moe.cli.responses import ResponseOptions
from tests.examples import ITEMS, survey


def test_a_linear_regression_may_be_censored():
    options = dict.fromkeys(field.name for field in fields(ResponseOptions))
    options |= {"linear": ["a ~ x", "b ~ x"], "censored": ["b=0.2,"]}
    assert ResponseOptions(**options).families() == [
        moe.LinearRegression("a ~ x"),
        moe.Regression("b ~ x", censored=(0.2, None)),
    ]


def test_the_advice_on_a_yes_no_item_declares_all_of_its_strays():
    data = survey(100)
    data.loc[:1, ITEMS] = [[8] * len(ITEMS), [9] * len(ITEMS)]
    with pytest.raises(ValueError, match=r"in all responses with missing=\[8, 9\]"):
        moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2)
