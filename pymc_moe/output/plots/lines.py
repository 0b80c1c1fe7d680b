"""Profiles as lines across the responses, as papers on latent profiles draw them."""

import numpy as np

from pymc_moe.experts.base import Experts
from pymc_moe.experts.parameters import Profile
from pymc_moe.experts.protocols import curve_of, outcome_variances, plain_parts
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes, Estimates
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws

# If the names would take more characters than this side by side, they are slanted.
_MOST_CHARACTERS = 70


def plain_families(bound: BoundModel) -> list[Experts]:
    """Return the model's families, without any trait, pairs or direct effects that wrap them."""
    return [plain for family in bound.arrays.experts for plain, _ in plain_parts(family)]


def are_measures(bound: BoundModel) -> bool:
    """Return whether the responses are several, all continuous, and none in a regression."""
    for family in plain_families(bound):
        if curve_of(family) or outcome_variances(family, family.start()) is None:
            return False
    return len(bound.specification.responses) > 1


def _standardised(means: Floats, observed: Floats, weight: Floats) -> Floats:
    """Return ``means`` in standard deviations from the mean of the ``observed`` values.

    ``observed`` and ``weight`` have an entry for each row of data. A missing value is NaN.
    """
    weight = weight * ~np.isnan(observed) + 1e-300
    observed = np.nan_to_num(observed)
    centre = np.average(observed, weights=weight)
    sd = np.average((observed - centre) ** 2, weights=weight) ** 0.5
    return (means - centre) / (sd or 1.0)


def _means(bound: BoundModel, draws: Draws, standardize: bool) -> Profile:
    """Return the outcomes' captions, and the draws of each class's mean of them, (S, K, F)."""
    arrays = bound.arrays
    if arrays.needs_pymc or any(curve_of(family) for family in arrays.experts):
        raise ValueError(
            "lines=True needs responses with one mean in each class. For a regression, use "
            "plot_trajectories."
        )
    profile = arrays.profile(draws.x)
    captions = Captions.of(bound)
    weight = arrays.design.weight[arrays.observations.owner]
    names = []
    means = []
    for family, records in zip(arrays.experts, arrays.observations.records, strict=True):
        columns = family.outcome_values(records).T
        for outcome, observed in zip(family.outcomes, columns, strict=True):
            # Each family has its own word for the mean.
            synonyms = [outcome.name, f"mean({outcome.response})", f"rate({outcome.response})"]
            quantity = next((name for name in synonyms if name in profile.names), None)
            if quantity is None:
                raise ValueError(
                    "lines=True needs responses with one mean in each class, and that of "
                    f"{outcome.response!r} depends on predictors."
                )
            mean = profile.values[..., profile.names.index(quantity)]
            names.append(captions.quantity(outcome.name))
            means.append(_standardised(mean, observed, weight) if standardize else mean)
    return Profile(names, np.stack(means, axis=-1))


def draw_lines(
    bound: BoundModel,
    draws: Draws,
    labels: list[str],
    standardize: bool,
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw a line for each class through its means of the responses, with their intervals."""
    names, means = _means(bound, draws, standardize)
    # ``_means`` refuses regressions, so any predictor that is left is a Poisson's exposure.
    has_exposure = any(family.predictors() for family in bound.specification.experts)
    if standardize and has_exposure:
        raise ValueError("standardize=True cannot compare rates with counts that have an exposure.")
    low, middle, high = Estimates.of_draws(means, level)

    ax = style.axes(ax, height=4.6)
    for k, label in enumerate(labels):
        # The classes are shifted a little, so that their intervals do not hide each other.
        x = np.arange(len(names)) + 0.04 * (k - (len(labels) - 1) / 2)
        ax.vlines(x, low[k], high[k], color=style.colour(k), linewidth=1.2)
        ax.plot(x, middle[k], marker=style.marker(k), markersize=5, label=label, **style.stroke(k))

    ax.set_xticks(range(len(names)), [style.literal(name, 30) for name in names], fontsize=9)
    if len(names) * max(map(len, names)) > _MOST_CHARACTERS:
        for tick_label in ax.get_xticklabels():
            tick_label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
    if standardize:
        ax.axhline(0.0, color=style.GREY, linewidth=0.8)
        scale = "standard deviations from the mean"
    elif all(name.startswith("P(") for name in names):
        scale = "probability"
    else:
        scale = "mean"
    ax.set_ylabel(f"{scale},\nwith {display.interval_words(level)}")
    ax.grid(axis="y", color=style.GRID_GREY)
    style.legend(ax)
    return ax
