"""New rows get the prediction of the same people in the fit, or are refused."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pymc_moe as moe
from pymc_moe.data.readers.labelled import apply_labels
from tests.examples import ITEMS, fit, survey

SCHOOLS = [f"4.{number}" for number in range(1, 13)]


@pytest.fixture(scope="module")
def data():
    table = survey(240)
    rng = np.random.default_rng(0)
    return table.assign(
        age=rng.integers(20, 70, 240),
        # In single precision 18.3 is a little less, and 40.7 a little more.
        bmi=np.append([18.3, 40.7], rng.uniform(19, 40, 238).round(1)),
        school=np.resize(SCHOOLS, 240),
        smokes=apply_labels(pd.Series(rng.integers(1, 3, 240)), {1: "No", 2: "Yes"}, ()),
    )


@pytest.fixture(scope="module")
def fitted(data):
    gate = "age + bs(bmi, knots = 25, degree = 1) + smokes + (1 | school)"
    model = moe.build_model(data, moe.Bernoulli(ITEMS), gate, 2)
    return model, fit(model)


def predicted(fitted, rows):
    return moe.membership(*fitted, rows, max_draws=5).to_numpy()


def test_single_precision_is_inside_the_spline(data, fitted):
    single = data.astype({"bmi": np.float32})
    for rows in (single, single.astype({"bmi": float})):
        np.testing.assert_allclose(predicted(fitted, rows), predicted(fitted, data), rtol=1e-12)


def test_a_value_outside_the_spline_is_named(data, fitted):
    rows = data.iloc[5:8].assign(bmi=[20, 45, 30])
    with pytest.raises(ValueError, match=r"18.3 to 40.7, and meets 45 in 1 row.*first is row 6"):
        predicted(fitted, rows)


@pytest.mark.parametrize("true", [True, "TRUE"])
def test_true_is_yes_whatever_its_code(data, fitted, true):
    smokers = data[data["smokes"] == "Yes"]
    np.testing.assert_allclose(
        predicted(fitted, smokers.assign(smokes=true)), predicted(fitted, smokers)
    )


def test_a_code_is_refused_until_it_is_declared(data, fitted, tmp_path):
    rows = data.head(2).assign(age=[999, 75])
    with pytest.raises(ValueError, match=r"'age' has 999 in 1 row.*missing={'age': \[999\]}"):
        predicted(fitted, rows)
    rows.to_csv(tmp_path / "new.csv", index=False)

    def is_predicted(codes):
        new = moe.read_data(tmp_path / "new.csv", missing={"age": codes}, identifiers="school")
        return np.isfinite(predicted(fitted, new)[:, 0]).tolist()

    assert is_predicted([]) == [True, True]
    with pytest.warns(moe.DataWarning, match="lack a covariate"):
        assert is_predicted([999]) == [False, True]


def test_another_unit_is_noticed(data, fitted):
    with pytest.warns(moe.DataWarning, match="'age' lie far outside"):
        predicted(fitted, data.assign(age=data["age"] * 12))


@pytest.mark.parametrize("identifiers", [(), ["school"]])
@pytest.mark.parametrize("ending", [".xlsx", ".dta"])
def test_groups_that_became_one_number_are_refused(data, fitted, tmp_path, ending, identifiers):
    rows = data.astype({"school": float, "smokes": str})
    path = tmp_path / f"new{ending}"
    if ending == ".xlsx":
        rows.to_excel(path, index=False)
    else:
        pyreadstat.write_dta(rows, path)
    new = moe.read_data(path, identifiers=identifiers)
    with pytest.raises(ValueError, match=r"4.1, which could be any of '4.1', '4.10'"):
        predicted(fitted, new)
    is_clear = ~data["school"].isin(["4.1", "4.10"]).to_numpy()
    np.testing.assert_allclose(predicted(fitted, new[is_clear]), predicted(fitted, data[is_clear]))


def test_groups_that_lost_digits_are_refused(data, fitted):
    with pytest.raises(ValueError, match="too long for floating point"):
        predicted(fitted, data.assign(school=1e17))


def test_it_is_said_if_no_group_is_known(data, fitted):
    with pytest.warns(moe.DataWarning, match="None of the groups in 'school'"):
        predicted(fitted, data.assign(school="s" + data["school"]))
