"""Decide what each column of cells holds: numbers, words, codes or identifiers."""

import re
from collections import Counter
from collections.abc import Container, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.labels import categories, distinct_labels
from pymc_moe.data.readers.grid import stripped
from pymc_moe.data.readers.numerals import is_error, is_gap, number, plain_numbers, possible_marks
from pymc_moe.data.readers.table import Table
from pymc_moe.validation import DataWarning, warn

# The answers ticked in a question that allows several, as in "1,3,4".
_CHOICES = re.compile(r"\d\d?(?:,\d\d?)*")
_PADDED = re.compile(r"[0０]\d+")
# Serial numbers such as 20E2. A program writes a number with one digit before the exponent, which
# is not zero.
_ODD_EXPONENT = re.compile(r"(?:0|\d{2,})[eE]\d+|\d[eE]\d{3,}")
# A member within a household, as in "4.10".
_NUMBERED = re.compile(r"\d+[.,][1-9]\d*")
# So many of a column's distinct cells show its decimal mark.
_SAMPLE = 2000


class _Column(NamedTuple):
    """A column as its distinct ``cells``, and the place of each row's cell among them."""

    name: str
    cells: np.ndarray
    codes: np.ndarray

    @classmethod
    def of(cls, name: str, cells: np.ndarray) -> "_Column":
        codes, distinct = pd.factorize(cells)
        trimmed = np.array(stripped(distinct), object)
        if (trimmed == distinct).all():
            return cls(name, distinct, codes)
        merged, distinct = pd.factorize(trimmed)
        return cls(name, distinct, merged[codes])


class _Marks:
    """How a file writes decimals, for those columns that do not show it themselves."""

    def __init__(
        self, table: Table, separator: str | None, decimal: str | None, identifiers: Container[str]
    ) -> None:
        self.table = table
        self.separator = None if decimal else separator
        self.decimal = decimal
        self.identifiers = identifiers

    @cached_property
    def _samples(self) -> list[Sequence[Any]]:
        """Some distinct cells of every column but the identifiers, whether it is read or not."""
        layout = self.table.layout
        first_rows = zip_longest(*(cells for _, cells in layout.body), fillvalue="")
        columns: dict[int, Any] = dict(enumerate(first_rows))
        columns.update(zip(self.table.places, self.table.cells.T, strict=True))
        return [
            stripped(pd.unique(np.asarray(columns.get(place, ()), object))[:_SAMPLE])
            for place, name in enumerate(layout.names)
            if name not in self.identifiers
        ]

    @cached_property
    def _shown(self) -> list[set[str]]:
        """The decimal marks that each column's sample can only be read with."""
        return [_marks_shown(cells) for cells in self._samples]

    @cached_property
    def _tally(self) -> Counter[str]:
        """How many columns show each decimal mark."""
        return Counter(mark for marks in self._shown for mark in marks)

    @cached_property
    def _in_file(self) -> set[str]:
        """The decimal marks that the file shows, outside the columns that list choices."""
        pairs = zip(self._samples, self._shown, strict=True)
        return {mark for cells, marks in pairs if not self.holds_choices(cells) for mark in marks}

    def holds_choices(self, column: Sequence[Any]) -> bool:
        """Return whether a column's distinct cells, such as "1,3", list several choices."""
        if not all(is_gap(c) or (isinstance(c, str) and _CHOICES.fullmatch(c)) for c in column):
            return False
        lists = [cell.split(",") for cell in column if "," in cell]
        if not lists:
            return False
        if max(map(len, lists)) > 2:
            return True
        # A cell with one comma may be a decimal, so the rest of the file decides.
        if self.decimal:
            return self.decimal == "."
        others = self._tally - Counter(_marks_shown(column))
        if others:
            # Semicolons usually go with decimal commas, so they break a tie.
            if self.separator == ";":
                return others["."] > others[","]
            return others["."] >= others[","]
        # No other column shows a mark. Choices are listed in rising order, and also occur alone.
        singles = set(column)
        return self.separator != ";" and all(
            int(first) < int(second) and {first, second} <= singles for first, second in lists
        )

    def of(self, column: _Column) -> str:
        """Return a column's decimal mark, or raise if it matters and is in doubt."""
        if self.decimal:
            return self.decimal
        shown = _marks_shown(column.cells)
        if len(shown) == 2:
            raise ValueError(f"Column {column.name!r} mixes decimal points and decimal commas.")
        if shown:
            return shown.pop()
        marked = filter(_has_mark, column.cells)
        unclear = next((cell for cell in marked if number(cell, ".") != number(cell, ",")), None)
        if unclear is None:
            return "."
        if len(self._in_file) == 1:
            return next(iter(self._in_file))
        if "," in unclear or self.separator == ";":
            raise ValueError(
                f"Column {column.name!r} has {unclear!r}, which is {number(unclear, '.')} or "
                f"{number(unclear, ',')}. Say whether the decimal mark is '.' or ','."
            )
        return "."


