"""Each class's regression along one predictor, such as time."""

import numpy as np
import pymc as pm
from scipy.sparse import csr_array

from pymc_moe.compat import InferenceData
from pymc_moe.data.columns import numbers
from pymc_moe.data.wording import listed
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly, interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes
from pymc_moe.output.privacy import FEWEST_INDIVIDUALS, shared_range
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.captions import Captions
from pymc_moe.results.classification import mean_membership
from pymc_moe.results.draws import Draws
from pymc_moe.validation import check_probability, check_whole

_MOST_POINTS = 25
# How many individuals are drawn, where any are.
PEOPLE = 100


def trajectories_of(bound: BoundModel) -> list[tuple[str, str]]:
    """Return each regression's predictors with its response; first those that vary in units."""
    used, found = bound.frame.iloc[bound.records], []
    for family, _ in (part for own in bound.arrays.experts for part in own.plain_parts):
        if isinstance(family, RegressionExperts):
            found += [(name, family.likelihood.response) for name in family.matrix.terms.columns]
    return sorted(found, key=lambda pair: used[pair[0]].groupby(bound.owner).nunique().max() < 2)


def _observed(bound: BoundModel, draws: Draws, y: Floats, place: Ints) -> Floats:
    """Return the response's mean in each class at each place, (K, places), by membership.

    It is NaN where it would rest on too few individuals.
    """
    arrays = bound.arrays
    member = mean_membership(arrays, draws.thinned(100))[:, arrays.rows.of_individual]
    weight = member * arrays.design.weight
    # By individual and place, how many responses there are, and their sum.
    n_seen = csr_array((1.0 * ~np.isnan(y), (bound.owner, place)))
    total = csr_array((np.nan_to_num(y), (bound.owner, place)))
    size = weight @ n_seen
    # Kish's effective number, as one individual with a large weight can make a mean their own.
    n_effective = size**2 / ((member**2 * arrays.design.squared_weight) @ n_seen.power(2) + 1e-300)
    is_shown = (
        np.minimum((member * arrays.design.sizes) @ n_seen.sign(), n_effective)
        >= FEWEST_INDIVIDUALS
    )
    return (weight @ total) / np.where(is_shown, size, np.nan)


def _people(bound: BoundModel, draws: Draws, points: Floats, n: int, ax: Axes) -> None:
    """Draw n individuals' ``points``, (M, 2), as lines in their likeliest classes' colours."""
    arrays, has = bound.arrays, ~np.isnan(points[:, 1])
    likeliest = mean_membership(arrays, draws.thinned(100)).argmax(axis=0)[
        arrays.rows.of_individual
    ]
    # In the order of their classes, an even sample has each in proportion.
    people = np.flatnonzero(np.bincount(bound.owner, has) > 1)
    people = people[np.argsort(likeliest[people], kind="stable")]
    for person in people[evenly(min(n, len(people)), len(people))] if len(people) else ():
        own = points[has & (bound.owner == person)]
        colour = style.colour(likeliest[person])
        ax.plot(*own[np.argsort(own[:, 0])].T, color=colour, linewidth=0.6, alpha=0.3, zorder=0.5)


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
    check_whole(0, people=0 if people is None else people)
    bound = bound_model_of(model)
    bound.specification.refuse_time("plot_trajectories", "Use plot_flows.")
    known = trajectories_of(bound)
    if not (pairs := [p for p in known if time in (None, p[0]) and response in (None, p[1])]):
        raise ValueError(
            f"No regression expert has time={time!r} and response={response!r}. The model has "
            f"{listed((f'{y} ~ {x}' for x, y in known), 12) or 'none with a predictor'}."
        )
    (time, response), draws, arrays = pairs[0], Draws.read(bound, idata), bound.arrays
    f = next(f for f, own in enumerate(arrays.experts) if own.outcomes[0].response == response)
    family, x, used = arrays.experts[f], draws.thinned(300), bound.frame.iloc[bound.records]
    host: RegressionExperts = family.plain_parts[0][0]
    levels = None if time in host.matrix.numeric else host.matrix.levels[time]
    seen = levels.codes(used[time]) if levels else numbers(used[time])
    times, place = np.unique(seen, return_inverse=True)
    if people is None:
        people = PEOPLE if family.by_unit else 0
    first, last = (times[0], times[-1]) if people else shared_range(seen.astype(float), bound.owner)
    grid = times if time in host.matrix.levels else np.linspace(first, last, 40)
    some = evenly(min(len(used), 300), len(used))
    weight = arrays.design.weight[bound.owner[some]]

    def expected(at: float) -> list[Floats]:
        rows = family.encode(used.iloc[some].assign(**{time: levels.values[at] if levels else at}))  # type: ignore[call-overload]
        each = (family.expected(draw[arrays.slices[f]], rows)[..., 0] for draw in x)
        return [np.average(own, axis=1, weights=weight) for own in each]

    curves = np.moveaxis(np.array(list(map(expected, grid))), 0, -1)
    (low, high), middle, ax = interval(curves, level), np.median(curves, axis=0), style.axes(ax)
    has_dots = (
        len(times) <= _MOST_POINTS
        and len(host.matrix.terms.columns) == 1
        and not (host.size_from or family.n_direct)
    )
    y = arrays.observations.records[f][:, 0]
    dots = _observed(bound, draws, y, place) if has_dots else None
    for k, label in enumerate(map(style.class_label, draws.classes, draws.of("share").mean(0))):
        colour = style.colour(k)
        ax.fill_between(grid, low[k], high[k], color=colour, alpha=0.2, linewidth=0)
        ax.plot(grid, middle[k], color=colour, linestyle=style.line(k), linewidth=2, label=label)
        if dots is not None:
            ax.plot(times, dots[k], style.marker(k), color=colour, markersize=4)
    if people:
        _people(bound, draws, np.column_stack([seen, y]), people, ax)
    if levels:
        ax.set_xticks(times, [style.literal(value, 14) for value in levels.values])
    captions = Captions.of(bound)
    name = style.literal(captions.quantity(family.outcomes[0].name), 30)
    ax.set_xlabel(style.literal(captions.variable(time), 70))
    ax.set_ylabel(f"{name}, with {level * 100:g}% interval")
    style.legend(ax)
    return ax
