"""Read one column as numbers or as levels."""

import re
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.labels import categories, decoded, labels_of
from pymc_moe.data.screening import few_values
from pymc_moe.data.spelling import warn_of_merging
from pymc_moe.data.values import answer_key, find, is_number, loose_key, matching
from pymc_moe.data.wording import (
    declare_missing,
    declare_missing_in_new_rows,
    listed,
    plain,
    rows_text,
)
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.validation import DataWarning, doubt, warn

_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])\w{1,9}\3\d{4})([ T]\d\d?:\d\d.*)?")
# Up to this many different dates, written as text, pass for an ordinary factor.
_MOST_DATES_AS_LEVELS = 12
_BEYOND_A_LIMIT = re.compile(r"\s*[<>≤≥]=?\s*[-\d.]")


def _advice_on_text(text: pd.Series) -> str:
    """Return what to do about the cells of text in a column of numbers."""
    if any(_BEYOND_A_LIMIT.match(str(cell)) for cell in text.unique()):
        return (
            "Such a cell lies beyond a limit of detection, and leaving it out would bias the "
            "results. For a response, use a Regression with censored=; otherwise put a number in "
            "its place."
        )
    return declare_missing(text.name, text.iloc[0])


def numbers(column: pd.Series) -> Floats:
    """Return a column as floats, NaN where missing. Text and infinities are errors.

    A labelled column gives its codes, unless its labels are numbers themselves.
    """
    if not all(map(is_number, labels_of(column))):
        column = decoded(column)
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"Column {column.name!r} has type {column.dtype}; convert it to real numbers."
        )
    parsed = column
    if not pd.api.types.is_numeric_dtype(column):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        is_text = parsed.isna().to_numpy() & column.notna().to_numpy()
        text = column[is_text].astype(object)
        if len(text) and all(loose_key(cell) in (0, 1) for cell in text.unique()):
            # Truth values that a file has written as words.
            parsed = parsed.astype(float)
            parsed[is_text] = text.map(loose_key).to_numpy(float)
        elif len(text):
            raise ValueError(
                f"Column {column.name!r} should hold numbers, but has text in "
                f"{rows_text(len(text))}: {listed(text.unique())}. "
                f"{_advice_on_text(text)}"
            )
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    if n_infinite := int(np.isinf(values).sum()):
        raise ValueError(f"Column {column.name!r} is infinite (inf) in {rows_text(n_infinite)}.")
    return values


def read_counts(column: pd.Series) -> Floats:
    """Return a column of whole numbers from zero up, NaN where missing."""
    values = numbers(column)
    # This is false for NaN, as it would not be with !=.
    is_fraction = values > np.floor(values)
    bad = values[(values < 0) | is_fraction]
    if len(bad):
        raise ValueError(
            f"Column {column.name!r} should hold counts, but has {listed(np.unique(bad), 3)} in "
            f"{rows_text(len(bad))}. {declare_missing(column.name, bad[0])}"
        )
    return values


def holds_dates(column: pd.Series) -> bool:
    """Return whether a column holds dates or times that would be read as a factor's levels."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    values = column.dropna().unique()
    if any(isinstance(value, date | time | timedelta) for value in values):
        return True
    if len(values) <= _MOST_DATES_AS_LEVELS:
        return False
    return all(_DATE.fullmatch(str(value).strip()) for value in values)


def is_factor(column: pd.Series) -> bool:
    """Return whether a column holds levels, where the formula does not say."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    is_numeric = pd.to_numeric(column.astype(object), errors="coerce").notna()
    if is_numeric.mean() <= 0.5:
        if holds_dates(column):
            doubt(
                f"Column {column.name!r} holds dates or times, and each of the "
                f"{column.nunique():,} gets an effect of its own. For a trend, convert it to a "
                f"number, such as years since the start. If it is a factor, write C({column.name})."
            )
        return True
    # Most cells are numbers, so the column is numeric, and ``numbers`` refuses any other text.
    advice = f"If it is a factor, write C({column.name}) or make the column categorical."
    try:
        numbers(column)
    except ValueError as error:
        message = str(error) if is_numeric.all() else f"{error} {advice}"
        raise ValueError(message) from None
    if any(isinstance(value, str) for value in column.unique()):
        warn(
            f"Column {column.name!r} holds numbers as text, and is read as numeric. {advice}",
            DataWarning,
        )
    return False


