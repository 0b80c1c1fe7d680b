import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.data.screening import screen
from tests.examples import ITEMS, fit, survey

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
    "returns": lambda rng, n: rng.standard_t(4, n),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_ordinary_columns_seldom_raise_an_alarm(shape, recwarn):
    rng = np.random.default_rng(0)
    for n in [40, 300, 5000] * 50:
        screen(pd.Series(SHAPES[shape](rng, n), name=shape), is_amount=True)
    assert len(recwarn) <= 2


@pytest.mark.parametrize(
    ("shape", "codes", "n"),
    [
        ("age", [999], 1), ("age", [98, 99], 6), ("age", [-1], 3), ("score", [-999], 10),
        ("income", [-9], 8), ("income", [9999], 20), ("income", [9999999], 4),
        ("children", [99], 2), ("rating", [8, 9], 12), ("rating", [-9, -8], 2), ("ladder", [77], 1),
    ],
)  # fmt: skip
def test_codes_for_no_answer_are_named(shape, codes, n):
    values = SHAPES[shape](np.random.default_rng(1), 400).astype(float)
    values[:n] = np.resize(codes, n)
    with pytest.warns(moe.DataWarning, match="looks like a code") as caught:
        screen(pd.Series(values, name=shape), is_amount=True)
    assert f"in {n} row" in str(caught[0].message)
    assert f"missing={{{shape!r}: {codes}}}" in str(caught[0].message)


@pytest.mark.parametrize(("shape", "value"), [("age", 450), ("score", -520), ("rating", 55)])
def test_gross_outliers_are_named(shape, value):
    values = SHAPES[shape](np.random.default_rng(1), 400)
    values[7] = value
    with pytest.warns(moe.DataWarning, match=f"{shape!r} has {value} in 1 row.*Correct them"):
        screen(pd.Series(values, name=shape), is_amount=True)


@pytest.mark.parametrize(
    ("experts", "gate", "column"),
    [
        (moe.Bernoulli(ITEMS), "w", "w"),
        (moe.Bernoulli(ITEMS), "C(level)", "level"),
        (moe.Categorical(["level", *ITEMS]), "x", "level"),
        (moe.Poisson(["n", "m"]), "x", "n"),
        (moe.Gaussian(["u"]), "x", "u"),
        (moe.LinearRegression("u ~ w"), "x", "w"),
    ],
)
def test_a_code_in_any_role_is_repeated_by_the_summary(tmp_path, experts, gate, column):
    data = survey(150).assign(level=np.arange(150) % 4)
    data.loc[:3, column] = 999
    with pytest.warns(moe.DataWarning, match=f"{column!r} has 999 in 4 rows") as caught:
        model = moe.build_model(data, experts, gate, 2)
    moe.save(tmp_path / "fit.nc", model, fit(model, 10, tune=5))
    assert (
        str(caught[0].message) in moe.summary(*moe.load(tmp_path / "fit.nc")).diagnostics.warnings
    )
