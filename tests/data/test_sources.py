"""A fit made from one source predicts the same from the same table through every other."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pymc_moe as moe
from pymc_moe.validation import treating_warnings
from tests.examples import fit

N_UNITS = 24
LABELS = {
    "region": {1: "North", 2: "South", 5: "West"},
    "school": {code: f"School {code + 100}" for code in range(1, 7)},
    "visits": {0: "Never", 1: "Once", 2: "Twice", 3: "Three times", 8: "Refused"},
    "trust": {1: "None at all", 4: "Complete", 8: "Refused"},
}
EXPERTS = [moe.Bernoulli(["smokes"]), moe.Poisson(["visits"]), moe.Categorical(["dose", "day"])]
MISSING = {"visits": [8], "trust": ["Refused", 8]}
MODELS = {
    "groups": {"gate": "C(region) + married + trust + (1 | school)", "impute": True},
    "panel": {"gate": "C(region) + married", "unit": "id", "time": "wave"},
}


def simulated_table(seed, doses, first_day):
    """Three visits of each unit, as codes, truth values, decimals and dates."""
    rng = np.random.default_rng(seed)
    n = 3 * N_UNITS
    waves = pd.date_range(first_day, periods=3, freq="28D", unit="ns")

    def each_of(values, size):
        return rng.permutation(np.resize(values, size))

    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(N_UNITS) + 1, 3),
            "wave": np.tile(waves, N_UNITS),
            "school": each_of(list(LABELS["school"]), N_UNITS).repeat(3),
            "region": each_of(list(LABELS["region"]), N_UNITS).repeat(3),
            "married": each_of([True, False], N_UNITS).repeat(3),
            "trust": each_of([1, 2, 3, 4, 1, 2, 3, 4, 8], n),
            "smokes": each_of([True, False], n),
            "visits": each_of(list(LABELS["visits"]), n),
            "dose": each_of(doses, n),
            "day": each_of(waves, n),
        }
    )


def through_a_file(write, ending, **options):
    def source(table, folder):
        path = folder / f"table{ending}"
        write(table, path)
        return moe.read_data(path, **options)

    return source


def write_csv(table, path):
    """Whole numbers as pandas writes them beside a gap, and truth values as R does."""
    words = {
        name: table[name].map({True: "TRUE", False: "FALSE"}) for name in ("smokes", "married")
    }
    table.astype(dict.fromkeys(["id", *LABELS], float)).assign(**words).to_csv(path, index=False)


def write_spss(table, path):
    table = table.astype({"smokes": float, "married": float})
    pyreadstat.write_sav(table, path, variable_value_labels=LABELS)


def write_stata(table, path):
    table = table.astype({"smokes": "int8", "married": "int8", "dose": "float32"})
    days = {"wave": "td", "day": "td"}
    table.to_stata(path, write_index=False, convert_dates=days, value_labels=LABELS)


def with_other_types(table, folder):
    types = {"dose": "float32", "id": str, "school": "category", "married": "boolean"}
    return table.astype(types).assign(wave=table.wave.dt.to_period("D"), day=table.day.dt.date)


def as_polars(table, folder):
    columns = {name: table[name].to_numpy() for name in table}
    return pl.DataFrame(columns).cast({"wave": pl.Date, "dose": pl.Float32})


SOURCES = {
    "pandas": lambda table, folder: table,
    "other types": with_other_types,
    "polars": as_polars,
    "csv": through_a_file(write_csv, ".csv", identifiers=["id", "school"]),
    "excel": through_a_file(lambda table, path: table.to_excel(path, index=False), ".xlsx"),
    "parquet": through_a_file(lambda table, path: table.to_parquet(path), ".parquet"),
    "spss": through_a_file(write_spss, ".sav"),
    "stata": through_a_file(write_stata, ".dta"),
}


def as_words(table):
    """The table as SPSS exports it with labels in place of codes."""
    return table.assign(
        **{name: [book.get(code, code) for code in table[name]] for name, book in LABELS.items()}
    )


def check_every_source(table, fitted_from, kind):
    # The readers remark on labelled non-answers, which the model declares.
    with tempfile.TemporaryDirectory() as name, treating_warnings("ignore", moe.DataWarning):
        folder = Path(name)
        tables = {source: read(table, folder) for source, read in SOURCES.items()}
        options = {"n_classes": 2, "missing": MISSING, **MODELS[kind]}
        model = moe.build_model(tables[fitted_from], EXPERTS, **options)
        idata = fit(model, 3, tune=3, chains=1)
        moe.save(folder / "fit.nc", model, idata)
        loaded = moe.load(folder / "fit.nc")
        if fitted_from in ("spss", "stata"):
            tables["words"] = as_words(table)
        expected = moe.membership(model, idata).to_numpy()
        assert np.isfinite(expected).all()
        for source, rows in tables.items():
            for fitted in ((model, idata), loaded):
                found = moe.membership(*fitted, rows).to_numpy()
                np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=source)


@pytest.mark.parametrize(
    ("fitted_from", "kind"), [("spss", "groups"), ("csv", "groups"), ("excel", "panel")]
)
def test_a_fit_knows_its_table_from_every_source(fitted_from, kind):
    check_every_source(simulated_table(0, [0.1, 0.35, 2.0], "2019-03-01"), fitted_from, kind)


@pytest.mark.thorough
@pytest.mark.parametrize("fitted_from", SOURCES)
@settings(max_examples=4, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**16),
    hundredths=st.lists(st.integers(1, 6000), min_size=3, max_size=3, unique=True),
    first_day=st.dates(pd.Timestamp("1950-01-01").date(), pd.Timestamp("2050-01-01").date()),
    kind=st.sampled_from(list(MODELS)),
)
def test_any_fit_knows_its_table_from_every_source(fitted_from, seed, hundredths, first_day, kind):
    doses = [value / 100 for value in hundredths]
    check_every_source(simulated_table(seed, doses, first_day), fitted_from, kind)
