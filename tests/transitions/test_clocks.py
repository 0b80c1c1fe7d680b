"""What a covariate is taken to be at a wave where it was not seen. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.data.formula import Version2Formula
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, fit, survey

N_UNITS = 60


def complete_panel():
    unit = np.arange(4 * N_UNITS) // 4
    year = 2010 + 2 * (np.arange(4 * N_UNITS) % 4)
    data = survey(4 * N_UNITS)[ITEMS].assign(id=unit, year=year, arm=unit % 2)
    age = 50 + unit % 10 + (year - 2010)
    return data.assign(age=age, age2=age**2, year2=year**2, year_by_arm=year * data["arm"])


def build(data, transitions):
    experts = moe.Bernoulli(ITEMS)
    return moe.build_model(data, experts, "1", 2, unit="id", time="year", transitions=transitions)


def arrivals(model):
    bound = bound_model_of(model)
    return bound.panel.visits(bound.frame.iloc[bound.records], bound.owner).x


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        ("age + age2", "age + I(age^2)"),
        ("year + year2", "year + I(year^2)"),
        ("year + arm + year_by_arm", "year * arm"),
    ],
)
def test_a_missed_wave_has_the_covariates_that_time_gives_it(stored, written):
    data = complete_panel()
    ragged = data[(data["year"] == 2010) | (data.index % 7 > 0)]
    model, whole = build(ragged, stored), build(data, written)
    np.testing.assert_allclose(arrivals(model), arrivals(whole), atol=1e-6)
    assert bound_model_of(model).panel.n_fixed == bound_model_of(whole).panel.n_fixed


def test_a_blank_age_advances_also_in_new_rows():
    data = complete_panel()
    blank = data.assign(age=data["age"].mask(data.index % 7 == 0))
    model = build(blank, "age")
    np.testing.assert_array_equal(bound_model_of(model).frame["age"], data["age"])
    idata = fit(model, 20, tune=20, chains=1)
    pd.testing.assert_frame_equal(
        moe.membership(model, idata, blank[4:8]), moe.membership(model, idata, data[4:8])
    )


def test_an_age_that_is_given_to_everyone_does_not_advance():
    data = complete_panel()
    model = build(data[(data["year"] == 2010) | (data.index % 3 > 0)], "age + age2")
    idata = fit(model, 20, tune=20, chains=1)
    by_wave = moe.transition_probabilities(model, idata, at={"age": 55}, by_wave=True)["mean"]
    np.testing.assert_allclose(by_wave.loc[2012], by_wave.loc[2016])


@pytest.mark.parametrize("transitions", [Version2Formula("age"), [Version2Formula("age")]])
def test_an_earlier_format_keeps_the_latest_value(transitions):
    model = build(complete_panel().drop(index=2), transitions)
    assert np.diff(arrivals(model)[0, :, 1]).tolist()[0] == 0


def test_a_few_rows_between_even_waves_are_refused():
    data = complete_panel()
    data.loc[[1, 5, 9], "year"] = 2013
    with pytest.raises(ValueError, match="has 2013 in only 3 rows"):
        build(data, None)


def test_a_mistyped_time_in_a_trajectory_is_refused():
    data = complete_panel().assign(y=np.sin(np.arange(4 * N_UNITS)))
    data.loc[3, "year"] = 16
    growth = moe.LinearRegression("y ~ year")
    with pytest.raises(ValueError, match=r"has 16 in 1 row.*2010 to 2016.*missing="):
        moe.build_model(data, growth, "1", 2, unit="id")
    moe.build_model(data, growth, "1", 2, unit="id", missing={"year": []})


@pytest.mark.parametrize(
    ("renamed", "message"),
    [
        ({"math_c_10": "math_c_01"}, "'math_c_01' is the only one of its wave"),
        ({"math_c_10": "mathc_10"}, "'mathc_10' looks like another wave"),
        ({f"math_{item}_10": f"math_{item}_7.5" for item in "abc"}, r"waves=\[7, 7.5, 12\]"),
    ],
)
def test_a_mistyped_column_of_a_wide_table_is_refused(renamed, message):
    names = [f"math_{item}_{grade}" for item in "abc" for grade in (7, 10, 12)]
    wide = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (30, 9)), columns=names)
    with pytest.raises(ValueError, match=message):
        moe.long_format(wide.rename(columns=renamed))
