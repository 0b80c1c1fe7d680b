"""Each class's regression along one predictor, such as time.

A *record* is one fitted row of the data. Shapes: S draws and K classes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.sparse import csr_array

from pymc_moe.compat import InferenceData
from pymc_moe.data.columns import numbers
from pymc_moe.data.derived import rederived
from pymc_moe.data.wording import listed
from pymc_moe.experts.protocols import curve_of, is_by_unit, n_direct
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes, Estimates
from pymc_moe.output.privacy import FEWEST_INDIVIDUALS, shared_range
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.captions import Captions
from pymc_moe.results.display import interval_words
from pymc_moe.results.draws import Draws
from pymc_moe.results.row_membership import mean_membership
from pymc_moe.validation import check_probability, check_whole

# With more distinct times than this, no observed means are drawn.
_MOST_TIMES = 25
# How many individuals are drawn, where any are.
PEOPLE = 100


class Trajectory(NamedTuple):
    """A regression's response, and one of its predictors to draw it along."""

    time: str
    response: str


def trajectories_of(bound: BoundModel) -> list[Trajectory]:
    """Return every trajectory that could be drawn; first those whose time varies within units."""
    trajectories = []
    for family in bound.arrays.experts:
        if curve := curve_of(family):
            for predictor in curve.matrix.free_columns:
                trajectories.append(Trajectory(predictor, curve.response))
    records = bound.frame.iloc[bound.records]

    def is_constant_in_units(trajectory: Trajectory) -> bool:
        return bool(records[trajectory.time].groupby(bound.owner).nunique().max() < 2)

    return sorted(trajectories, key=is_constant_in_units)


def _first_match(bound: BoundModel, time: str | None, response: str | None) -> Trajectory:
    """Return the first trajectory with this time and response. None stands for any."""
    trajectories = trajectories_of(bound)
    for trajectory in trajectories:
        if time in (None, trajectory.time) and response in (None, trajectory.response):
            return trajectory
    formulas = [f"{trajectory.response} ~ {trajectory.time}" for trajectory in trajectories]
    raise ValueError(
        f"No regression expert has time={time!r} and response={response!r}. The model has "
        f"{listed(formulas, 12) or 'none with a predictor'}."
    )


def _expected_curves(
    bound: BoundModel, draws: Draws, family_index: int, time: str, values: Sequence[object]
) -> Floats:
    """Return a family's expected response at each of the ``values`` of time, (S, K, values).

    It is averaged over an even sample of the records, each with its other predictors as they are.
    """
    arrays = bound.arrays
    family = arrays.experts[family_index]
    regression = curve_of(family)
    assert regression is not None
    derived = regression.matrix.derived
    thetas = draws.thinned(300)[:, arrays.slices[family_index]]
    records = bound.frame.iloc[bound.records]
    sample = evenly(min(len(records), 300), len(records))
    weight = arrays.design.weight[bound.owner[sample]]
    curves = np.empty((len(thetas), len(draws.classes), len(values)))
    for point, value in enumerate(values):
        rows = records.iloc[sample].assign(**{time: value})
        encoded = family.encode(rederived(derived, rows, time))
        for draw, theta in enumerate(thetas):
            expected = family.expected(theta, encoded)[..., 0]
            curves[draw, :, point] = np.average(expected, axis=1, weights=weight)
    return curves


def _observed_means(bound: BoundModel, draws: Draws, y: Floats, time_codes: Ints) -> Floats:
    """Return each class's mean response at each time, weighted by membership, (K, times).

    ``y`` and ``time_codes`` are by record. A mean is NaN if it would rest on too few individuals.
    """
    arrays = bound.arrays
    design = arrays.design
    # By class and individual.
    membership = mean_membership(arrays, draws.thinned(100))[:, arrays.rows.of_individual]
    weight = membership * design.weight
    # By individual and time, how many responses there are, and their sum.
    counts = csr_array(((~np.isnan(y)).astype(float), (bound.owner, time_codes)))
    totals = csr_array((np.nan_to_num(y), (bound.owner, time_codes)))

    total_weight = weight @ counts
    n_individuals = (membership * design.sizes) @ counts.sign()
    # Kish's effective number, as one individual with a large weight can make a mean their own.
    squared_weight = (membership**2 * design.squared_weight) @ counts.power(2)
    n_effective = total_weight**2 / (squared_weight + 1e-300)
    is_shown = np.minimum(n_individuals, n_effective) >= FEWEST_INDIVIDUALS
    return (weight @ totals) / np.where(is_shown, total_weight, np.nan)


