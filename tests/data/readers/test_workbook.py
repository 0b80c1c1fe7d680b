"""Which sheet is read, and which of its cells hold no value."""

import datetime
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import pymc_moe as moe
from tests.data.readers.test_read import workbook

FORMULAS = [["a", "b"], [1, 5], [2, "=A3-2"], [3, "=A4-2"]]


def with_results(path, results, asks_to_calculate, kind="n"):
    """Store the formulas' results as other programs do: None for no element at all."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    stored = iter("" if result is None else f"<v>{result}</v>" for result in results)
    parts["xl/worksheets/sheet1.xml"] = re.sub(
        r"(><f>.*?</f>)<v ?(?:/>|></v>)",
        lambda found: f' t="{kind}"{found[1]}{next(stored)}',
        parts["xl/worksheets/sheet1.xml"],
    )
    if not asks_to_calculate:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "saved", [([0, 0], True), ([None, None], False, "str")], ids=["XlsxWriter", "openxlsx"]
)
def test_formulas_that_were_never_calculated_are_missing(tmp_path, saved):
    path = with_results(workbook(tmp_path, FORMULAS), *saved)
    with pytest.warns(moe.DataWarning, match=r"formulas with no stored value.*'B3', 'B4'"):
        assert moe.read_data(path)["b"].dropna().tolist() == [5]


@pytest.mark.parametrize(
    ("saved", "expected"),
    [(([0, 1], True), [5, 0, 1]), (([0, 0], False), [5, 0, 0]), ((["", ""], False, "str"), [5])],
)
def test_calculated_zeros_and_blanks_are_kept_quietly(tmp_path, saved, expected):
    path = with_results(workbook(tmp_path, FORMULAS), *saved)
    assert moe.read_data(path)["b"].dropna().tolist() == expected


def beside_lists(folder, state):
    book = openpyxl.load_workbook(path := workbook(folder, [["score"], [1], [2]]))
    lists = book.create_sheet("lists", 0)
    lists.append(["key", "value"])
    lists.append(["x", "y"])
    lists.sheet_state = state
    book.active = 1
    book.save(path)
    return path


def test_a_hidden_sheet_is_not_taken_for_the_data(tmp_path):
    path = beside_lists(tmp_path, "veryHidden")
    assert moe.read_data(path)["score"].tolist() == [1, 2]
    assert list(moe.read_data(path, sheet="lists")) == ["key", "value"]
    with pytest.raises(ValueError, match="which sheet to read: 'lists', 'Sheet'"):
        moe.read_data(beside_lists(tmp_path, "hidden"))


def test_cells_keep_their_types_and_their_rows(tmp_path):
    day = datetime.date(2020, 3, 1)
    rows = [[], [None, 2019, "sure", "day"], [None, 1, True, day], [None, 0, False, day]]
    frame = moe.read_data(workbook(tmp_path, rows), ["2019", "sure", "day"])
    assert [dtype.kind for dtype in frame.dtypes] == ["i", "b", "M"]
    assert frame.loc[4].tolist() == [0, False, pd.Timestamp(day)]
