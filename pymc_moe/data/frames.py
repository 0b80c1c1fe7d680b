"""Take the columns that a model needs from the user's data."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.identifiers import is_long, keeping_digits
from pymc_moe.data.labels import VALUE_LABELS, categories, labels_of, value_labels
from pymc_moe.data.values import loose_key, matching
from pymc_moe.kernels.arrays import Flags
from pymc_moe.validation import DataWarning, warn

MissingCodes = Mapping[str, Sequence[Any]]
# What pandas.read_sas makes of a zero in a transport file.
_SAS_ZERO = 16.0**-65
# The attribute of a frame in which pandas.read_spss, too, keeps the variables' labels.
VARIABLE_LABELS = "column_names_to_labels"
# The attribute of a frame that lists the columns whose values were all declared real.
KEPT_WHOLE = "columns_kept_whole"


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame with text column names, from a frame, a dict of columns or an array.

    A named index can be used as a column, and comes after the others.
    """
    if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    elif isinstance(data, np.ndarray):
        # A structured array has its columns as fields.
        table_ndim = 1 if data.dtype.names else 2
        if data.ndim != table_ndim:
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
    if column.dtype.is_integer() and column.null_count():
        return keeping_digits(pd.Series(pd.array(column.to_list()))).array
    return column.to_numpy()


def closest(name: str, available: Iterable[str]) -> str | None:
    """Return the column that a misspelt name most likely means."""
    lowered = {column.casefold(): column for column in available}
    matches = difflib.get_close_matches(name.casefold(), lowered, n=1)
    return lowered[matches[0]] if matches else None


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Raise unless each name is exactly one column."""
    n_named = Counter(frame.columns)
    for name in names:
        if name not in n_named:
            close = closest(name, list(frame.columns))
            hint = f" Did you mean {close!r}?" if close else ""
            raise ValueError(f"The data has no column {name!r}.{hint}")
        if n_named[name] > 1:
            raise ValueError(f"The data has {n_named[name]} columns named {name!r}.")


def missing_codes(missing: Any, responses: Sequence[str]) -> dict[str, list[Any]]:
    """Return the ``missing`` argument by column. A plain list applies to the responses."""

    def as_list(codes: Any) -> list[Any]:
        if isinstance(codes, Iterable) and not isinstance(codes, str):
            return list(codes)
        return [codes]

    if missing is None:
        return {}
    if isinstance(missing, Mapping):
        return {str(name): as_list(codes) for name, codes in missing.items()}
    codes = as_list(missing)
    # An empty list for a column declares all of its values real. That must be asked for by name, so
    # a plain empty list declares nothing.
    return dict.fromkeys(responses, codes) if codes else {}


def variable_labels(frame: pd.DataFrame) -> dict[str, str]:
    """Return the descriptions that a file gave these columns."""
    stored = frame.attrs.get(VARIABLE_LABELS)
    if not isinstance(stored, Mapping):
        return {}
    labels = {}
    for name in frame:
        text = stored.get(name)
        if isinstance(text, str) and text.strip():
            labels[name] = " ".join(text.split())
    return labels


def without(frame: pd.DataFrame, name: str, codes: Sequence[Any]) -> pd.Series:
    """Return a column with blank text and the declared ``codes``, or their labels, made missing."""
    column = frame[name]
    labels = value_labels(frame, name)
    declared_labels = [label for code in codes for label in matching(labels, code, by_code=True)]
    if labels_of(column):
        kept = [label for label in labels if label not in declared_labels]
        return column.cat.set_categories(categories(kept))
    missing_keys = {"", *map(loose_key, codes), *(label.code for label in declared_labels)}
    try:
        gaps = [value for value in column.dropna().unique() if loose_key(value) in missing_keys]
    except TypeError:
        raise ValueError(f"Column {name!r} must hold single numbers or words.") from None
    if gaps:
        # A gap would turn long whole numbers into floats, which lose digits.
        exact = column.convert_dtypes() if column.dtype.kind in "iu" and is_long(column) else column
        column = exact.mask(column.isin(gaps)).infer_objects()
    if column.dtype == "category" and column.cat.ordered:
        # A code for no answer is no point of the scale.
        coded = [value for value in column.cat.categories if loose_key(value) in missing_keys]
        column = column.cat.remove_categories(coded)
    return column


def select(frame: pd.DataFrame, names: Sequence[str], missing: MissingCodes) -> pd.DataFrame:
    """Copy the named columns, each :func:`without` its codes for no answer.

    Labels that are still in the order of their codes count as ordered.
    """
    require_columns(frame, names)
    selected = frame[list(names)].copy()
    # pandas copies the attributes with every column that is taken.
    selected.attrs = {}
    for key in (VARIABLE_LABELS, VALUE_LABELS):
        by_column = frame.attrs.get(key)
        if isinstance(by_column, Mapping):
            selected.attrs[key] = {name: by_column[name] for name in names if name in by_column}
    for name in names:
        column = selected[name]
        if column.dtype == float:
            is_zero = column.to_numpy() == _SAS_ZERO
            if is_zero.any():
                selected[name] = column.mask(is_zero, 0.0)
        codes = [label.code for label in labels_of(column)]
        if codes and pd.Index(codes).is_monotonic_increasing:
            selected[name] = column.cat.as_ordered()
        if name in missing or not pd.api.types.is_numeric_dtype(column):
            selected[name] = without(selected, name, missing.get(name, ()))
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