def _has_mark(cell: Any) -> bool:
    return isinstance(cell, str) and ("." in cell or "," in cell or not cell.isascii())


def _marks_shown(cells: Sequence[Any] | np.ndarray) -> set[str]:
    """Return the decimal marks that some of a column's distinct cells can only be read with."""
    fitting = map(possible_marks, filter(_has_mark, cells[:_SAMPLE]))
    return {marks[0] for marks in fitting if len(marks) == 1}


def _merged_spellings(cells: np.ndarray, values: np.ndarray) -> list[list[str]]:
    """Return the groups of cells that read as one number, as 1.1 and 1.10 do; but not 7 and 7.0."""
    codes, distinct = pd.factorize(values)
    if len(distinct) == len(values):
        return []
    groups: dict[Any, set[str]] = {}
    shared = np.bincount(codes)[codes] > 1
    for value, cell in zip(values[shared], cells[shared], strict=True):
        groups.setdefault(value, set()).add(str(cell))
    return [
        sorted(group)
        for value, group in groups.items()
        if len(group) > 1 and (value % 1 != 0 or "e" in "".join(group).lower())
    ]


def _are_identifiers(cells: np.ndarray, merged: list[list[str]]) -> bool:
    """Return whether a column holds identifiers, given its groups of cells that read as one number.

    It does if they are serial numbers with an E, such as 2E3 and 20E2, or members numbered within
    households, as 4.1 to 4.10. In a column of 2.5 and 2.50, nothing suggests either.
    """
    if any(_ODD_EXPONENT.fullmatch(cell) for group in merged for cell in group):
        return True
    has_tenth = any(cell.endswith((".10", ",10")) for group in merged for cell in group)
    return has_tenth and all(_NUMBERED.fullmatch(str(cell)) for cell in cells)


def _by_row(column: _Column, values: np.ndarray, gaps: np.ndarray) -> pd.Series:
    """Return each row's value, from those of the distinct cells, in the narrowest type."""
    exact = pd.Series(np.where(gaps, np.nan, values), dtype=object)
    narrow = exact.infer_objects()
    # Beside a gap or a fraction, a long whole number would be rounded to a float.
    if narrow.dtype.kind == "f":
        long = exact[narrow.abs() >= 2**53]
        if any(isinstance(value, int) for value in long):
            narrow = exact
    return pd.Series(narrow.array.take(column.codes), dtype=narrow.dtype)


def _as_codes(column: _Column) -> pd.Series:
    """Return cells as categories of text. Those that are distinct whole numbers know their value.

    A padded age, "05", can then be compared or counted, and a postcode is still no quantity.
    """
    texts = [None if is_gap(cell) else str(cell) for cell in column.cells]
    levels = sorted({text for text in texts if text is not None})
    numbers = {number(text, "."): text for text in levels}
    if len(numbers) == len(levels) and all(isinstance(code, int) for code in numbers):
        levels = list(distinct_labels(dict(sorted(numbers.items()))).values())
    places = {text: place for place, text in enumerate(levels)}
    codes = np.array([-1 if text is None else places.get(text, -1) for text in texts])
    return pd.Series(pd.Categorical.from_codes(codes[column.codes], categories(levels)))


