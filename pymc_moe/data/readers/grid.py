"""Tell a table's header and data from the titles, headings and notes around them."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, zip_longest
from statistics import mode
from typing import Any, NamedTuple

import pandas as pd

from pymc_moe.data.readers.numerals import is_gap, signed
from pymc_moe.data.wording import listed
from pymc_moe.validation import DataWarning, warn

_NUMBER = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
# A row's number in the file, and its cells, which are "" where empty.
Row = tuple[int, list[Any]]


class Layout(NamedTuple):
    """What a file's first rows show."""

    # The header's number in the file, or 0, and its cells, which may be repeated further down.
    header_row: int
    header: list[Any]
    # Each column's name, or "".
    names: list[str]
    # Those of the first rows that come after the headings.
    body: list[Row]


def stripped(cells: Sequence[Any]) -> list[Any]:
    """Return cells without the spaces around their text."""
    return [cell.strip() if isinstance(cell, str) else cell for cell in cells]


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _is_numeric(cell: Any) -> bool:
    return cell != "" and bool(_NUMBER.fullmatch(signed(str(cell))))


def _usual_length(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells in the first rows."""
    return mode(len(cells) for _, cells in rows[:200])


def extent(cells: Sequence[Any]) -> int:
    """Return how many cells there are up to the last that is not empty."""
    return max((n for n, cell in enumerate(cells, 1) if cell != ""), default=0)


def _find_header(rows: Sequence[Row]) -> int:
    """Return the index of the header: the first row that is about as full as the fullest.

    Titles fill only a cell or two. A row that names groups of columns is passed over too.
    """
    fullest = max(_filled(cells) for _, cells in rows[:200])
    least_filled = max(0.8 * min(fullest, _usual_length(rows)) - 0.5, min(2, fullest))
    for place, (_, cells) in enumerate(rows):
        if _filled(cells) >= least_filled:
            below = [row for _, row in rows[place + 1 : place + 200]]
            return place + 1 if _heads_groups(cells, below) else place
    return 0


def _heads_groups(cells: Sequence[Any], below: Sequence[Sequence[Any]]) -> bool:
    """Return whether a row spans groups of columns, whose own names fill the row below it."""
    if len(below) < 2:
        return False
    names = list(below[0])
    spans = any(name != "" and cell == "" for cell, name in zip(cells[1:], names[1:], strict=False))
    if not spans:
        return False
    for place, name in enumerate(names):
        if name == "":
            continue
        # A name is no number, and does not recur in its column, as an answer would.
        if _is_numeric(name) or any(name in row[place : place + 1] for row in below[1:]):
            return False
    return True


def _is_heading(cells: Sequence[Any], below: Sequence[Row]) -> bool:
    """Return whether a row is a further heading, such as questions' texts or units, and no data.

    It is if, in nearly every column of numbers or of a few recurring answers, it has a text that
    does not occur ``below``.
    """
    if all(cell == "" or _is_numeric(cell) for cell in set(cells)):
        return False
    is_odd_by_column = []
    columns = zip_longest(cells, *(row for _, row in below), fillvalue="")
    # A first column of identifiers has no unit.
    for cell, *column in islice(columns, 1 if cells[0] == "" else 0, None):
        seen = set(column) - {""}
        has_set_answers = cell != "" and len(seen) <= len(column) / 4
        if seen and (has_set_answers or all(map(_is_numeric, seen))):
            is_text = isinstance(cell, str) and not (is_gap(cell) or _is_numeric(cell))
            is_odd_by_column.append(is_text and cell not in seen)
    return sum(is_odd_by_column) >= max(2, 0.8 * len(is_odd_by_column))


def _drop_headings(body: list[Row]) -> list[Row]:
    """Leave out the question texts or units that survey tools write below the column names."""
    start = 0
    while start < 2 and _is_heading(body[start][1], body[2:2000]):
        start += 1
    if start:
        rows = listed(number for number, _ in body[:start])
        warn(f"Row {rows} is read as part of the headings, and left out.", DataWarning)
    return body[start:]


def count_notes(last: Sequence[Row], body: Sequence[Row]) -> int:
    """Return how many of the ``last`` rows give totals, or have only words in their first cell.

    ``body`` has the first rows of data, which show what a row should look like.
    """
    width = len(body[0][1])
    first_is_numeric = (
        sum(_is_numeric(cells[0]) or cells[0] == "" for _, cells in body) > len(body) / 2
    )

    def is_note(cells: list[Any]) -> bool:
        first = str(cells[0])
        if _TOTAL.fullmatch(first):
            return True
        if _filled(cells) > 1 or not first or _is_numeric(first) or width == 1:
            return False
        return first_is_numeric or len(cells) < width or (len(first) > 15 and " " in first)

    count = 0
    for number, cells in reversed(last):
        if number == body[0][0] or not is_note(stripped(cells)):
            break
        count += 1
    return count


def _is_data(names: Sequence[str], below: Sequence[Row]) -> bool:
    """Return whether a first row of numbers is like the rows below it, and so no header."""
    named = [name for name in names if name]
    if sum(map(_is_numeric, named)) <= len(named) / 2:
        return False
    if len(set(named)) < len(named):
        return True
    table = pd.DataFrame([names, *(cells[: len(names)] for _, cells in below)], dtype=object)
    values = table.apply(
        lambda column: pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    )
    first = values.iloc[0].dropna()
    rest = values.iloc[1:]
    # Years, or the columns' numbers.
    if (first % 1 == 0).all() and first.diff().nunique() == 1 and first.is_monotonic_increasing:
        return False
    reach = rest.max() - rest.min()
    low = (rest.min() - reach)[first.index]
    high = (rest.max() + reach)[first.index]
    return bool(first.between(low, high).mean() > 0.5)


def _with_header(rows: list[Row], names: list[str]) -> list[Row]:
    """Put the user's ``names`` above the first row of the table."""
    twice = [name for name, n in Counter(names).items() if n > 1]
    if twice:
        raise ValueError(f"names= has {listed(twice)} twice.")
    width = max(extent(cells) for _, cells in rows[:200])
    if not width <= len(names) <= _usual_length(rows):
        raise ValueError(f"It has {width} columns, and names= has {len(names)}.")
    if [str(cell).casefold() for cell in rows[0][1]] == [name.casefold() for name in names]:
        rows = rows[1:]
    return [(0, names), *rows]


def find_layout(first: Sequence[Row], user_names: list[str] | None) -> Layout:
    """Find the header among the ``first`` rows that are not empty, unless its names are given."""
    rows = [(number, stripped(cells)) for number, cells in first]
    if not rows:
        raise ValueError("It is empty, with no rows of data.")
    rows = rows[_find_header(rows) :] if user_names is None else _with_header(rows, user_names)
    if len(rows) < 2:
        raise ValueError("It has a header but no rows of data.")
    number, header = rows[0]
    names = [" ".join(str(cell).split()) for cell in header]
    if user_names is None and _is_data(names, rows[1:200]):
        raise ValueError(
            f"Row {number} should name the columns, but holds {listed(filter(None, names))}. If "
            "the file has no header, give the columns' names in names=."
        )
    body = [row for row in rows[1:] if row[1] != header]
    if not body:
        raise ValueError("It has no rows of data.")
    body = _drop_headings(body)
    data = [cells for _, cells in body[: len(body) - count_notes(body, body)]]
    # R's write.table leaves its row names without a heading.
    if (
        all(len(cells) == len(names) + 1 for cells in data)
        and any(cells[-1] != "" for cells in data)
        and len({cells[0] for cells in data}) == len(data)
    ):
        names.insert(0, "")
    return Layout(number, header, names, body)
