"""Classes that change, in a summary: the shares at each wave, the moves, and what predicts them.

A *flow* is the joint chance of being in one class at a wave and in another, or the same, at the
next. A *dead end* is a class after which no one is seen.

Shapes: S draws, K classes, R = K (K − 1) moves, and P model columns of the moves.
"""

from collections.abc import Hashable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.latents.markov import RAW, chain_of
from pymc_moe.model.panel import Panel
from pymc_moe.results import display
from pymc_moe.results.draws import Draws
from pymc_moe.results.level_pairs import direction
from pymc_moe.results.parts.base import Tables, Wording
from pymc_moe.results.tables import crossed, describe, select, with_odds
from pymc_moe.results.transitions.dead_ends import dead_ends, n_known_waves
from pymc_moe.results.transitions.flows import occupancy, population_flows

_MOST_DRAWS = 500
# With more waves, a summary has only the average of their matrices.
_MOST_WAVES_SHOWN = 51


def panel_of(bound: BoundModel) -> Panel:
    """Return a model's waves and the codings of its moves, or raise if it has none."""
    if not bound.panel:
        raise ValueError("This model has no transitions: they need time=, and two classes or more.")
    return bound.panel


def _move_index(classes: list[Hashable], covariates: Iterable[str]) -> pd.Index:
    """Return the index of the moves' coefficients. Staying has none."""
    index = crossed(origin=classes, destination=classes, covariate=covariates)
    return index[index.codes[0] != index.codes[1]]


def coefficients_of(bound: BoundModel, draws: Draws) -> tuple[Floats, pd.Index]:
    """Return the moves' coefficients in the user's units, (S, R, P), and their index."""
    chain = chain_of(bound.arrays)
    shown = chain.scaling.to_user(chain.coefficients(draws.x))
    return shown, _move_index(draws.classes, chain.columns)


def matrix_table(
    flows: Floats,
    level: float,
    classes: list[Hashable],
    is_dead_end: Flags,
    **waves: Iterable[Hashable],
) -> pd.DataFrame:
    """Describe the transition probabilities: the ``flows`` over their sum in each origin.

    ``flows`` is (S, K, K), or (S, waves, K, K) with one further keyword, such as ``wave=[2, 3]``,
    that names and labels the waves. The rows of the classes flagged ``is_dead_end``, (K,), are NaN.
    """
    index = crossed(**waves, origin=classes, destination=classes)
    table = describe(flows / (flows.sum(axis=-1, keepdims=True) + 1e-300), index, level)
    table.loc[np.broadcast_to(is_dead_end[:, None], flows.shape[1:]).ravel()] = np.nan
    return table


def _with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Format shares as "25.0% (20.0% to 30.0%)", with the index's last level as the columns."""
    cells = [
        "unknown" if np.isnan(row.mean) else f"{row.mean:.1%} ({row.lower:.1%} to {row.upper:.1%})"
        for row in table.itertuples()
    ]
    shown = pd.Series(cells, table.index).unstack(sort=False)
    return shown.rename(columns=display.class_label).rename_axis(columns=None)


def _coefficient_table(bound: BoundModel, draws: Draws, level: float) -> pd.DataFrame:
    """Describe the moves' coefficients, and say which are selected."""
    arrays = bound.arrays
    chain = chain_of(arrays)
    shown, index = coefficients_of(bound, draws)
    probability = direction(shown)
    selected = np.zeros(shown.shape[1:], dtype=bool)
    # The intercept comes first, then other columns that are not shrunk, then those that are.
    n_fixed = chain.n_fixed
    lower, upper = interval(shown[..., 1:n_fixed], level)
    selected[:, 1:n_fixed] = (lower > 0) | (upper < 0)
    place = arrays.layout.prior_of(RAW)
    if place is not None:
        shrinkage = arrays.shrinkages[place]
        included = shrinkage.prior.included(draws.scales[place].local)
        inclusion = None if included is None else included.mean(axis=0)
        probability[:, n_fixed:], selected[:, n_fixed:] = select(
            shrinkage, draws.x[:, shrinkage.index], shown[..., n_fixed:], inclusion, level
        )
    # A constant column has no effect to select.
    selected &= chain.scaling.factor != 0
    table = with_odds(describe(shown, index, level), shown)
    return table.assign(probability=probability.ravel(), selected=selected.ravel())


