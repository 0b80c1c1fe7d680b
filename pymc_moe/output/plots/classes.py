"""Plots of the classes: their profiles, how well they separate, and how sure membership is.

A *profile* is the F quantities that describe each of the K classes, such as its probability of each
answer. S counts the posterior's draws.
"""

from functools import partial

import numpy as np
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.experts.ordinal import rating_scales
from pymc_moe.experts.parameters import Profile
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.plots import style
from pymc_moe.output.plots.lines import draw_lines, plain_families
from pymc_moe.output.plots.ratings import draw_ratings
from pymc_moe.output.plots.style import Axes, Estimates
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.classification import count_likeliest
from pymc_moe.results.draws import Draws, read_fit
from pymc_moe.results.row_membership import mean_membership
from pymc_moe.validation import check_choice, check_probability

_MOST_ROWS = 60


def _profile(bound: BoundModel, draws: Draws) -> Profile:
    """Return the classes' quantities under their captions, and their draws, (S, K, F)."""
    profile = bound.arrays.profile(draws.x)
    if not profile.names:
        raise ValueError("This model has no experts to plot: no parameter goes by class.")
    captions = Captions.of(bound)
    return profile._replace(names=[captions.quantity(name) for name in profile.names])


def _separation(values: Floats) -> Floats:
    """Return (mean_j − mean_k)² / (var_j + var_k) for each pair of classes, (pairs, F).

    The means and variances are over the draws in ``values``, (S, K, F).
    """
    j, k = np.triu_indices(values.shape[1], 1)
    mean = values.mean(axis=0)
    variance = values.var(axis=0)
    return (mean[j] - mean[k]) ** 2 / (variance[j] + variance[k] + 1e-300)


def plot_profiles(
    model: pm.Model,
    idata: InferenceData,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
    lines: bool = False,
    standardize: bool = False,
) -> Axes:
    """Plot each class's parameters, with intervals.

    Probabilities share one axis. Other quantities each have their own range, printed beside them.
    Of more than 60 quantities, those that differ most between classes are shown. If all
    responses are ordinal, the plot is of stacked bars, for at most 20 items.

    With ``lines``, each class's means are joined across the responses. With ``standardize`` too,
    they are in standard deviations from the mean of the whole sample.
    """
    check_choice((False, True), lines=lines, standardize=standardize)
    if standardize and not lines:
        raise ValueError("standardize=True belongs to lines=True.")
    check_probability(level=level)
    bound, draws = read_fit(model, idata)
    profile = _profile(bound, draws)
    labels = list(map(style.class_label, draws.classes, draws.of("share").mean(axis=0)))
    if lines:
        return draw_lines(bound, draws, labels, standardize, level, ax)
    scales = [rating_scales(family) for family in plain_families(bound)]
    if all(scales):
        items = [item for of_family in scales for item in of_family]
        return draw_ratings(items, profile.values.mean(axis=0), Captions.of(bound), labels, ax)
    return _draw_rows(profile, labels, level, ax)


def _draw_rows(profile: Profile, labels: list[str], level: float, ax: Axes | None) -> Axes:
    """Draw a row for each quantity, with a dot and an interval for each class."""
    by_separation = np.argsort(-_separation(profile.values).sum(axis=0), kind="stable")
    shown = np.sort(by_separation[:_MOST_ROWS])
    names = [profile.names[quantity] for quantity in shown]
    estimates = Estimates.of_draws(profile.values[..., shown], level)
    note = f"with {display.interval_words(level)}"
    if len(shown) < len(profile.names):
        note += f"; {len(shown)} of {len(profile.names):,} shown"

    ax, heights = style.row_axes(ax, names, n_series=len(labels))
    is_probability = np.array([name.startswith("P(") for name in names])
    if is_probability.all():
        ax.set(xlim=(-0.02, 1.02), xlabel=f"probability, {note}")
    else:
        # Each row's range is mapped to 0 to 1, and its true ends are printed on either side.
        left = np.where(is_probability, 0, estimates.low.min(axis=0))
        right = np.where(is_probability, 1, estimates.high.max(axis=0))
        span = np.where(right > left, right - left, 1)
        estimates = Estimates(*((values - left) / span for values in estimates))
        write = partial(ax.text, va="center", fontsize=8, color=style.DARK_GREY)
        for row, end in enumerate(left):
            write(-0.03, row, display.number(end), ha="right")
        for row, end in enumerate(right):
            write(1.03, row, display.number(end), ha="left")
        ax.set(xlim=(-0.18, 1.18), xticks=[], xlabel=f"each row on its own scale, {note}")
    style.dots_with_intervals(ax, heights, estimates, labels)
    style.legend(ax)
    return ax


