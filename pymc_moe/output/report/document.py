"""A report apart from its format."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from pymc_moe.output.plots.style import Axes
from pymc_moe.results.display import Section
from pymc_moe.validation import treating_warnings

# Characters that XML forbids, and halves of characters that no encoding takes.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff\ufffe\uffff]")
# What a figure's file says that it was made by.
MAKER = "pymc_moe"


def printable(text: str) -> str:
    """Mark each character that no document can hold."""
    return _UNPRINTABLE.sub("\ufffd", text)


@dataclass(frozen=True)
class Figure:
    """What it ``shows``, as the end of a sentence; how to read it; and a function that draws it."""

    shows: str
    note: str
    draw: Callable[[], Axes]

    @cached_property
    def picture(self) -> tuple[bytes, float]:
        """The plot as a PNG, and its width in inches."""
        import matplotlib.pyplot as plt

        image = io.BytesIO()
        # The tables show any name that the plot's font cannot.
        with treating_warnings("ignore", message="Glyph .* missing"), plt.ioff():
            figure = self.draw().figure
            figure.savefig(image, format="png", dpi=200, metadata={"Software": MAKER})
        plt.close(figure)
        return image.getvalue(), figure.get_figwidth()


class Part(NamedTuple):
    """A section with its figures. If it has a table, its paragraphs are the table's notes.

    Attributes
    ----------
    name : by which ``report`` picks its table, and a workbook names its sheet
    section
    numbers : the table before it was formatted
    shows : what the table does, as the end of a sentence
    figures
    prose : paragraphs to put before the table
    """

    name: str
    section: Section
    numbers: pd.DataFrame | None = None
    shows: str = ""
    figures: Sequence[Figure] = ()
    prose: Sequence[str] = ()


class Label(NamedTuple):
    """A table's or figure's place in the report. One that stands alone has the number 0."""

    kind: str
    number: int

    def __str__(self) -> str:
        return f"{self.kind} {self.number}"

    def caption(self, shows: str) -> str:
        """Return its caption."""
        return f"{self}. " * bool(self.number) + as_caption(shows)


def as_caption(shows: str) -> str:
    """Return the end of a sentence as a sentence."""
    return f"{shows[:1].upper()}{shows[1:]}."


class Heading(NamedTuple):
    """That of a section."""

    text: str


class Paragraph(NamedTuple):
    """Text, and mentions of tables and figures."""

    pieces: Sequence[str | Label]

    def __str__(self) -> str:
        return "".join(map(str, self.pieces))


class Warnings(NamedTuple):
    """What to read first."""

    texts: Sequence[str]


class Table(NamedTuple):
    """A numbered table of text, with notes that let it stand alone."""

    label: Label
    shows: str
    cells: pd.DataFrame
    notes: Sequence[str]


class Picture(NamedTuple):
    """A numbered figure, and where a format that links to it finds its file."""

    label: Label
    figure: Figure
    link: str


Block = Heading | Paragraph | Warnings | Table | Picture
READ_FIRST = "Read this first"


class Document(NamedTuple):
    """A title, the findings and warnings to put first, and the parts.

    Attributes
    ----------
    title : empty for a part that is written alone, which is neither numbered nor introduced
    doubts, parts
    findings : sentences, each with the name of the part that backs it
    folder : the path from the report to its figures' files, if it has such
    """

    title: str
    doubts: Sequence[str]
    parts: Sequence[Part]
    findings: Sequence[tuple[str, str]] = ()
    folder: str | None = None

    @property
    def labels(self) -> dict[str, Label]:
        """Each table's, by its part's name."""
        names = [part.name for part in self.parts if part.section.table is not None]
        return {name: Label("Table", n * bool(self.findings)) for n, name in enumerate(names, 1)}

    def with_advice(self, reword: Callable[[str], str]) -> "Document":
        """Return the report with its warnings and paragraphs reworded, as for the command."""
        parts = [
            part._replace(
                section=part.section.with_advice(reword), prose=list(map(reword, part.prose))
            )
            # The methods quote users' formulas, and give no advice.
            if part.name != "methods"
            else part
            for part in self.parts
        ]
        return self._replace(doubts=list(map(reword, self.doubts)), parts=parts)

    def opening(self) -> Paragraph:
        """Return the findings, with the tables that back them."""
        pieces, labels, mentions = list[str | Label](), self.labels, Counter[str]()
        for sentence, name in self.findings:
            mentions[name] += 1
            is_new = name in labels and mentions[name] == 1
            pieces += [sentence[:-1] + " (", labels[name], "). "] if is_new else [sentence + " "]
        n = len(self.doubts)
        last = f"The {f'{n} warnings' if n > 1 else 'warning'} below may change these findings."
        return Paragraph(pieces + [last] * bool(n))

    def blocks(self, has_pictures: bool = True) -> Iterator[Block]:
        """Yield all that follows the title."""
        labels, n_pictures = self.labels, 0
        yield from (Heading("Findings"), self.opening()) if self.findings else ()
        yield from (Warnings(self.doubts),) if self.doubts else ()
        for name, (heading, paragraphs, cells), _, shows, figures, prose in self.parts:
            shown: list[Table | Picture] = []
            if cells is not None:
                shown.append(Table(labels[name], shows, cells, paragraphs))
            for figure in figures if has_pictures else ():
                label = Label("Figure", n_pictures := n_pictures + 1)
                shown.append(Picture(label, figure, f"{self.folder}/figure-{n_pictures}.png"))
            if self.findings or cells is None:
                yield Heading(heading)
            yield from (
                Paragraph([own]) for own in (*prose, *(paragraphs if cells is None else ()))
            )
            if shown and self.findings:
                what = (own.shows if isinstance(own, Table) else own.figure.shows for own in shown)
                pairs = zip(shown, what, strict=True)
                yield Paragraph([p for own, text in pairs for p in (own.label, f" shows {text}. ")])
            yield from shown
