import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.data.screening import screen
from pymc_moe.data.stray_codes import sure_codes
from tests.examples import ITEMS, fit, reference, survey

SHAPES = {
    "age": lambda rng, n: rng.uniform(18, 89, n).round(),
    "score": lambda rng, n: rng.normal(50, 10, n),
    "percent": lambda rng, n: (100 * rng.beta(5, 2, n)).round(),
    "income": lambda rng, n: rng.lognormal(10, 1.2, n).round(),
    "spending": lambda rng, n: rng.lognormal(5, 1, n) * (rng.random(n) < 0.3),
    "children": lambda rng, n: rng.poisson(2, n),
    "visits": lambda rng, n: rng.negative_binomial(1, 0.15, n),
    "rating": lambda rng, n: rng.integers(1, 6, n),
    "ladder": lambda rng, n: rng.integers(0, 11, n),
    "change": lambda rng, n: rng.integers(-3, 12, n),
    "temperature": lambda rng, n: rng.normal(15, 8, n).round(),
    "returns": lambda rng, n: rng.standard_t(4, n),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_ordinary_columns_seldom_raise_an_alarm(shape, recwarn):
    rng = np.random.default_rng(0)
    for n in [40, 300, 5000] * 50:
        screen(pd.Series(SHAPES[shape](rng, n), name=shape), is_amount=True)
    assert len(recwarn) <= 2


def surely_codes(column, is_rating=False):
    values, counts = np.unique(column, return_counts=True)
    return values[sure_codes(values.astype(float), counts, is_rating)].tolist()


@pytest.mark.parametrize(
    ("shape", "codes", "n"),
    [
        ("age", [999], 1), ("age", [98, 99], 6), ("age", [-1], 3), ("age", [-9], 1),
        ("score", [-999], 10), ("score", [999.9], 2), ("income", [-9], 1), ("income", [-1], 3),
        ("income", [9999999], 4), ("spending", [-9], 5), ("children", [99], 1),
        ("rating", [8, 9], 12), ("rating", [9], 1), ("rating", [-9, -8, -2, -1], 12),
        ("rating", [-9, 99], 4), ("ladder", [77], 1), ("change", [-99], 2),
    ],
)  # fmt: skip
def test_far_codes_are_found(shape, codes, n):
    values = SHAPES[shape](np.random.default_rng(1), 400).astype(float)
    values[:n] = np.resize(codes, n)
    assert surely_codes(values) == codes


@pytest.mark.parametrize(
    "counts",
    [
        {3: 4, 4: 200, 5: 3, 6: 80, 8: 100},
        {0: 900, 1: 280, 2: 40, 3: 20, 4: 20, 5: 6, 8: 9},
        {1: 50, 1.5: 40, 5: 200, 5.5: 150, 6: 160, 6.5: 60, 7: 30},
        {0: 300, 1: 60, 2: 40, 3: 30, 4: 20, 5: 30, 7: 50},
        {-2: 50, -1: 60, 1: 70, 2: 40},
        {-1: 14, 0: 14, 2: 14, 4: 14, 6: 14},
        {-9: 3, -8: 1, -7: 7, -6: 2, -3: 2, 0: 1, 4: 2, 7: 5, 8: 3, 10: 20},
        {92: 260, 95: 260, 99: 260},
        {1: 2, 20: 9, 50: 30, 80: 9, 87: 3, 90: 2, 93: 3, 99: 16},
    ],
    ids=[
        "cylinders",
        "siblings",
        "severity",
        "days",
        "bipolar",
        "minutes",
        "polity",
        "years",
        "capped",
    ],
)
def test_real_values_are_no_codes(counts):
    assert surely_codes(np.repeat(list(counts), list(counts.values()))) == []


def test_an_8_is_surely_a_code_only_on_a_rating_scale():
    answers = np.repeat([1, 2, 3, 4, 5, 8], [40, 50, 60, 50, 40, 12])
    assert surely_codes(answers) == []
    assert surely_codes(answers, is_rating=True) == [8]


def test_no_column_of_the_reference_data_raises_an_alarm():
    for path in reference("data/README.md").parent.glob("**/*.csv*"):
        for _, column in pd.read_csv(path).select_dtypes("number").items():
            screen(column, is_amount=False)


@pytest.mark.parametrize(("shape", "code"), [("age", 99), ("income", 9999)])
def test_a_pile_among_or_near_real_values_gets_a_warning(shape, code):
    values = SHAPES[shape](np.random.default_rng(1), 400)
    values[:20] = code
    assert surely_codes(values) == []
    with pytest.warns(moe.DataWarning, match=rf"like a code for no answer in 20 rows.*\[{code}\]"):
        screen(pd.Series(values, name=shape), is_amount=True)


@pytest.mark.parametrize(("shape", "value"), [("age", 450), ("score", -520), ("rating", 55)])
def test_gross_outliers_are_named(shape, value):
    values = SHAPES[shape](np.random.default_rng(1), 400)
    values[7] = value
    with pytest.warns(moe.DataWarning, match=f"{shape!r} has gross outliers in 1 row.*has {value}"):
        screen(pd.Series(values, name=shape), is_amount=True)


def test_a_saved_summary_repeats_the_warnings_without_anyones_value(tmp_path):
    data = survey(150).assign(level=np.arange(150) % 4)
    data.loc[:3, "level"] = 999
    data.loc[7, "w"] = 48213
    with pytest.warns(moe.DataWarning, match="It has (999|48213), while"):
        model = moe.build_model(data, moe.Bernoulli(ITEMS), "w + C(level)", 2)
    moe.save(tmp_path / "fit.nc", model, fit(model, 10, tune=5))
    said = " ".join(moe.summary(*moe.load(tmp_path / "fit.nc")).diagnostics.warnings)
    assert "'level' has what looks like a code for no answer in 4 rows" in said
    assert "'w' has gross outliers in 1 row" in said
    assert "48213" not in said
    assert "run from" not in said


@pytest.mark.parametrize(
    ("gate", "message"),
    [("x + region", "where 'region' is 'north'"), ("x + w", "'w' is never seen together with 'x'")],
)
def test_a_covariate_that_a_whole_group_lacks(gate, message):
    data = survey(300)
    data = data.assign(x=data.x.mask(is_north := data.region == "north"), w=data.w.where(is_north))
    with pytest.warns(moe.DataWarning, match=message):
        moe.build_model(data, moe.Bernoulli(ITEMS), gate, 2, impute=True)


def test_rs_offset_is_pointed_to_the_exposure():
    with pytest.raises(ValueError, match="exposure="):
        moe.PoissonRegression("n ~ w + offset(log(time))")
