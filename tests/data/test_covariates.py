import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, fit, mean, survey


def build(data, gate, **options):
    return moe.build_model(data, moe.Bernoulli(ITEMS), gate, 2, **options)


def test_missing_covariates_give_one_warning_and_nan_memberships():
    data = survey(80)
    data.loc[[1, 5], "x"], data.loc[[5, 6, 7], "region"] = np.nan, [None, "", " "]
    with pytest.warns(moe.DataWarning, match=r"4 of 80 rows.*'x' \(2\), 'region' \(3\)") as caught:
        model = build(data, "x + region")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    gaps = moe.membership(model, fit(model, 10)).isna()
    assert list(gaps.index[gaps.any(axis=1)]) == list(gaps.index[gaps.all(axis=1)]) == [1, 5, 6, 7]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda d: 7.0, "Constant.*'extra'"),
        (lambda d: "same", "Constant.*'extra'"),
        (lambda d: 2 * d["x"], "'x', 'extra' are dup"),
    ],
)
def test_redundant_covariates_are_named_and_harmless(extra, message):
    data = survey(200).assign(extra=extra)
    with pytest.warns(moe.DataWarning, match=message):
        model = build(data, "x + extra")
    idata = fit(model)
    assert np.isfinite(idata.posterior["beta"]).all()
    assert (moe.membership(model, idata).idxmax(axis=1) == data["z"]).mean() > 0.95


@pytest.mark.parametrize("labels", [None, "z"])
def test_a_separating_covariate_is_named_and_finite(labels):
    data = survey(200).assign(split=lambda d: d["z"] + 0.1 * d["w"])
    model = build(data, "x + split", labels=labels)
    with pytest.warns(moe.FitWarning) as caught:
        idata = fit(model, 400, compute_convergence_checks=True)
    assert any("'split' separates" in str(warning.message) for warning in caught)
    assert all(np.isfinite(values).all() for values in idata.posterior.data_vars.values())


def test_more_covariates_than_rows():
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 60))).add_prefix("noise")
    with pytest.warns(moe.DataWarning, match="61 model columns for 30 rows"):
        model = build(survey(30).join(noise), noise.columns)
    assert np.isfinite(fit(model).posterior["beta"]).all()


@pytest.mark.parametrize(
    ("change", "gate", "message"),
    [
        (
            lambda d: d.assign(who=[f"id{i}" for i in d.index]),
            "x + who",
            "'who' has 50 levels.*identifier",
        ),
        (lambda d: d.assign(who=d.index), "C(who)", "'who' has 50 levels.*identifier"),
        (
            lambda d: d.assign(x=d["x"].mask(d.index < 2, np.inf)),
            "x",
            r"'x' is infinite \(inf\) in 2 rows",
        ),
        (
            lambda d: d.assign(x=d["x"].astype(object).mask(d.index < 1, "n/a")),
            "x",
            "'x' should hold numbers.*'n/a'",
        ),
        (lambda d: d.assign(x=pd.Timestamp("2020-01-01")), "x", "'x' has type datetime"),
        (lambda d: d.assign(x=np.nan), "x", "Every row lacks a covariate.*'x'"),
        (lambda d: d, "regoin", "no column 'regoin'. Did you mean 'region'"),
        (lambda d: d, "bs(nope, df=4)", "no column 'nope'"),
        (lambda d: d, "np.log(x)", r"'np.log\(x\)' is not finite"),
        (lambda d: d, "nope(x)", "cannot be evaluated"),
        (lambda d: d.iloc[:0], "x", "no rows"),
        (lambda d: pd.concat([d, d[["x"]]], axis=1), "x", "2 columns named 'x'"),
    ],
)
def test_bad_columns_are_named(change, gate, message):
    with pytest.raises(ValueError, match=message):
        build(change(survey(50)), gate)


