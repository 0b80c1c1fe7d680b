"""Excel workbooks, and the cells in them that look filled but hold no value."""

import datetime
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pymc_moe.data.readers.size import check_size
from pymc_moe.data.readers.table import Choose, Table, table_in
from pymc_moe.data.wording import listed
from pymc_moe.limits import memory_limit
from pymc_moe.validation import DataWarning, treating_warnings, warn

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

# A cell's row and column, from 0.
Place = tuple[int, int]
# calamine holds the rectangle around a sheet's cells, however empty, and refuses one of more cells.
_MOST_CELLS = 100_000_000
_BYTES_PER_CELL = 32
# The bytes of memory for each byte of a sheet as it is stored, unzipped: in .xlsx, and in .xls.
_GROWTH_OF_XML = 3
_GROWTH_OF_BINARY = 15
_DAMAGED = "It is damaged, locked by a password, or no Excel workbook."
_STRAY = (
    "A stray cell may lie far from the table: press Ctrl+End in Excel to find it, and delete it."
)


def read_workbook(path: Path, sheet: str | None, names: list[str] | None, choose: Choose) -> Table:
    """Return the table in the named sheet, or in the only sheet that has one."""
    import python_calamine

    if path.stat().st_size == 0:
        raise ValueError("It is empty, with no rows of data.")
    try:
        _check_workbook_size(path)
        # From an open file, the kind of workbook is told by its content and not by its ending.
        with path.open("rb") as file, python_calamine.load_workbook(file) as book:
            chosen = _choose_sheet(book, sheet)
        uncalculated = _uncalculated(path, chosen)
    except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error):
        raise ValueError(_DAMAGED) from None
    table = table_in(_rows(chosen, uncalculated), chosen.total_height + 1, names, choose)
    _warn_of_formulas(uncalculated, table)
    _warn_of_merged_cells(chosen.merged_cell_ranges, table)
    return table


def _check_workbook_size(path: Path) -> None:
    advice = "Save the table as a CSV file, of which single columns can be read."
    if not zipfile.is_zipfile(path):
        check_size(path.stat().st_size * _GROWTH_OF_BINARY, "it", advice)
        return
    with zipfile.ZipFile(path) as archive:
        sizes = [part.file_size for part in archive.infolist() if part.filename.endswith(".xml")]
    # A sheet, and the texts that all sheets share.
    check_size(sum(sorted(sizes)[-2:]) * _GROWTH_OF_XML, "it", advice)
    if memory_limit() * 1e9 < _MOST_CELLS * _BYTES_PER_CELL:
        with _with_formulas(path) as book:
            for sheet in book.worksheets:
                n_cells = (sheet.max_row or 0) * (sheet.max_column or 0)
                check_size(n_cells * _BYTES_PER_CELL, f"its sheet {sheet.title!r}", _STRAY)


def _load(book: "CalamineWorkbook", name: str) -> "CalamineSheet":
    from python_calamine import CalamineError

    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except CalamineError as error:
        if "limit" not in str(error):
            raise
        raise ValueError(f"Its sheet {name!r} spans over {_MOST_CELLS:,} cells. {_STRAY}") from None


def _choose_sheet(book: "CalamineWorkbook", name: str | None) -> "CalamineSheet":
    """Return the named sheet, or the only one with a table."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    states = {s.name: s.visible for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}
    # Excel's menus cannot show a very hidden sheet, so it holds a program's lists and not the data.
    offered = [title for title, state in states.items() if state != SheetVisibleEnum.VeryHidden]
    if name is None and len(offered) > 1:
        shapes = {title: _shape(_load(book, title)) for title in offered}
        tables = [title for title in offered if min(shapes[title]) > 1]
        # With no table in a visible sheet, a sheet of one column may be the data.
        if all(states[title] == SheetVisibleEnum.Hidden for title in tables):
            tables += [t for t in offered if shapes[t][0] > 1 and t not in tables]
        offered = tables or [title for title in offered if shapes[title][0]] or offered[:1]
    if name is None and len(offered) == 1:
        name = offered[0]
    if name is None or name not in states:
        unknown = "" if name is None else f"It has no sheet {name!r}. "
        raise ValueError(f"{unknown}Say which sheet to read: {listed(offered or states)}.")
    sheet = _load(book, name)
    if not sheet.height:
        raise ValueError(f"Its sheet {name!r} is empty, so it has no rows of data.")
    return sheet


def _shape(sheet: "CalamineSheet") -> tuple[int, int]:
    return sheet.height, sheet.width


def _first_column(sheet: "CalamineSheet") -> int:
    """Return the column, from 0, at which calamine's rows of this sheet begin."""
    _, column = sheet.start or (0, 0)
    return column


