"""A report's text, tables and links to figures, as Markdown, to paste into a manuscript."""

import re
from urllib.parse import quote

from pymc_moe.output.report.document import (
    WARNINGS_HEADING,
    Block,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    Warnings,
    printable,
)
from pymc_moe.results import display

_MARKUP = re.compile(
    r"[\\`*_\[\]<>|&~$#@]"  # signs that have a meaning anywhere
    r"|:(?=//)|(?<=www)\."  # what would make a link of an address
    r"|^[-+=](?![\d.])"  # what would begin a list or underline a heading, but no number's sign
)


def as_markdown(document: Document) -> bytes:
    """Return the contents of a Markdown file, with pipe tables."""
    texts = []
    if document.title:
        texts.append(f"# {_escape(document.title)}")
    for block in document.blocks(has_pictures=document.folder is not None):
        texts.append(_block(block))
    return ("\n\n".join(texts) + "\n").encode()


def _escape(text: str) -> str:
    """Return text on one line, with a backslash before whatever would be read as markup."""
    line = " ".join(printable(text).split())
    return _MARKUP.sub(lambda markup: "\\" + markup[0], line)


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f"## {_escape(text)}"
        case Paragraph():
            return _escape(str(block))
        case Warnings(texts):
            return "\n\n".join([f"## {WARNINGS_HEADING}", *map(_escape, texts)])
        case Table():
            return _table(block)
        case Picture(label, figure, link):
            caption = f"**{_escape(label.caption(figure.shows))}** {_escape(figure.note)}"
            return f"![{label}]({quote(link)})\n\n{caption}"


def _table(table: Table) -> str:
    rows, n_name_columns = display.grid(table.cells)
    header, *body = (list(map(_escape, row)) for row in rows)
    alignments = [":--"] * n_name_columns + ["--:"] * table.cells.shape[1]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in [header, alignments, *body])
    caption = _escape(table.label.caption(table.shows))
    notes = _escape(" ".join(table.notes))
    return f"**{caption}**\n\n{lines}\n\n{notes}"
