"""A report as an Excel workbook: a sheet for each table, with its numbers unrounded.

openpyxl is optional, so it is imported only when a workbook is written.
"""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pymc_moe.data.wording import plain
from pymc_moe.output.report.document import WARNINGS_HEADING, Document, printable

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

# Plainer headings for some levels of a table's index.
_INDEX_HEADINGS = {"component": "class", "n_classes": "classes"}
# Widths in characters: of the first sheet's text, of a number, and the most of any column.
_TEXT_WIDTH = 80.0
_NUMBER_WIDTH = 9
_WIDEST_COLUMN = 60
# Heights in points: of a line of text, and the most that Excel allows a row.
_LINE_HEIGHT = 15
_HIGHEST_ROW = 409


def as_workbook(document: Document) -> bytes:
    """Return the contents of a .xlsx file. The parts with no table share its first sheet."""
    import openpyxl

    book = openpyxl.Workbook()
    book.properties.creator = None
    text_sheet = book.active
    text_sheet.title = "about"
    text_widths = [_TEXT_WIDTH]
    _set_widths(text_sheet, text_widths)
    if document.title:
        _add_notes(text_sheet, document.title, [], text_widths)
    if document.findings:
        _add_notes(text_sheet, "Findings", [str(document.opening())], text_widths)
    if document.warnings:
        _add_notes(text_sheet, WARNINGS_HEADING, document.warnings, text_widths)

    for part in document.parts:
        label = document.table_labels.get(part.name)
        heading = label.caption(part.shows) if label else part.section.heading
        paragraphs = [*part.prose, *part.section.paragraphs]
        if part.numbers is None:
            _add_notes(text_sheet, heading, paragraphs, text_widths)
        else:
            sheet = book.create_sheet(part.name)
            widths = _add_table(sheet, part.numbers)
            _set_widths(sheet, widths)
            _add_notes(sheet, heading, paragraphs, widths)

    if _is_empty(text_sheet):
        book.remove(text_sheet)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _is_empty(sheet: Worksheet) -> bool:
    return sheet["A1"].value is None


def _set_widths(sheet: Worksheet, widths: Sequence[float]) -> None:
    """Set the columns' widths, and have the sheet printed one page wide."""
    from openpyxl.utils import get_column_letter

    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width


def _put(sheet: Worksheet, row: int, column: int, value: object, bold: bool = False) -> Cell:
    """Write one cell and return it. Text is never taken for a formula or an error's code."""
    from openpyxl.styles import Font

    value = None if pd.isna(value) else plain(value)
    if isinstance(value, float) and math.isinf(value):
        # Excel has no infinite number.
        value = str(value)
    if isinstance(value, str):
        cell = sheet.cell(row, column, printable(value))
        cell.data_type = "s"
        cell.quotePrefix = value.startswith(("=", "+", "-", "@"))
    else:
        cell = sheet.cell(row, column, value)
    if bold:
        cell.font = Font(name="Calibri", bold=True)
    return cell


def _add_notes(
    sheet: Worksheet, heading: str, paragraphs: Sequence[str], widths: Sequence[float]
) -> None:
    """Add a heading, and paragraphs that wrap across columns of these widths, below the rest."""
    from openpyxl.styles import Alignment

    first_row = 1 if _is_empty(sheet) else sheet.max_row + 2
    _put(sheet, first_row, 1, heading, bold=True)
    for row, text in enumerate(paragraphs, first_row + 1):
        cell = _put(sheet, row, 1, text)
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        if len(widths) > 1:
            sheet.merge_cells(start_row=row, start_column=1, end_row=row, end_column=len(widths))
        n_lines = math.ceil(len(text) / sum(widths))
        sheet.row_dimensions[row].height = min(_LINE_HEIGHT * n_lines + 3, _HIGHEST_ROW)


def _add_table(sheet: Worksheet, table: pd.DataFrame) -> list[float]:
    """Write a table and its index from the first cell on. Return the widths its columns need."""
    from openpyxl.styles import Alignment

    widths = []
    for column, (name, values) in enumerate(table.reset_index(allow_duplicates=True).items(), 1):
        is_index = column <= table.index.nlevels
        is_number = values.dtype.kind in "biuf" and not is_index
        heading = _INDEX_HEADINGS.get(name, name) if is_index else name
        alignment = Alignment(horizontal="right" if is_number else "left")
        _put(sheet, 1, column, heading, bold=True).alignment = alignment
        for row, value in enumerate(values, 2):
            cell = _put(sheet, row, column, value)
            cell.alignment = alignment
            if values.dtype.kind == "f":
                suits_decimals = value == 0 or 0.0005 <= abs(value) < 1e7
                cell.number_format = "#,##0.000" if suits_decimals else "0.0E+00"
        if is_number:
            longest = _NUMBER_WIDTH
        else:
            longest = max((len(str(value)) for value in values), default=0)
        widths.append(min(max(longest, len(str(heading))), _WIDEST_COLUMN) + 2.0)
    sheet.freeze_panes = "A2"
    return widths
