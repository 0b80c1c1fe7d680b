"""Ordered answers as stacked bars."""

from collections.abc import Sequence

import numpy as np

from pymc_moe.data.columns import Levels
from pymc_moe.kernels.arrays import Floats
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes
from pymc_moe.results.captions import Captions

_MOST_ITEMS = 20
# About how much of a bar's length one character of a label takes.
_CHARACTER_WIDTH = 0.011


def draw_ratings(
    items: Sequence[Levels],
    probabilities: Floats,
    captions: Captions,
    labels: Sequence[str],
    ax: Axes | None,
) -> Axes:
    """Draw a stacked bar for each class in each item.

    Of many items, those that differ most between the classes are shown. ``probabilities`` has a row
    for each class, and a column for every answer, item after item.
    """
    ends = np.cumsum([len(item.values) for item in items])
    by_item = np.split(probabilities, ends[:-1], axis=1)
    variances = np.array([answers.var(axis=0).sum() for answers in by_item])
    shown = np.sort(np.argsort(-variances)[:_MOST_ITEMS])
    # With several scales no one legend would do, so the bars then name their answers.
    has_one_scale = len({items[j].values for j in shown}) == 1

    # An item takes a row for each class, and some more for its title.
    item_height = len(labels) + 1.3
    ax = style.axes(ax, height=max(2.4, 1.0 + 0.19 * item_height * len(shown)), width=8.0)
    ticks: list[float] = []
    for position, j in enumerate(shown):
        rows = position * item_height + np.arange(len(labels))
        ticks += rows.tolist()
        title = style.literal(captions.variable(items[j].column), 95)
        ax.text(0, rows[0] - 0.6, title, fontsize=9, fontweight="bold")
        _draw_item(
            ax,
            rows,
            items[j],
            by_item[j],
            in_legend=has_one_scale and position == 0,
            names_answers=not has_one_scale,
        )

    ax.set_yticks(ticks, list(labels) * len(shown), fontsize=8)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    x_label = "probability of each answer, from the lowest to the highest"
    if len(shown) < len(items):
        x_label += f"; {len(shown)} of {len(items):,} items shown"
    ax.set(xlim=(0, 1), ylim=(ticks[-1] + 0.8, -1.6), xlabel=x_label)
    if has_one_scale:
        style.legend(ax)
    return ax


def _draw_item(
    ax: Axes,
    rows: Floats,
    item: Levels,
    probabilities: Floats,
    in_legend: bool,
    names_answers: bool,
) -> None:
    """Stack one item's ``probabilities``, (K, answers), in bars at the heights ``rows``, (K,)."""
    from matplotlib import colormaps

    starts = probabilities.cumsum(axis=1) - probabilities
    shades = np.linspace(0.08, 0.92, len(item.values))
    for answer, (value, shade) in enumerate(zip(item.values, shades, strict=True)):
        # The space keeps matplotlib from leaving out a label that begins with an underscore.
        text = " " + style.literal(value, 30)
        lengths = probabilities[:, answer]
        ax.barh(
            rows,
            lengths,
            height=0.85,
            left=starts[:, answer],
            label=text if in_legend else None,
            color=colormaps["PuOr_r"](shade),
            edgecolor=style.DARK_GREY,
            linewidth=0.3,
        )
        if names_answers:
            # The colour map is dark at both ends.
            ink = "white" if abs(shade - 0.5) > 0.3 else "black"
            centres = starts[:, answer] + lengths / 2
            has_room = lengths > _CHARACTER_WIDTH * len(text)
            for centre, row in zip(centres[has_room], rows[has_room], strict=True):
                ax.text(centre, row, text.strip(), ha="center", va="center", fontsize=7, color=ink)
