"""The evidence against the number of classes."""

import numpy as np

from pymc_moe.fitting.ranking import Selection
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes


def plot_evidence(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot the log Bayes factor of each number of classes against the best, ± two standard errors.

    Under a survey design it is the held-out log density. Unreliable estimates are hollow. Beyond 10
    the axis is logarithmic, so that close rivals stay visible beside hopeless ones.
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"Expected the result of select_classes, not {type(selection).__name__}.")
    ax = style.axes(ax, 3.8, 6.5)
    value, error, words = {
        "evidence": ("log_bayes_factor", "mcse", "log Bayes factor"),
        "held-out clusters": ("difference", "difference_se", "held-out log density"),
    }[selection.criterion]
    table = selection.table[np.isfinite(selection.table[value])]
    factor = table[value]
    ax.errorbar(
        table.index,
        factor,
        2 * table[error].clip(upper=1e3),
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
    for k, gap in factor.items():
        text = "chosen" if k == selection.best else f"{gap:,.1f}".replace("-", "−")
        ax.annotate(
            text,
            (k, gap),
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
        ylabel=f"{words} against the best",
    )
    ax.margins(x=0.12, y=0.1)
    ax.grid(axis="y", color="#e6e6e6")
    style.legend(ax)
    return ax
