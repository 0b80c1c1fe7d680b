"""Columns that name people, strata or clusters. No digit of them may be lost to a float."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.labels import labels_of
from pymc_moe.data.values import identifier_text, loose_key
from pymc_moe.data.wording import listed, plain
from pymc_moe.kernels.arrays import Ints
from pymc_moe.validation import doubt

# The attribute of a frame that has, by column, two spellings that were read as one number.
MERGED_SPELLINGS = "merged_spellings"
# The attribute that lists the identifiers which are text now, but were floats in their file.
STORED_AS_FLOATS = "stored_as_floats"


def is_long(column: pd.Series) -> bool:
    """Return whether a column has numbers so large that its floats skip some whole numbers."""
    size = np.abs(column.to_numpy(float, na_value=0.0)).max(initial=0.0)
    exact_bits = 24 if str(column.dtype).lower() == "float32" else 53
    return bool(size >= 2**exact_bits)


def keeping_digits(column: pd.Series) -> pd.Series:
    """Return nullable whole numbers as int64, or as floats if they have gaps.

    A column that floats could not hold exactly is left as it is.
    """
    if is_long(column):
        return column
    return column.astype(float if column.isna().any() else np.int64)


def as_text(column: pd.Series) -> pd.Series:
    """Return each identifier as text with no outer spaces. The numbers 7 and 7.0 are "7"."""
    codes, values = pd.factorize(column)
    return _texts_by_row(column, codes, [str(plain(value)).strip() or None for value in values])


def _texts_by_row(column: pd.Series, codes: Ints, texts: list[str | None]) -> pd.Series:
    """Return a column like this one, with the text of each row's code."""
    # The code of a gap, −1, picks the None at the end.
    return pd.Series(np.array([*texts, None], object)[codes], column.index, object, column.name)


def _rounding(column: pd.Series) -> str:
    """Return why identifiers that are floats may have become equal, if they may."""
    if column.dtype.kind != "f":
        return ""
    if is_long(column):
        return "numbers too long for floating point, so their last digits may be lost"
    # Identifiers such as household.member collide only once there is a tenth member: 1.10 is read
    # as 1.1. A ninth member, or two decimals, show that there may be one.
    fractions = column.dropna().unique()
    fractions = fractions[fractions % 1 != 0]
    if any(re.search(r"\.(9|\d\d)", str(value)) for value in fractions):
        return "decimal numbers, among which 1.1 and 1.10 are one"
    return ""


def _complaint(name: Hashable, fault: str) -> str:
    return (
        f"Column {name!r} should tell people or groups apart, but holds {fault}. Different ones "
        f"may have been merged. Read it as text, as with identifiers=[{name!r}] in read_data."
    )


def warn_of_rounding(column: pd.Series) -> None:
    """Say so if identifiers are floats in which different ones may have become equal."""
    fault = _rounding(column)
    if fault:
        doubt(_complaint(column.name, fault))


def refuse_merged(column: pd.Series, attributes: Mapping[Any, Any]) -> None:
    """Raise if different identifiers may have become one number, given their frame's attributes."""
    fault = _rounding(column)
    merged = attributes.get(MERGED_SPELLINGS, {}).get(column.name)
    if merged and pd.api.types.is_numeric_dtype(column):
        fault = f"numbers, among which the file's {merged[0]!r} and {merged[1]!r} are one"
    if fault:
        raise ValueError(_complaint(column.name, fault))


def holds_floats(column: pd.Series) -> bool:
    """Return whether identifiers are all numbers, some of them fractions or very long."""
    kind = pd.api.types.infer_dtype(column)
    if kind not in ("floating", "mixed-integer-float"):
        return False
    floats = as_floats(column)
    return is_long(floats) or bool((floats.dropna() % 1 != 0).any())


def as_floats(column: pd.Series) -> pd.Series:
    """Return identifiers as floats if all of them read as numbers, and otherwise as they are."""
    try:
        return column.astype(float)
    except (TypeError, ValueError):
        return column


def refuse_rounded(column: pd.Series, fitted: Sequence[Any]) -> None:
    """Raise if new rows' identifiers are floats that cannot tell the ``fitted`` ones apart."""
    if column.dtype.kind != "f" or all(isinstance(value, float) for value in fitted):
        return
    advice = "Store the column as text in the file, and read it so."
    if is_long(column):
        raise ValueError(
            f"Column {column.name!r} holds numbers too long for floating point, so their last "
            f"digits may be lost, and they cannot be matched with the fitted ones. {advice}"
        )
    by_number: dict[Hashable, list[Any]] = {}
    for value in fitted:
        by_number.setdefault(loose_key(value), []).append(value)
    for number in column.dropna().unique():
        alike = by_number.get(loose_key(number), [])
        if len(alike) > 1:
            raise ValueError(
                f"Column {column.name!r} has the number {plain(number)}, which could be any of "
                f"{listed(alike)}. {advice}"
            )


def settled(column: pd.Series) -> pd.Series:
    """Return a column in which identifiers that read alike are equal. Letter case still counts."""
    if column.dtype.kind != "O" or labels_of(column):
        return column
    codes, values = pd.factorize(column)
    texts = [identifier_text(value) or None for value in values]
    if len(set(texts)) == len(texts):
        return column
    return _texts_by_row(column, codes, texts)
