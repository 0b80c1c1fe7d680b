"""Format numbers, and lay out headings, sentences and tables as text or as HTML."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_moe.data.wording import joined


class Section(NamedTuple):
    """A heading, paragraphs, and perhaps a table of text."""

    heading: str
    paragraphs: Sequence[str]
    table: pd.DataFrame | None = None

    def with_advice(self, reword: Callable[[str], str]) -> "Section":
        """Return the section with its paragraphs reworded, as for the command's users."""
        return self._replace(paragraphs=list(map(reword, self.paragraphs)))


class Printable(ABC):
    """A result that shows its sections in a terminal and in a notebook."""

    @abstractmethod
    def sections(self) -> list[Section]:
        """Return the result as headings, sentences and formatted tables."""

    def __repr__(self) -> str:
        return as_text(self.sections())

    def _repr_html_(self) -> str:
        return as_html(self.sections())


def class_label(name: Hashable) -> str:
    """Return a class's name, or "class" and its number."""
    return name if isinstance(name, str) else f"class {name}"


def interval_words(level: float) -> str:
    """Return words such as "95% interval"."""
    return f"{level * 100:g}% interval"


def number(value: float) -> str:
    """Format to three decimals, or to three digits if that would show nothing or too much.

    >>> number(0.4567), number(-2.5e-7), number(1234.56)
    ('0.457', '-2.5e-07', '1,234.6')
    """
    size = abs(value)
    if size == 0 or 0.005 <= size < 100:
        return f"{value:.3f}"
    if 100 <= size < 1e12:
        return f"{value:,.1f}"
    return f"{value:.3g}"


def percentages(shares: Iterable[float]) -> str:
    """Format shares for a sentence.

    >>> percentages([0.632, 0.368])
    '63% and 37%'
    """
    return joined([f"{share:.0%}" for share in shares])


def row_of_numbers(row: pd.Series) -> pd.Series:
    """Format one quantity's values in all classes: to three decimals, unless tiny or large."""
    size = float(np.abs(row).max())
    return row.map("{:.3f}".format if 0.002 <= size < 100 else number)


def form_for(values: ArrayLike, errors: ArrayLike) -> str:
    """Return a format with as many decimals as the smallest standard error calls for.

    >>> form_for([51.27], [0.83]), form_for([51.27], [0.083]), form_for([31250.0], [410.0])
    ('{:,.1f}', '{:,.2f}', '{:,.0f}')
    """
    size = float(np.max(np.abs(values)))
    error = max(float(np.min(np.asarray(errors))), 1e-7 * size, 1e-300)
    decimals = max(-math.floor(math.log10(error / 3)), 0)
    if decimals < 8 and size < 1e12:
        return f"{{:,.{decimals}f}}"
    return "{:.4g}"


def estimates(table: pd.DataFrame, form: str | None) -> list[tuple[str, str]]:
    """Return two cells for each row: its ``mean``, and its interval from ``lower`` to ``upper``.

    ``form`` is a format such as "{:.2f}". With None, each row's ``sd`` sets its decimals.
    """
    cells = []
    for row in table.itertuples():
        text = (form or form_for(row.mean, row.sd / 3)).format
        cells.append((text(row.mean), f"{text(row.lower)} to {text(row.upper)}"))
    return cells


def ratios(*values: float) -> list[str]:
    """Format odds ratios alike, with enough digits to show how the farthest differs from 1.

    A bound that keeps 1 out of an interval gets up to four more digits, to show that it does.

    >>> ratios(0.0123, 1.0000001, 2.345), ratios(1.00002, 1.000004)
    (['0.012', '1.00', '2.35'], ['1.000020', '1.000004'])
    >>> ratios(0.6, 0.35, 0.9983), ratios(1.6, 1.00002, 2.4)
    (['0.60', '0.35', '0.998'], ['1.60', '1.00002', '2.40'])
    """
    gap = max(abs(value - 1) for value in values)
    digits = 2
    if 0 < gap < 0.1:
        digits = min(1 - math.floor(math.log10(gap)), 9)
    includes_one = min(values) <= 1 <= max(values)

    def text(value: float) -> str:
        if not 0.1 <= value < 1000:
            return f"{value:.2g}"
        if not includes_one:
            for n in range(digits, digits + 5):
                rounded = f"{value:.{n}f}"
                if float(rounded) != 1:
                    return rounded
        return f"{value:.{digits}f}"

    return [text(value) for value in values]


