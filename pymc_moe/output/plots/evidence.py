"""The evidence against the number of classes."""

import numpy as np

from pymc_moe.fitting.ranking import Selection
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes


def plot_evidence(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot the log Bayes factor of each number of classes against the best, ± two standard errors.

    Unreliable estimates are hollow. Beyond 10 the axis is logarithmic, so that close rivals stay
    visible beside hopeless ones.
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"Expected the result of select_classes, not {type(selection).__name__}.")
    ax = style.axes(ax, 3.8, 6.5)
    table = selection.table[np.isfinite(selection.table["log_evidence"])]
    factor = table["log_bayes_factor"]
    ax.errorbar(
        table.index,
        factor,
        2 * table["mcse"].clip(upper=1e3),
        color=style.colour(0),
        linewidth=1,
        capsize=3,
    )
    for reliable, label in ((True, "reliable"), (False, "not reliable")):
        if len(own := factor[table["reliable"] == reliable]):
            face = style.colour(0) if reliable else "white"
            ax.plot(
                own.index,
                own,
                "o",
                color=style.colour(0),
                markerfacecolor=face,
                markersize=8,
                label=label,
                zorder=3,
            )
    for k, value in factor.items():
        text = "best" if k == selection.best else f"{value:,.1f}".replace("-", "−")
        ax.annotate(
            text,
            (k, value),
            xytext=(9, -4 if k < selection.best else 4),
            textcoords="offset points",
            fontsize=9,
        )
    if factor.min() < -40:
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter(lambda value, place: f"{value:,.0f}".replace("-", "−"))
    ax.set(
        xticks=selection.table.index,
        xlabel="number of classes",
        ylabel="log Bayes factor against the best",
    )
    ax.margins(x=0.12, y=0.1)
    ax.grid(axis="y", color="#e6e6e6")
    style.legend(ax)
    return ax
