"""Columns that would give a wrong fit are refused, and the advice settles them."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.cli import arguments
from pymc_moe.cli.advice import in_the_commands_words
from pymc_moe.data.labels import categories, distinct_labels
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import express
from pymc_moe.model.specification import Specification
from pymc_moe.validation import treating_warnings
from tests.examples import ITEMS, fit, survey

YES_NO = moe.Bernoulli(ITEMS)


def bind(data, experts=YES_NO, gate="1", **options):
    return BoundModel.build(data, Specification(experts, gate, 2, **options))


def with_code(column, code, n=4):
    data = survey(150).assign(age=18 + np.arange(150) % 60)
    data.loc[: n - 1, column] = code
    return data


@pytest.mark.parametrize(
    ("experts", "gate", "column", "code"),
    [
        (YES_NO, "age", "age", 99),
        (YES_NO, "I(age > 65)", "age", -9),
        (moe.Poisson(["n", "m"]), "x", "n", 999),
        (moe.Poisson(["n", "m"], exposure="time"), "x", "time", 99),
        (moe.Gaussian(["u"]), "x", "u", -99),
        (moe.Ordinal(["rating"]), "x", "rating", 8),
        (moe.LinearRegression("u ~ w"), "x", "w", 999),
    ],
)
def test_a_far_code_is_refused_until_it_is_declared_or_kept(experts, gate, column, code):
    data = with_code(column, code)
    advice = rf"missing=\{{'{column}': \[{code}\]\}}.*missing=\{{'{column}': \[\]\}}"
    with pytest.raises(ValueError, match=f"{column!r} has {code} in 4 rows.*{advice}"):
        bind(data, experts, gate)
    assert (bind(data, experts, gate, missing={column: []}).frame[column] == code).sum() == 4
    with treating_warnings("ignore", moe.DataWarning, "4 of 150 rows lack a covariate"):
        assert bind(data, experts, gate, missing={column: [code]}).frame[column].isna().sum() == 4


def test_every_column_with_a_code_is_named_at_once():
    data = with_code("u", 999).assign(v=lambda rows: rows.v.mask(rows.index < 3, -99))
    with pytest.raises(ValueError, match=r"'u' has 999.*such values in 'v' too"):
        bind(data, moe.Gaussian(["u", "v"]), missing=[])


def test_declaring_one_code_does_not_keep_another():
    data = with_code("u", 999)
    data.loc[10:12, "u"] = 998
    with pytest.raises(ValueError, match=r"'u' has 998 in 3 rows.*would keep 999 too"):
        bind(data, moe.Gaussian(["u"]), missing=[999])


def test_the_command_can_keep_a_code():
    with pytest.raises(ValueError, match="like a code") as refusal:
        bind(with_code("age", 99), gate="age")
    assert 'keep it with --missing "age="' in in_the_commands_words(str(refusal.value))
    assert arguments.missing(["age="], ITEMS) == {"age": []}


def test_a_code_outside_the_fitted_rows_does_no_harm():
    data = with_code("age", 999)
    assert bind(data, gate="age", survey=moe.Survey(subset="age < 99")).is_used.sum() == 146
    with pytest.raises(ValueError, match="'age' has 999 in 4 rows"):
        bind(data, survey=moe.Survey(subset="age >= 18"))


def visits(times):
    n = 150 // len(times)
    return survey(n * len(times)).assign(id=np.repeat(range(n), len(times)), t=np.tile(times, n))


@pytest.mark.parametrize("times", [[0, 1, 2, 9], [-7, 0, 1, 2, 3]])
def test_a_schedule_of_visits_has_no_codes(times):
    assert bind(visits(times), moe.LinearRegression("u ~ t"), unit="id").doubts == ()


def test_a_code_in_a_covariate_that_changes_between_visits():
    data = visits(range(5)).assign(drug=np.arange(150) % 2)
    data.loc[::20, "drug"] = 9
    with pytest.raises(ValueError, match="'drug' has 9"):
        bind(data, moe.LinearRegression("u ~ t + drug"), unit="id")


def test_a_fit_that_was_stored_with_a_code_opens(tmp_path):
    spec = Specification(YES_NO, "age", 2)
    data = with_code("age", 999)[spec.columns]
    with pytest.warns(moe.DataWarning, match="like a code"):
        model = express(BoundModel.of_frame(data, spec))
    idata = fit(model, 5, tune=5, chains=1)
    moe.save(tmp_path / "fit.nc", model, idata)
    loaded = moe.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(moe.membership(*loaded, data), moe.membership(model, idata))


@pytest.mark.parametrize("family", [moe.Bernoulli, moe.Categorical])
def test_a_box_that_is_ticked_or_blank(family):
    data = survey(100).assign(a=lambda rows: rows["a"].where(rows["a"] == 1))
    with pytest.raises(ValueError, match=r"'a' has only the answer 1.*not ticked"):
        bind(data, family(ITEMS))
    assert bind(data, family(ITEMS), missing={"a": []}).doubts == ()


@pytest.mark.parametrize("form", [lambda days: days.date, lambda days: days.strftime("%d/%m/%Y")])
def test_dates_are_a_factor_only_when_asked(form):
    data = survey(100).assign(visit=form(pd.date_range("2020-01-01", periods=20).repeat(5)))
    with pytest.raises(ValueError, match=r"'visit' holds dates.*C\(visit\)"):
        bind(data, gate="visit")
    assert len(bind(data, gate="C(visit)").matrix.names) == 20


def test_a_labelled_time_gets_a_slope_by_its_codes():
    data = visits([0, 1, 2, 4])
    labels = distinct_labels({0: "Baseline", 1: "Year 1", 2: "Year 2", 4: "Year 4"})
    named = pd.Categorical.from_codes(pd.factorize(data.t)[0], categories(labels.values()))
    with pytest.raises(ValueError, match=r"'t' has value labels.*as.numeric\(t\)"):
        bind(data.assign(t=named), moe.LinearRegression("u ~ t + (1 + t | id)"), unit="id")
    growth = moe.LinearRegression("u ~ as.numeric(t) + (1 + as.numeric(t) | id)")
    by_label, by_code = (bind(rows, growth, unit="id") for rows in (data.assign(t=named), data))
    np.testing.assert_array_equal(
        by_label.arrays.experts[0].matrix.of(by_label.frame),
        by_code.arrays.experts[0].matrix.of(by_code.frame),
    )
