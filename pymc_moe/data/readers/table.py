"""Collect the chosen columns from a stream of rows, holding few whole rows at a time."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.readers.grid import Layout, Row, count_notes, extent, find_layout, stripped
from pymc_moe.data.readers.size import check_size
from pymc_moe.data.readers.summary_rows import MOST_SUMMARY_ROWS, count_summary_rows
from pymc_moe.data.wording import listed
from pymc_moe.validation import DataWarning, warn

# From the names of all columns, to the places of those to read.
Choose = Callable[[list[str]], list[int]]
# The peak while a table is collected and converted, beside the distinct values themselves.
BYTES_PER_ROW = 40
_BYTES_PER_CELL = 32
# A batch has at least so many rows. Beyond those it ends at the most rows or the most cells.
_FEWEST_ROWS = 40
_MOST_ROWS = 2000
_MOST_CELLS = 100_000


class Table(NamedTuple):
    """The chosen columns of a text file or sheet, before their text is converted."""

    names: list[str]
    # Each column's place in the file, from 0, and each row's number in it, from 1.
    places: list[int]
    rows: pd.Index
    # Objects, of shape (rows, columns), and "" where empty.
    cells: np.ndarray
    # The first rows in full, whose other columns show how the file writes its numbers.
    layout: Layout


def table_in(
    grid: Iterable[list[Any]], n_rows: int, user_names: list[str] | None, choose: Choose
) -> Table:
    """Return the table in a grid of about ``n_rows``. With ``user_names``, it has no header."""
    rows = (row for row in enumerate(grid, 1) if _has_content(row[1]))
    layout = find_layout(_next_batch(rows), user_names)
    names = [name or f"column {n}" for n, name in enumerate(layout.names, 1)]
    places = choose(names)
    # Unnamed columns at the right count only as far as they hold something.
    width = extent(layout.names)
    blocks = []
    row_numbers = []
    lengths = []
    tail: list[Row] = []
    n_bytes = 0
    for batch in _batches_of_data(layout, rows):
        width = _widened(width, batch, len(names))
        block, size = _block(batch, [place for place in places if place < width])
        blocks.append(block)
        row_numbers.append(np.array([number for number, _ in batch]))
        lengths.append(np.array([len(cells) for _, cells in batch]))
        tail = (tail + batch)[-MOST_SUMMARY_ROWS:]
        n_bytes += size
        share_read = batch[-1][0] / max(n_rows, batch[-1][0])
        check_size(n_bytes / share_read, f"{n_rows:,} rows of {block.shape[1]:,} columns")
    index = pd.Index(np.concatenate(row_numbers), name="row")
    places = [place for place in places if place < width]
    cells = _stacked(blocks)
    end = len(index) - count_summary_rows(list(cells.T), index, layout.body, tail)
    if end < len(index):
        warn(
            "The last rows are read as statistics of those above, such as means, and left out.",
            DataWarning,
            private=f"They begin in row {index[end]}.",
        )
    short = index[:end][np.concatenate(lengths)[:end] < width]
    if len(short):
        warn(
            f"Some rows have fewer cells than the {width} column names; the last ones are read as "
            "missing.",
            DataWarning,
            private=f"See row {listed(short)}.",
        )
    return Table([names[place] for place in places], places, index[:end], cells[:end], layout)


def _has_content(cells: list[Any]) -> bool:
    if cells and str(cells[0]).strip():
        return True
    return any(str(cell).strip() for cell in set(cells))


def _next_batch(rows: Iterator[Row]) -> list[Row]:
    batch = list(islice(rows, _FEWEST_ROWS))
    width = max((len(cells) for _, cells in batch), default=1)
    batch += islice(rows, max(0, min(_MOST_ROWS, _MOST_CELLS // width) - len(batch)))
    return batch


def _batches_of_data(layout: Layout, rest: Iterator[Row]) -> Iterator[list[Row]]:
    """Yield the rows of data in batches, without repeats of the header, or notes at the end."""
    header = layout.header
    start = str(header[0])
    later = (row for row in rest if str(row[1][0]).strip() != start or stripped(row[1]) != header)
    rows = chain(layout.body, later)
    batch = _next_batch(rows)
    # Notes may begin in the last full batch, so it waits for the rest.
    following = _next_batch(rows)
    while len(following) >= _FEWEST_ROWS:
        if count_notes(following[:1], layout.body):
            batch += following
        else:
            yield batch
            batch = following
        following = _next_batch(rows)
    batch += following
    end = len(batch) - count_notes(batch, layout.body)
    if end < len(batch):
        number, cells = batch[end]
        warn(
            "The last rows are read as notes and left out.",
            DataWarning,
            private=f"They begin with {stripped(cells)[0]!r}, in row {number}.",
        )
    yield batch[:end]


def _widened(width: int, batch: Sequence[Row], n_names: int) -> int:
    """Return the table's ``width``, or more if these rows hold something beyond it."""
    extents = {
        number: extent(stripped(cells))
        for number, cells in batch
        if len(cells) > width and _has_content(cells[width:])
    }
    long = [number for number, n_cells in extents.items() if n_cells > n_names]
    if long:
        raise ValueError(
            f"Row {listed(long)} has more cells than the {n_names} column names. A value may "
            "hold an unquoted separator."
        )
    return max(extents.values(), default=width)


def _block(batch: Sequence[Row], places: list[int]) -> tuple[np.ndarray, int]:
    """Return the cells at these places, as (rows, places), and the bytes that they will need."""
    if not places:
        return np.empty((len(batch), 0), object), 0
    width = places[-1] + 1
    padded = (cells if len(cells) >= width else cells + [""] * width for _, cells in batch)
    cells = np.array(list(map(itemgetter(*places), padded)), object).ravel()
    codes, distinct = pd.factorize(cells)
    if pd.api.types.infer_dtype(cells) == "string":
        # Equal texts share one object, to save memory. A sheet's mixed values cannot, as
        # factorising would turn True into 1.
        cells = distinct[codes]
    size = len(batch) * BYTES_PER_ROW + len(cells) * _BYTES_PER_CELL
    return cells.reshape(len(batch), -1), size + sum(map(sys.getsizeof, distinct))


def _stacked(blocks: list[np.ndarray]) -> np.ndarray:
    """Join blocks of rows, of which the later ones may be wider."""
    cells = np.full((sum(map(len, blocks)), blocks[-1].shape[1]), "", object, order="F")
    start = 0
    for block in blocks:
        cells[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return cells
