"""Divide draws among the several arrangements that their classes take.

An *arrangement* is one way in which the classes lie, such as which group a spare class splits. A
``Pivot`` describes it, by a centre and a spread for each class. A point lies in the *cell* of the
pivot that it matches most cheaply, whatever its labels, so the cells cover every point once.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.kernels.posterior.matching import Pivot, assign, cluster_draws, overall_spread, refine

# A run is so many consecutive draws.
_RUN_LENGTH = 40
# Up to this many runs lie end to end. With more draws than that, the runs cover at least half.
_ENOUGH_RUNS = 48
# The pivots that runs propose are compared on at most so many draws.
_MOST_DRAWS = 1500


def _matched_cost(pivot: Pivot, features: Floats, best: Floats) -> Floats:
    """Return each draw's cost, (S,), under its cheapest match to the pivot.

    ``features`` is (S, K, F). A draw that cannot beat its ``best`` cost so far, (S,), is not
    matched, and gets a lower bound that is no better than ``best``.
    """
    cost = pivot.cost(features)
    n_pinned = pivot.n_pinned
    pinned_cost = np.einsum("skk->s", cost[:, :n_pinned, :n_pinned])
    free = cost[:, n_pinned:, n_pinned:]
    if free.size == 0:
        return pinned_cost
    # No one-to-one match is cheaper than letting each row, or each column, take its cheapest.
    total = pinned_cost + np.maximum(free.min(axis=1).sum(axis=1), free.min(axis=2).sum(axis=1))
    rows = np.arange(free.shape[1])
    for s in np.flatnonzero(total < best).tolist():
        total[s] = pinned_cost[s] + free[s, rows, assign(free[s], 0)].sum()
    return total


@dataclass(frozen=True)
class Cells:
    """A partition of the parameter space, with one cell for each pivot.

    Draws are given by their features: S draws, of K classes with F features each.
    """

    pivots: tuple[Pivot, ...]

    def locate(self, features: Floats) -> Ints:
        """Return the cell, (S,), of each draw in ``features``, (S, K, F)."""
        cell = np.zeros(len(features), dtype=np.int64)
        if len(self.pivots) <= 1:
            return cell
        best = np.full(len(features), np.inf)
        for number, pivot in enumerate(self.pivots):
            cost = _matched_cost(pivot, features, best)
            cell[cost < best] = number
            best = np.minimum(cost, best)
        return cell

    @cached_property
    def _stacked(self) -> Pivot:
        """All pivots' classes as one pivot, so that one call gives the costs under them all."""
        centres = [pivot.centre for pivot in self.pivots]
        spreads = [pivot.spread for pivot in self.pivots]
        return Pivot(np.vstack(centres), np.vstack(spreads))

    def holds(self, cell: int, features: Floats) -> bool:
        """Return whether one draw, (K, F), lies in a cell. This is quicker than :meth:`locate`."""
        if len(self.pivots) == 1:
            return True
        n_classes = len(features)
        n_pinned = self.pivots[0].n_pinned
        cost = self._stacked.cost(features[None]).reshape(-1, n_classes, n_classes)
        rows = np.arange(n_classes)

        def matched_cost(number: int) -> float:
            return cost[number, rows, assign(cost[number], n_pinned)].sum()

        to_beat = matched_cost(cell)
        lower_bounds = cost.min(axis=2).sum(axis=1)
        rivals = np.flatnonzero(lower_bounds < to_beat).tolist()
        return not any(matched_cost(rival) < to_beat for rival in rivals)

    @classmethod
    def of(
        cls, features: Floats, n_pinned: int, most_cells: int, fewest_draws: int, least_gain: float
    ) -> "Cells":
        """Find the arrangements among draws, (S, K, F), that are in the order of their chains.

        Parameters
        ----------
        features
        n_pinned : the first so many classes have known labels
        most_cells
        fewest_draws : about how many draws a cell needs
        least_gain : by how many log units a further pivot must fit its draws better, on average.
            Merely cutting one normal cloud in two gains 0.7.
        """
        pivots = [cluster_draws(features, n_pinned)]
        if features.size == 0 or len(features) < 2 * max(fewest_draws, _RUN_LENGTH):
            return cls(tuple(pivots))
        overall = overall_spread(features)
        pivots = _add_pivots(pivots[0], features, overall, most_cells, fewest_draws, least_gain)
        if len(pivots) > 1:
            for _ in range(3):
                pivots = _refit_pivots(pivots, features, overall, fewest_draws)
        sizes = np.bincount(cls(tuple(pivots)).locate(features), minlength=len(pivots))
        is_kept = sizes >= min(fewest_draws // 2, int(sizes.max()))
        return cls(tuple(compress(pivots, is_kept)))


def _add_pivots(
    first: Pivot,
    features: Floats,
    overall: Floats,
    most_cells: int,
    fewest_draws: int,
    least_gain: float,
) -> list[Pivot]:
    """Return the first pivot, and further ones for the draws, (S, K, F), that it fits badly.

    A short run of draws is mostly of one arrangement. Each run proposes a pivot, and the best
    proposals are taken for as long as they gain enough on the draws outside their runs.
    """
    n_draws = len(features)
    positions = evenly(min(n_draws, _MOST_DRAWS), n_draws)
    thinned = features[positions]
    best = _matched_cost(first, thinned, np.full(len(thinned), np.inf))

    proposals = []
    costs = []
    n_runs = min(n_draws // _RUN_LENGTH, max(_ENOUGH_RUNS, n_draws // (2 * _RUN_LENGTH)))
    for start in evenly(n_runs, n_draws - _RUN_LENGTH + 1):
        run = features[start : start + _RUN_LENGTH]
        middle = Pivot(run[_RUN_LENGTH // 2], overall, first.n_pinned)
        proposal = refine(middle, run, overall, n_rounds=3)
        proposals.append(proposal)
        is_in_run = (positions >= start) & (positions < start + _RUN_LENGTH)
        costs.append(np.where(is_in_run, np.inf, _matched_cost(proposal, thinned, best)))

    pivots = [first]
    while len(pivots) < most_cells:
        gains = np.maximum(best - np.array(costs), 0.0)
        n_gaining = (gains > 0).sum(axis=1)
        is_large = n_gaining >= 0.5 * fewest_draws * len(thinned) / n_draws
        worth = np.where(is_large, gains.sum(axis=1) - least_gain * n_gaining, 0.0)
        winner = int(worth.argmax())
        if worth[winner] <= 0:
            break
        pivot = refine(proposals[winner], thinned[gains[winner] > 0], overall, n_rounds=2)
        pivots.append(pivot)
        best = np.minimum(best, np.minimum(costs[winner], _matched_cost(pivot, thinned, best)))
    return pivots


def _refit_pivots(
    pivots: list[Pivot], features: Floats, overall: Floats, fewest_draws: int
) -> list[Pivot]:
    """Fit each pivot to the draws in its cell. Drop those with too few, but never the largest."""
    cell = Cells(tuple(pivots)).locate(features)
    enough = min(fewest_draws, np.bincount(cell).max())
    return [
        refine(pivot, features[cell == number], overall, n_rounds=2)
        for number, pivot in enumerate(pivots)
        if (cell == number).sum() >= enough
    ]
