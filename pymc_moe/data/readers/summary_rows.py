"""Find the rows of means, counts and the like at the foot of a table, in any language.

They are known by their values, which are those statistics of the rows above, and by their looks.
"""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.readers.grid import Row, stripped
from pymc_moe.data.readers.numerals import is_gap, number, plain_numbers
from pymc_moe.kernels.arrays import Floats

MOST_SUMMARY_ROWS = 15
_FEWEST_PEOPLE = 5
# Statistics are worked out for so many columns, and in a longer table only if its foot looks odd.
_MOST_COLUMNS = 12
_LONG_TABLE = 10_000


class _Foot(NamedTuple):
    """Some last rows that may be summaries. Compared as tuples, the greatest is the likeliest.

    Attributes
    ----------
    surprise : −log₁₀ of the chance that people's values would agree so well with the statistics
    n_signs : how many of the rows have a caption, and one more if an empty row comes before them
    first : the place of the first of them among the table's rows
    """

    surprise: float
    n_signs: int
    first: int


def _as_floats(cells: np.ndarray, mark: str) -> Floats:
    """Return the cells that are numbers with this decimal mark, and NaN for the others."""
    rows, distinct = pd.factorize(cells)
    values = plain_numbers(distinct, mark)
    if values is None:
        parsed = [number(cell, mark) for cell in stripped(distinct)]
        values = np.array([value if isinstance(value, int | float) else np.nan for value in parsed])
    with np.errstate(over="ignore"):
        floats = pd.to_numeric(values, errors="coerce").astype(float)
    return np.where(np.abs(floats) < 1e100, floats, np.nan)[rows]


def _statistics(values: Floats) -> Floats:
    """Return what people write below a column with these values."""
    n = len(values)
    variance = values.var(ddof=1)
    spreads = [variance, math.sqrt(variance), values.std(), math.sqrt(variance / n)]
    return np.array(
        [n, values.sum(), values.mean(), *spreads, values.min(), np.median(values), values.max()]
    )


def _surprise(value: float, above: Floats, statistics: Floats) -> float | None:
    """Return −log₁₀ of the chance that a person's value is so near a statistic; None if it is not.

    A value that someone ``above`` has too, as with a maximum, is no surprise.
    """
    decimals = len(np.format_float_positional(value).partition(".")[2])
    rounding = 0.5 * 10.0**-decimals
    # A whole number must be exact: most people's answers are the rounded mean.
    tolerance = (rounding if decimals else 0.0) + 1e-9 * abs(value)
    if np.abs(statistics - value).min() > tolerance:
        return None
    # Where people are numbered from 0, each one's number is the count of those above.
    if value in above or value == above.max() + 1:
        return 0.0
    span = max(value, float(above.max())) - min(value, float(above.min()))
    chance = min(1.0, 2 * max(rounding, tolerance) / span)
    if decimals and (above == np.floor(above)).all():
        # A fraction among whole numbers is rare in itself.
        chance /= 10
    return -math.log10(chance)


def _has_digit(cell: Any) -> bool:
    return any(character.isdigit() for character in str(cell))


def _has_caption(cells: Sequence[Any], people: Sequence[Row]) -> bool:
    """Return whether a row begins with a word, in a column where ``people`` have none."""
    place, first = next((n, cell) for n, cell in enumerate(stripped(cells)) if cell != "")
    if not isinstance(first, str) or is_gap(first) or _has_digit(first):
        return False
    column = (row[place] for _, row in people if place < len(row))
    return all(_has_digit(cell) or is_gap(str(cell).strip()) for cell in column)


def _foot(
    columns: Sequence[Floats], first: int, captions: Sequence[bool], is_set_off: bool
) -> _Foot | None:
    """Return the rows from ``first`` on, if they are summaries of those above.

    ``captions`` says of each of those rows whether it begins with a word, such as "Mean".
    ``is_set_off`` says whether an empty row comes before them.
    """
    by_row: list[list[float | None]] = [[] for _ in captions]
    for column in columns:
        above = column[:first][~np.isnan(column[:first])]
        if len(above) < _FEWEST_PEOPLE:
            continue
        statistics = _statistics(above)
        for surprises, value in zip(by_row, column[first:], strict=True):
            if not np.isnan(value):
                surprises.append(_surprise(value, above, statistics))
    # A row agrees if over three quarters of its numbers are statistics of their columns.
    agree = [row.count(None) < 0.25 * len(row) for row in by_row]
    if not all(agrees or has_caption for agrees, has_caption in zip(agree, captions, strict=True)):
        return None
    total_by_row = [sum(filter(None, row)) for row in by_row]
    # A row with no caption must show by itself what it is. In a sorted table of yes/no answers
    # every cell is a minimum or a maximum, and a dozen rows would add up their coincidences.
    for row, total, has_caption in zip(by_row, total_by_row, captions, strict=True):
        n_surprising = sum(map(bool, row))
        if not has_caption and (n_surprising < 2 or total < (3 if is_set_off else 5)):
            return None
    surprise = sum(total for total, agrees in zip(total_by_row, agree, strict=True) if agrees)
    # The more they look like summaries, the less their values have to show.
    if all(captions) and (is_set_off or sum(agree) > 1):
        needed = 0
    elif all(captions) or is_set_off:
        needed = 2
    else:
        needed = 5
    return _Foot(surprise, sum(captions) + is_set_off, first) if surprise >= needed else None


def count_summary_rows(
    columns: list[np.ndarray], row_numbers: pd.Index, head: list[Row], tail: list[Row]
) -> int:
    """Return how many of a table's last rows sum up the others.

    Parameters
    ----------
    columns : the cells of each one that was read
    row_numbers : each row's number in the file
    head, tail : the first rows in full, and the last ``MOST_SUMMARY_ROWS``
    """
    n_rows = len(row_numbers)
    if n_rows <= len(head):
        # The whole table is at hand, so the answer need not depend on which columns are read.
        whole = pd.DataFrame([cells for _, cells in head[:n_rows]], dtype=object).to_numpy()
        columns = list(np.where(pd.isna(whole), "", whole).T)
    gaps = np.diff(row_numbers[-MOST_SUMMARY_ROWS - 2 :])
    # For a foot of each size: which of its rows have captions, and whether it follows a gap.
    looks = []
    for size in range(1, min(MOST_SUMMARY_ROWS, n_rows - _FEWEST_PEOPLE) + 1):
        people = head[: min(n_rows - size, 200)]
        captions = [_has_caption(cells, people) for _, cells in tail[-size:]]
        looks.append((captions, bool(gaps[-size] > gaps[-size - 1])))
    looks_odd = any(captions[0] or is_set_off for captions, is_set_off in looks)
    if not looks or (n_rows > _LONG_TABLE and not looks_odd and tail[-1][1][0] != ""):
        return 0

    feet = []
    has_commas = any("," in str(cell) for _, cells in tail for cell in cells)
    decimal_marks = [".", ","] if has_commas else ["."]
    for mark in decimal_marks:
        numeric = (
            _as_floats(cells, mark)
            for cells in columns
            if not np.isnan(_as_floats(cells[-2:], mark)).all()
        )
        values = list(islice(numeric, _MOST_COLUMNS))
        for captions, is_set_off in looks:
            feet.append(_foot(values, n_rows - len(captions), captions, is_set_off))
    likeliest = max(filter(None, feet), default=None)
    return n_rows - likeliest.first if likeliest else 0
