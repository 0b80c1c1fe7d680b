"""Read the columns of new rows as the fitted table has them, whichever source they came from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.columns import Levels
from pymc_moe.data.labels import (
    VALUE_LABELS,
    Label,
    categories,
    distinct_labels,
    labels_of,
    value_labels,
)
from pymc_moe.data.values import answer_key, find, is_number

_TRUTH = {"yes": True, "true": True, "no": False, "false": False}


def _every_label(fitted: pd.DataFrame, name: str) -> list[Label]:
    """Return a fitted column's labels, and then those of answers that no fitted row gave."""
    used = list(value_labels(fitted, name))
    if not used:
        return []
    codes = {label.code for label in used}
    others = distinct_labels(used[0].book).values()
    return used + [label for label in others if label.code not in codes and label not in used]


def _as_codes(column: pd.Series, labels: Sequence[Label]) -> pd.Series:
    """Return the code of each cell that is one of the labels, and the other cells as they are."""
    cell_of_row, cells = pd.factorize(column)
    values: list[Any] = []
    for cell, place in zip(cells, find(pd.Series(cells, name=column.name), labels), strict=True):
        if place >= 0:
            values.append(labels[place].code)
        else:
            # Another file's label must not be taken for its code.
            values.append(str(cell) if isinstance(cell, Label) else cell)
    coded = np.array([*values, np.nan], dtype=object)[cell_of_row]
    return pd.Series(coded, column.index, object, column.name).infer_objects()


def _relabelled(column: pd.Series, labels: Sequence[Label], is_categorical: bool) -> pd.Series:
    """Return a column as these labels if it was fitted as categories, or else as their codes."""
    if not is_categorical:
        is_coded = pd.api.types.is_numeric_dtype(column)
        return column if is_coded else _as_codes(column, labels)
    places = find(column, labels)
    if np.array_equal(places >= 0, column.notna()):
        labelled = pd.Categorical.from_codes(places, categories(labels))
        return pd.Series(labelled, column.index, name=column.name)
    # Labels that are numbers are themselves the amounts.
    return column if all(map(is_number, labels)) else _as_codes(column, labels)


def _truth_word(value: Any) -> str | None:
    """Return "yes", "no", "true" or "false" for a value that is one of them."""
    word = answer_key(str(value))
    return word if isinstance(word, str) and word in _TRUTH else None


def _in_the_fitted_words(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return TRUE and FALSE as Yes and No where those were fitted, and the other way round.

    Left alone, TRUE would be taken for the code 1, whichever label that has.
    """
    if column.dtype.kind not in "bO" or fitted.dtype.kind not in "bO":
        return column
    cell_of_row, cells = pd.factorize(column)
    words = [_truth_word(cell) for cell in cells]
    if not any(words):
        return column
    fitted_by_word = {_truth_word(value): value for value in fitted.dropna().unique()}
    by_truth = {_TRUTH[word]: value for word, value in fitted_by_word.items() if word}
    if len(by_truth) < 2 or all(word in fitted_by_word for word in filter(None, words)):
        return column
    values = [
        by_truth[_TRUTH[word]] if word else cell for word, cell in zip(words, cells, strict=True)
    ]
    reworded = np.array([*values, np.nan], dtype=object)[cell_of_row]
    return pd.Series(reworded, column.index, object, column.name)


def _in_the_fitted_precision(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Replace each new fraction with the fitted one that differs from it only in precision.

    Single precision holds 0.1 as 0.10000000149. Left so, a row that was fitted could fall outside a
    spline's range, or across a threshold.
    """
    if column.dtype.kind != "f" or fitted.dtype.kind != "f":
        return column
    new = column.to_numpy(float, na_value=np.nan, copy=True)
    known = np.unique(fitted.dropna().to_numpy(float))
    known = known[(np.abs(known) < 1e6) & (known != np.floor(known))]
    is_other = ~np.isin(new, known) & (np.abs(new) < 1e6)
    if len(known) == 0 or not is_other.any():
        return column
    others = new[is_other]
    singles = known.astype(np.float32)
    nearest = np.searchsorted(singles, others.astype(np.float32)).clip(max=len(known) - 1)
    is_same = (singles[nearest] == others) | (known[nearest] == others.astype(np.float32))
    if not is_same.any():
        return column
    new[is_other] = np.where(is_same, known[nearest], others)
    return pd.Series(new, column.index, name=column.name)


def select_as_fitted(
    whole: pd.DataFrame,
    names: Sequence[str],
    missing: frames.MissingCodes,
    fitted: pd.DataFrame,
    identifiers: Sequence[str] = (),
) -> pd.DataFrame:
    """Copy the named columns of new rows, without their codes for no answer.

    A column that had labels in the ``fitted`` table may hold either codes or labels, and so may
    ``missing``. The ``identifiers`` stay as the user wrote them.
    """
    frame = frames.select(whole, names, {})
    for name in names:
        if name not in fitted or name in identifiers:
            continue
        frame[name] = _in_the_fitted_words(frame[name], fitted[name])
        frame[name] = _in_the_fitted_precision(frame[name], fitted[name])
        labels = _every_label(fitted, name)
        if labels:
            frame[name] = _relabelled(frame[name], labels, bool(labels_of(fitted[name])))
            frame.attrs.setdefault(VALUE_LABELS, {})[name] = dict(labels[0].book)
    frame = frames.select(frame, names, missing)
    for name in names:
        is_plain = name in fitted and name not in identifiers and not labels_of(fitted[name])
        if is_plain and labels_of(frame[name]):
            frame[name] = as_fitted_values(frame[name], fitted[name])
    return frame


def as_fitted_values(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return a column in the ``fitted`` one's type, if all of its values occur there."""
    known = fitted.dropna().drop_duplicates()
    places = find(column, known)
    if not np.array_equal(places >= 0, column.notna()):
        return column
    return pd.Series(known.array.take(places, allow_fill=True), column.index, name=column.name)


def n_different(column: pd.Series, fitted: pd.Series, is_identifier: bool) -> int:
    """Return in how many rows a column that should be the ``fitted`` one has another value."""
    if column.dtype.kind in "iuf" and fitted.dtype.kind in "iuf" and not is_identifier:
        new = column.to_numpy(float, na_value=np.nan)
        old = fitted.to_numpy(float, na_value=np.nan)
        return int((~np.isclose(new, old, rtol=1e-6, atol=0.0, equal_nan=True)).sum())
    known = fitted.dropna().unique() if is_identifier else Levels.learn(fitted, quiet=True).values
    places = find(column, known, identifiers=is_identifier)
    fitted_places = find(fitted, known, identifiers=is_identifier)
    is_unknown = (places < 0) & column.notna().to_numpy()
    return int(((places != fitted_places) | is_unknown).sum())
