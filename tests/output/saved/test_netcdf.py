import errno
import json
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import arviz as az
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from dateutil import tz

import pymc_moe as moe
from pymc_moe.compat import groups_of
from pymc_moe.model.graph import express
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import FAMILIES, ITEMS, PRIORS, build_quietly, fit, fitted, survey

HERE = Path(__file__).parent


@pytest.fixture
def saved(tmp_path):
    moe.save(tmp_path / "fit.nc", *fitted()[1:])
    return tmp_path / "fit.nc"


def assert_round_trip(path, model, data):
    idata = fit(model, 10, tune=5, chains=1)
    moe.save(path, model, idata)
    again, draws = moe.load(path)
    assert set(groups_of(draws)) == set(groups_of(idata))
    for name, group in groups_of(idata).items():
        xr.testing.assert_identical(groups_of(draws)[name], group)
    assert str(moe.summary(again, draws)) == str(moe.summary(model, idata))
    for rows in (None, data.iloc[3:6]):
        pd.testing.assert_frame_equal(
            moe.membership(again, draws, rows),
            moe.membership(model, idata, rows),
            check_index_type=False,
        )


def edit_specification(path, **changes):
    with h5netcdf.File(path, "a") as file:
        attrs = file["pymc_moe"].attrs
        attrs["specification"] = json.dumps(json.loads(attrs["specification"]) | changes)


@pytest.mark.thorough
@pytest.mark.parametrize(("family", "prior"), list(zip(FAMILIES, [*PRIORS] * 3, strict=False)))
def test_every_family_and_prior_comes_back_whole(tmp_path, family, prior):
    data = survey(60, gaps=0.1)
    model = moe.build_model(data, FAMILIES[family], "x + region", 2, prior=PRIORS[prior])
    assert_round_trip(tmp_path / "fit.nc", model, data)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"é/{n % 7}" for n in range(60)], name="who"),
        pd.MultiIndex.from_product([range(20), list("abc")], names=["home", None]),
        pd.date_range("2020-01-01", periods=60, tz="Europe/Vienna").to_series().index[::-1],
    ],
    ids=["text", "levels", "times"],
)
def test_odd_names_types_and_indexes_come_back(tmp_path, index):
    data = survey(60, gaps=0.1).set_axis(index)
    data = data.assign(
        a=data["a"].astype("boolean"),
        b=data["b"].map({0: "No", 1: " yes"}).fillna("?"),
        region=pd.Categorical(data["region"], ["west", "south", "north"]),
        count=np.arange(60) % 3,
        known=data["z"].map({0: "plain", 1: "spätzle"}).where(np.arange(60) < 20),
    ).rename(columns={"c": "c/d 'é'", "x": "net pay"})
    model = build_quietly(
        data,
        moe.Bernoulli(["a", "b", "c/d 'é'"]),
        "bs(w, df=3) + np.tanh(`net pay`) + region",
        labels="known",
        weights="count",
        missing={"b": ["?"]},
        baseline=None,
    )
    idata = fit(model, 10, tune=5, chains=1)
    moe.save(tmp_path / "fit.nc", model, idata)
    pd.testing.assert_frame_equal(
        moe.membership(*moe.load(tmp_path / "fit.nc")),
        moe.membership(model, idata),
        check_index_type=False,
        check_freq=False,
    )


@pytest.mark.parametrize("name", ["version-1-pymc-5.nc", "version-1-pymc-6.nc"])
def test_version_1_files_open_for_good(name):
    """Never write these files again: they stand for what users have stored."""
    model, idata = moe.load(HERE / name)
    expected = pd.read_csv(HERE / name.replace(".nc", ".csv"), index_col=0)
    np.testing.assert_allclose(moe.membership(model, idata), expected, atol=1e-8)
    assert len(moe.summary(model, idata).shares) == 2
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_version_1_keeps_the_codings_that_it_was_fitted_with(tmp_path):
    """C(wave) beside wave, exp10, look-alike levels, a dateutil zone, an unused column's codes."""
    model, idata = moe.load(HERE / "version-1-codings.nc")
    moe.save(tmp_path / "again.nc", model, idata)
    expected = pd.read_csv(HERE / "version-1-codings.csv", index_col=0)
    for own, draws in ((model, idata), moe.load(tmp_path / "again.nc")):
        assert {"wave[1]:x", "town[T.Lyon.]"} <= set(own.coords["covariate"])
        for rows in (None, bound_model_of(own).frame):
            np.testing.assert_allclose(
                found := moe.membership(own, draws, rows), expected, atol=1e-8
            )
        assert found.index[0].isoformat() == "2020-01-01T00:00:00+01:00"
        assert {rv.name for rv in own.free_RVs} - set(draws.posterior) == {"allocation"}


