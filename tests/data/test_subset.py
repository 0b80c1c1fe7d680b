"""``subset`` means what it means in R and Stata."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_moe as moe
from pymc_moe.data.readers.labelled import apply_labels
from pymc_moe.data.subset import parse_subset
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, survey

DATA = pd.DataFrame(
    {
        "age": [20, 30, 60, np.nan],
        "sex": ["Male", "Female", "female ", None],
        "adult": [0, 1, 1, 1],
        "work": apply_labels(
            pd.Series([1, 3, 2, 3]), {1: "Job", 2: "None", 3: "Old", 4: "Sick"}, ()
        ),
        "a&b": ["x|y", "!", "", "x|y"],
        "wt.kg": np.array([50, 60, 80, 90], np.int8),
        "dose": np.array([0.1, 0.2, 0.3, 0.1], np.float32),
        "seen": pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01", None]),
        "agreed": pd.array([True, False, False, None]),
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age >= 25 & age <= 54", "010?"),
        ("25 <= age <= 54", "010?"),
        ("inrange(age, 25, 54) && adult", "0100"),
        ("!inrange(age, 25, 54)", "1011"),
        ("!(age %in% c(20, 30))", "0011"),
        ("!inlist(sex, 'male')", "0111"),
        ("age not in [20]", "0111"),
        ("inlist(1, adult, work)", "1111"),
        ("age %in% 25:60", "0110"),
        ("work %in% c(1:2, 4)", "1010"),
        ("age - 10 * adult %in% 0 < 15", "100?"),
        ("(age > 25 & adult == 0) + adult == 1", "0111"),
        ("is.na(age) + is.na(sex) >= 2", "0001"),
        ("(sex == 'male') + adult == 1", "111?"),
        ("age > mean(age, na.rm = TRUE)", "001?"),
        ("ifelse(age > 25, adult, 1) == 1", "111?"),
        ("log(age - 25) > 2", "?01?"),
        ("wt.kg^2 > 5000", "0011"),
        ("dose == 0.1", "1001"),
        ("seen >= '2020-02-01' & seen != '2020-03-01'", "010?"),
        ("agreed == TRUE | agreed + adult == 2", "100?"),
        ("age < 25 | age > 25 & adult == 0", "100?"),
        ("age > 50 | adult == 1", "0111"),
        ("age > 50 & work == 1", "0000"),
        ("!(age > 50 & work == 1)", "1111"),
        ("!age > 25", "100?"),
        ("~(age > 25) or not adult", "100?"),
        ("xor(age > 25, age > 50)", "010?"),
        ("age^2 > 1000", "001?"),
        ("(age > 25 & adult == 1) + (age > 50) >= 2", "001?"),
        ("!is.na(age) & !missing(sex)", "1110"),
        ("!mi(age, sex) & adult", "0110"),
        ("complete.cases(age, agreed)", "1110"),
        ("age >= 25 & age < .", "0110"),
        ("age != . & adult", "0110"),
        ("age == . | age >= .", "0001"),
        ("between(age, 30, 60)", "011?"),
        ("age %in% seq(20, 60, 20)", "1010"),
        ("dose %in% seq(from = 0.1, to = 0.3, by = 0.2)", "1011"),
        ("sex != 'male'", "011?"),
        ("'FEMALE' == sex", "011?"),
        ("work ~= 3", "1010"),
        ("work != 'sick' & work != 4", "1111"),
        ("work %in% c(1, 2)", "1010"),
        ("inlist(work, 'job', 3)", "1101"),
        ("work not in [1]", "0111"),
        ("work >= 'None'", "0111"),
        ("work < 3", "1010"),
        ("`a&b` == 'x|y' & adult == TRUE", "0001"),
    ],
)
def test_conditions(text, expected):
    assert "".join("0?1"[int(2 * v)] for v in parse_subset(text).truth(DATA)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sex != 'man'", "'man' is no level of 'sex'. It has 'Male', 'Female'"),
        ("sex == 1", "1 is no level of 'sex'"),
        ("work != 5", r"5 is no level of 'work'. It has 'Job' \(code 1\)"),
        ("age != 'old'", "It holds numbers"),
        ("(age > 25) ^ (age > 50)", "xor"),
        ("age == c(20, 30)", "%in%"),
        ("age %in% adult", "takes constants"),
        ("age & adult", "must be True/False"),
        ("age >= 18 & sex = 'Male'", "must be a column, or comparisons.*write =="),
        ("age > mean(age)", "add na.rm = TRUE"),
        ("age > .", r"write missing\(x\)"),
        ("nchar(sex) > 4", r"cannot have nchar\(\)"),
        ("age %in% seq(60, 20, 5)", "cannot go from 60 to 20 by 5"),
        ("round(age, 1, 2) > 4", r"round\(\) does not take these arguments"),
    ],
)
def test_what_is_no_level_is_refused_with_the_levels(text, message):
    with pytest.raises(ValueError, match=message):
        parse_subset(text).truth(DATA)


@given(
    st.lists(
        st.tuples(st.sampled_from("&|"), st.booleans(), st.sampled_from("abc")),
        min_size=1,
        max_size=5,
    )
)
def test_logic_with_gaps_is_that_of_nullable_booleans(parts):
    frame = pd.DataFrame(
        np.array([0, 1, np.nan])[np.indices((3, 3, 3)).reshape(3, -1).T], columns=[*"abc"]
    )
    text = "a > 0" + "".join(f" {op} {'!' * negated}{name} > 0" for op, negated, name in parts)
    python = "a" + "".join(f" {op} {'~' * negated}{name}" for op, negated, name in parts)
    expected = eval(python, dict(frame.astype("boolean"))).to_numpy(float, na_value=0.5)
    np.testing.assert_array_equal(parse_subset(text).truth(frame), expected)


def test_long_conditions_are_read():
    data = pd.DataFrame({"id": np.arange(0, 3000, 10)})
    listed = "id %in% c(" + ", ".join(map(str, range(2000))) + ")"
    assert parse_subset(listed).truth(data).sum() == 200
    assert parse_subset(" | ".join(f"id < {n}" for n in range(1100))).truth(data).sum() == 110


def fitted_rows(data, subset):
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2, survey=moe.Survey(subset=subset))
    return len(bound_model_of(model).individuals)


def test_its_columns_are_screened_where_a_code_would_get_in():
    data = survey(200).assign(age=lambda d: np.where(d.index < 20, 999, 18 + d.index % 60))
    with pytest.raises(ValueError, match="'age' has 999 in 20 rows"):
        fitted_rows(data, "age >= 48")
    assert fitted_rows(data, "age >= 48 & age != 999") == 90


@pytest.mark.parametrize(
    ("text", "message"),
    [("x = 1", "write =="), ("is.finite(x)", r"is.finite\(\)"), ("x GE 1", "cannot have 'GE'")],
)
def test_a_faulty_condition_is_not_called_a_missing_column(text, message):
    with pytest.raises(ValueError, match=message):
        fitted_rows(survey(60), text)


@pytest.mark.parametrize("name", ["R&D", "adult (18+)", "in scope", "yes=1", "mi(x)", "age(years)"])
def test_a_column_is_known_by_any_name(name):
    assert fitted_rows(survey(60).assign(**{name: np.arange(60) % 2}), name) == 30
