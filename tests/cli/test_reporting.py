"""What would spoil the report is refused before sampling."""

import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.cli.reporting import Reporting
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, survey


@pytest.mark.parametrize(
    ("name", "message"),
    [("lone", "Too few fitted rows or clusters have 'lone'"), ("who", "like an identifier")],
)
def test_a_column_that_cannot_be_described_is_refused(name, message):
    data = survey(60).assign(lone=pd.Series([2.5]), who=[f"P{n}" for n in range(60)])
    bound = bound_model_of(moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2))
    with pytest.raises(ValueError, match=message):
        Reporting(data, described=[name]).check({2: bound})
