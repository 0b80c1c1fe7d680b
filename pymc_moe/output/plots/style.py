"""What the plots have in common."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.results import display

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend
else:
    # matplotlib is slow to import, so it waits until something is drawn.
    Axes = Any

# Okabe and Ito's colours, told apart under every common colour blindness; markers back them up.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PXh"
_LINES = ("-", "--", "-.", ":")
GREY = "#8c8c8c"
DARK_GREY = "#555555"
GRID_GREY = "#e6e6e6"
# About how many characters fit across a legend.
_LEGEND_WIDTH = 88


class Estimates(NamedTuple):
    """Point estimates with the ends of their intervals, each (classes, quantities)."""

    low: Floats
    middle: Floats
    high: Floats

    @classmethod
    def of_draws(cls, draws: Floats, level: float) -> "Estimates":
        """Return the medians and equal-tailed intervals of (draws, classes, quantities)."""
        low, high = interval(draws, level)
        return cls(low, np.median(draws, axis=0), high)


class Stroke(TypedDict):
    """matplotlib's keywords for the look of a curve."""

    color: str
    linestyle: str


def colour(k: int) -> str:
    """Return class k's colour."""
    return _COLOURS[k % len(_COLOURS)]


def marker(k: int) -> str:
    """Return class k's marker."""
    return _MARKERS[k % len(_MARKERS)]


def line(k: int) -> str:
    """Return class k's line style."""
    return _LINES[k % len(_LINES)]


def stroke(k: int) -> Stroke:
    """Return the colour and the line style of class k's curve."""
    return Stroke(color=colour(k), linestyle=line(k))


def literal(text: object, width: int = 44) -> str:
    """Return the user's text on two lines at most, with nothing that would be set as maths."""
    lines = textwrap.wrap(str(text), width) or [""]
    if len(lines) > 2:
        # The end of a long name is what tells a factor's levels apart.
        lines = [lines[0], "…" + str(text)[-(width - 1) :]]
    return "\n".join(lines).replace("$", r"\$")


def class_label(name: int | str, share: float | None = None) -> str:
    """Return a class's entry in a legend."""
    text = literal(display.class_label(name), 28)
    if share is not None:
        text += f" ({share:.0%})"
    # matplotlib leaves out a label that begins with an underscore.
    return f" {text}" if text.startswith("_") else text


def axes(ax: Axes | None, height: float = 4.2, width: float = 7.5) -> Axes:
    """Return ``ax``, or new axes of this size in inches, with no frame at the top or right."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def row_axes(ax: Axes | None, names: Sequence[object], n_series: int) -> tuple[Axes, Floats]:
    """Return axes with a row for each name, and the series' heights there, (series, rows)."""
    labels = [literal(name) for name in names]
    # In inches. A row must hold both its label and its series.
    label_height = 0.36 if any("\n" in label for label in labels) else 0.2
    row_height = max(0.08 + 0.055 * n_series, label_height)
    ax = axes(ax, height=max(2.4, 1.3 + row_height * len(names)), width=8.0)
    ax.set_yticks(range(len(names)), labels, fontsize=9)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.5, -0.5)
    for row in range(0, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", linewidth=0, zorder=0)
    # The series share the middle four fifths of each row.
    offsets = (np.arange(n_series) - (n_series - 1) / 2) * 0.8 / n_series
    return ax, np.arange(len(names)) + offsets[:, None]


def dots_with_intervals(
    ax: Axes, heights: np.ndarray, estimates: Estimates, labels: Sequence[str]
) -> None:
    """Draw each class's estimates as dots with horizontal bars, at ``heights``, (K, rows)."""
    low, middle, high = estimates
    for k, label in enumerate(labels):
        ax.hlines(heights[k], low[k], high[k], color=colour(k), linewidth=1.5)
        ax.plot(middle[k], heights[k], marker(k), color=colour(k), markersize=4.5, label=label)


def curve_with_band(ax: Axes, grid: np.ndarray, estimates: Estimates, k: int, label: str) -> None:
    """Draw class k's estimates along a ``grid``, as a curve in a band."""
    low, middle, high = estimates
    ax.fill_between(grid, low[k], high[k], color=colour(k), alpha=0.2, linewidth=0)
    ax.plot(grid, middle[k], linewidth=2, label=label, **stroke(k))


def legend(ax: Axes, marker_scale: float | None = None) -> "Legend":
    """Put the legend above the axes, where it hides no data."""
    handles, labels = ax.get_legend_handles_labels()
    entry_width = max(map(len, labels), default=0) + 6
    n_columns = max(2, _LEGEND_WIDTH // entry_width)
    # matplotlib fills each column in turn, and people read along the rows.
    order = sorted(range(len(labels)), key=lambda entry: entry % n_columns)
    return ax.legend(
        [handles[entry] for entry in order],
        [labels[entry] for entry in order],
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=n_columns,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
        markerscale=marker_scale,
    )
