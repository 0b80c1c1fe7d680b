"""A report's text, tables and links to figures, as LaTeX, to put into a manuscript."""

import numpy as np

from pymc_moe.output.report.document import (
    WARNINGS_HEADING,
    Block,
    Document,
    Heading,
    Label,
    Paragraph,
    Picture,
    Table,
    Warnings,
    as_caption,
)
from pymc_moe.output.report.latex_text import LONGEST_WORD, escape
from pymc_moe.results import display

# A table with more rows, or with a longer cell, runs over pages and wraps its cells.
_MOST_ROWS = 36
_LONGEST_CELL = 2 * LONGEST_WORD
# How many characters a table may be wide in each size of type. A wider one is "tiny".
_CHARACTERS_BY_SIZE = {"small": 78, "footnotesize": 86, "scriptsize": 96}


def as_latex(document: Document) -> bytes:
    """Return a file to ``\\input``, which opens with a comment on the packages that it needs."""
    blocks = document.blocks(has_pictures=document.folder is not None)
    text = "\n\n".join(_block(block) for block in blocks)
    packages = "booktabs,adjustbox"
    if r"\begin{longtable}" in text:
        packages += ",longtable,array"
    preamble = [rf"% Needs \usepackage{{{packages}}}"]
    if r"\moechar" in text:
        preamble += [
            "% XeLaTeX and LuaLaTeX set other scripts, given a font. pdflatex shows their numbers.",
            r"\DeclareRobustCommand{\moechar}[2]{\ifdefined\Umathcode#1\else\allowbreak[U+#2]\fi}",
        ]
    return ("\n".join(preamble) + "\n\n" + text + "\n").encode()


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return _heading(text)
        case Paragraph(pieces):
            return "".join(_piece(piece) for piece in pieces).strip()
        case Warnings(texts):
            return "\n\n".join([_heading(WARNINGS_HEADING), *map(escape, texts)])
        case Table():
            return _table(block)
        case Picture():
            return _picture(block)


def _heading(text: str) -> str:
    return rf"\subsection*{{{escape(text)}}}"


def _key(label: Label) -> str:
    """Return the name by which the text refers to a table or figure."""
    return f"moe:{label.kind.lower()}-{label.number}"


def _piece(piece: str | Label) -> str:
    """Return one piece of a paragraph."""
    if isinstance(piece, Label):
        # TeX numbers the tables and figures, so that they follow the manuscript's own.
        return rf"{piece.kind}~\ref{{{_key(piece)}}}"
    # Escaping drops the spaces that part this piece from its neighbours.
    before = " " if piece.startswith(" ") else ""
    after = " " if piece.endswith(" ") else ""
    return before + escape(piece) + after


def _picture(picture: Picture) -> str:
    figure = picture.figure
    size = rf"width={0.8 * figure.image.width:.1f}in,max size={{\linewidth}}{{0.75\textheight}}"
    caption = escape(f"{as_caption(figure.shows)} {figure.note}")
    lines = [
        r"\begin{figure}[!htbp]\centering",
        rf"\adjustimage{{{size}}}{{{picture.link}}}",
        rf"\caption{{{caption}}}\label{{{_key(picture.label)}}}",
        r"\end{figure}",
    ]
    return "\n".join(lines)


def _table(table: Table) -> str:
    """Return a float if the table fits on a page, and otherwise a longtable."""
    rows, n_name_columns = display.grid(table.cells)
    header, *body = (" & ".join(map(escape, row)) + r" \\" for row in rows)
    ruled_header = [r"\toprule", header, r"\midrule"]
    caption = rf"\caption{{{escape(as_caption(table.shows))}}}"
    if table.label.number:
        caption += rf"\label{{{_key(table.label)}}}"
    notes = rf"\par\smallskip\raggedright\footnotesize {escape(' '.join(table.notes))}\par"

    longest_cell = max(len(cell) for row in rows for cell in row)
    if len(body) <= _MOST_ROWS and longest_cell <= _LONGEST_CELL:
        columns = "l" * n_name_columns + "r" * table.cells.shape[1]
        lines = [
            r"\begin{table}[!htbp]",
            caption,
            r"\smallskip\centering\small",
            r"\begin{adjustbox}{max width=\linewidth}",
            rf"\begin{{tabular}}{{{columns}}}",
            *ruled_header,
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{adjustbox}",
            notes,
            r"\end{table}",
        ]
    else:
        widths = _column_widths(rows)
        lines = [
            # Floats that are still waiting would come after it, and can overfill its pages.
            rf"\clearpage\begingroup\{_type_size(widths)}\setlength{{\tabcolsep}}{{3pt}}",
            rf"\begin{{longtable}}{{{_wrapping_columns(widths, n_name_columns)}}}",
            caption + r" \\",
            *ruled_header,
            r"\endfirsthead",
            *ruled_header,
            r"\endhead",
            r"\bottomrule",
            r"\endfoot",
            *body,
            r"\end{longtable}",
            notes,
            r"\endgroup",
        ]
    return "\n".join(lines)


def _column_widths(rows: list[list[str]]) -> np.ndarray:
    """Return each column's width in characters, with its margins. Headings may wrap at spaces."""
    header, *body = rows
    cell_lengths = np.array([list(map(len, row)) for row in body])
    longest_cells = cell_lengths.max(axis=0, initial=1)
    longest_words = np.array([max(map(len, heading.split()), default=1) for heading in header])
    widths = np.maximum(longest_cells, longest_words.clip(max=12))
    return widths.clip(max=LONGEST_WORD + 8) + 3.0


def _type_size(widths: np.ndarray) -> str:
    """Return the largest size of type in which columns of these widths fit the line."""
    for size, n_characters in _CHARACTERS_BY_SIZE.items():
        if widths.sum() <= n_characters:
            return size
    return "tiny"


def _wrapping_columns(widths: np.ndarray, n_name_columns: int) -> str:
    """Declare columns that share the line in proportion to their widths. Names are flush left."""
    # A narrow table is not stretched to fill the line.
    shares = 0.99 * widths / max(widths.sum(), 70)
    columns = []
    for column, share in enumerate(shares):
        alignment = r"\raggedright" if column < n_name_columns else r"\raggedleft"
        width = rf"\dimexpr {share:.3f}\linewidth-2\tabcolsep\relax"
        columns.append(rf">{{{alignment}\arraybackslash}}p{{{width}}}")
    return "".join(columns)
