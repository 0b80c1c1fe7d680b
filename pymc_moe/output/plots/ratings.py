"""Ordered answers as stacked bars."""

from collections.abc import Sequence

import numpy as np

from pymc_moe.data.columns import Levels
from pymc_moe.kernels.arrays import Floats
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes


def stacked_bars(
    ax: Axes | None,
    items: Sequence[tuple[str, Levels, Floats]],
    classes: Sequence[str],
    note: str,
) -> Axes:
    """Draw a bar for each class in each item: its title, levels and probabilities, (K, L)."""
    from matplotlib import colormaps

    pitch, scales = len(classes) + 1.3, {levels.values for _, levels, _ in items}
    ax, ticks = style.axes(ax, max(2.4, 1.0 + 0.19 * pitch * len(items)), 8.0), []
    for place, (title, levels, chance) in enumerate(items):
        rows = place * pitch + np.arange(len(classes))
        ticks += rows.tolist()
        ax.text(0, rows[0] - 0.6, style.literal(title, 95), fontsize=9, fontweight="bold")
        left, shades = chance.cumsum(axis=1) - chance, np.linspace(0.08, 0.92, chance.shape[1])
        for j, (value, shade) in enumerate(zip(levels.values, shades, strict=True)):
            text = " " + style.literal(value, 30)
            look = {"color": colormaps["PuOr_r"](shade), "edgecolor": "#555555", "linewidth": 0.3}
            label = text if len(scales) == 1 and place == 0 else None
            ax.barh(rows, chance[:, j], 0.85, left[:, j], label=label, **look)
            # With several scales no one legend would do, so the bars name their answers.
            for k in np.flatnonzero((chance[:, j] > 0.011 * len(text)) & (len(scales) > 1)):
                ink = "white" if abs(shade - 0.5) > 0.3 else "black"
                at = left[k, j] + chance[k, j] / 2, rows[k]
                ax.text(*at, text.strip(), ha="center", va="center", fontsize=7, color=ink)
    ax.set_yticks(ticks, list(classes) * len(items), fontsize=8)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    words = "probability of each answer, from the lowest to the highest"
    ax.set(xlim=(0, 1), ylim=(ticks[-1] + 0.8, -1.6), xlabel=words + note)
    if len(scales) == 1:
        style.legend(ax)
    return ax