def test_awkward_names_stay_text():
    names = {
        "x": "âge (années)",
        "w": 'it\'s "x" - `1`',
        "region": "a:b + c",
        "time": "1",
        "a": "Q1/a b",
        "b": "__import__('os')",
    }
    data = survey(100).rename(columns=names)
    items = [names.get(name, name) for name in ITEMS]
    model = moe.build_model(data, moe.Bernoulli(items), list(names.values())[:4], 2)
    idata = fit(model, 20)
    expected = ["Intercept", names["x"], names["w"], "a:b + c[T.south]", "a:b + c[T.west]", "1"]
    assert list(idata.posterior["covariate"].values) == expected
    assert list(idata.posterior["item"].values) == items
    pd.testing.assert_frame_equal(moe.membership(model, idata, data), moe.membership(model, idata))
    formula = moe.build_model(data, moe.Bernoulli(items), "`âge (années)` + C(`a:b + c`)", 2)
    assert len(formula.coords["covariate"]) == 4


def test_columns_named_like_transforms_or_with_dots_work():
    data = survey(50).rename(columns={"x": "scale", "w": "net.pay"})
    assert build(data, "scale + net.pay + bs(time, df=3)").coords["covariate"][1:3] == (
        "scale",
        "net.pay",
    )


def test_dummies_are_centred_but_keep_their_unit():
    x = bound_model_of(build(survey(90), "x + region")).matrix.of(survey(90))
    np.testing.assert_allclose(x[1:].mean(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose([x[1].std(), np.ptp(x[2]), np.ptp(x[3])], 1)


@pytest.mark.parametrize("gate", ["x", "0 + x + one"])
@pytest.mark.parametrize("standardize", [True, False])
def test_beta_is_in_the_users_units(standardize, gate):
    data = survey(3000).assign(x=lambda d: 4 * d["x"] + 2, one=1.0)
    idata = fit(moe.build_model(data, None, gate, labels="z", standardize=standardize))
    expected = [-0.9 - 1.5 * 2 / 4, 1.5 / 4][:: 1 if gate == "x" else -1]
    spread = idata.posterior["beta"].std(("chain", "draw"))[1]
    assert (np.abs(mean(idata, "beta")[1] - expected) < 3.5 * spread).all()


def test_spellings_are_merged_aloud_unless_categorical():
    data = survey(60)
    data.loc[0, "region"] = "North "
    with pytest.warns(moe.DataWarning, match="read as one answer.*'north', 'North'"):
        assert len(build(data, "region").coords["covariate"]) == 3
    with pytest.warns(moe.DataWarning, match="'north', 'North '.*kept apart"):
        assert len(build(data.astype({"region": "category"}), "region").coords["covariate"]) == 4


def test_numbers_stored_as_text_are_read_aloud():
    with pytest.warns(moe.DataWarning, match="'n' holds numbers as text"):
        assert build(survey(60).astype({"n": str}), "n").coords["covariate"] == ("Intercept", "n")


def test_polars_frames_and_numpy_arrays_give_the_pandas_fit():
    data = survey(60, gaps=0.1)[[*ITEMS, "x", "region"]]
    expected = fit(moe.build_model(data, moe.Bernoulli(ITEMS), "x + region", 2), 5, tune=5)
    frame = pl.DataFrame({name: data[name].tolist() for name in data}).fill_nan(None)
    model = moe.build_model(frame, moe.Bernoulli(ITEMS), "x + region", 2)
    idata = fit(model, 5, tune=5)
    np.testing.assert_array_equal(idata.posterior["beta"], expected.posterior["beta"])
    np.testing.assert_allclose(
        moe.membership(model, idata, frame[:3]), moe.membership(model, idata)[:3]
    )
    array = np.column_stack([data.iloc[:, :7], pd.get_dummies(data["region"], drop_first=True)])
    idata = fit(moe.build_model(array, moe.Bernoulli(range(6)), [6, 7, 8], 2), 5, tune=5)
    np.testing.assert_allclose(idata.posterior["beta"], expected.posterior["beta"])