def _draw_people(
    ax: Axes, bound: BoundModel, draws: Draws, times: np.ndarray, y: Floats, n_people: int
) -> None:
    """Draw some individuals' responses as lines, each in the colour of their likeliest class.

    ``times`` and ``y`` are by record.
    """
    is_answered = ~np.isnan(y)
    # A line needs two points.
    people = np.flatnonzero(np.bincount(bound.owner, is_answered) > 1)
    if len(people) == 0:
        return
    membership = mean_membership(bound.arrays, draws.thinned(100))
    likeliest = membership.argmax(axis=0)[bound.arrays.rows.of_individual]
    # In the order of their classes, an even sample has each in proportion.
    people = people[np.argsort(likeliest[people], kind="stable")]
    for person in people[evenly(min(n_people, len(people)), len(people))]:
        records = np.flatnonzero(is_answered & (bound.owner == person))
        records = records[np.argsort(times[records].astype(float))]
        colour = style.colour(likeliest[person])
        ax.plot(times[records], y[records], color=colour, linewidth=0.6, alpha=0.3, zorder=0.5)


def plot_trajectories(
    model: pm.Model,
    idata: InferenceData,
    time: str | None = None,
    response: str | None = None,
    *,
    level: float = 0.95,
    people: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each class's expected response along a predictor of its regression, with intervals.

    Other predictors, and any exposure, are averaged over the rows. If there are none and the times
    are few, dots show the observed means, weighted by membership, where they rest on five
    individuals or more.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    time, response : str, optional
        By default the first predictor that varies within units, and its regression's response.
    level : float
    people : int, optional
        How many units' own responses to draw behind the curves, each in the colour of their
        likeliest class. By default 100 if the regression has random effects, and otherwise none.
        With none, the curves span only the times that five individuals reach.
    ax : matplotlib axes, optional
    """
    check_probability(level=level)
    if people is not None:
        check_whole(0, people=people)
    bound = bound_model_of(model)
    bound.arrays.latent.require_one_class("plot_trajectories", "Use plot_flows.")
    time, response = _first_match(bound, time, response)
    draws = Draws.read(bound, idata)
    arrays = bound.arrays
    family_index = [family.outcomes[0].response for family in arrays.experts].index(response)
    family = arrays.experts[family_index]
    regression = curve_of(family)
    assert regression is not None
    if people is None:
        people = PEOPLE if is_by_unit(family) else 0

    # A factor is drawn at the codes of its levels.
    levels = None if time in regression.matrix.numeric else regression.matrix.levels[time]
    column = bound.frame.iloc[bound.records][time]
    record_times = levels.codes(column) if levels else numbers(column)
    times, time_codes = np.unique(record_times, return_inverse=True)
    if time in regression.matrix.levels:
        grid = times
    elif people:
        grid = np.linspace(times[0], times[-1], 40)
    else:
        first, last = shared_range(record_times.astype(float), bound.owner)
        grid = np.linspace(first, last, 40)
    values = [levels.values[code] for code in grid] if levels else list(grid)
    curves = Estimates.of_draws(_expected_curves(bound, draws, family_index, time, values), level)

    y = arrays.observations.records[family_index][:, 0]
    depends_on_time_alone = len(regression.matrix.free_columns) == 1 and not (
        regression.has_size or n_direct(family)
    )
    observed_means = None
    if depends_on_time_alone and len(times) <= _MOST_TIMES:
        observed_means = _observed_means(bound, draws, y, time_codes)

    ax = style.axes(ax)
    shares = draws.of("share").mean(axis=0)
    for k, name in enumerate(draws.classes):
        style.curve_with_band(ax, grid, curves, k, style.class_label(name, shares[k]))
        if observed_means is not None:
            ax.plot(times, observed_means[k], style.marker(k), color=style.colour(k), markersize=4)
    if people:
        _draw_people(ax, bound, draws, record_times, y, people)
    if levels:
        ax.set_xticks(times, [style.literal(value, 14) for value in levels.values])
    captions = Captions.of(bound)
    quantity = style.literal(captions.quantity(family.outcomes[0].name), 30)
    ax.set_xlabel(style.literal(captions.variable(time), 70))
    ax.set_ylabel(f"{quantity}, with {interval_words(level)}")
    style.legend(ax)
    return ax
