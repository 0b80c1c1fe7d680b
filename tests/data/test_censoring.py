"""Cells that mean a floor or a ceiling are censored, however a file holds them."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import fit

_RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": _RNG.normal(size=200), "other": _RNG.normal(size=200)})
DATA["y"] = (0.9 + DATA["x"] + _RNG.normal(size=200)).round(3).clip(0.7, 2.3)
IN_WORDS = DATA["y"].astype(str).mask(DATA["y"] == 0.7, "<0.70").mask(DATA["y"] == 2.3, "≥ 2.3")


def build(y, censored=(0.7, 2.3)):
    return moe.build_model(DATA.assign(y=y), moe.Regression("y ~ x", censored=censored), "1", 1)


def log_likelihood(model):
    arrays = bound_model_of(model).arrays
    return arrays.log_density(arrays.start().x).sum()


@pytest.mark.parametrize(
    "y",
    [DATA["y"].astype("float32"), DATA["y"].astype("float32").astype(float), IN_WORDS],
    ids=["single", "single in a double", "words"],
)
def test_the_likelihood_is_that_of_the_exact_limits(y):
    assert log_likelihood(build(y)) == pytest.approx(log_likelihood(build(DATA["y"])), rel=1e-5)


def test_a_limit_may_have_a_decimal_comma(tmp_path):
    (tmp_path / "lab.csv").write_text(
        DATA.assign(y=IN_WORDS).to_csv(sep=";", index=False).replace(".", ","), "utf-8"
    )
    y = moe.read_data(tmp_path / "lab.csv")["y"].to_numpy()
    assert log_likelihood(build(y)) == pytest.approx(log_likelihood(build(DATA["y"])))


def test_the_same_cells_serve_for_new_rows_and_outcomes():
    data = DATA.assign(y=IN_WORDS)
    model = build(IN_WORDS)
    idata = fit(model, 10, tune=10, chains=1)
    assert moe.membership(model, idata, data).notna().all(axis=None)
    assert moe.distal_outcome(model, idata, data, "other", max_draws=2).n_individuals == 200


def test_one_end_of_a_scale_may_go_unreached():
    y = DATA["y"].mask(DATA["y"] == 0.7, DATA["x"] / 10)
    assert log_likelihood(build(y, (-5, 2.3))) == log_likelihood(build(y, (None, 2.3)))


@pytest.mark.parametrize(
    ("y", "censored", "message"),
    [
        (IN_WORDS, (0.5, 2.3), "'<0.70', but censored= gives it a floor of 0.5"),
        (IN_WORDS, (0.7, None), "gives it no ceiling"),
        (IN_WORDS.replace("<0.70", "<LOD"), (0.7, 2.3), "write the limit in its place"),
        (IN_WORDS.replace("<0.70", "<0,5"), (0.7, 2.3), "gives it a floor of 0.7"),
        (DATA["y"].mask(DATA.index == 0, 0.1), (0.7, None), "censored at 0.7, but has 0.1"),
        (DATA["y"], (0, 2.3), "at the floor of 0 .* but 0.7 is in"),
        (DATA["y"].replace(0.7, 0.35), (0.7, 2.3), "0.35 is in .* write 0.7 in its place"),
        (DATA["y"].replace(0.7, np.nan), (0.7, None), "none would count as censored"),
    ],
)
def test_limits_that_the_cells_contradict_are_refused(y, censored, message):
    with pytest.raises(ValueError, match=message):
        build(y, censored)
