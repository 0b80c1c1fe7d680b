"""Differences of degree in a summary: a trait's loadings, and the spread between groups."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.wording import listed
from pymc_moe.experts.trait import Trait
from pymc_moe.experts.unit_effects import OnGrid
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.tables import crossed, describe
from pymc_moe.results.terms import other_classes

# The change in the log likelihood at which a grid is too coarse.
_COARSE = 0.5


def loadings_of(bound: BoundModel, draws: Draws) -> tuple[Floats, pd.Index]:
    """Return the loadings' draws, (S, J), and their items."""
    items: list[str] = []
    for family in bound.arrays.experts:
        if isinstance(family, Trait):
            items += family.items
    return draws.x[:, bound.arrays.mirrored], pd.Index(items, name="item")


def spreads_of(bound: BoundModel, draws: Draws) -> tuple[Floats, pd.Index]:
    """Return the sd between groups of each class's log odds against the reference, and its index.

    The draws are (S, K − 1), or (S, 0) without groups. Each is √(σ²_k + σ²_reference).
    """
    others = other_classes(draws)
    if not bound.groups:
        return draws.x[:, :0], crossed(component=others, group=[])
    variance = draws.group_variances + draws.group_variances[:, [draws.reference]]
    spread = np.delete(variance, draws.reference, axis=1) ** 0.5
    return spread, crossed(component=others, group=[bound.groups.column])


def grid_warnings(bound: BoundModel, draws: Draws, probability: Floats) -> Iterator[str]:
    """Yield a warning for each quadrature whose doubled grid gives another likelihood.

    ``probability``, (K, G), is the distinct rows' memberships.
    """
    arrays = bound.arrays
    counts = arrays.rows.by_pattern(probability * arrays.rows.weight)
    for family, places, data in arrays.families():
        if not isinstance(family, OnGrid):
            continue
        if bound.panel:
            experts = tuple(family.doubled if each is family else each for each in arrays.experts)
            finer = replace(arrays, experts=experts)
            errors = [abs(arrays.classify(x)[0] - finer.classify(x)[0]) for x in draws.thinned(5)]
        else:
            errors = [family.grid_error(x[places], data, counts) for x in draws.thinned(5)]
        error = float(np.median(errors))
        if error > _COARSE:
            yield (
                f"The grid of {family.n_nodes} points is too coarse for "
                f"{listed(family.effect_names)}: twice as many change the log likelihood by "
                f"{error:,.1f}. The estimates and the evidence are off accordingly. Fit again with "
                f"nodes={family.doubled.n_nodes}."
            )


class Degrees(NamedTuple):
    """A trait's loadings and the spread between groups, as ``Summary`` has them."""

    loadings: pd.DataFrame
    groups: pd.DataFrame

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws, level: float) -> "Degrees":
        """Describe a fit, against the reference of the ``draws``."""
        return cls(
            loadings=describe(*loadings_of(bound, draws), level),
            groups=describe(*spreads_of(bound, draws), level),
        )

    def sections(
        self, captions: Captions, reference: str, level: float
    ) -> Iterator[tuple[str, display.Section]]:
        """Yield the name of each table that has rows, and its section."""

        def formatted(table: pd.DataFrame, heading: str, index: pd.Index) -> pd.DataFrame:
            cells = display.estimates(table, "{:.2f}")
            return pd.DataFrame(cells, index, [heading, display.interval_words(level)])

        if len(self.loadings):
            note = (
                "Within a class, people also differ on a standard normal trait. A loading is what "
                "one standard deviation of it adds to the log odds of a yes, or of a higher "
                "rating. The classes' probabilities are averages over the trait."
            )
            items = self.loadings.index.map(captions.variable)
            table = formatted(self.loadings, "loading", items)
            yield "loadings", display.Section("The trait", [note], table)
        if len(self.groups):
            group = captions.variable(self.groups.index.get_level_values("group")[0])
            note = (
                f"The standard deviation, from one {group} to another, of each class's log odds "
                f"against {reference}. The covariates' odds ratios are at equal intercepts."
            )
            classes = self.groups.index.get_level_values("component").rename("class")
            table = formatted(self.groups, "spread", classes)
            yield "groups", display.Section("Differences between groups", [note], table)
