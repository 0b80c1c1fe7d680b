"""Formulas mean what they mean in R, or are refused. The expected values are R 4's."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.data.formula import (
    StoredFormula,
    Version2Formula,
    formula_of,
    parse_gate,
    parse_regression,
)
from pymc_moe.data.model_matrix import ModelMatrix

DATA = pd.DataFrame(
    {
        "t": [0, 1, 2, 3],
        "age.yrs": np.array([20, 40, 60, 80], np.int8),
        "class": [2, 1, 2, 3],
        "Sum": [1.0, 4.0, 9.0, 16.0],
        "smokes": [True, False, False, True],
        "sex": ["f", "m", "m", "f"],
    }
)


def columns_of(formula):
    """Return the model columns after the intercept, in the user's units, and their names."""
    matrix, _ = ModelMatrix.learn(parse_gate(formula), DATA, standardize=False)
    factors = matrix.terms.expressions
    whole = matrix.term_columns(DATA, factors)
    np.testing.assert_allclose(matrix.term_columns(DATA[2:3], factors), whole[:, 2:3])
    return whole, matrix.names[1:]


VALUES = [
    ("I(t^2)", [0, 1, 4, 9]),
    ("I(-t^2 + 2 * t^3)", [0, 1, 12, 45]),
    ("I((t + 1)^2)", [1, 4, 9, 16]),
    ("I(2^t^2)", [1, 2, 16, 512]),
    ("I(class^-1)", [0.5, 1, 0.5, 1 / 3]),
    ("I(age.yrs^2)", [400, 1600, 3600, 6400]),
    ("I(3 * t %% 2)", [0, 3, 0, 3]),
    ("I(3 * t %/% 2L)", [0, 0, 3, 3]),
    ("I((t > 0) + (t > 1))", [0, 1, 2, 2]),
    ("I((t > 0) - (t > 1))", [0, 1, 0, 0]),
    ("I(-(t > 1))", [0, 0, -1, -1]),
    ("I(smokes + (sex == 'f'))", [2, 0, 0, 2]),
    ("I(t > 0 & t < 3)", [0, 1, 1, 0]),
    ("I(t == 0 | t > 1 & !smokes)", [1, 0, 1, 0]),
    ("I(!t > 1)", [1, 1, 0, 0]),
    ("I(smokes == FALSE)", [0, 1, 1, 0]),
    ("I(t * class %in% 2:3)", [0, 0, 2, 3]),
    ("I(!sex %in% c('m'))", [1, 0, 0, 1]),
    ("xor(smokes, t > 1)", [1, 0, 1, 0]),
    ("ifelse(sex == 'm', t, -1)", [-1, 1, 2, -1]),
    ("I(ifelse(t > 1, '[2, 4)', '[0, 2)') == '[2, 4)')", [0, 0, 1, 1]),
    ("pmax(t - 1, 0, class - 2)", [0, 0, 1, 2]),
    ("sqrt(Sum)", [1, 2, 3, 4]),
    ("log(age.yrs / 10, 2)", [1, 2, 2.5849625, 3]),
    ("I((t - mean(t, na.rm = TRUE)) / sd(t))", [-1.1618950, -0.3872983, 0.3872983, 1.1618950]),
    ("scale(t, scale = F)", [-1.5, -0.5, 0.5, 1.5]),
    ("poly(t, 2, raw = TRUE)", [[0, 1, 2, 3], [0, 1, 4, 9]]),
    ("poly(t, 2)", [[-0.6708204, -0.2236068, 0.2236068, 0.6708204], [0.5, -0.5, -0.5, 0.5]]),
    ("factor(class)", [[1, 0, 1, 0], [0, 0, 0, 1]]),
    ("factor(class, levels = 3:1)", [[1, 0, 1, 0], [0, 1, 0, 0]]),
]


@pytest.mark.parametrize(("term", "expected"), VALUES)
def test_a_term_has_rs_values_with_no_eval(term, expected):
    found, _ = columns_of(StoredFormula(term))
    np.testing.assert_allclose(found, np.atleast_2d(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((t > 0) & ~(t > 2))", [0, 1, 1, 0]),
        ("I(~(t > 1) * class)", [2, 1, 0, 0]),
        ("I(3 * t % 2)", [0, 1, 0, 1]),
        ("I((t - t.mean())^2)", [2.25, 0.25, 0.25, 2.25]),
        ("I((t > t.median()) + (t > 0))", [0, 1, 2, 2]),
        ("I((t.map({0: 1, 1: 0, 2: 1, 3: 1}) > 0) + (t > 1))", [1, 0, 2, 2]),
        ("I(((t > 0) & (t < 3)).astype('int'))", [0, 1, 1, 0]),
        ("t.apply(lambda t: max(t, 1) or 5)", [1, 1, 2, 3]),
        ("I(sex.isin(['m']) * t.values)", [0, 1, 2, 0]),
    ],
)
def test_pythons_spellings_work_and_count_conditions_too(term, expected):
    np.testing.assert_allclose(columns_of(term)[0], [expected])


