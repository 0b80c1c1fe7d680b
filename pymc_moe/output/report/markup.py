"""A report's text and tables as LaTeX or Markdown, to paste into a manuscript."""

import re

import pandas as pd

from pymc_moe.output.report.document import Document, printable
from pymc_moe.results import display

_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "#$%&_{}"},
        # After a row's end, these would be read as its arguments.
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}",
        "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}", "−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "\ufffd": "?",
    }
)  # fmt: skip


def _latex(text: str) -> str:
    escaped = " ".join(printable(text).split()).translate(_LATEX)
    return re.sub(r"(?<![^\s(])-(?=\d)", "$-$", escaped).replace("--", "-{}-")


def _markdown(text: str) -> str:
    signs = r"[\\`*_\[\]<>|&~$#@]|:(?=//)|(?<=www)\.|^[-+=](?![\d.])"
    return re.sub(signs, lambda found: "\\" + found[0], " ".join(printable(text).split()))


def _latex_table(heading: str, notes: list[str], table: pd.DataFrame) -> list[str]:
    rows, depth = display.grid(table)
    header, *body = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
    columns = "l" * depth + "r" * table.shape[1]
    return [
        r"\begin{table}[htbp]",
        rf"\caption{{{_latex(heading)}}}",
        r"\centering\small",
        r"\begin{adjustbox}{max width=\linewidth}",
        rf"\begin{{tabular}}{{{columns}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{adjustbox}",
        rf"\par\smallskip\raggedright\footnotesize {' '.join(notes)}",
        r"\end{table}",
    ]


def as_latex(document: Document) -> bytes:
    """Return a file to ``\\input``."""
    blocks = [r"% Needs \usepackage{booktabs,adjustbox}"]
    for heading, paragraphs, table in _sections(document):
        notes = list(map(_latex, paragraphs))
        if table is None:
            blocks += [rf"\subsection*{{{_latex(heading)}}}", *notes]
        else:
            blocks.append("\n".join(_latex_table(heading, notes, table)))
    return ("\n\n".join(blocks) + "\n").encode()


def as_markdown(document: Document) -> bytes:
    """Return a file with pipe tables."""
    blocks = [f"# {_markdown(document.title)}"] * bool(document.title)
    for heading, paragraphs, table in _sections(document):
        blocks += [f"## {_markdown(heading)}", *map(_markdown, paragraphs)]
        if table is not None:
            rows, depth = display.grid(table)
            cells = [list(map(_markdown, row)) for row in rows]
            cells.insert(1, [":--"] * depth + ["--:"] * table.shape[1])
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in cells))
    return ("\n\n".join(blocks) + "\n").encode()


def _sections(document: Document) -> list[display.Section]:
    first = [display.Section("Read this first", document.doubts)] * bool(document.doubts)
    return first + [part.section for part in document.parts]
