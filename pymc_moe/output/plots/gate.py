"""Plots of the gate: how the covariates predict the classes.

Shapes: S draws, K classes and P model columns. A *slope* is any of those columns but the intercept.
"""

import numpy as np
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes, Estimates
from pymc_moe.output.privacy import shared_range
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.captions import Captions
from pymc_moe.results.display import interval_words
from pymc_moe.results.draws import Draws
from pymc_moe.results.prediction.population import Population, training_levels, training_values
from pymc_moe.results.tables import gate_table, term_table
from pymc_moe.results.terms import contrasts
from pymc_moe.validation import check_probability

_MOST_ROWS = 60


def _comparable_effects(bound: BoundModel, draws: Draws) -> Floats:
    """Return the log odds against the reference per standardised unit, (S, K − 1, P)."""
    matrix = bound.matrix
    scaling = matrix.scaling
    unit = scaling.factor
    if matrix.lower and scaling.mixing is not None and not matrix.by_term:
        # A product's own spread is what is left once its lower-order terms are taken out.
        unit = unit * scaling.mixing.diagonal()
    log_odds = contrasts(bound.arrays.gate.beta(draws.x), draws.reference)
    return matrix.average_effects(log_odds) / np.where(unit == 0, 1.0, unit)


def _selected(bound: BoundModel, draws: Draws, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each slope is selected, and whether its whole term is: (K − 1, slopes)."""
    matrix = bound.matrix
    first_slope = int(matrix.has_intercept)
    n_contrasts = len(draws.classes) - 1
    terms = term_table(bound, draws, level)["selected"].to_numpy().reshape(n_contrasts, -1)
    term_sizes = [len(slopes) for slopes in matrix.slopes_by_term.values()]
    by_term = terms.repeat(term_sizes, axis=1)

    columns = gate_table(bound, draws, level)[0]["selected"].to_numpy().reshape(n_contrasts, -1)
    # A lower-order term is drawn with its average effect, so it is judged as a whole term.
    is_lower = np.array([column in matrix.lower for column in range(len(matrix.names))])
    return np.where(is_lower[first_slope:], by_term, columns[:, first_slope:]), by_term


def _draw_effects(
    ax: Axes, heights: Floats, effects: Estimates, is_selected: np.ndarray, k: int, label: str
) -> None:
    """Draw class k's effects: the selected ones in its colour, over the rest in thin grey.

    Each array has an entry for each row of the plot.
    """
    low, middle, high = effects
    rest = ~is_selected
    ax.hlines(heights[rest], low[rest], high[rest], color=style.GREY, linewidth=0.7)
    ax.plot(middle[rest], heights[rest], style.marker(k), color=style.GREY, markersize=2.5)
    colour = style.colour(k)
    rows = is_selected
    ax.hlines(heights[rows], low[rows], high[rows], color=colour, linewidth=2)
    ax.plot(middle[rows], heights[rows], style.marker(k), color=colour, markersize=5, label=label)


def plot_gate(
    model: pm.Model,
    idata: InferenceData,
    *,
    level: float = 0.95,
    reference: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the gate's median coefficients, with those that :func:`summary` selects in colour.

    The names of selected terms are bold. To be comparable, coefficients are by default per standard
    deviation; or, if a covariate has two values, from one to the other. Of more than 60 covariates,
    the strongest are shown. A term that is part of a square or an interaction has its effect on
    average over the rows.
    ``reference`` is the class to compare with.
    """
    check_probability(level=level)
    bound = bound_model_of(model)
    draws = Draws.read(bound, idata).against(reference)
    matrix = bound.matrix
    first_slope = int(matrix.has_intercept)
    n_slopes = len(matrix.names) - first_slope
    other_classes = [k for k in range(len(draws.classes)) if k != draws.reference]
    if not other_classes or n_slopes == 0:
        ax = style.axes(ax, height=1.5)
        ax.text(0.5, 0.5, "The gate has no covariate effects.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax

    effects = Estimates.of_draws(_comparable_effects(bound, draws)[..., first_slope:], level)
    is_selected, is_term_selected = _selected(bound, draws, level)
    # lexsort's last key leads: the selected slopes come first, and then the largest.
    by_strength = np.lexsort((-np.abs(effects.middle).max(axis=0), ~is_selected.any(axis=0)))
    shown = np.sort(by_strength[:_MOST_ROWS])
    captions = Captions.of(bound)
    names = []
    for column in first_slope + shown:
        name = captions.term(matrix.names[column]).text
        names.append(f"{name}, on average" if column in matrix.lower else name)

    ax, heights = style.row_axes(ax, names, n_series=len(other_classes))
    ax.axvline(0, color="black", linewidth=0.7)
    for series, k in enumerate(other_classes):
        class_effects = Estimates(*(values[series, shown] for values in effects))
        label = style.class_label(draws.classes[k])
        _draw_effects(ax, heights[series], class_effects, is_selected[series, shown], k, label)
    # An empty line, for its entry in the legend.
    ax.plot([], [], color=style.GREY, linewidth=0.7, label="not selected")
    for tick_label, slope in zip(ax.get_yticklabels(), shown, strict=True):
        if is_term_selected[:, slope].any():
            tick_label.set(fontweight="bold", color="black")
        else:
            tick_label.set(fontweight="normal", color=style.DARK_GREY)

    note = "standardised covariates" if bound.specification.standardize else "per unit"
    if len(shown) < n_slopes:
        note += f"; {len(shown)} of {n_slopes:,} shown"
    against = style.class_label(draws.classes[draws.reference])
    ax.set_xlabel(f"log odds against {against}, with {interval_words(level)}\n({note})")
    style.legend(ax)
    return ax


def _grid_along(bound: BoundModel, covariate: str) -> Floats:
    """Return evenly spaced values over the middle 99% of a numeric covariate."""
    observed = training_values(bound, covariate)
    # No end of the axis is one individual's extreme value.
    lowest, highest = shared_range(observed, owner=np.arange(len(observed)))
    start, end = np.clip(np.quantile(observed, [0.005, 0.995]), lowest, highest)
    return np.linspace(start, end, 30)


def plot_class_probability(
    model: pm.Model,
    idata: InferenceData,
    covariate: str,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot each class's probability along one column of the data, with intervals.

    At each value, everyone is given that value and keeps their other covariates, and their
    probabilities are averaged. Of more than 2,000 individuals an even sample is used, except under
    a survey design or with an offset. An offset that reads the column follows it.
    """
    check_probability(level=level)
    bound = bound_model_of(model)
    columns = bound.matrix.free_columns
    if covariate not in columns:
        raise ValueError(
            f"{covariate!r} is not one of the gate's covariates: "
            f"{listed(columns, 20) or 'it has none'}."
        )
    draws = Draws.read(bound, idata)
    parameters = draws.for_new_rows(400)
    population = Population.of(bound, None, 2000)
    levels = training_levels(bound, covariate)
    values = list(levels) if levels else _grid_along(bound, covariate).tolist()
    averages = population.averages(parameters, {covariate: values})[covariate]
    # By draw, class and value.
    shares = np.stack([population.draws_of(average).clip(0, 1) for average in averages], axis=-1)
    estimates = Estimates.of_draws(shares, level)

    title = Captions.of(bound).variable(covariate)
    scale = f"probability of the class, with {interval_words(level)}"
    labels = [style.class_label(name) for name in draws.classes]
    if levels:
        ax, heights = style.row_axes(ax, levels, n_series=len(labels))
        style.dots_with_intervals(ax, heights, estimates, labels)
        ax.set(xlim=(0, 1), xlabel=scale, ylabel=style.literal(title, 30))
    else:
        ax = style.axes(ax)
        ax.set(xlim=(values[0], values[-1]), xlabel=style.literal(title, 70))
        ax.set(ylim=(0, 1), ylabel=scale)
        for k, label in enumerate(labels):
            style.curve_with_band(ax, np.array(values), estimates, k, label)
    style.legend(ax)
    return ax
