"""The evidence and other criteria, against the number of classes."""

import numpy as np
import pandas as pd

from pymc_moe.fitting.alternatives import classes_in
from pymc_moe.fitting.ranking import Selection
from pymc_moe.fitting.table import BIC, EVIDENCE, HELD_OUT, LOWER, SIGNS, UPPER
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes

# How far an estimate can be trusted, as the legend says it.
_RELIABLE = "reliable"
_BRIEF = "brief run"
_NOT_RELIABLE = "not reliable"


def plot_evidence(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot the log Bayes factor of each number of classes, ± two standard errors.

    It is against the chosen model. Under a survey design it is the held-out log density against the
    best; with ``evidence=False``, the plot is that of :func:`plot_criteria`. Estimates are joined
    by a line, and are hollow if unreliable, or grey if from a brief run. A bound is a triangle that
    points to where the evidence lies. Beyond 10 the axis is logarithmic.
    """
    _check_selection(selection)
    if selection.criterion == BIC:
        return plot_criteria(selection, ax=ax)
    table = selection.table
    if selection.criterion == EVIDENCE:
        y_label = "log Bayes factor against the chosen model"
        gaps = pd.DataFrame({"gap": table["log_bayes_factor"], "error": table["mcse"]})
    else:
        y_label = "held-out log density against the best"
        gaps = pd.DataFrame({"gap": table["difference"], "error": table["difference_se"]})
    is_reliable = table.get("evidence_reliable", table["reliable"])
    gaps["standing"] = is_reliable.map({True: _RELIABLE, False: _NOT_RELIABLE})
    if "brief" in table:
        gaps.loc[table["brief"] & is_reliable, "standing"] = _BRIEF
    gaps["bound"] = selection.factor_bounds
    gaps = gaps[np.isfinite(gaps["gap"])]

    ax = style.axes(ax, height=3.8, width=6.5)
    for series, (name, rows) in enumerate(_by_alternative(gaps).items()):
        _draw_gaps(ax, rows, series, name)
    for key, gap in gaps["gap"].items():
        if key == selection.best:
            text = "chosen"
        elif gaps.index.nlevels == 1:
            text = SIGNS.get(gaps["bound"][key], "") + f"{gap:,.1f}".replace("-", "−")
        else:
            continue
        is_before_best = classes_in(key) < classes_in(selection.best)
        offset = (9, -4) if is_before_best else (9, 4)
        ax.annotate(text, (classes_in(key), gap), offset, textcoords="offset points", fontsize=9)
    if gaps["gap"].min() < -40:
        # Close rivals then stay visible beside hopeless ones.
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter(_whole_number)
    _label_axes(ax, selection, y_label)
    return ax


def _draw_gaps(ax: Axes, rows: pd.DataFrame, series: int, name: str) -> None:
    """Draw one alternative's scores against the best model's, by the number of classes.

    ``rows`` has the columns "gap", "error", "standing" and "bound". ``series`` picks the colour and
    the marker. ``name`` is the alternative's, or "" if there are none.
    """
    colour = style.colour(series)
    bars = 2 * rows["error"].clip(upper=1e3)
    estimates = rows["gap"].where(rows["bound"] == "")
    ax.errorbar(rows.index, estimates, bars, color=colour, linewidth=1, capsize=3)
    for side, marker in ((UPPER, "v"), (LOWER, "^")):
        gaps = rows["gap"][rows["bound"] == side]
        if gaps.empty:
            continue
        label = f"{style.class_label(name)}, {side} bound" if name else f"{side} bound"
        ax.plot(gaps.index, gaps, marker, markersize=8, color=colour, label=label, zorder=3)
    fills = {_RELIABLE: colour, _BRIEF: style.GRID_GREY, _NOT_RELIABLE: "white"}
    for standing, fill in fills.items():
        gaps = estimates[rows["standing"] == standing].dropna()
        if gaps.empty:
            continue
        if not name:
            label = standing
        elif standing == _RELIABLE:
            label = style.class_label(name)
        else:
            label = f"{style.class_label(name)}, {standing}"
        ax.plot(
            gaps.index,
            gaps,
            style.marker(series),
            markersize=8,
            color=colour,
            markerfacecolor=fill,
            label=label,
            zorder=3,
        )


def plot_criteria(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot AIC, BIC and adjusted BIC against the number of classes, with a ring at each one's best.

    The evidence is drawn on their scale, as −2 times its logarithm, if every model has an estimate
    of it. Of named alternatives, only BIC and the evidence are shown. Under a survey design, the
    plot is that of :func:`plot_evidence`.
    """
    _check_selection(selection)
    if selection.criterion == HELD_OUT:
        return plot_evidence(selection, ax=ax)
    table = selection.table
    criteria = pd.DataFrame({"BIC": table["bic"]})
    if table.index.nlevels == 1:
        criteria["adjusted BIC"] = table["adjusted_bic"]
        criteria["AIC"] = table["aic"]
    if selection.criterion == EVIDENCE and not (selection.bounds == UPPER).any():
        criteria["−2 log evidence"] = -2 * table["log_evidence"]
    criteria = criteria.dropna(axis=1, how="all")

    ax = style.axes(ax, height=4.2, width=6.5)
    for series, (name, rows) in enumerate(_by_alternative(criteria).items()):
        for column, (criterion, values) in enumerate(rows.items()):
            ax.plot(
                values.index,
                values,
                # Colours tell the alternatives apart if there are any, and else the criteria.
                color=style.colour(series if name else column),
                linestyle=style.line(column),
                marker=style.marker(column),
                markersize=5,
                label=f"{style.class_label(name)}: {criterion}" if name else criterion,
            )
    for _, values in criteria.items():
        best = classes_in(values.idxmin())
        ax.plot(best, values.min(), "o", markersize=13, markerfacecolor="none", color="#333333")
    ax.yaxis.set_major_formatter(_whole_number)
    _label_axes(ax, selection, "criterion; lower is better")
    return ax


def _check_selection(selection: object) -> None:
    if not isinstance(selection, Selection):
        raise TypeError(f"Expected the result of select_classes, not {type(selection).__name__}.")


def _by_alternative(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each named alternative's rows. If there are none, the whole table has the name ""."""
    if table.index.nlevels == 1:
        return {"": table}
    return {name: table.loc[name] for name in table.index.unique(0)}


def _whole_number(value: float, position: float) -> str:
    """Format a tick, with a true minus sign."""
    return f"{value:,.0f}".replace("-", "−")


def _label_axes(ax: Axes, selection: Selection, y_label: str) -> None:
    """Add the ticks, labels, grid and legend that both plots have."""
    class_counts = sorted(set(map(classes_in, selection.table.index)))
    ax.set(xticks=class_counts, xlabel="number of classes", ylabel=y_label)
    ax.margins(x=0.12, y=0.1)
    ax.grid(axis="y", color=style.GRID_GREY)
    style.legend(ax)