def with_padded_codes(column: pd.Series) -> pd.Series:
    """Return a column of text as categories, if it is mostly numbers and some have leading zeros.

    A text file's column is read so, and this does the same for files that store types.
    """
    if column.dtype == "category" or pd.api.types.infer_dtype(column) != "string":
        return column
    texts = _Column.of(str(column.name), column.astype(object).fillna("").to_numpy())
    if not any(map(_PADDED.fullmatch, texts.cells)):
        return column
    counts = np.bincount(texts.codes)
    is_filled = np.array([not is_gap(cell) for cell in texts.cells])
    is_number = np.array([not isinstance(number(cell, "."), str) for cell in texts.cells])
    if counts[is_number].sum() < counts[is_filled].sum() / 2:
        return column
    return pd.Series(_as_codes(texts).array, column.index, name=column.name)


def _convert(column: _Column, mark: str, is_identifier: bool) -> tuple[pd.Series, list[str]]:
    """Return a column's values, and some spellings that became one number, if any did."""
    cells = column.cells
    plain = None if is_identifier else plain_numbers(cells, mark)
    if plain is not None and pd.Series(plain).dropna().is_unique:
        return pd.Series(plain[column.codes]), []
    values = np.array([number(cell, mark) for cell in cells], object)
    is_text = np.array([isinstance(value, str) for value in values])
    gaps = is_text.copy()
    gaps[is_text] = [is_gap(cell) for cell in cells[is_text]]
    counts = np.bincount(column.codes)
    holds_words = counts[is_text & ~gaps].sum() > counts[~gaps].sum() / 2
    if holds_words:
        # Among words, "n/a" may be an answer. R's NA is not, but might be North America.
        gaps = np.array([cell in ("", "NA") or is_error(cell) for cell in cells])
        if "NA" in cells:
            warn(f"In column {column.name!r}, 'NA' is read as missing.", DataWarning)
    if is_identifier:
        return pd.Series(np.where(gaps, np.nan, cells)[column.codes], dtype=object), []
    if holds_words:
        return _by_row(column, cells, gaps), []
    # Leading zeros mark codes, such as postcodes, and not quantities.
    if any(isinstance(cell, str) and _PADDED.fullmatch(cell) for cell in cells):
        return _as_codes(column), []
    merged = _merged_spellings(cells[~gaps], values[~gaps])
    if _are_identifiers(cells[~gaps], merged):
        return _by_row(column, np.array(list(map(str, cells)), object), gaps), []
    two_spellings = merged[0][:2] if merged else []
    return _by_row(column, values, gaps), two_spellings


def typed(
    table: Table, separator: str | None, decimal: str | None, identifiers: Container[str]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Return a table's columns, as numbers where they are numbers.

    The second result has, by column, two spellings that became one number, if any did.
    """
    marks = _Marks(table, separator, decimal, identifiers)
    converted = []
    merged = {}
    for name, cells in zip(table.names, table.cells.T, strict=True):
        column = _Column.of(name, cells)
        is_identifier = name in identifiers
        if not is_identifier and marks.holds_choices(list(column.cells)):
            if not decimal:
                _warn_of_choices(column)
            converted.append(_as_codes(column))
            continue
        mark = "." if is_identifier else marks.of(column)
        values, spellings = _convert(column, mark, is_identifier)
        converted.append(values)
        if spellings:
            merged[name] = spellings
    if not converted:
        return pd.DataFrame(index=table.rows), merged
    frame = pd.concat(converted, axis=1)
    frame.index = table.rows
    frame.columns = table.names
    return frame, merged


def _warn_of_choices(column: _Column) -> None:
    example = next(cell for cell in column.cells if "," in cell)
    warn(
        f"Column {column.name!r} has cells with commas, which are read as several choices, and "
        "kept as text. If they are numbers, give decimal=','.",
        DataWarning,
        private=f"One is {example!r}.",
    )
