"""A data frame as netCDF variables."""

import json
import re
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from pymc_moe.data.frames import VARIABLE_LABELS, variable_labels
from pymc_moe.data.identifiers import is_long
from pymc_moe.data.labels import VALUE_LABELS, Label, categories, labels_of, value_labels
from pymc_moe.data.wording import plain
from pymc_moe.validation import check_choice


def _kind_of_times(values: Collection[Any]) -> dict[str, str]:
    """Return what turns the texts of dates, moments or periods back into them, if they are such."""
    if len(values) == 0:
        return {}
    if all(isinstance(value, pd.Period) for value in values):
        frequencies = {value.freqstr for value in values}
        return {"times": "period", "frequency": min(frequencies)} if len(frequencies) == 1 else {}
    if all(type(value) is date for value in values):
        return {"times": "date"}
    if all(isinstance(value, datetime) for value in values):
        return {"times": "moment"}
    if all(isinstance(value, timedelta) for value in values):
        return {"times": "duration"}
    return {}


def _values_of(about: dict[str, Any]) -> list[Any]:
    """Return a stored column's distinct values."""
    texts = about["values"]
    match about.get("times"):
        case "period":
            return [pd.Period(text, about["frequency"]) for text in texts]
        case "date":
            return list(map(date.fromisoformat, texts))
        case "moment":
            return list(map(datetime.fromisoformat, texts))
        case "duration":
            return list(map(pd.Timedelta, texts))
    return texts


def _to_variable(column: pd.Series, name: Any) -> xr.Variable:
    """Store numbers and times as they are; and what no float holds as codes into its values."""
    about: dict[str, Any] = {"name": None if name is None else plain(name)}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
    elif column.dtype.kind == "M":
        about |= {"time": str(column.dtype), "unit": column.dt.unit}
        values = column.astype(np.int64).to_numpy()
    elif column.dtype.kind == "m":
        about |= {"duration": True, "unit": column.dt.unit}
        values = column.astype(np.int64).to_numpy()
    elif column.dtype.kind == "f" or (column.dtype.kind in "iu" and not is_long(column)):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values, levels = (
            (column.cat.codes.to_numpy(), column.cat.categories)
            if is_categorical
            else pd.factorize(column)
        )
        about |= {"values": list(map(plain, levels)), "categorical": is_categorical}
        about |= _kind_of_times(levels)
        about["ordered"] = is_categorical and bool(column.cat.ordered)
        if labels := labels_of(column):
            book = {**labels[0].book, **{own.code: own.wording for own in labels}}
            about |= {"codes": [own.code for own in labels], "labels": [*book.items()]}
    return xr.Variable("row", values, {"about": json.dumps(about)})


def _time_zone(text: str) -> tzinfo:
    """Return the zone that pandas printed so, or UTC. pandas would open any file that it names."""
    if found := re.fullmatch(r"UTC([-+])(\d\d):(\d\d)", text):
        return timezone(int(found[1] + "1") * timedelta(hours=int(found[2]), minutes=int(found[3])))
    if found := re.fullmatch(r"(?:tzoffset\(.*, |(pytz).FixedOffset\()(-?\d+)\)", text):
        return timezone(timedelta(seconds=int(found[2]) * (60 if found[1] else 1)))
    name = re.sub(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", r"\1", text)
    if name != "UTC" and re.fullmatch(r"[A-Z][\w+-]*(/[A-Z][\w+-]*){0,2}", name, re.ASCII):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    return UTC


def _from_variable(variable: xr.DataArray) -> pd.Series:
    about, values = json.loads(variable.attrs["about"]), variable.to_numpy()
    if "time" in about:
        check_choice(("s", "ms", "us", "ns"), unit=about["unit"])
        times = pd.Series(values.astype(f"datetime64[{about['unit']}]"), name=about["name"])
        zone = about["time"].partition(", ")[2][:-1]
        return times.dt.tz_localize("UTC").dt.tz_convert(_time_zone(zone)) if zone else times
    if "duration" in about:
        check_choice(("s", "ms", "us", "ns"), unit=about["unit"])
        return pd.Series(values.astype(f"timedelta64[{about['unit']}]"), name=about["name"])
    if "values" not in about:
        return pd.Series(values, name=about["name"])
    if about["categorical"]:
        known = _values_of(about)
        book = dict(about.get("labels", ()))
        if "codes" in about:
            known = [Label.of(*pair, book) for pair in zip(known, about["codes"], strict=True)]
        levels = pd.Categorical.from_codes(values, categories(known), about.get("ordered", False))
        return pd.Series(levels, name=about["name"])
    cells = np.array([*_values_of(about), None], dtype=object)[values]
    return pd.Series(cells, name=about["name"]).infer_objects()


def to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Return the columns and the index under neutral names, as netCDF allows few characters."""
    levels = [pd.Series(frame.index.get_level_values(n)) for n in range(frame.index.nlevels)]
    variables = {f"index_{n}": _to_variable(level, level.name) for n, level in enumerate(levels)}
    variables |= {f"column_{n}": _to_variable(frame[name], name) for n, name in enumerate(frame)}
    partly = {
        name: own
        for name in frame
        if not labels_of(frame[name]) and (own := value_labels(frame, name))
    }
    about = {
        "variable_labels": variable_labels(frame),
        "value_labels": {name: [*own[0].book.items()] for name, own in partly.items()},
    }
    return xr.Dataset(variables, attrs={key: json.dumps(own) for key, own in about.items()})


def from_dataset(dataset: xr.Dataset) -> pd.DataFrame:
    """Undo :func:`to_dataset`."""

    def numbered(stem: str) -> list[pd.Series]:
        count = sum(str(name).startswith(stem) for name in dataset.data_vars)
        return [_from_variable(dataset[f"{stem}{n}"]) for n in range(count)]

    levels = numbered("index_")
    index = pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.concat(numbered("column_"), axis=1).set_axis(index)
    if labels := json.loads(dataset.attrs.get("variable_labels", "{}")):
        frame.attrs[VARIABLE_LABELS] = labels
    if labels := json.loads(dataset.attrs.get("value_labels", "{}")):
        frame.attrs[VALUE_LABELS] = {name: dict(own) for name, own in labels.items()}
    return frame
