"""Tables with a column for each item and wave."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.cli.source import Layout, Source
from pymc_moe.data.labels import VALUE_LABELS, categories, decoded, distinct_labels
from pymc_moe.model.specification import Specification

SCALE = {1: "Poor", 2: "Fair", 3: "Good"}


def wide(*names):
    """Return three people. The answers in each column tell it from the others."""
    return pd.DataFrame({name: [place, place + 1, 2] for place, name in enumerate(names)})


def labelled(codes, book):
    labels = distinct_labels(book)
    places, used = pd.factorize(pd.Series(codes), sort=True)
    return pd.Categorical.from_codes(places, categories(labels[code] for code in used))


@pytest.mark.parametrize(
    ("names", "message", "waves", "times", "answers"),
    [
        (["a_96", "a_98", "a_00"], "order", [96, 98, "00"], ["96", "98", "00"], [0, 1, 2]),
        (["a_00", "a_98"], "order", {98: 1998, 0: 2000}, [1998, 2000], [1, 0]),
        (["a_bl", "a_6", "a_12"], "'a_bl'", ["bl", 6, 12], ["bl", "6", "12"], [0, 1, 2]),
        (["a_BL", "a_6", "a_12"], "'a_BL'", {"bl": 0, 6: 6, 12: 12}, [0, 6, 12], [0, 1, 2]),
        (["a_0", "a_0.5", "a_1"], "'a_0.5'", [0, 0.5, 1], [0, 0.5, 1], [0, 1, 2]),
        (["a_pre", "a_post"], "No two", ["pre", "post"], ["pre", "post"], [0, 1]),
        (["a_0", "a_6", "race_1", "race_2"], "'race_1', 'race_2'", [0, 6], [0, 6], [0, 1]),
        (["A_1", "a_2", "a_3"], "'A_1'", [2, 3], [2, 3], [1, 2]),
        (["a1", "a_2", "a_3"], "'a1'", [2, 3], [2, 3], [1, 2]),
    ],
)
def test_doubtful_columns_are_refused_until_listed(names, message, waves, times, answers):
    with pytest.raises(ValueError, match=f"{message}.*waves="):
        moe.long_format(wide(*names))
    first = moe.long_format(wide(*names), waves=waves).query("id == 1")
    assert first["wave"].tolist() == times
    assert first["a"].tolist() == answers


def test_other_columns_beside_the_items_are_no_waves():
    data = wide("y1", "y2", "year").assign(y_mean=[0.5, 1.5, 2])
    assert list(moe.long_format(data, "{name}{week}")) == ["id", "year", "y_mean", "week", "y"]
    data = wide("a_1", "a_2", "b_1", "b_2", "a_group", "income_1")
    assert list(moe.long_format(data)) == ["id", "a_group", "income_1", "wave", "a", "b"]
    assert moe.long_format(wide("a_1", "b_1"))["b"].tolist() == [1, 2, 2]


def test_an_identifier_at_each_wave():
    data = wide("a_1", "a_2").assign(id_1=[7, None, 9], id_2=[7, 8, 9])
    assert moe.long_format(data)["id"].tolist() == [7, 7, 8, 8, 9, 9]
    data["id_1"] = [4, 5, 6]
    with pytest.raises(ValueError, match="unit='id_1'"):
        moe.long_format(data)
    assert moe.long_format(data, unit="id_1")["id_1"].tolist() == [4, 4, 5, 5, 6, 6]


@pytest.mark.parametrize(
    "second",
    [
        [3.0, 1.0],
        labelled([3, 1], {1: "POOR", 3: "good"}),
        labelled([1, 3], {1: "Good", 2: "Fair", 3: "Poor"}),
        labelled([2, 0], {0: "Poor", 1: "Fair", 2: "Good"}),
    ],
)
def test_an_answer_is_the_same_at_each_wave(second):
    data = pd.DataFrame({"h_1": labelled([1, 2], SCALE), "h_2": second, "h_3": np.nan})
    found = moe.long_format(data)["h"].dropna()
    assert found.tolist() == ["Poor", "Good", "Fair", "Poor"]
    assert decoded(found).tolist() == [1, 3, 2, 1]
    assert list(found.cat.categories) == ["Poor", "Fair", "Good"]


def test_labels_that_disagree_are_refused_until_matched():
    reworded = labelled([1, 3], {1: "Poor", 3: "Fine"})
    data = pd.DataFrame({"h_1": labelled([1, 3], SCALE), "h_2": reworded})
    with pytest.raises(ValueError, match=r"code 3 is 'Good' in 'h_1', but 'Fine' in 'h_2'.*match="):
        moe.long_format(data)
    assert moe.long_format(data, match="codes")["h"].tolist() == ["Poor", "Poor", "Good", "Good"]
    assert moe.long_format(data, match="labels")["h"].tolist() == ["Poor", "Poor", "Good", "Fine"]
    data = pd.DataFrame({"h_1": [1, 2, 3], "h_2": [3, 2, 1]})
    for ends in ({1: "Good", 3: "Poor"}, {2: "Poor"}):
        data.attrs[VALUE_LABELS] = {"h_1": {1: "Poor", 3: "Good"}, "h_2": ends}
        with pytest.raises(ValueError, match="different labels"):
            moe.long_format(data)
    data.attrs[VALUE_LABELS] = {"h_1": {1: "Poor"}, "h_2": {3: "Good"}}
    assert moe.long_format(data).attrs[VALUE_LABELS] == {"h": {1: "Poor", 3: "Good"}}


def test_the_command_stacks_only_the_models_columns(tmp_path):
    data = wide("y0", "y1", "y4", "race2", "race3", "age", "age2", "later")
    data.assign(y1=[5, -9, 7], later=[1, 99, 3]).to_csv(tmp_path / "wide.csv", index=False)
    growth = moe.LinearRegression("y ~ week + (1 | id)")
    spec = Specification(
        growth, "race2 + age + y0", 2, unit="id", missing={"later": [99], "y1": [-9]}
    )
    layout = Layout("{name}{week}", None, None, {})
    copied = layout.identifiers(spec, [])
    source = Source(tmp_path / "wide.csv", None, None, None, None, [], layout)
    found = source.read(spec, copied, ["later"])
    assert copied == ["id", "week"]
    assert set(found) == {"id", "week", "y", "y0", "y1", "race2", "age", "later"}
    assert found["week"].tolist() == [0, 1, 4, 0, 4, 0, 1, 4]
    assert found["y"].tolist() == [0, 5, 2, 1, 3, 2, 7, 2]
    assert found["later"].isna().tolist() == (found["id"] == 2).tolist()


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        ("Log wage in 1980", "Log wage in 1981", "Log wage"),
        ("Mood (wave 1)", "Mood (wave 2)", "Mood"),
        ("Mood wave 1", "Mood wave 2", "Mood"),
        ("Pain at week 6", "Pain at week 12", "Pain"),
        ("Drinks per week 2010", "Drinks per week 2012", "Drinks per week"),
        ("W1 Mood score", "W2 Mood score", "Mood score"),
        ("Lives in", "Lives in", "Lives in"),
        ("Before", "After", None),
        ("Mood in 1980", "", None),
    ],
)
def test_an_item_keeps_what_its_waves_descriptions_share(first, second, shared):
    data = pd.DataFrame({"h_1": [1, 2], "h_2": [2, 1]})
    data.attrs["column_names_to_labels"] = {"h_1": first, "h_2": second}
    assert moe.long_format(data).attrs.get("column_names_to_labels", {}).get("h") == shared


def test_the_advice_on_waves_guesses_no_order():
    with pytest.raises(ValueError, match=r"waves=\[0, 0.5, 1.5, 2\]"):
        moe.long_format(wide("a_0", "a_0.5", "a_1.5", "a_2"))
    with pytest.raises(ValueError, match="in its place among 0, 6;"):
        moe.long_format(wide("a_0", "a_6", "a_post"))


def test_a_slip_in_one_columns_name_is_refused():
    others = [f"{name}_{wave}" for name in ("sad", "tired") for wave in (7, 10, 12)]
    mistyped = wide(*others, "math_job_7", "math_job_01", "math_job_12")
    with pytest.raises(ValueError, match="'math_job_01' is the only one of its wave"):
        moe.long_format(mistyped)
    assert moe.long_format(mistyped, waves=[1, 7, 10, 12])["wave"].nunique() == 4
    for slip in ("mathjob_10", "math_jbo_10"):
        with pytest.raises(ValueError, match=f"'{slip}' looks like .*'math_job"):
            moe.long_format(wide(*others, "math_job_7", slip, "math_job_12"))
    assert "item2_10" in moe.long_format(wide(*others, "item1_7", "item2_10", "item1_12"))


def test_a_covariate_that_is_coded_anew_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(100), 2), "wave": np.tile([1, 2], 100)})
    data[["a", "b", "c", "works"]] = rng.integers(0, 2, (200, 4))
    data["age"] = 13 + data["wave"] + data["id"] % 2
    options = {"unit": "id", "time": "wave", "transitions": "works + age"}
    moe.build_model(data, moe.Bernoulli([*"abc"]), "1", 2, **options)
    data["works"] += data["wave"] - 1
    with pytest.raises(ValueError, match="'works' seems to be coded anew at wave 2"):
        moe.build_model(data, moe.Bernoulli([*"abc"]), "1", 2, **options)
