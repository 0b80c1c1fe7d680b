"""The classes' means of an outcome."""

import numpy as np

from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes, Estimates
from pymc_moe.results import display
from pymc_moe.results.distal.result import DistalOutcome


def plot_outcome(outcome: DistalOutcome, *, ax: Axes | None = None) -> Axes:
    """Plot each class's mean of an outcome, or its probability of each answer, with intervals.

    For the time to an event, plot each class's survival curve.
    """
    if not isinstance(outcome, DistalOutcome):
        raise TypeError(f"Expected the result of distal_outcome, not {type(outcome).__name__}.")
    if outcome.event:
        return _draw_survival_curves(outcome, ax)
    return _draw_means(outcome, ax)


def _percentage(value: float, position: float) -> str:
    """Format a tick's probability."""
    return f"{100 * value:.3g}%"


def _draw_means(outcome: DistalOutcome, ax: Axes | None) -> Axes:
    """Draw a row for each class; for a categorical outcome, for each answer."""
    means = outcome.means
    classes = means.index.unique("component")
    estimates = Estimates(
        low=means["lower"].to_numpy().reshape(len(classes), -1),
        middle=means["mean"].to_numpy().reshape(len(classes), -1),
        high=means["upper"].to_numpy().reshape(len(classes), -1),
    )
    is_categorical = outcome.kind == "categorical"
    if is_categorical:
        ax, heights = style.row_axes(ax, outcome.levels, n_series=len(classes))
    else:
        ax, heights = style.row_axes(ax, list(map(display.class_label, classes)), n_series=1)
        # Each class is then a series, with one dot on its own row.
        heights = heights.T
    style.dots_with_intervals(ax, heights, estimates, list(map(style.class_label, classes)))

    quantity = "mean"
    if outcome.levels:
        quantity = "probability"
        ax.xaxis.set_major_formatter(_percentage)
        ax.set_xlim(left=0.0)
    if outcome.adjusted_for:
        quantity = f"adjusted {quantity}"
    title = style.literal(outcome.title, 70)
    ax.set_xlabel(f"{title}\n{quantity}, with {display.interval_words(outcome.level)}")
    if is_categorical:
        style.legend(ax)
    return ax


def _draw_survival_curves(outcome: DistalOutcome, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    for k, (name, curve) in enumerate(outcome.means.groupby(level="component", sort=False)):
        # Every curve starts from 1 at time 0.
        time = np.append(0.0, curve.index.get_level_values("time"))
        survival = np.append(1.0, curve["mean"])
        low = np.append(1.0, curve["lower"])
        high = np.append(1.0, curve["upper"])
        colour = style.colour(k)
        ax.step(time, survival, where="post", label=style.class_label(name), **style.stroke(k))
        ax.fill_between(time, low, high, step="post", color=colour, alpha=0.18, linewidth=0)
    ax.yaxis.set_major_formatter(_percentage)
    ax.set_ylabel(f"free of the event, with {display.interval_words(outcome.level)}")
    bottom, _ = ax.get_ylim()
    ax.set(xlabel=style.literal(outcome.title, 70), xlim=(0, None), ylim=(max(bottom, 0), None))
    style.legend(ax)
    return ax