TERMS = [
    ("a/b", "1 a a:b"),
    ("(a + b)/c", "1 a b a:b:c"),
    ("b %in% a", "1 a:b"),
    ("a * b %in% c", "1 a b:c a:b:c"),
    ("a %in% (b + c)", "1 a:b:c"),
    ("(a + b + c)^2 - b:a", "1 a b c a:c b:c"),
    ("(a + b) * (a + c)", "1 a b c a:b a:c b:c"),
    ("0 + a - 1", "a"),
    ("a + a + x.1", "1 a x.1"),
    ("a * I(b>0)", "1 a I(b>0) a:I(b>0)"),
]


@pytest.mark.parametrize(("formula", "expected"), TERMS)
def test_operators_give_rs_terms(formula, expected):
    found = {frozenset(name.replace(" ", "") for name in term) for term in parse_gate(formula).key}
    assert found == {frozenset(term.split(":")) for term in expected.split()}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t + t^2", r"power of 't'.*I\(t\^2\)"),
        ("y ~ t + (1 + t + t**2 | id)", "power of 't'"),
        ("y ~ log(t)^2", r"power of 'log\(t\)'"),
        ("y ~ (t + 1)^2", "power of"),
        ("y ~ (a + b)^0.5", "power of"),
        ("y^2 ~ t", "power of 'y'"),
        ("y ~ t + t:t", "'t' with itself"),
        ("y ~ g * t * t", "'t' with itself"),
        ("y ~ I(t^2):I(t**2)", "with itself"),
        ("y ~ 2 * t", r"crosses a number.*I\("),
        ("y ~ t / 10", "crosses a number"),
        ("y ~ 1 / t", "crosses a number"),
        ("y ~ post - pre", r"removes 'pre'.*I\(a - b\)"),
        ("y ~ t - 2000", "removes '2000'"),
        ("y ~ -t + x", "removes 't'"),
        ("y - base ~ t", "removes 'base'"),
        ("y - 1 ~ t", "intercept"),
        ("y ~ x + (t - 1)", "intercept"),
        ("y ~ t > 1", r"inside I\(\)"),
        ("y ~ ifelse(is.na(t), 0, t)", "cannot test for gaps"),
        ("y ~ relevel(factor(g), '2')", "reference="),
        ("y ~ factor(g, labels = c('a', 'b'))", "and no more"),
        ("y ~ cut(t, 3)", r"have no cut\(\)"),
    ],
)
def test_what_would_vanish_or_differ_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        parse_regression(formula)


@pytest.mark.parametrize(
    ("gate", "remedy"),
    [
        ("x:I(t > 0)", "x + x:I(t > 0)"),
        ("x:I(t > 0)", "x:as.numeric(I(t > 0))"),
        ("x:flag", "x:as.numeric(flag)"),
        ("0 + flag", "0 + C(t) + flag"),
        ("0 + x + I(t > 0)", "x + I(t > 0)"),
    ],
)
def test_a_truth_value_that_r_would_give_two_columns_is_refused(gate, remedy):
    rows = np.arange(24)
    data = pd.DataFrame({"x": np.sin(rows), "t": rows % 3, "flag": rows < 9, "a": rows % 2})
    with pytest.raises(ValueError, match=r"true or false.*as\.numeric"):
        moe.build_model(data, moe.Bernoulli(["a"]), gate, 2)
    moe.build_model(data, moe.Bernoulli(["a"]), remedy, 2)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(sex == 'female')", "'female' is no level of 'sex'"),
        ("I(t == c(1, 2))", "%in%"),
        ("I((t > 0) ^ (t > 1))", "xor"),
        ("I(t & smokes)", "must be True/False"),
        ("poly(class, 3)", "number of different values"),
        ("poly(t, 0)", "at least 1"),
        ("I(sum(t, class))", r"I\(a \+ b\)"),
        ("factor(t, levels = 0:90000)", "the limit is 5,000"),
        ("max(t, 1)", "pmax"),
        ("as.numeric(sex)", "does not hold numbers"),
        ("I(t %in% 1:1e12)", "inrange"),
        ("I(log(t - 1.5) > 0)", "not finite"),
    ],
)
def test_what_has_no_sound_value_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        columns_of(term)


def test_a_terms_name_parses_to_the_same_term():
    terms = parse_gate("I((a+b)^2) + I(a+b^2) + I((a & b) > 0) + I(a**2) + I(a^2) + log(x.1)")
    names = ["I((a+b)^2)", "I(a+b^2)", "I((a & b) > 0)", "I(a ** 2)", "log(x.1)"]
    assert [factor.text for factor in terms.expressions] == names
    assert parse_gate(formula_of(terms.products[1:])).key == terms.key


def test_only_the_columns_that_are_measured_are_scales():
    terms = parse_gate("I((class == 2) * t) + I(Sum %in% 1:4) + factor(age.yrs)")
    assert terms.scales(DATA) == ["t"]


def test_a_formula_of_an_older_version_keeps_its_meaning():
    assert parse_gate(Version2Formula("t + t**2 - x")).key == (("1",), ("t",))
    assert parse_gate(Version2Formula("b %in% a")).key == (("1",), ("a",), ("a", "b"))
    for term, expected in [
        ("I((t > 0) + (t > 1))", [0, 1, 1, 1]),
        ("I((t > 0) ^ (t > 1))", [0, 1, 0, 0]),
    ]:
        rewritten = formula_of(parse_gate(Version2Formula(term)).products[1:])
        np.testing.assert_array_equal(columns_of(rewritten)[0], [expected])
