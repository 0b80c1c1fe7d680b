"""A report apart from its format.

A `Document` is a list of `Part`s. `Document.blocks` numbers their tables and figures, and lays them
out as a flat series of five kinds of `Block`. The writer of a format need only render those five.
"""

import io
import re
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
# The software that a figure's file names, by which we later know the file for ours.
MAKER = "pymc_moe"
WARNINGS_HEADING = "Read this first"


def printable(text: str) -> str:
    """Replace each character that no document can hold with the replacement character."""
    return _UNPRINTABLE.sub("\ufffd", text)


def as_caption(shows: str) -> str:
    """Make a sentence of the phrase that says what a table or figure shows.

    >>> as_caption("the sample, by class")
    'The sample, by class.'
    """
    return f"{shows[:1].upper()}{shows[1:]}."


class Image(NamedTuple):
    """A drawn figure: the contents of a PNG file, and its width in inches."""

    png: bytes
    width: float


@dataclass(frozen=True)
class Figure:
    """A plot, which is drawn only if a format asks for its image.

    Attributes
    ----------
    shows : a phrase that completes "Figure 1 shows ..."
    note : how to read the plot
    draw : draws the plot on new axes, and returns them
    """

    shows: str
    note: str
    draw: Callable[[], Axes]

    @cached_property
    def image(self) -> Image:
        """The plot, drawn once for all formats."""
        import matplotlib.pyplot as plt

        buffer = io.BytesIO()
        # The tables show any name that the plot's font cannot.
        with treating_warnings("ignore", message="Glyph .* missing"), plt.ioff():
            figure = self.draw().figure
            assert isinstance(figure, plt.Figure)
            figure.savefig(buffer, format="png", dpi=200, metadata={"Software": MAKER})
        plt.close(figure)
        return Image(png=buffer.getvalue(), width=figure.get_figwidth())


class Part(NamedTuple):
    """One section of a report, with its figures.

    Attributes
    ----------
    name : what ``report(table=...)`` calls the part, and the name of its sheet in a workbook
    section : a heading, paragraphs and perhaps a table. With a table, the paragraphs are its notes.
    numbers : the table before it was formatted, for a workbook
    shows : a phrase that completes "Table 1 shows ..."
    figures : to put after the table
    prose : paragraphs to put before the table
    """

    name: str
    section: Section
    numbers: pd.DataFrame | None = None
    shows: str = ""
    figures: Sequence[Figure] = ()
    prose: Sequence[str] = ()


class Finding(NamedTuple):
    """A sentence of the report's opening, and the name of the part that backs it."""

    sentence: str
    part: str


class Label(NamedTuple):
    """Such as "Table 2" or "Figure 1". A table that is written alone has the number 0."""

    kind: str
    number: int

    def __str__(self) -> str:
        return f"{self.kind} {self.number}"

    def caption(self, shows: str) -> str:
        """Return a caption, which begins with the label unless that has no number."""
        if self.number == 0:
            return as_caption(shows)
        return f"{self}. {as_caption(shows)}"


class Heading(NamedTuple):
    """The heading of a section."""

    text: str


class Paragraph(NamedTuple):
    """Running text. Its mentions of tables and figures stay apart, so that LaTeX can link them."""

    pieces: Sequence[str | Label]

    def __str__(self) -> str:
        return "".join(map(str, self.pieces))


class Warnings(NamedTuple):
    """The warnings that follow the findings."""

    texts: Sequence[str]


class Table(NamedTuple):
    """A numbered table of text, with notes that let it stand alone."""

    label: Label
    shows: str
    cells: pd.DataFrame
    notes: Sequence[str]


class Picture(NamedTuple):
    """A numbered figure, and the path to its file for the formats that link to one."""

    label: Label
    figure: Figure
    link: str

    @property
    def shows(self) -> str:
        """The phrase that completes "Figure 1 shows ..."."""
        return self.figure.shows


Block = Heading | Paragraph | Warnings | Table | Picture


class Document(NamedTuple):
    """A whole report, or an excerpt of one, which has no title and no findings.

    Attributes
    ----------
    title
    warnings : to put before the parts
    parts
    findings : the sentences of the opening paragraph
    folder : the path from the report to its figures' files, if it has such
    """

    title: str
    warnings: Sequence[str]
    parts: Sequence[Part]
    findings: Sequence[Finding] = ()
    folder: str | None = None

    @property
    def is_whole(self) -> bool:
        """Whether this is a whole report. In an excerpt no table is numbered or introduced."""
        return bool(self.findings)

    @property
    def table_labels(self) -> dict[str, Label]:
        """The label of each table, by the name of its part."""
        names = [part.name for part in self.parts if part.section.table is not None]
        if not self.is_whole:
            return dict.fromkeys(names, Label("Table", 0))
        return {name: Label("Table", number) for number, name in enumerate(names, 1)}

    def with_advice(self, reword: Callable[[str], str]) -> "Document":
        """Return the report with its warnings and paragraphs reworded, as for the command."""
        parts = []
        for part in self.parts:
            if part.name == "methods":
                # The methods quote users' formulas, and give no advice.
                parts.append(part)
            else:
                section = part.section.with_advice(reword)
                prose = [reword(text) for text in part.prose]
                parts.append(part._replace(section=section, prose=prose))
        return self._replace(warnings=[reword(text) for text in self.warnings], parts=parts)

    def opening(self) -> Paragraph:
        """Return the findings. The first that rests on each table cites it."""
        uncited = self.table_labels
        pieces: list[str | Label] = []
        for finding in self.findings:
            if finding.part in uncited:
                without_stop = finding.sentence[:-1]
                pieces += [without_stop + " (", uncited.pop(finding.part), "). "]
            else:
                pieces.append(finding.sentence + " ")
        if len(self.warnings) == 1:
            pieces.append("The warning below may change these findings.")
        elif self.warnings:
            pieces.append(f"The {len(self.warnings)} warnings below may change these findings.")
        return Paragraph(pieces)

    def blocks(self, has_pictures: bool = True) -> Iterator[Block]:
        """Yield all that follows the title, in order."""
        if self.is_whole:
            yield Heading("Findings")
            yield self.opening()
        if self.warnings:
            yield Warnings(self.warnings)
        labels = self.table_labels
        n_pictures = 0
        for part in self.parts:
            section = part.section
            paragraphs = list(part.prose)
            exhibits: list[Table | Picture] = []
            if section.table is None:
                paragraphs += section.paragraphs
            else:
                label = labels[part.name]
                exhibits.append(Table(label, part.shows, section.table, notes=section.paragraphs))
            if has_pictures:
                for figure in part.figures:
                    n_pictures += 1
                    link = f"{self.folder}/figure-{n_pictures}.png"
                    exhibits.append(Picture(Label("Figure", n_pictures), figure, link))

            if self.is_whole or section.table is None:
                yield Heading(section.heading)
            for text in paragraphs:
                yield Paragraph([text])
            if self.is_whole and exhibits:
                yield _introduction(exhibits)
            yield from exhibits


def _introduction(exhibits: Sequence[Table | Picture]) -> Paragraph:
    """Return a sentence such as "Table 1 shows ..." for each table and figure."""
    pieces: list[str | Label] = []
    for exhibit in exhibits:
        pieces += [exhibit.label, f" shows {exhibit.shows}. "]
    return Paragraph(pieces)