@pytest.mark.parametrize(
    "zone",
    [tz.gettz("Europe/Vienna"), tz.tzutc(), tz.tzlocal(), tz.tzoffset(None, -9000), "-03:30"],
)
def test_every_time_zone_comes_back(tmp_path, zone):
    index = pd.date_range("2020-03-01", periods=40, tz=zone)
    model = moe.build_model(survey(40).set_axis(index), moe.Bernoulli(ITEMS), "x", 2)
    moe.save(tmp_path / "fit.nc", model, fit(model, 2, tune=2, chains=1))
    found = moe.membership(*moe.load(tmp_path / "fit.nc")).index
    assert (found == index).all()
    assert isinstance(zone, tz.tzlocal) or list(found.hour) == list(index.hour)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: (x > 0).astype("boolean").mask(x > 2),
        lambda x: pd.cut(x, 3),
        lambda x: x.map(lambda value: Decimal(f"{value:.3f}")),
        lambda x: x.round().astype("Int8"),
        lambda x: x.astype("float32"),
        lambda x: pd.Categorical(pd.to_datetime(1 + (x > 0), unit="D")),
        lambda x: (x > 0).map({True: 1, False: "one"}).astype("category"),
    ],
)
def test_whatever_is_saved_opens(tmp_path, change):
    data = survey(60).assign(odd=lambda d: change(d["x"]), unused=1)
    data.index = pd.period_range("2020-01", periods=60, freq="M")
    model = build_quietly(data, moe.Bernoulli(ITEMS), "odd", 2, missing={"unused": [9]})
    moe.save(tmp_path / "fit.nc", model, idata := fit(model, 2, tune=2, chains=1))
    np.testing.assert_allclose(
        moe.membership(*moe.load(tmp_path / "fit.nc")), moe.membership(model, idata), atol=1e-6
    )


def test_a_model_that_would_not_open_is_not_stored(tmp_path):
    model = fitted(2, "x")[1]
    broken = replace(bound_model_of(model), frame=bound_model_of(model).frame.assign(x=1.0))
    with pytest.warns(moe.FitWarning, match="not the model"):
        moe.save(tmp_path / "fit.nc", express(broken), fitted(2, "x")[2])


def test_arviz_opens_the_file(saved):
    expected = fitted()[2].posterior["beta"]
    np.testing.assert_array_equal(az.from_netcdf(saved).posterior["beta"], expected)


