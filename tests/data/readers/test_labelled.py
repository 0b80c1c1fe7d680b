"""SPSS, Stata and SAS files."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pymc_moe as moe
from pymc_moe.data.readers.labelled import _catalogue_labels
from pymc_moe.own_models.discovery import bound_model_of


@pytest.mark.parametrize("storage", ["Int8", "Int16", "Int32"])
def test_stata_labels_count_beside_a_gap(tmp_path, storage):
    frame = pd.DataFrame({"trust": pd.array([None, 1, 2, 3, 4] * 10, storage)})
    labels = {"trust": {1: "None", 3: "Full", 4: "Don't know"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.warns(moe.DataWarning, match="Don't know"):
        data = moe.read_data(tmp_path / "a.dta")
    assert data["trust"].dtype == float
    model = moe.build_model(data, moe.Ordinal(["trust"]), "1", 1, missing=["Don't know"])
    assert bound_model_of(model).frame["trust"].max() == 3


@pytest.mark.parametrize(
    ("name", "write", "style", "per_second"),
    [
        ("a.sav", pyreadstat.write_sav, "TIME8", 1),
        ("a.sav", pyreadstat.write_sav, "TIME10", 1),
        ("a.xpt", pyreadstat.write_xport, "TIME", 1),
        ("a.dta", pyreadstat.write_dta, "%tcHH:MM:SS", 1000),
    ],
)
def test_durations_are_seconds_and_do_not_wrap(tmp_path, name, write, style, per_second):
    seconds = 3600.0 * np.array([1.5, 25.5, np.nan])
    frame = pd.DataFrame({"spell": seconds * per_second, "n": 1.0})
    write(frame, tmp_path / name, variable_format={"spell": style})
    np.testing.assert_array_equal(moe.read_data(tmp_path / name)["spell"], seconds)


def test_a_sas_format_finds_its_labels_whatever_its_width(tmp_path, monkeypatch):
    # No free library writes a catalogue.
    sets = {"$SEX": {"1": "Male"}, "Q1F": {1.0: "Yes"}}
    catalogue = (None, SimpleNamespace(value_labels=sets))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: catalogue)
    (tmp_path / "formats.sas7bcat").touch()
    formats = {"sex": "$SEX6.", "q": "q1f8.2", "age": "BEST12"}
    found = _catalogue_labels(tmp_path / "a.sas7bdat", formats, {})
    assert found == {"sex": sets["$SEX"], "q": sets["Q1F"]}


def test_a_broken_catalogue_is_named(tmp_path):
    (tmp_path / "a.sas7bcat").write_bytes(b"broken" * 500)
    with pytest.raises(ValueError, match=r"catalogue.*'a\.sas7bcat'.*move"):
        _catalogue_labels(tmp_path / "a.sas7bdat", {"sex": "$SEX"}, {})


@pytest.mark.parametrize("ending", [".sav", ".dta", ".parquet"])
def test_padded_codes_in_text_are_what_they_are_in_a_csv(tmp_path, ending):
    table = pd.DataFrame({"region": ["01", "10", "", "02"], "word": ["a", "b", "01", "c"]})
    table.to_csv(tmp_path / "a.csv", index=False)
    write = {
        ".sav": pyreadstat.write_sav,
        ".dta": pyreadstat.write_dta,
        ".parquet": pd.DataFrame.to_parquet,
    }
    write[ending](table, tmp_path / f"a{ending}")
    frame = moe.read_data(tmp_path / f"a{ending}")
    expected = moe.read_data(tmp_path / "a.csv")["region"].reset_index(drop=True)
    pd.testing.assert_series_equal(frame["region"], expected)
    assert [label.code for label in frame["region"].cat.categories] == [1, 2, 10]
    assert frame["word"].dtype != "category"
