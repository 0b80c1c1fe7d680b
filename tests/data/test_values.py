from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pymc_moe.data.columns import numbers
from pymc_moe.data.frames import select
from pymc_moe.data.labels import categories, distinct_labels
from pymc_moe.data.new_rows import n_different
from pymc_moe.data.spelling import unify
from pymc_moe.data.values import find, is_among, matching
from pymc_moe.output.saved import tables

# In each row, the ways of writing one value.
SAME = [
    [7, 7.0, "7", "7.0", " 7", np.int8(7), Decimal("7.0")],
    [True, np.True_, "TRUE", "true", "True", 1, 1.0],
    [0.1, np.float32(0.1), float(np.float32(0.1)), "0.1"],
    [
        pd.Timestamp("2019-04-01"), date(2019, 4, 1), pd.Period("2019-04"), pd.Period("2019Q2"),
        "2019-04-01", "2019-04-01T00:00:00", np.datetime64("2019-04-01"),
    ],
    [pd.Timedelta(days=30), timedelta(days=30), "30 days"],
    [10**17 + 1, "100000000000000001"],
]  # fmt: skip


def cells(*values):
    return pd.Series(values, dtype=object, name="x")


def labels(wordings):
    return list(distinct_labels(wordings).values())


def labelled(wordings):
    return pd.Series(pd.Categorical.from_codes(range(len(wordings)), categories(labels(wordings))))


@pytest.mark.parametrize("identifiers", [False, True])
@pytest.mark.parametrize("ways", SAME, ids=lambda ways: str(ways[0]))
def test_every_way_of_writing_a_value_finds_every_other(ways, identifiers):
    others = [other[0] for other in SAME if other is not ways]
    for known in ways:
        for cell in ways:
            found = find(cells(cell, None), [known, *others], identifiers=identifiers)
            assert found.tolist() == [0, -1], (cell, known)
            assert is_among(cells(cell, *others), [known]).tolist() == [True] + [False] * 5


def test_identifiers_that_differ_as_text_stay_apart():
    known = ["2E3", "20E2", "007", "7", "1.1", "1.10", "a", "A"]
    assert find(cells(*known, "7.0"), known, identifiers=True).tolist() == [*range(8), 3]
    new = cells("20E2", "1.10", "A", "007", "7")
    assert find(new, ["2E3", "1.1", "a", "7"], identifiers=True).tolist() == [-1, -1, -1, -1, 3]


def test_a_number_that_has_lost_its_zeros():
    assert find(pd.Series([7, 12]), ["012", "007"], identifiers=True).tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"could be any of '007', '7'.*identifiers=\['id'\]"):
        find(pd.Series([7], name="id"), ["007", "7"], identifiers=True)


def test_a_label_is_its_code():
    answers = {1: "Low", 2: "Middle", 3: "High"}
    assert find(cells(3, "2.0", "low", 4), labels(answers)).tolist() == [2, 1, 0, -1]
    assert find(labelled(answers), [3, 2, 1]).tolist() == [2, 1, 0]
    assert find(labelled({3: "03", 1: "01"}), labels(answers)).tolist() == [2, 0]
    # Another file's codes may mean other things.
    assert find(labelled({1: "High", 2: "Other"}), labels(answers)).tolist() == [2, -1]


def test_labels_that_read_as_other_codes():
    ladder = {1: "0", 2: "1", 3: "2", 4: "3"}
    assert find(pd.Series([0, 1, 2, 3]), labels(ladder)).tolist() == [0, 1, 2, 3]
    assert find(pd.Series([1, 2, 3, 4]), labels(ladder)).tolist() == [0, 1, 2, 3]
    assert find(pd.Series([2]), labels(ladder)).tolist() == [1]
    assert find(labelled(ladder), [1, 2, 3, 4]).tolist() == [0, 1, 2, 3]


def test_the_label_true_need_not_be_coded_1():
    answers = labels({1: "False", 2: "True"})
    assert matching(answers, "true", by_code=True) == matching(answers, True) == ["True"]
    assert matching(answers, 1) == ["False"]
    assert find(pd.Series([True, False]), answers).tolist() == [1, 0]
    assert find(cells("TRUE", "FALSE"), answers).tolist() == [1, 0]
    assert find(pd.Series([1, 2]), answers).tolist() == [0, 1]
    assert find(pd.Series([True]), answers).tolist() == [1]
    assert find(pd.Series([1]), answers).tolist() == [0]


def test_a_column_from_several_sources_has_each_value_once():
    assert unify(cells(True, "TRUE", "false", False)).tolist() == [True, True, False, False]
    assert unify(cells(date(2019, 3, 1), "2019-03-01")).nunique() == 1
    assert unify(cells("123456.71", "123456.712")).nunique() == 2
    assert numbers(cells("TRUE", "false", 1)).tolist() == [1, 0, 1]


def test_a_declared_code_is_found_in_single_precision():
    frame = pd.DataFrame({"x": np.float32([99.9, 1.5])})
    assert select(frame, ["x"], {"x": ["99.9"]})["x"].isna().tolist() == [True, False]


def test_rows_are_compared_by_their_values():
    assert n_different(cells("TRUE", "FALSE", None), cells(True, False, None), False) == 0
    assert n_different(cells("b", "a", "c"), cells("a", "b", None), False) == 3
    assert n_different(cells("7.0", "8.0"), pd.Series([7, 9]), True) == 1


DAYS = pd.to_datetime(["2019-04-01", None, "2021-01-01"])


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([date(2019, 4, 1), None, date(2021, 1, 1)]),
        pd.Series(DAYS.to_period("Q")),
        pd.Series(DAYS.to_period("Y")),
        pd.Series(DAYS - DAYS[0]),
        pd.Series(pd.Categorical(DAYS.to_period("M"), ordered=True)),
        pd.Series(pd.Categorical(DAYS, ordered=True)),
    ],
    ids=["dates", "quarters", "years", "durations", "categorical_months", "categorical_days"],
)
def test_a_saved_table_keeps_its_times(column):
    restored = tables.from_dataset(tables.to_dataset(column.to_frame("wave")))["wave"]
    assert restored.dropna().tolist() == column.dropna().tolist()
    assert restored.isna().tolist() == [False, True, False]
