"""Identifiers stay apart, and quantities stay numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_moe as moe
from pymc_moe.data.labels import decoded
from pymc_moe.data.readers.numerals import is_gap, number, plain_numbers
from tests.data.readers.test_read import read


def read_column(folder, cells):
    return read(folder, "id,y\n" + "".join(f"{cell},{n % 2}\n" for n, cell in enumerate(cells)))


@pytest.mark.parametrize(
    "ids",
    [
        ["2E3", "20E2", "5"],
        ["12E3", "12000", "A7"],
        ["1E400", "2E400", "3"],
        ["007", "7", "8"],
        ["007", "8", "9"],
        [f"4.{member}" for member in range(1, 13)],
        ["9007199254740993", "9007199254740992", "1.5"],
        ["1" * 30, "1" * 29 + "2", "3"],
    ],
)
def test_identifiers_that_read_as_equal_numbers_are_different_people(tmp_path, ids):
    data = read_column(tmp_path, ids * 3)
    assert list(map(str, data["id"])) == ids * 3
    model = moe.build_model(data, moe.Bernoulli(["y"]), "1", 1, unit="id")
    assert model.dim_lengths["unit"].eval() == len(ids)


@pytest.mark.parametrize(
    "cells", [["2.5", "2.50", "3.25"], ["1.1", "1.10", "1.05"], ["1e3", "1000", "2"]]
)
def test_a_quantity_may_be_spelt_in_two_ways(tmp_path, cells):
    data = read_column(tmp_path, cells)
    assert data["id"].tolist() == list(map(float, cells))
    assert data.attrs["merged_spellings"] == {"id": sorted(cells[:2])}


def test_a_whole_number_with_a_point_is_the_same_identifier(tmp_path):
    assert not read_column(tmp_path, ["7", "7.0", "8"]).attrs


def test_padded_numbers_are_codes_that_can_be_compared(tmp_path):
    data = read_column(tmp_path, ["05", "18", "100", "", "09"])
    assert list(data["id"].cat.categories) == ["05", "09", "18", "100"]
    np.testing.assert_array_equal(decoded(data["id"]), [5, 18, 100, np.nan, 9])
    adults = moe.Survey(subset="id >= 18").in_subset(data.dropna())
    assert adults.tolist() == [False, True, True, False]


@given(st.lists(st.text("0159-.,e+", max_size=6) | st.just("NA"), min_size=1, max_size=3))
def test_the_quick_conversion_agrees_with_the_general_one(cells):
    for mark in ".,":
        found = plain_numbers(np.array(cells, object), mark)
        if found is not None:
            expected = np.array([np.nan if is_gap(c) else number(c, mark) for c in cells])
            np.testing.assert_array_equal(found, expected, strict=True)
