"""What the plots have in common."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_moe.results import display

# Okabe and Ito's colours, told apart under every common colour blindness; markers back them up.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PXh"
_LINES = ("-", "--", "-.", ":")
GREY = "#8c8c8c"

Axes = Any


def colour(k: int) -> str:
    """Return class k's colour."""
    return _COLOURS[k % len(_COLOURS)]


def marker(k: int) -> str:
    """Return class k's marker."""
    return _MARKERS[k % len(_MARKERS)]


def line(k: int) -> Any:
    """Return class k's line style."""
    return _LINES[k % len(_LINES)]


def literal(text: Any, width: int = 44) -> str:
    """Return the user's text on two lines at most, with nothing that would be set as maths."""
    lines = textwrap.wrap(str(text), width) or [""]
    if len(lines) > 2:
        # The end of a long name is what tells a factor's levels apart.
        lines = [lines[0], "…" + str(text)[1 - width :]]
    return "\n".join(lines).replace("$", r"\$")


def axes(ax: Axes | None, height: float = 4.2, width: float = 7.5) -> Axes:
    """Return ``ax``, or new axes of this size in inches."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def row_axes(ax: Axes | None, names: Sequence[Any], n_series: int) -> tuple[Axes, np.ndarray]:
    """Return axes with a row for each name, and the series' heights there, (series, rows)."""
    labels = [literal(name) for name in names]
    row = max(0.08 + 0.055 * n_series, 0.36 if any("\n" in label for label in labels) else 0.2)
    ax = axes(ax, max(2.4, 1.3 + row * len(names)), 8.0)
    ax.set_yticks(range(len(names)), labels, fontsize=9)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.5, -0.5)
    for place in range(0, len(names), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="#f2f2f2", linewidth=0, zorder=0)
    return ax, np.arange(len(names)) + (
        np.arange(n_series)[:, None] - (n_series - 1) / 2
    ) * 0.8 / n_series


def dots_with_intervals(
    ax: Axes, heights: Any, low: Any, middle: Any, high: Any, labels: Sequence[str]
) -> None:
    """Draw each class's values and intervals along the rows. The arrays are (K, rows)."""
    for k, label in enumerate(labels):
        ax.hlines(heights[k], low[k], high[k], color=colour(k), linewidth=1.5)
        ax.plot(middle[k], heights[k], marker(k), color=colour(k), markersize=4.5, label=label)


def legend(ax: Axes, **options: Any) -> None:
    """Put the legend above the axes, where it hides no data."""
    handles, labels = ax.get_legend_handles_labels()
    n_columns = max(2, 88 // (max(map(len, labels), default=0) + 6))
    # matplotlib fills each column in turn, and people read along the rows.
    order = sorted(range(len(labels)), key=lambda place: place % n_columns)
    ax.legend(
        [handles[place] for place in order],
        [labels[place] for place in order],
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=n_columns,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
        **options,
    )


def class_label(name: Any, share: float | None = None) -> str:
    """Return a class's entry in a legend."""
    text = literal(display.class_label(name), 28) + ("" if share is None else f" ({share:.0%})")
    # matplotlib leaves out a label that begins with an underscore.
    return " " * text.startswith("_") + text
