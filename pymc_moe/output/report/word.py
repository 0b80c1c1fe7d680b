"""A report as a Word document, with tables ruled as journals rule them.

python-docx is optional, so it is imported only when a document is written.
"""

from __future__ import annotations

import io
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_moe.output.report.document import (
    WARNINGS_HEADING,
    Block,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    Warnings,
    as_caption,
    printable,
)
from pymc_moe.results import display

if TYPE_CHECKING:
    from docx.document import Document as WordFile
    from docx.oxml.xmlchemy import BaseOxmlElement
    from docx.table import _Cell

# Lengths in Word's own unit.
_INCH = 914_400
_POINT = _INCH // 72
# In inches: the room on a page for a table or a figure, and a cell's two margins together.
_WIDTH = 6.5
_HEIGHT = 8.2
_CELL_MARGINS = 0.16
# The width of a digit in inches, for each point of the type's size.
_DIGIT = 0.56 / 72
# So many rows of a table stay on the page of its header.
_ROWS_KEPT_TOGETHER = 12
_CELL_STYLE = "Table Text"


def as_word(document: Document) -> bytes:
    """Return the contents of a .docx file."""
    file = _new_file(document.title)
    if document.title:
        file.add_heading(printable(document.title), level=0)
    for block in document.blocks():
        _add_block(file, block)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()


def _new_file(title: str) -> WordFile:
    """Return an empty document with our properties, margins and styles."""
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Inches, RGBColor

    file = docx.Document()
    properties = file.core_properties
    properties.author = ""
    properties.comments = ""
    # python-docx refuses a longer property.
    properties.title = printable(title)[:255]
    properties.created = properties.modified = datetime.now(UTC)

    page = file.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    for name in ("Title", "Heading 1", "Caption"):
        file.styles[name].font.color.rgb = RGBColor(0, 0, 0)
    file.styles["Caption"].font.bold = False
    file.styles["Normal"].font.name = "Times New Roman"

    cell_style = file.styles.add_style(_CELL_STYLE, WD_STYLE_TYPE.PARAGRAPH)
    cell_style.font.name = "Arial"
    cell_style.font.size = 9 * _POINT
    cell_style.paragraph_format.line_spacing = 1.0
    cell_style.paragraph_format.space_before = _POINT
    cell_style.paragraph_format.space_after = _POINT
    return file


def _add_block(file: WordFile, block: Block) -> None:
    match block:
        case Heading(text):
            file.add_heading(printable(text))
        case Paragraph():
            file.add_paragraph(printable(str(block)).strip())
        case Warnings(texts):
            file.add_heading(WARNINGS_HEADING)
            for text in texts:
                file.add_paragraph(printable(text), style="List Bullet")
        case Table():
            _add_table(file, block)
        case Picture():
            _add_picture(file, block)


def _add_picture(file: WordFile, picture: Picture) -> None:
    """Add a figure, shrunk if need be to fit the page, and its caption."""
    from docx.shared import Emu

    figure = picture.figure
    paragraph = file.add_paragraph()
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = 12 * _POINT
    width = int(0.8 * figure.image.width * _INCH)
    shape = paragraph.add_run().add_picture(io.BytesIO(figure.image.png), width)
    scale = min(1.0, _HEIGHT * _INCH / shape.height, _WIDTH * _INCH / shape.width)
    shape.width = Emu(int(scale * shape.width))
    shape.height = Emu(int(scale * shape.height))
    # The alternative text, for screen readers.
    shape._inline.docPr.set("descr", printable(as_caption(figure.shows)))

    caption = file.add_paragraph(style="Caption")
    caption.add_run(printable(picture.label.caption(figure.shows))).bold = True
    caption.add_run(" " + printable(figure.note))