def test_truncated_damaged_foreign_and_newer_files_are_explained(saved, tmp_path):
    whole, other = saved.read_bytes(), tmp_path / "other.nc"
    middle = len(whole) // 2
    for content, message in (
        (whole[:middle], "truncated or damaged"),
        (whole[:middle] + bytes(20_000) + whole[middle + 20_000 :], "truncated or damaged"),
        (b"a,b\n1,2\n", "not a netCDF file"),
        (b"", "not a netCDF file"),
    ):
        other.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            moe.load(other)
    xr.Dataset({"x": ("draw", [1.0])}).to_netcdf(other, group="posterior", engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by"):
        moe.load(other)
    with h5netcdf.File(saved, "a") as file:
        file["pymc_moe"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        moe.load(saved)


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(open('made', 'w').write('') + x)",
        "{np.save('made', x)}",
        "x.to_csv('made')",
        "C(region, contr.treatment(base=open('made', 'w')))",
        "I([open('made', 'w') for _ in x])",
        "center(open('made', 'w')) ~ x",
        """center(x, '") or open("made", "w") or ("')""",
    ],
)
def test_loading_runs_no_code_from_the_file(saved, tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    edit_specification(saved, gate=f"x + {term}")
    with pytest.raises(ValueError, match=r"allowed transforms|not a valid formula|be evaluated"):
        moe.load(saved)
    assert list(tmp_path.iterdir()) == [saved]


def test_a_file_names_only_the_packages_own_classes_and_must_match_its_data(saved):
    edit_specification(saved, gate="x + w")
    with pytest.raises(ValueError, match="no longer give the saved coords"):
        moe.load(saved)
    edit_specification(saved, prior={"kind": "Popen"})
    with pytest.raises(ValueError, match="'Popen'"):
        moe.load(saved)


def test_a_failed_write_leaves_the_earlier_file_whole(saved, tmp_path, monkeypatch):
    before, write = saved.read_bytes(), Path.write_bytes

    def disk_full(path, content):
        write(path, content[:1000])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", disk_full)
    with pytest.raises(OSError, match="No space"):
        moe.save(saved, *fitted(2, "x")[1:])
    assert saved.read_bytes() == before
    assert list(tmp_path.iterdir()) == [saved]


def test_a_formula_that_could_not_be_loaded_saves_its_draws_and_says_so(tmp_path):
    model = moe.build_model(survey(60), moe.Bernoulli(ITEMS), "np.arctan(x)", 2)
    idata = fit(model, 10, tune=5)
    with pytest.warns(moe.FitWarning, match=r"not the model.*np\.arctan"):
        moe.save(tmp_path / "fit.nc", model, idata)
    with pytest.warns(moe.FitWarning, match="no model"):
        nothing, draws = moe.load(tmp_path / "fit.nc")
    assert nothing is None
    pd.testing.assert_frame_equal(moe.membership(model, draws), moe.membership(model, idata))


def test_custom_experts_save_their_draws_and_say_what_is_lost(tmp_path):
    data = survey(30)
    with pm.Model(coords={"component": range(2)}):
        law = pm.Normal.dist(pm.Normal("mu", 0, 5, dims="component"))
        model = moe.attach_gate(data, pm.logp(law, data[["u"]].to_numpy()), "x")
    idata = fit(model, 8, tune=2, chains=1)
    with pytest.warns(moe.FitWarning, match="your own code"):
        moe.save(tmp_path / "fit.nc", model, idata)
    with pytest.warns(moe.FitWarning, match="Build the model again"):
        draws = moe.load(tmp_path / "fit.nc")[1]
    np.testing.assert_array_equal(draws.posterior["mu"], idata.posterior["mu"])


@pytest.mark.parametrize(("name", "n_individuals"), [("survey", 95), ("units", 54)])
def test_version_2_files_keep_their_rows_units_and_scales(tmp_path, name, n_individuals):
    """Read afresh, the subset would pick other rows, and ids with stray spaces would merge."""
    model, idata = moe.load(HERE / f"version-2-{name}.nc")
    moe.save(tmp_path / "again.nc", model, idata)
    expected = pd.read_csv(HERE / f"version-2-{name}.csv", index_col=0)
    for own in ((model, idata), moe.load(tmp_path / "again.nc")):
        np.testing.assert_allclose(moe.membership(*own), expected, atol=1e-8)
        found = moe.summary(*own)
        assert (found.n_individuals, *found.shares.index) == (n_individuals, "Keen", "Wary")
        assert ("picked other rows" in " ".join(found.diagnostics.warnings)) == (name == "survey")


@pytest.mark.parametrize(("name", "value"), [("p", 1.5), ("beta", np.nan), ("variance", -1.0)])
def test_impossible_draws_are_refused(saved, name, value):
    with h5py.File(saved, "a") as file:
        file["posterior"][name][0, 0] = value
    with pytest.raises(ValueError, match=f"draws of '{name}' are damaged"):
        moe.load(saved)


@pytest.mark.parametrize("part", ["sample_stats", "posterior/p", "pymc_moe/column_0"])
def test_a_part_that_is_lacking_is_named(saved, part):
    with h5py.File(saved, "a") as file:
        del file[part]
    with pytest.raises(ValueError, match=part.rpartition("/")[2]):
        moe.load(saved)