class Transitions(NamedTuple):
    """A panel's shares and moves, in the tables that ``Summary`` has under these names."""

    wave_shares: pd.DataFrame
    transition_matrix: pd.DataFrame
    transitions: pd.DataFrame
    interval_matrices: pd.DataFrame

    @classmethod
    def empty(cls, classes: list[Hashable], level: float) -> "Transitions":
        """Return tables that have the usual columns and levels, and no rows."""
        nothing = np.zeros((1, 0))
        coefficients = with_odds(describe(nothing, _move_index(classes, ()), level), nothing)
        return cls(
            wave_shares=describe(nothing, crossed(wave=[], component=classes), level),
            transition_matrix=describe(nothing, crossed(origin=[], destination=[]), level),
            transitions=coefficients.assign(probability=np.zeros(0), selected=np.zeros(0, bool)),
            interval_matrices=describe(nothing, crossed(wave=[], origin=[], destination=[]), level),
        )

    @classmethod
    def among(cls, tables: Tables) -> "Transitions":
        """Pick the four tables of a panel out of all of a summary's tables."""
        return cls(*(tables[name] for name in cls._fields))

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws, level: float) -> "Transitions":
        """Describe a fit that has transitions."""
        arrays = bound.arrays
        panel = panel_of(bound)
        classes = draws.classes
        coefficients = _coefficient_table(bound, draws, level)
        waves = panel.waves.names
        flows = population_flows(arrays, draws.thinned(_MOST_DRAWS))
        is_dead_end = dead_ends(bound, draws)
        index = crossed(wave=waves, component=classes)
        shares = describe(occupancy(np.moveaxis(flows, 0, -1)).T, index, level)
        n_known = n_known_waves(flows.mean(axis=0), is_dead_end)
        shares.iloc[n_known * len(classes) :] = np.nan
        matrix = matrix_table(flows.sum(axis=3), level, classes, is_dead_end)
        by_interval = cls.empty(classes, level).interval_matrices
        if panel.varies_by_interval and len(waves) <= _MOST_WAVES_SHOWN:
            flows_by_wave = np.moveaxis(flows, 3, 1)
            by_interval = matrix_table(flows_by_wave, level, classes, is_dead_end, wave=waves[1:])
        # The coefficients are in order of origin, and the data say nothing of those of a dead end.
        is_unknown = is_dead_end.repeat(len(coefficients) // len(classes))
        coefficients.loc[is_unknown, coefficients.columns.drop("selected")] = np.nan
        coefficients.loc[is_unknown, "selected"] = False
        return cls(shares, matrix, coefficients, by_interval)

    def _matrix_section(self, intervals: str) -> tuple[str, display.Section]:
        """Return the name and the section of each interval's matrix, or else of the average."""
        note = (
            f"Of those in the row's class, the share in each class a wave later, with {intervals}"
        )
        if not len(self.interval_matrices):
            table = _with_intervals(self.transition_matrix).rename(display.class_label)
            note += ", over all individuals and waves."
            section = display.Section("Moves between classes", [note], table.rename_axis("from"))
            return "transition_matrix", section
        waves = self.wave_shares.index.unique("wave")
        spans = {later: f"{earlier} to {later}" for earlier, later in pairwise(waves)}
        table = _with_intervals(self.interval_matrices)
        keys = [(spans[wave], display.class_label(origin)) for wave, origin in table.index]
        table.index = pd.MultiIndex.from_tuples(keys, names=["waves", "from"])
        note += ", over all individuals. Each interval has its own matrix."
        return "interval_matrices", display.Section("Moves between classes", [note], table)

    def sections(self, wording: Wording) -> Iterator[tuple[str, display.Section]]:
        """Yield the name of each table that has rows, and its section."""
        if not len(self.transitions):
            return
        intervals = f"{display.interval_words(wording.level)}s"
        note = (
            f"Each class's share at each wave, with {intervals}, among all individuals, whether "
            "they answered then or not."
        )
        table = _with_intervals(self.wave_shares)
        yield "wave_shares", display.Section("The classes at each wave", [note], table)
        yield self._matrix_section(intervals)
        slopes = self.transitions.dropna(subset="mean")
        slopes = slopes[slopes.index.get_level_values("covariate") != "Intercept"]
        if len(slopes):
            yield "transitions", _slope_section(slopes, wording)


def _slope_section(slopes: pd.DataFrame, wording: Wording) -> display.Section:
    """Return the odds ratios of the moves: the selected ones, or in a full summary all of them."""
    captions, rule, level, _, full = wording
    n_selected = slopes["selected"].sum()
    verb = "are" if n_selected > 1 else "is"
    note = (
        "Odds of each move against staying, per unit of the covariate at the wave of arrival, "
        f"as posterior medians. {rule} Of {len(slopes):,} effects, {n_selected or 'none'} {verb} "
        "selected"
    )
    note += ", and marked by a star." if full else "."

    rows = slopes if full else slopes[slopes["selected"]]
    odds = rows[["odds_ratio", "odds_lower", "odds_upper"]].to_numpy()
    probability = rows["probability"].map(display.probability).to_numpy(object)
    if full:
        probability = probability + np.where(rows["selected"], " *", "  ")
    keys = [
        (*map(display.class_label, move), captions.move_term(name).text)
        for *move, name in rows.index
    ]
    table = pd.DataFrame(
        {
            f"odds ratio ({level * 100:g}%)": [display.ratio_with_interval(*row) for row in odds],
            "probability": probability,
        },
        pd.MultiIndex.from_tuples(keys, names=["from", "to", "covariate"]),
    )
    return display.Section("Covariates that predict moves", [note], table if len(table) else None)
