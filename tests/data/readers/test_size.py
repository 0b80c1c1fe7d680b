"""Reading takes the memory that the chosen columns need, and is refused past the limit."""

import gzip
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pymc_moe as moe
from tests.data.readers.test_read import ROWS, read, workbook

WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "a.parquet": pd.DataFrame.to_parquet,
    "a.sav": pyreadstat.write_sav,
    "a.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "a.dta": pyreadstat.write_dta,
    "a.xpt": pyreadstat.write_xport,
}


def answers(n_rows, n_columns):
    return pd.DataFrame(np.random.default_rng(0).integers(5, size=(n_rows, n_columns))).add_prefix(
        "V"
    )


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_past_the_limit_is_refused_but_some_columns_can_be_read(tmp_path, monkeypatch, name):
    frame = answers(1000, 30)
    WRITERS[name](frame, tmp_path / name)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", "0.0003")
    with pytest.raises(ValueError, match=r"rows of 30 columns would need.*only the columns"):
        moe.read_data(tmp_path / name)
    assert moe.read_data(tmp_path / name, ["V7"])["V7"].tolist() == frame["V7"].tolist()


@pytest.mark.parametrize("piece", [b"1,0\n", b"1,0,"], ids=["rows", "one line"])
def test_a_gzip_is_refused_before_it_is_expanded(tmp_path, monkeypatch, piece):
    (tmp_path / "a.gz").write_bytes(gzip.compress(piece * 2**18) * 100)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", "0.05")

    def refuse():
        with pytest.raises(ValueError, match="would need about"):
            moe.read_data(tmp_path / "a.gz")

    assert peak_bytes(refuse) < 5e6


@pytest.mark.parametrize(("cell", "limit"), [("XFD1048576", "64"), ("Z1048576", "0.1")])
def test_a_stray_cell_far_from_the_table_is_refused_in_words(tmp_path, monkeypatch, cell, limit):
    book = openpyxl.load_workbook(path := workbook(tmp_path, ROWS))
    book.active[cell] = " "
    book.save(path)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", limit)
    with pytest.raises(ValueError, match=r"sheet 'Sheet'.*stray cell"):
        moe.read_data(path)


def test_a_workbook_is_judged_by_its_unzipped_size(tmp_path, monkeypatch):
    path = workbook(tmp_path, ROWS * 300)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", str(5 * path.stat().st_size / 1e9))
    with pytest.raises(ValueError, match=r"Reading it would need about.*CSV"):
        moe.read_data(path)


def test_columns_that_are_not_read_take_no_memory(tmp_path):
    header = ",".join(f"v{n}" for n in range(2000)) + "\n"
    row = ",".join("1234" * 500) + "\n"

    def peak(n_rows):
        (tmp_path / "a.csv").write_text(header + row * n_rows)
        return peak_bytes(lambda: moe.read_data(tmp_path / "a.csv", ["v5"]))

    assert peak(1200) < 1.2 * peak(400)


def test_what_lies_beyond_the_first_rows_is_treated_alike(tmp_path):
    rows = "1,2,\n" * 1990
    content = "a,b,\n" + rows + rows + "a,b,\n3,4,late\n" + "A note\n" * 70
    with pytest.warns(moe.DataWarning, match=r"read as notes.*row 3984"):
        frame = read(tmp_path, content)
    assert frame.shape == (3981, 3)
    assert frame.loc[3983].tolist() == [3, 4, "late"]
    with pytest.raises(ValueError, match="Row 3982 has more cells"):
        read(tmp_path, "a,b,\n" + rows + rows + "1,2,3,4\n", columns=["a"])