def _rows(sheet: "CalamineSheet", blanked: set[Place]) -> Iterator[list[Any]]:
    """Yield a sheet's rows from its first, with "" in the empty cells and in those ``blanked``."""
    margin = [""] * _first_column(sheet)
    by_row: dict[int, list[int]] = {}
    for row, column in blanked:
        by_row.setdefault(row, []).append(column)
    for row, stored in enumerate(sheet.iter_rows()):
        if stored.count("") == len(stored):
            yield []
            continue
        cells = margin + list(map(_value, stored))
        for column in by_row.get(row, ()):
            if column < len(cells):
                cells[column] = ""
        yield cells


def _value(cell: Any) -> Any:
    """Return a whole number as an integer, unless it may have lost digits, and a date as a time."""
    if type(cell) is float:
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    if type(cell) is datetime.date:
        return datetime.datetime(cell.year, cell.month, cell.day)
    return cell


@contextmanager
def _with_formulas(path: Path) -> Iterator[Any]:
    """Open a workbook in openpyxl, which is ten times slower than calamine, but shows formulas."""
    import openpyxl

    # It warns of the styles and extensions that it does not know.
    with path.open("rb") as file, treating_warnings("ignore", UserWarning):
        try:
            book = openpyxl.load_workbook(file, read_only=True, keep_links=False)
        # It has no kind of error of its own for a broken file.
        except (OSError, KeyError, TypeError, SyntaxError):
            raise ValueError(_DAMAGED) from None
        with closing(book):
            yield book


def _mentions(archive: zipfile.ZipFile, part_name: str, *words: bytes) -> bool:
    """Return whether a file in the ``archive``, with ``part_name`` in its name, has any word."""
    for name in archive.namelist():
        if part_name in name:
            with archive.open(name) as part:
                text = b""
                while block := part.read(2**20):
                    # The overlap finds a word that two blocks share.
                    text = text[-100:] + block
                    if any(word in text for word in words):
                        return True
    return False


def _uncalculated(path: Path, sheet: "CalamineSheet") -> set[Place]:
    """Return the cells whose formulas a program wrote without working them out.

    Most such programs store no result. XlsxWriter stores 0, and asks to be calculated on opening.
    """
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as archive:
        # openpyxl reports this setting as true wherever it is absent.
        is_stale = _mentions(archive, "workbook", b'fullCalcOnLoad="1"', b'fullCalcOnLoad="true"')
        # Excel lists the formulas that it has calculated. Most other workbooks have none.
        is_calculated = "xl/calcChain.xml" in archive.namelist() and not is_stale
        if is_calculated or not _mentions(archive, "sheet", b"</f>", b":f>"):
            return set()
    results: dict[int, dict[int, Any]] = {}
    left = _first_column(sheet)
    stored_rows = sheet.iter_rows(preserve_errors=True, empty_as_none=True)
    with _with_formulas(path) as book:
        written = book[sheet.name]
        # Some programs declare a size of one cell.
        written.reset_dimensions()
        for row, cells in enumerate(written.iter_rows()):
            stored = dict(enumerate(next(stored_rows, []), left))
            for column, cell in enumerate(cells):
                if cell.data_type == "f":
                    results.setdefault(column, {})[row] = stored.get(column)
    uncalculated = set()
    for column, by_row in results.items():
        has_placeholders = is_stale and all(result in (0, None) for result in by_row.values())
        for row, result in by_row.items():
            if has_placeholders or result is None:
                uncalculated.add((row, column))
    return uncalculated


def _cell_name(place: Place) -> str:
    from openpyxl.utils import get_column_letter

    row, column = place
    return f"{get_column_letter(column + 1)}{row + 1}"


def _warn_of_formulas(uncalculated: set[Place], table: Table) -> None:
    """Warn of the uncalculated cells in the table's columns, below its header."""
    columns = set(table.places)
    first = table.layout.header_row
    inside = sorted(
        (row, column) for row, column in uncalculated if row >= first and column in columns
    )
    if inside:
        warn(
            "Some cells hold formulas with no stored value, and are read as missing. Open the "
            "workbook in a spreadsheet program, and save it again.",
            DataWarning,
            private=f"They are {listed(map(_cell_name, inside))}.",
        )


def _warn_of_merged_cells(areas: list[tuple[Place, Place]], table: Table) -> None:
    """Warn of the areas that begin in one of the table's rows, and cover one of its columns."""
    inside = []
    for first, last in areas:
        top, left = first
        _, right = last
        if top + 1 in table.rows and any(left <= column <= right for column in table.places):
            inside.append(f"{_cell_name(first)}:{_cell_name(last)}")
    if inside:
        warn(
            "Some cells are merged. Only the first of each holds a value, and the others are read "
            "as missing. Unmerge them, and fill them in.",
            DataWarning,
            private=f"They are {listed(inside)}.",
        )
