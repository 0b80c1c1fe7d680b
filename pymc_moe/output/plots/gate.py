"""Plots of the gate."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes
from pymc_moe.output.privacy import shared_range
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.prediction.population import Population, training_levels, training_values
from pymc_moe.results.tables import contrasts, gate_table, term_table
from pymc_moe.validation import check_probability

_MOST_ROWS = 60


def _comparable_effects(bound: BoundModel, draws: Draws) -> Floats:
    """Return the log odds against the reference per standardised unit, (S, K − 1, P)."""
    matrix, scaling = bound.matrix, bound.matrix.scaling
    unit = scaling.factor
    if matrix.lower and scaling.mixing is not None and not matrix.by_term:
        # A product's own spread is what is left once its lower-order terms are taken out.
        unit = unit * scaling.mixing.diagonal()
    effects = matrix.average_effects(contrasts(bound.arrays.gate.beta(draws.x), draws.reference))
    return effects / np.where(unit == 0, 1.0, unit)


def plot_gate(
    model: pm.Model,
    idata: InferenceData,
    *,
    level: float = 0.95,
    reference: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the gate's median coefficients, with those that :func:`summary` selects in colour.

    The names of selected terms are bold. To be comparable, coefficients are by default per standard
    deviation, or from one value to the other. Of more than 60 covariates, the strongest are shown.
    A term that is part of a square or an interaction has its effect on average over the rows.
    ``reference`` is the class to compare with.
    """
    check_probability(level=level)
    bound = bound_model_of(model)
    draws, matrix = Draws.read(bound, idata).against(reference), bound.matrix
    table, first = gate_table(bound, draws, level)[0], int(matrix.has_intercept)
    others = np.delete(np.arange(len(draws.classes)), draws.reference)
    ax_note = "standardised covariates" if bound.specification.standardize else "per unit"
    if len(others) == 0 or len(matrix.names) == first:
        ax = style.axes(ax, 1.5)
        ax.text(0.5, 0.5, "The gate has no covariate effects.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    effects = _comparable_effects(bound, draws)
    middle = np.median(effects, axis=0)
    low, high = interval(effects, level)
    terms = term_table(bound, draws, level)["selected"].to_numpy().reshape(len(others), -1)
    by_term = terms.repeat(list(map(len, matrix.slopes_by_term.values())), axis=1)
    selected = table["selected"].to_numpy(copy=True).reshape(middle.shape)
    for place in matrix.lower - set(range(first)):
        selected[:, place] = by_term[:, place - first]
    strongest = np.lexsort(
        (-np.abs(middle[:, first:]).max(axis=0), ~selected[:, first:].any(axis=0))
    )
    shown = first + np.sort(strongest[:_MOST_ROWS])
    captions = Captions.of(bound)
    names = [captions.term(matrix.names[p]).text for p in shown]
    names = [
        f"{name}, on average" if p in matrix.lower else name
        for p, name in zip(shown, names, strict=True)
    ]
    ax, heights = style.row_axes(ax, names, len(others))
    ax.axvline(0, color="black", linewidth=0.7)
    for r, k in enumerate(others.tolist()):
        for chosen in (False, True):
            rows = selected[r, shown] == chosen
            at, y, colour = shown[rows], heights[r, rows], style.colour(k) if chosen else style.GREY
            ax.hlines(y, low[r, at], high[r, at], color=colour, linewidth=2 if chosen else 0.7)
            label = style.class_label(draws.classes[k]) if chosen else None
            ax.plot(
                middle[r, at],
                y,
                style.marker(k),
                color=colour,
                markersize=5 if chosen else 2.5,
                label=label,
            )
    ax.plot([], [], color=style.GREY, linewidth=0.7, label="not selected")
    is_bold = by_term.any(axis=0)
    for label, matters in zip(ax.get_yticklabels(), is_bold[shown - first], strict=True):
        label.set(
            fontweight="bold" if matters else "normal", color="black" if matters else "#555555"
        )
    if len(shown) < len(strongest):
        ax_note += f"; {len(shown)} of {len(strongest):,} shown"
    against = style.class_label(draws.classes[draws.reference])
    ax.set_xlabel(f"log odds against {against}, with {level * 100:g}% interval\n({ax_note})")
    style.legend(ax)
    return ax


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
    columns = list(bound.matrix.terms.columns)
    if covariate not in columns:
        raise ValueError(
            f"{covariate!r} is not one of the gate's covariates: "
            f"{listed(columns, 20) or 'it has none'}."
        )
    draws, title = Draws.read(bound, idata), Captions.of(bound).variable(covariate)
    x = draws.for_new_rows(400)
    people, levels = Population.of(bound, None, 2000), training_levels(bound, covariate)
    if not (values := list(levels or [])):
        seen = training_values(bound, covariate)
        # No end of the axis is one individual's extreme value.
        ends = np.clip(np.quantile(seen, [0.005, 0.995]), *shared_range(seen, np.arange(len(seen))))
        values = np.linspace(ends[0], ends[1], 30).tolist()
    averages = people.averages(x, {covariate: values})[covariate]
    curves = [people.draws_of(average).clip(0, 1) for average in averages]
    by_draw = np.moveaxis(np.array(curves), 0, -1)
    (low, high), middle = interval(by_draw, level), np.median(by_draw, axis=0)
    words = f"probability of the class, with {level * 100:g}% interval"
    labels = list(map(style.class_label, draws.classes))
    if levels:
        ax, heights = style.row_axes(ax, levels, len(middle))
        style.dots_with_intervals(ax, heights, low, middle, high, labels)
        ax.set(xlim=(0, 1), xlabel=words, ylabel=style.literal(title, 30))
    else:
        ax = style.axes(ax)
        ax.set(
            ylim=(0, 1),
            xlim=(values[0], values[-1]),
            xlabel=style.literal(title, 70),
            ylabel=words,
        )
        for k, label in enumerate(labels):
            look = {"color": style.colour(k), "linestyle": style.line(k), "label": label}
            ax.fill_between(values, low[k], high[k], color=style.colour(k), alpha=0.2, linewidth=0)
            ax.plot(values, middle[k], linewidth=2, **look)
    style.legend(ax)
    return ax
