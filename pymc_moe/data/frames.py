"""Take the columns that a model needs from the user's data."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.spelling import loose_key
from pymc_moe.kernels.arrays import Flags
from pymc_moe.validation import DataWarning, warn

MissingCodes = Mapping[str, Sequence[Any]]
_SETTLED = "labels that are no missing codes"
_BY_CODE = "labels in the order of their codes"
# The attribute of a frame in which pandas.read_spss, too, keeps the variables' labels.
VARIABLE_LABELS = "column_names_to_labels"


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame with text column names, from a frame, a dict of columns or an array.

    A named index can be used as a column, and comes after the others.
    """
    if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    elif isinstance(data, np.ndarray) and data.ndim != (1 if data.dtype.names else 2):
        raise ValueError(f"data must be a table, not an array of shape {data.shape}.")
    if not isinstance(data, pd.DataFrame | Mapping | np.ndarray):
        raise TypeError(f"data must be a data frame or an array, not {type(data).__name__}.")
    frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    if len(frame) == 0:
        raise ValueError("data has no rows.")
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    for level, name in enumerate(frame.index.names):
        if name is not None and str(name) not in frame.columns:
            frame = frame.assign(**{str(name): frame.index.get_level_values(level).array})
    return frame


def _from_polars(column: Any) -> Any:
    """Convert one column without pyarrow, keeping an enum's order."""
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy()


def closest(name: str, available: Iterable[str]) -> str | None:
    """Return the column that a misspelt name most likely means."""
    lowered = {column.casefold(): column for column in available}
    return next(
        (lowered[key] for key in difflib.get_close_matches(name.casefold(), lowered, n=1)), None
    )


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Raise unless each name is exactly one column."""
    available = list(frame.columns)
    for name in names:
        if name not in available:
            close = closest(name, available)
            raise ValueError(
                f"The data has no column {name!r}." + (f" Did you mean {close!r}?" if close else "")
            )
        if available.count(name) > 1:
            raise ValueError(f"The data has {available.count(name)} columns named {name!r}.")


def missing_codes(missing: Any, responses: Sequence[str]) -> dict[str, list[Any]]:
    """Return the ``missing`` argument by column. A plain list applies to the responses."""

    def as_list(codes: Any) -> list[Any]:
        return (
            list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
        )

    if missing is None:
        return {}
    if isinstance(missing, Mapping):
        return {str(name): as_list(codes) for name, codes in missing.items()}
    return dict.fromkeys(responses, as_list(missing))


def mark_settled(frame: pd.DataFrame, name: str, codes: Sequence[Any]) -> None:
    """Note that a column's codes were applied before its labels, where a label reads like one."""
    labels = frame[name].cat.categories if frame[name].dtype == "category" else ()
    if kept := [text for text in labels if loose_key(text) in map(loose_key, codes)]:
        frame.attrs.setdefault(_SETTLED, {})[name] = kept


def mark_order(frame: pd.DataFrame, name: str) -> None:
    """Note that a column's categories follow a file's codes, so that they count as ordered."""
    if frame[name].dtype == "category":
        frame.attrs.setdefault(_BY_CODE, {})[name] = list(frame[name].cat.categories)


def variable_labels(frame: pd.DataFrame) -> dict[str, str]:
    """Return the descriptions that a file gave these columns."""
    given = frame.attrs.get(VARIABLE_LABELS)
    texts = ((name, given.get(name)) for name in frame) if isinstance(given, Mapping) else ()
    return {
        n: " ".join(text.split()) for n, text in texts if isinstance(text, str) and text.strip()
    }


def select(frame: pd.DataFrame, names: Sequence[str], missing: MissingCodes) -> pd.DataFrame:
    """Copy the named columns, with blank text and the declared codes made missing."""
    require_columns(frame, names)
    selected = frame[list(names)].copy()
    if VARIABLE_LABELS in selected.attrs:
        selected.attrs[VARIABLE_LABELS] = variable_labels(selected)
    for name in names:
        column, order = selected[name], frame.attrs.get(_BY_CODE, {}).get(name)
        if order and column.dtype == "category" and not column.cat.ordered:
            present = list(column.cat.categories)
            if present == [label for label in order if label in present]:
                selected[name] = column = column.cat.as_ordered()
        if name not in missing and pd.api.types.is_numeric_dtype(column):
            continue
        codes = {"", *map(loose_key, missing.get(name, ()))}
        if column.dtype == "category":
            codes -= set(map(loose_key, frame.attrs.get(_SETTLED, {}).get(name, ())))
        try:
            gaps = [value for value in column.dropna().unique() if loose_key(value) in codes]
        except TypeError:
            raise ValueError(f"Column {name!r} must hold single numbers or words.") from None
        if gaps:
            selected[name] = column.mask(column.isin(gaps)).infer_objects()
        if column.dtype == "category" and column.cat.ordered:
            # A code for no answer is no point of the scale.
            coded = [value for value in column.cat.categories if loose_key(value) in codes]
            selected[name] = selected[name].cat.remove_categories(coded)
    return selected


def complete_rows(
    frame: pd.DataFrame, names: Sequence[str], refuse_none: bool = True, advice: str = ""
) -> Flags:
    """Return which rows have all the named covariates, and warn once about the others."""
    gaps = frame[list(names)].isna()
    complete = ~gaps.any(axis=1).to_numpy(dtype=bool)
    if not complete.all():
        counts = ", ".join(f"{name!r} ({n:,})" for name, n in gaps.sum().items() if n)
        if refuse_none and not complete.any():
            raise ValueError(f"Every row lacks a covariate. Missing values: {counts}.{advice}")
        warn(
            f"{(~complete).sum():,} of {len(frame):,} rows lack a covariate and are left out. "
            f"Missing values: {counts}.{advice}",
            DataWarning,
        )
    return complete
