"""Format numbers, and lay out headings, sentences and tables as text or as HTML."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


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


def class_label(name: Any) -> str:
    """Return a class's name, or "class" and its number."""
    return name if isinstance(name, str) else f"class {name}"


def interval_words(level: float) -> str:
    """Return "95% interval"."""
    return f"{level * 100:g}% interval"


def number(value: float) -> str:
    """Format to three decimals, or to three digits if that would show nothing or too much.

    >>> number(0.4567), number(-2.5e-7), number(1234.56)
    ('0.457', '-2.5e-07', '1,234.6')
    """
    size = abs(value)
    if size == 0 or 0.005 <= size < 100:
        return f"{value:.3f}"
    return f"{value:,.1f}" if 100 <= size < 1e12 else f"{value:.3g}"


def row_of_numbers(row: pd.Series) -> pd.Series:
    """Format one quantity of every class alike."""
    size = float(np.abs(row).max())
    return row.map("{:.3f}".format if 0.002 <= size < 100 else number)


def form_for(values: Any, errors: Any) -> str:
    """Return a format with as many decimals as the smallest standard error calls for.

    >>> form_for([51.27], [0.83]), form_for([51.27], [0.083]), form_for([31250.0], [410.0])
    ('{:,.1f}', '{:,.2f}', '{:,.0f}')
    """
    size = float(np.max(np.abs(values)))
    digits = -math.floor(math.log10(max(float(np.min(errors)), 1e-7 * size, 1e-300) / 3))
    return f"{{:,.{max(digits, 0)}f}}" if digits < 8 and size < 1e12 else "{:.4g}"


def estimates(table: pd.DataFrame, form: str | None) -> list[tuple[str, str]]:
    """Format each row's ``mean``, and its ``lower`` and ``upper`` as one cell."""
    found = []
    for row in table.itertuples():
        text = (form or form_for(row.mean, row.sd / 3)).format
        found.append((text(row.mean), f"{text(row.lower)} to {text(row.upper)}"))
    return found


def ratios(*values: float) -> list[str]:
    """Format odds ratios alike, with enough digits to show how the farthest differs from 1.

    A bound that keeps 1 out of an interval gets up to four more digits, to show that it does.

    >>> ratios(0.0123, 1.0000001, 2.345), ratios(1.00002, 1.000004)
    (['0.012', '1.00', '2.35'], ['1.000020', '1.000004'])
    >>> ratios(0.6, 0.35, 0.9983), ratios(1.6, 1.00002, 2.4)
    (['0.60', '0.35', '0.998'], ['1.60', '1.00002', '2.40'])
    """
    gap = max(abs(value - 1) for value in values)
    digits = min(1 - math.floor(math.log10(gap)), 9) if 0 < gap < 0.1 else 2

    def text(value: float) -> str:
        if not 0.1 <= value < 1000:
            return f"{value:.2g}"
        if min(values) <= 1 <= max(values):
            return f"{value:.{digits}f}"
        forms = (f"{value:.{n}f}" for n in range(digits, digits + 5))
        return next((form for form in forms if float(form) != 1), f"{value:.{digits}f}")

    return list(map(text, values))


def probability(value: float) -> str:
    """Format a share of the draws, which never shows certainty.

    >>> probability(0.97725), probability(1.0)
    ('0.977', '>0.999')
    """
    return ">0.999" if value > 0.999 else f"{value:.3f}"


def ratio_with_interval(middle: float, lower: float, upper: float) -> str:
    """Return "1.25 (1.02 to 1.53)"."""
    if not math.isfinite(upper):
        return "not estimable"
    return "{} ({} to {})".format(*ratios(middle, lower, upper))


def p_value(value: float, equals: str = "") -> str:
    """Format to three decimals.

    >>> p_value(0.0312), p_value(0.0312, "= "), p_value(1e-9, "= ")
    ('0.031', '= 0.031', '< 0.001')
    """
    return "n/a" if math.isnan(value) else "< 0.001" if value < 0.001 else f"{equals}{value:.3f}"


def grid(table: pd.DataFrame) -> tuple[list[list[str]], int]:
    """Return a table's header and rows, and how many of their first cells name the row.

    A name that only repeats the row above is left out.
    """
    depth = table.index.nlevels
    rows, above = [[str(n or "") for n in table.index.names] + list(map(str, table.columns))], ()
    for key, cells in zip(table.index, table.to_numpy(), strict=True):
        key = tuple(map(str, key if depth > 1 else (key,)))
        same = max(n for n in range(depth) if key[:n] == above[:n])
        rows.append([""] * same + [*key[same:], *map(str, cells)])
        above = key
    return rows, depth


def _text_table(table: pd.DataFrame) -> list[str]:
    rows, depth = grid(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * depth + [str.rjust] * table.shape[1]
    return [
        "  ".join(pad(cell, n) for pad, cell, n in zip(pads, row, widths, strict=True))
        for row in rows
    ]


def as_text(sections: Iterable[Section]) -> str:
    """Return sections for a terminal."""
    blocks = []
    for heading, paragraphs, table in sections:
        lines = [
            heading,
            "-" * len(heading),
            *(textwrap.fill(text, 88, break_on_hyphens=False) for text in paragraphs),
        ]
        if table is not None:
            lines += [""] * bool(paragraphs) + _text_table(table)
        blocks.append("\n".join(line.rstrip() for line in "\n".join(lines).splitlines()))
    return "\n\n".join(blocks)


def html_table(table: pd.DataFrame, caption: str = "") -> str:
    """Return a table, in which the user's text stays text."""
    (header, *body), depth = grid(table)

    def line(cells: list[str], tag: str) -> str:
        names = (f'<th style="text-align: left">{html.escape(c)}</th>' for c in cells[:depth])
        values = (f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[depth:])
        return f"<tr>{''.join(names)}{''.join(values)}</tr>"

    rows = "\n".join(line(cells, "td") for cells in body)
    caption = f"<caption>{html.escape(caption)}</caption>" * bool(caption)
    return f"<table>{caption}<thead>{line(header, 'th')}</thead><tbody>\n{rows}\n</tbody></table>"


def as_html(sections: Iterable[Section]) -> str:
    """Return sections as HTML, in which the user's text stays text."""
    parts = []
    for heading, paragraphs, table in sections:
        parts.append(f"<h4>{html.escape(heading)}</h4>")
        parts += [f"<p>{html.escape(text)}</p>" for text in paragraphs]
        if table is not None:
            parts.append(html_table(table))
    return "\n".join(parts)