def _add_table(file: WordFile, table: Table) -> None:
    """Add a table between its caption and its notes."""
    caption = file.add_paragraph(style="Caption")
    caption.add_run(printable(table.label.caption(table.shows))).bold = True
    caption.paragraph_format.keep_with_next = True
    caption.paragraph_format.space_after = 4 * _POINT
    _add_cells(file, table.cells)
    notes = file.add_paragraph(printable(" ".join(table.notes)), style="Caption")
    notes.paragraph_format.space_before = 4 * _POINT


def _add_cells(file: WordFile, cells: pd.DataFrame) -> None:
    """Add a table's header and rows, with rules round the header and under the last row."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    rows, n_name_columns = display.grid(cells)
    widths, type_size = _layout(rows, n_name_columns)
    style_id = file.styles[_CELL_STYLE].style_id
    table = file.add_table(rows=0, cols=len(rows[0]))
    table.autofit = False
    for table_column, width in zip(table.columns, widths, strict=True):
        table_column.width = int(width * _INCH)

    last_row = len(rows) - 1
    for row_number, texts in enumerate(rows):
        is_header = row_number == 0
        row = table.add_row()
        # No row is split between pages, and the header is repeated on each.
        _add_element(row._tr.get_or_add_trPr(), "cantSplit")
        if is_header:
            _add_element(row._tr.get_or_add_trPr(), "tblHeader")
        stays_with_next = row_number < min(last_row, _ROWS_KEPT_TOGETHER)
        for column, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style_id
            font = paragraph.add_run(printable(text)).font
            font.bold = is_header
            font.size = int(type_size * _POINT)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if column >= n_name_columns else None
            paragraph.paragraph_format.keep_with_next = stays_with_next
            if is_header:
                _add_rules(cell, "top", "bottom")
            elif row_number == last_row:
                _add_rules(cell, "bottom")


def _layout(rows: list[list[str]], n_name_columns: int) -> tuple[np.ndarray, float]:
    """Return the columns' widths in inches, and a size of type in which no number wraps.

    Names and headings may wrap at their spaces. Room that is left over goes to unwrapping them.
    """
    # In characters, (rows, columns), with the header first.
    cell_lengths = np.array([list(map(len, row)) for row in rows])
    word_lengths = np.array([list(map(_longest_word, row)) for row in rows])
    n_columns = len(rows[0])
    is_name = np.arange(n_columns) < n_name_columns

    # In digits, each column's width with all that may wrap wrapped, and with nothing wrapped.
    least = np.where(is_name, word_lengths.max(axis=0), cell_lengths[1:].max(axis=0, initial=0))
    least = np.maximum(least, 1.15 * word_lengths[0]) + 1.0
    most = 1.05 * cell_lengths.max(axis=0) + 2.0

    room = _WIDTH - _CELL_MARGINS * n_columns
    # Take the largest type, from 6 to 9 points in halves, in which the least widths fit.
    half_points = np.floor(2 * room / (_DIGIT * least.sum()))
    type_size = float(np.clip(half_points / 2, 6.0, 9.0))

    # Share out the spare room, in digits, in proportion to what each column needs to unwrap.
    spare = room / (_DIGIT * type_size) - least.sum()
    wanted = np.maximum(most - least, 1e-6)
    granted = wanted * np.clip(spare / wanted.sum(), 0.0, 1.0)
    widths = _CELL_MARGINS + _DIGIT * type_size * (least + granted)
    return widths * min(1.0, _WIDTH / widths.sum()), type_size


def _longest_word(text: str) -> int:
    return max(map(len, text.split()), default=0)


def _add_rules(cell: _Cell, *sides: str) -> None:
    """Draw a thin black line on these sides of a cell."""
    borders = _add_element(cell._tc.get_or_add_tcPr(), "tcBorders")
    for side in sides:
        _add_element(borders, side, val="single", sz="6", color="000000")


def _add_element(parent: BaseOxmlElement, tag: str, **attributes: str) -> BaseOxmlElement:
    """Add and return an XML element that python-docx has no property for."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    qualified = {qn(f"w:{name}"): value for name, value in attributes.items()}
    element = OxmlElement(f"w:{tag}", qualified)
    parent.append(element)
    return element