def probability(value: float) -> str:
    """Format a probability. It is never shown as 1, which a finite number of draws cannot prove.

    >>> probability(0.97725), probability(1.0)
    ('0.977', '>0.999')
    """
    return ">0.999" if value > 0.999 else f"{value:.3f}"


def ratio_with_interval(middle: float, lower: float, upper: float) -> str:
    """Format an odds ratio and its bounds, as in "1.25 (1.02 to 1.53)"."""
    if not math.isfinite(upper):
        return "not estimable"
    return "{} ({} to {})".format(*ratios(middle, lower, upper))


def p_value(value: float, equals: str = "") -> str:
    """Format a p value to three decimals, with ``equals`` before it unless it is "< 0.001".

    >>> p_value(0.0312), p_value(0.0312, "= "), p_value(1e-9, "= ")
    ('0.031', '= 0.031', '< 0.001')
    """
    if math.isnan(value):
        return "n/a"
    if value < 0.001:
        return "< 0.001"
    return f"{equals}{value:.3f}"


def grid(table: pd.DataFrame) -> tuple[list[list[str]], int]:
    """Return a table as rows of text, the header first, and the number of levels of its index.

    Each row begins with that many names. A name that only repeats the row above is left blank.
    """
    depth = table.index.nlevels
    header = [str(name or "") for name in table.index.names] + list(map(str, table.columns))
    rows = [header]
    names_above: list[str] = []
    for key, cells in zip(table.index, table.to_numpy(), strict=True):
        names = [str(name) for name in key] if depth > 1 else [str(key)]
        n_repeated = max(n for n in range(depth) if names[:n] == names_above[:n])
        rows.append([""] * n_repeated + names[n_repeated:] + list(map(str, cells)))
        names_above = names
    return rows, depth


def _text_table(table: pd.DataFrame) -> list[str]:
    """Return a table's lines, with the rows' names aligned left and the values right."""
    rows, depth = grid(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        names = [row[j].ljust(widths[j]) for j in range(depth)]
        values = [row[j].rjust(widths[j]) for j in range(depth, len(row))]
        lines.append("  ".join(names + values))
    return lines


def as_text(sections: Iterable[Section]) -> str:
    """Return sections as plain text, for a terminal."""
    blocks = []
    for heading, paragraphs, table in sections:
        parts = [heading, "-" * len(heading)]
        parts += [textwrap.fill(text, 88, break_on_hyphens=False) for text in paragraphs]
        if table is not None:
            if paragraphs:
                parts.append("")
            parts += _text_table(table)
        lines = "\n".join(parts).splitlines()
        blocks.append("\n".join(line.rstrip() for line in lines))
    return "\n\n".join(blocks)


def html_table(table: pd.DataFrame, caption: str = "") -> str:
    """Return a table as HTML, with all its text escaped."""
    (header, *body), depth = grid(table)

    def line(cells: list[str], tag: str) -> str:
        names = (f'<th style="text-align: left">{html.escape(c)}</th>' for c in cells[:depth])
        values = (f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[depth:])
        return f"<tr>{''.join(names)}{''.join(values)}</tr>"

    rows = "\n".join(line(cells, "td") for cells in body)
    if caption:
        caption = f"<caption>{html.escape(caption)}</caption>"
    return f"<table>{caption}<thead>{line(header, 'th')}</thead><tbody>\n{rows}\n</tbody></table>"


def as_html(sections: Iterable[Section]) -> str:
    """Return sections as HTML, with all their text escaped."""
    parts = []
    for heading, paragraphs, table in sections:
        parts.append(f"<h4>{html.escape(heading)}</h4>")
        parts += [f"<p>{html.escape(text)}</p>" for text in paragraphs]
        if table is not None:
            parts.append(html_table(table))
    return "\n".join(parts)
