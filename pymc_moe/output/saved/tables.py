"""A data frame as netCDF variables.

Each column is an array of numbers. Its attribute "about" is JSON with the column's name, and with
whatever turns those numbers back into its values.
"""

import json
import re
from collections.abc import Collection, Hashable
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

_TIME_UNITS = ("s", "ms", "us", "ns")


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


def _to_variable(column: pd.Series, name: Hashable) -> xr.Variable:
    """Store numbers and times as numbers, and anything else as codes into its distinct values.

    pandas' nullable integers are coded too, if they are too long for a float to hold exactly.
    """
    about: dict[str, Any] = {"name": None if name is None else plain(name)}
    kind = column.dtype.kind
    if isinstance(column.dtype, np.dtype) and kind in "biuf":
        values = column.to_numpy()
    elif kind == "M":
        about |= {"time": str(column.dtype), "unit": column.dt.unit}
        values = column.astype(np.int64).to_numpy()
    elif kind == "m":
        about |= {"duration": True, "unit": column.dt.unit}
        values = column.astype(np.int64).to_numpy()
    elif kind == "f" or (kind in "iu" and not is_long(column)):
        # One of pandas' own types of number, whose gaps become NaN.
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values, about_levels = _to_codes(column)
        about |= about_levels
    return xr.Variable("row", values, {"about": json.dumps(about)})


def _to_codes(column: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    """Return each cell's index among the distinct values, or −1 for a gap; and those values."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical:
        codes = column.cat.codes.to_numpy()
        levels = column.cat.categories
    else:
        codes, levels = pd.factorize(column)
    about: dict[str, Any] = {"values": list(map(plain, levels)), "categorical": is_categorical}
    about |= _kind_of_times(levels)
    about["ordered"] = is_categorical and bool(column.cat.ordered)
    if labels := labels_of(column):
        # The codes and labels that the values had in a file of SPSS, Stata or SAS. Pairs keep a
        # code's type, where a key of JSON would be text.
        codebook = dict(labels[0].book) | {label.code: label.wording for label in labels}
        about["codes"] = [label.code for label in labels]
        about["labels"] = list(codebook.items())
    return codes, about


def _time_zone(text: str) -> tzinfo:
    """Return the time zone that pandas printed as ``text``, or else UTC.

    It is parsed here because pandas would open any file that the text names.
    """
    if match := re.fullmatch(r"UTC([-+])(\d\d):(\d\d)", text):
        sign, hours, minutes = match.groups()
        offset = timedelta(hours=int(hours), minutes=int(minutes))
        return timezone(-offset if sign == "-" else offset)
    if match := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return timezone(timedelta(seconds=int(match[1])))
    if match := re.fullmatch(r"pytz.FixedOffset\((-?\d+)\)", text):
        return timezone(timedelta(minutes=int(match[1])))
    # dateutil prints the path of a zone's file, which ends in its name, such as Europe/Vienna.
    name = re.sub(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", r"\1", text)
    if name != "UTC" and re.fullmatch(r"[A-Z][\w+-]*(/[A-Z][\w+-]*){0,2}", name, re.ASCII):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    return UTC


def _from_variable(variable: xr.DataArray) -> pd.Series:
    """Return the column that :func:`_to_variable` stored."""
    about = json.loads(variable.attrs["about"])
    values = variable.to_numpy()
    if "time" in about:
        check_choice(_TIME_UNITS, unit=about["unit"])
        times = pd.Series(values.astype(f"datetime64[{about['unit']}]"), name=about["name"])
        # With a zone, the type reads like "datetime64[ns, Europe/Vienna]".
        zone = about["time"].partition(", ")[2][:-1]
        if not zone:
            return times
        return times.dt.tz_localize("UTC").dt.tz_convert(_time_zone(zone))
    if "duration" in about:
        check_choice(_TIME_UNITS, unit=about["unit"])
        return pd.Series(values.astype(f"timedelta64[{about['unit']}]"), name=about["name"])
    if "values" in about:
        return _from_codes(values, about)
    return pd.Series(values, name=about["name"])


def _from_codes(codes: np.ndarray, about: dict[str, Any]) -> pd.Series:
    """Return the column that :func:`_to_codes` stored."""
    levels = _values_of(about)
    if not about["categorical"]:
        # A gap's code, −1, picks the None at the end.
        cells = np.array([*levels, None], dtype=object)[codes]
        return pd.Series(cells, name=about["name"]).infer_objects()
    codebook = dict(about.get("labels", ()))
    if "codes" in about:
        pairs = zip(levels, about["codes"], strict=True)
        levels = [Label.of(text, code, codebook) for text, code in pairs]
    ordered = about.get("ordered", False)
    factor = pd.Categorical.from_codes(codes, categories(levels), ordered)
    return pd.Series(factor, name=about["name"])


def to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Return the columns and the index under neutral names, as netCDF allows few characters."""
    variables = {}
    for number in range(frame.index.nlevels):
        level = pd.Series(frame.index.get_level_values(number))
        variables[f"index_{number}"] = _to_variable(level, level.name)
    for number, name in enumerate(frame):
        variables[f"column_{number}"] = _to_variable(frame[name], name)

    # A column whose cells are labels has stored its codebook itself. These are the other ones.
    codebooks = {}
    for name in frame:
        if labels_of(frame[name]):
            continue
        if labels := value_labels(frame, name):
            codebooks[name] = list(labels[0].book.items())
    attrs = {
        "variable_labels": json.dumps(variable_labels(frame)),
        "value_labels": json.dumps(codebooks),
    }
    return xr.Dataset(variables, attrs=attrs)


def _numbered_columns(dataset: xr.Dataset, prefix: str) -> list[pd.Series]:
    """Return the columns that are stored as ``prefix`` and a number, in order."""
    count = sum(str(name).startswith(prefix) for name in dataset.data_vars)
    return [_from_variable(dataset[f"{prefix}{number}"]) for number in range(count)]


def from_dataset(dataset: xr.Dataset) -> pd.DataFrame:
    """Undo :func:`to_dataset`."""
    levels = _numbered_columns(dataset, "index_")
    index = pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.concat(_numbered_columns(dataset, "column_"), axis=1).set_axis(index)
    if labels := json.loads(dataset.attrs.get("variable_labels", "{}")):
        frame.attrs[VARIABLE_LABELS] = labels
    if codebooks := json.loads(dataset.attrs.get("value_labels", "{}")):
        frame.attrs[VALUE_LABELS] = {name: dict(pairs) for name, pairs in codebooks.items()}
    return frame
