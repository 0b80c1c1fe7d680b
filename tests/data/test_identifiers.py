"""An identifier never passes through a float."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pymc_moe as moe
from pymc_moe.data.frames import as_frame, select
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import DESIGN, ITEMS, fit, sampled, survey

LONG = [10**17 + 1, 10**17 + 2, None]


def by_unit(ids):
    return moe.build_model(survey(60).assign(id=ids), moe.Bernoulli(ITEMS), "1", 2, unit="id")


def test_long_numbers_beside_a_gap_keep_their_digits(tmp_path):
    (tmp_path / "a.csv").write_text("id,n\n" + "".join(f"{own or ''},1\n" for own in LONG))
    pq.write_table(pa.table({"id": LONG}), tmp_path / "a.parquet")
    frames = [moe.read_data(tmp_path / name) for name in ("a.csv", "a.parquet")]
    frames += [as_frame(pl.DataFrame({"id": LONG}))]
    frames += [select(pd.DataFrame({"id": [*LONG[:2], -9]}), ["id"], {"id": [-9]})]
    for frame in frames:
        assert list(map(int, frame["id"].dropna())) == LONG[:2]


def test_named_identifiers_are_text(tmp_path):
    (tmp_path / "a.csv").write_text("ID,n\n1.1,1\n1.10,2\n,3\n1e3,4\n")
    found = moe.read_data(tmp_path / "a.csv", identifiers=["id"])["id"]
    assert found.fillna("gap").tolist() == ["1.1", "1.10", "gap", "1e3"]


@pytest.mark.parametrize("ids", [np.arange(60) // 2 / 10, np.arange(60) * 1e17])
def test_floats_that_may_have_merged_are_refused(ids):
    with pytest.raises(ValueError, match=r"may have been merged.*identifiers=\['id'\]"):
        by_unit(ids)
    by_unit(ids.astype(str))


def test_members_numbered_up_to_three_cannot_have_merged():
    ids = np.arange(60) // 3 + np.tile([0.1, 0.2, 0.3], 20)
    assert by_unit(ids.round(1)).dim_lengths["unit"].eval() == 60


def test_spellings_that_the_reader_merged_are_refused(tmp_path):
    survey(60).assign(id=["2.5", "2.50", "3"] * 20).to_csv(tmp_path / "a.csv", index=False)
    options = {"experts": moe.Bernoulli(ITEMS), "gate": "1", "n_classes": 2, "unit": "id"}
    with pytest.raises(ValueError, match=r"'2.5' and '2.50' are one.*identifiers=\['id'\]"):
        moe.build_model(moe.read_data(tmp_path / "a.csv"), **options)
    model = moe.build_model(moe.read_data(tmp_path / "a.csv", identifiers=["id"]), **options)
    assert model.dim_lengths["unit"].eval() == 3


def test_spaces_and_types_do_not_split_an_identifier_but_letter_case_does():
    assert by_unit(["P1", "P1 ", " P1", "p1", 7, "7.0"] * 10).dim_lengths["unit"].eval() == 3
    data = sampled().assign(
        stratum=lambda d: [f"s{h}" + " " * (i % 7 == 0) for i, h in d.stratum.items()]
    )
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2, survey=DESIGN)
    design = bound_model_of(model).arrays.design
    assert (design.n_clusters, design.n_strata) == (30, 15)


def test_long_identifiers_come_back_from_a_saved_fit(tmp_path):
    ids = pd.array(np.arange(60) // 2 + 10**17, "Int64")
    model = by_unit(ids)
    moe.save(tmp_path / "fit.nc", model, fit(model, 5, tune=5))
    assert bound_model_of(moe.load(tmp_path / "fit.nc")[0]).frame["id"].tolist() == list(ids)
