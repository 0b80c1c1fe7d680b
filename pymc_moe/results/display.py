"""Lay out headings, sentences and tables as text or as HTML."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd


class Section(NamedTuple):
    """A heading, paragraphs, and perhaps a table of text."""

    heading: str
    paragraphs: Sequence[str]
    table: pd.DataFrame | None = None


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


def ratios(*values: float) -> list[str]:
    """Format odds ratios alike, with enough digits to show how the farthest differs from 1.

    >>> ratios(0.0123, 1.0000001, 2.345), ratios(1.00002, 1.000004)
    (['0.0123', '1.00', '2.35'], ['1.000020', '1.000004'])
    """
    gap = max(abs(value - 1) for value in values)
    digits = min(1 - math.floor(math.log10(gap)), 9) if 0 < gap < 0.1 else 2
    return [f"{value:.{digits}f}" if 0.1 <= value < 1000 else f"{value:.3g}" for value in values]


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
            with pd.option_context("display.max_colwidth", None):
                lines += [""] * bool(paragraphs) + [table.to_string()]
        blocks.append("\n".join(line.rstrip() for line in "\n".join(lines).splitlines()))
    return "\n\n".join(blocks)


def as_html(sections: Iterable[Section], level: int = 4) -> str:
    """Return sections as HTML, in which the user's text stays text."""
    parts = []
    for heading, paragraphs, table in sections:
        parts.append(f"<h{level}>{html.escape(heading)}</h{level}>")
        parts += [f"<p>{html.escape(text)}</p>" for text in paragraphs]
        if table is not None:
            flat = table.reset_index() if any(table.index.names) else table
            with pd.option_context("display.max_colwidth", None):
                parts.append(flat.to_html(border=0, index=flat is table, escape=True))
    return "\n".join(parts)