def location_and_spread(column: pd.Series) -> tuple[float, float]:
    """Return a continuous response's mean and standard deviation, which must be positive."""
    values = numbers(column)
    values = values[~np.isnan(values)]
    if len(values) == 0:
        raise ValueError(f"Column {column.name!r} has no values. Leave it out of the responses.")
    if values.min() == values.max():
        raise ValueError(
            f"Column {column.name!r} is constant ({plain(values[0])}), so it has no variance to "
            "fit. Leave it out of the responses."
        )
    few = few_values(values)
    if len(few):
        doubt(
            f"Column {column.name!r} has only {len(few)} different values, like a rating scale, "
            "but is modelled as continuous. Classes then settle on single values, and the "
            "evidence favours too many. For such items use Ordinal.",
            private=f"Its values are {listed(few, 11)}.",
        )
    return float(values.mean()), float(values.std())


def refuse_identifier(column: pd.Series) -> None:
    """Raise if a column has too many distinct values to be a factor."""
    n_levels = column.nunique()
    if n_levels > 500 or (n_levels > 10 and n_levels > len(column) / 2):
        raise ValueError(
            f"Column {column.name!r} has {n_levels:,} levels in {rows_text(len(column))}, like an "
            "identifier. Leave it out, group its levels, or use it as a number."
        )


@dataclass(frozen=True)
class Levels:
    """The values that a column took in the training data, in order.

    ``scale`` has every level of an ordered categorical, those that nobody chose included.
    """

    column: str
    values: tuple[Any, ...]
    scale: tuple[Any, ...] = ()

    @classmethod
    def learn(cls, column: pd.Series, quiet: bool = False) -> "Levels":
        """Use a categorical's own order, and otherwise sort.

        Spellings that differ only in case or spacing are one level, under the commonest of them.
        """
        name = str(column.name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = column.cat.remove_unused_categories().cat.categories
            scale = column.cat.categories if column.cat.ordered else ()
            return cls(name, tuple(map(plain, used)), tuple(map(plain, scale)))
        counts = column.value_counts()
        commonest_first = sorted(counts.items(), key=lambda item: (-item[1], str(item[0])))
        spellings: dict[str | float, list[Any]] = {}
        for cell, _ in commonest_first:
            value = plain(cell)
            # A label is a str too, and would lose its code if it were stripped.
            spelling = value.strip() if type(value) is str else value
            spellings.setdefault(answer_key(value), []).append(spelling)
        merged = [group for group in spellings.values() if len(set(map(str, group))) > 1]
        if merged and not quiet:
            warn_of_merging(name, merged[0])
        # Numbers come before texts.
        keys = sorted(spellings, key=lambda key: (isinstance(key, str), key))
        return cls(name, tuple(spellings[key][0] for key in keys))

    def codes(self, column: pd.Series) -> Ints:
        """Return each row's level, −1 where missing. A level not seen in training is an error."""
        codes = find(column, self.values)
        unknown = column[(codes < 0) & column.notna().to_numpy()]
        if len(unknown):
            first = unknown.iloc[0]
            raise ValueError(
                f"Column {self.column!r} has {listed([first])} in "
                f"{rows_text(int((unknown == first).sum()))}, a level that the model was not "
                f"fitted with. It knows {listed(self.values, 12)}. "
                f"{declare_missing_in_new_rows(self.column, unknown.unique())}"
            )
        return codes

    def named(self, wanted: object, argument: str) -> Any:
        """Return the one level that the user's ``argument`` names."""
        matches = matching(self.values, wanted)
        if len(matches) != 1:
            how_many = "more than one" if matches else "no"
            raise ValueError(
                f"{argument} is {wanted!r}, which is {how_many} level of {self.column!r}. It has "
                f"{listed(self.values, 12)}."
            )
        return matches[0]

    def led_by(self, wanted: object) -> "Levels":
        """Return the levels with this reference first."""
        reference = self.named(wanted, "The reference")
        others = [level for level in self.values if level is not reference]
        return replace(self, values=(reference, *others))

    def categorical(self, column: pd.Series, whole_scale: bool) -> pd.Categorical:
        """Return a column as a categorical with these levels.

        With ``whole_scale``, an ordered one also has the levels that nobody chose.
        """
        levels = categories(self.values)
        coded = pd.Categorical.from_codes(self.codes(column), levels, ordered=bool(self.scale))
        if whole_scale and self.scale:
            return coded.set_categories(categories(self.scale))
        return coded
