"""Split a text file into cells, a row at a time, whatever its separator."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, cast

from pymc_moe.data.readers.encoding import detect_encoding
from pymc_moe.data.readers.size import check_size
from pymc_moe.data.readers.table import BYTES_PER_ROW, Choose, Table, table_in
from pymc_moe.validation import DataWarning, warn

_BLOCK = 2**18
# Bytes that cannot be decoded become this, which Unicode keeps out of texts. They are a fault only
# in the columns that are read.
_UNDECODED = "\uffff"
_MARK_UNDECODED = "pymc_moe.mark_undecoded"
codecs.register_error(_MARK_UNDECODED, lambda e: (_UNDECODED, cast(UnicodeDecodeError, e).end))
# As a list of cells, a line takes up to this many times its size in the file.
_GROWTH_OF_A_LINE = 25


def read_text(
    path: Path, names: list[str] | None, choose: Choose, encoding: str | None, separator: str | None
) -> tuple[Table, str]:
    """Return the table in a text file, which may be gzipped, and its separator."""
    n_lines = _count_lines(path)
    is_users_choice = bool(encoding)
    encoding = encoding or detect_encoding(_blocks(path))
    with _open(path) as file:
        try:
            text = io.TextIOWrapper(file, encoding, _MARK_UNDECODED, newline="")
        except LookupError:
            raise ValueError(f"There is no encoding called {encoding!r}.") from None
        with text:
            rows, separator = _split(_lines(text), separator)
            table = table_in(rows, n_lines, names, choose)
    for name, cells in zip(table.names, table.cells.T, strict=True):
        if _UNDECODED in name + "".join(cells):
            shown = name.replace(_UNDECODED, "?")
            raise ValueError(f"Column {shown!r} is not {encoding} text. Give its encoding.")
    if not is_users_choice and not encoding.startswith("utf"):
        warn(
            f"The file is not UTF-8, and is read as {encoding}. If names look wrong, give the "
            "encoding.",
            DataWarning,
        )
    return table, separator


def _open(path: Path) -> IO[bytes]:
    if path.suffix.lower() == ".gz":
        return cast(IO[bytes], gzip.open(path))
    return path.open("rb")


def _blocks(path: Path) -> Iterator[bytes]:
    """Yield a file's bytes in blocks, each of which ends with a line if there is one to end it."""
    rest = b""
    with _open(path) as file:
        while block := file.read(_BLOCK):
            last_break = max(block.rfind(b"\n"), block.rfind(b"\r"))
            end = last_break + 1 if last_break >= 0 else len(block)
            yield rest + block[:end]
            rest = block[end:]
    yield rest


def _count_lines(path: Path) -> int:
    """Return about how many lines a file has. Stop as soon as they cannot fit in memory."""
    n_lines = 1
    unbroken = 0
    for block in _blocks(path):
        n_ends = block.count(b"\n") or block.count(b"\r")
        n_lines += n_ends
        unbroken = 0 if n_ends else unbroken + len(block)
        check_size(
            n_lines * BYTES_PER_ROW + unbroken * _GROWTH_OF_A_LINE,
            "only the first part of it",
            "Save a file with fewer rows.",
        )
    return n_lines


def _lines(text: Iterable[str]) -> Iterator[str]:
    """Yield the lines, without the marks that programs put at the start and the end of a file."""
    for number, line in enumerate(text, 1):
        line = line.lstrip("\ufeff").rstrip("\0\x1a")
        if "\0" in line:
            raise ValueError(
                f"It is damaged or not a text file: line {number:,} has a NUL character."
            )
        yield line


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _usual_width(lines: list[str], separator: str) -> tuple[int, int]:
    """Return the commonest number of cells in a row, above one, and how many rows have it."""
    try:
        widths = Counter(len(row) for row in _reader(lines, separator) if len(row) > 1)
    except csv.Error:
        return 1, 0
    return widths.most_common(1)[0] if widths else (1, 0)


def _guess_separator(lines: list[str]) -> str:
    """Take the separator that gives most rows one width. Commas may be decimal, so come last."""
    regular_rows = {separator: _usual_width(lines, separator)[1] for separator in "\t;|, "}
    best = max("\t;|,", key=lambda separator: regular_rows[separator])
    if regular_rows[best] > len(lines) / 8:
        return best
    return " " if regular_rows[" "] > len(lines) / 2 else ";"


def _split(lines: Iterator[str], separator: str | None) -> tuple[Iterator[list[str]], str]:
    """Return the rows of cells, and the separator."""
    first: list[str] = []
    n_characters = 0
    for line in islice(lines, 300):
        first.append(line)
        n_characters += len(line)
        if n_characters > 1_000_000 and len(first) > 10:
            break
    declared = re.fullmatch(r'"?sep=(.)"?\r?\n', first[0]) if first else None
    if declared:
        separator = separator or declared[1]
        first[0] = "\n"
    separator = separator or _guess_separator([line for line in first if line.strip()])
    if len(separator) != 1:
        raise ValueError(f"The separator must be one character, not {separator!r}.")
    width, _ = _usual_width(first, separator)
    return _rows(chain(first, lines), separator, width), separator


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """Return whether a cell of several lines holds rows of ``width``, and not a long answer."""
    for cell in row:
        if "\n" not in cell or cell.count(separator) < max(width - 1, 2):
            continue
        counts = [line.count(separator) for line in cell.split("\n")]
        # A cell that runs from one stray quotation mark to another in the same column holds as many
        # separators as whole rows do.
        has_whole_rows = width - 1 in counts[1:] or sum(counts) == (width - 1) * (len(counts) - 1)
        if len(row) != width or has_whole_rows or cell.endswith("\n"):
            return True
    return False


def _rows(lines: Iterable[str], separator: str, width: int) -> Iterator[list[str]]:
    """Yield each row's cells. A cell of several lines may not hold a whole row of ``width``."""
    reader = _reader(lines, separator)
    last_line = 0
    try:
        for number, row in enumerate(reader, 1):
            spans_lines = reader.line_num > last_line + 1 or (row and "\n" in row[-1])
            if spans_lines and _swallows_rows(row, separator, width):
                raise ValueError(
                    f"Row {number} has a quotation mark that is never closed, and swallows the "
                    "rows after it."
                )
            last_line = reader.line_num
            yield row
    except csv.Error as error:
        raise ValueError(f"It may have a quotation mark that is never closed ({error}).") from None