def _most_separating(values: Floats) -> tuple[int, int]:
    """Return the quantity that best tells the classes apart, and the one that adds most to it.

    ``values`` are draws, (S, K, F).
    """
    separation = _separation(values)
    # The logarithm favours quantities that separate every pair over those that separate one
    # very well.
    first = int(np.log1p(separation).sum(axis=0).argmax())
    with_first = np.log1p(separation + separation[:, [first]]).sum(axis=0)
    with_first[first] = -1.0
    return first, int(with_first.argmax())


def plot_point_process(model: pm.Model, idata: InferenceData, *, ax: Axes | None = None) -> Axes:
    """Plot every draw's components in the two parameters that best tell the classes apart.

    Relabelling clusters these points. Separate clouds mean well-defined classes. A draw is grey if
    it was "no permutation": its components did not fall one in each cluster.
    """
    bound, draws = read_fit(model, idata)
    names, values = _profile(bound, draws)
    first, second = _most_separating(values)
    step = max(1, len(values) // 1000)
    x = values[::step, :, first]
    if len(names) == 1:
        y = draws.of("share")[::step]
        y_name = "share"
    else:
        y = values[::step, :, second]
        y_name = names[second]
    is_permutation = draws.of("is_permutation", "sample_stats")[::step]

    ax = style.axes(ax, height=5.0, width=6.5)
    scatter = partial(ax.scatter, s=9, alpha=0.35, linewidths=0, rasterized=True)
    for k, name in enumerate(draws.classes):
        scatter(
            x[is_permutation, k],
            y[is_permutation, k],
            marker=style.marker(k),
            color=style.colour(k),
            label=style.class_label(name),
        )
    if not is_permutation.all():
        is_other = ~is_permutation
        scatter(x[is_other], y[is_other], color=style.GREY, label="no permutation", zorder=0)
    ax.set(xlabel=style.literal(names[first], 60), ylabel=style.literal(y_name, 50))
    legend = style.legend(ax, marker_scale=2.2)
    for handle in filter(None, legend.legend_handles):
        handle.set_alpha(1.0)
    return ax


def plot_certainty(model: pm.Model, idata: InferenceData, *, ax: Axes | None = None) -> Axes:
    """Plot, for each class, how sure the membership of those most likely in it is.

    A curve shows the share of them whose probability is at least the value on the horizontal axis.
    """
    bound, draws = read_fit(model, idata)
    weight = bound.arrays.rows.weight
    probability = mean_membership(bound.arrays, draws.thinned(1000))
    counts = count_likeliest(bound.arrays, probability)
    likeliest = probability.argmax(axis=0)
    # The likeliest of K classes has a probability of at least 1 / K.
    thresholds = np.linspace(min(1 / len(probability), 0.5), 0.999, 200)

    ax = style.axes(ax)
    for k, name in enumerate(draws.classes):
        is_member = likeliest == k
        if not is_member.any():
            continue
        total = weight[is_member].sum()
        percentages = [
            100 * weight[is_member & (probability[k] >= threshold)].sum() / total
            for threshold in thresholds
        ]
        label = f"{style.class_label(name)} (n = {counts[k]:,})"
        ax.plot(thresholds, percentages, linewidth=2, label=label, **style.stroke(k))
    ax.set(xlim=(thresholds[0], 1), ylim=(0, 102))
    percent = "weighted %" if bound.arrays.design.is_survey else "%"
    ax.set_ylabel(f"{percent} of the class at least this sure")
    ax.set_xlabel("probability of the likeliest class")
    ax.grid(color=style.GRID_GREY)
    style.legend(ax)
    return ax
