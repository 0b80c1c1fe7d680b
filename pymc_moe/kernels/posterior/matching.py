"""Match the components of a draw to fixed classes.

Shapes: S draws, of K components with F features each. A component is a class under the label that
one draw happens to give it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.compiled import kernel
from pymc_moe.kernels.posterior.draws import evenly


@kernel
def _cost(features: Floats, centre: Floats, spread: Floats) -> Floats:
    """Return Σ_f [(features_sjf − centre_kf)² / (2 spread_kf²) + log spread_kf] as [s, k, j]."""
    n_draws, n_classes, n_features = features.shape
    out = np.empty((n_draws, len(centre), n_classes))
    for k in range(len(centre)):
        log_width = 0.0
        for f in range(n_features):
            log_width += math.log(spread[k, f])
        for s in range(n_draws):
            for j in range(n_classes):
                distance = 0.0
                for f in range(n_features):
                    distance += ((features[s, j, f] - centre[k, f]) / spread[k, f]) ** 2
                out[s, k, j] = 0.5 * distance + log_width
    return out


def assign(cost: Floats, n_pinned: int) -> Ints:
    """Return each row's column, (K,), in the cheapest one-to-one match under ``cost``, (K, K).

    The first ``n_pinned`` rows match themselves.
    """
    _, columns = linear_sum_assignment(cost[n_pinned:, n_pinned:])
    if n_pinned == 0:
        return columns
    return np.append(np.arange(n_pinned), n_pinned + columns)


@dataclass(frozen=True)
class Pivot:
    """Where each class's parameters lie, and how widely they spread.

    Attributes
    ----------
    centre, spread : (K, F)
    n_pinned : the first so many classes have known labels, and match only themselves
    """

    centre: Floats
    spread: Floats
    n_pinned: int = 0

    def cost(self, features: Floats) -> Floats:
        """Return the cost of each match, (S, K, K), for the draws in ``features``, (S, K, F).

        Entry [s, k, j] is minus the log density of draw s's component j under class k's normal.
        """
        return _cost(np.ascontiguousarray(features), self.centre, self.spread)

    def match(self, features: Floats) -> Ints:
        """Return each class's component, (K,), in the cheapest match of one draw, (K, F)."""
        return assign(self.cost(features[None])[0], self.n_pinned)

    def match_all(self, features: Floats) -> tuple[Ints, Flags]:
        """Match S draws, (S, K, F).

        Returns each class's component, (S, K); and whether, in each draw, no two components had
        the same nearest class, (S,).
        """
        n_draws, n_classes, _ = features.shape
        n_pinned = self.n_pinned
        n_free = n_classes - n_pinned
        order = np.tile(np.arange(n_classes), (n_draws, 1))
        is_permutation = np.ones(n_draws, dtype=bool)
        if n_free < 2:
            return order, is_permutation
        cost = self.cost(features)
        # Where each component's nearest class is a different one, no search is needed.
        nearest = cost[:, n_pinned:, n_pinned:].argmin(axis=1)
        is_permutation = (np.sort(nearest, axis=1) == np.arange(n_free)).all(axis=1)
        order[:, n_pinned:] = n_pinned + np.argsort(nearest, axis=1)
        for draw in np.flatnonzero(~is_permutation):
            order[draw] = assign(cost[draw], n_pinned)
        return order, is_permutation


def reorder(values: np.ndarray, order: Ints) -> np.ndarray:
    """Return ``values``, (S, K, ...), with class k of draw s taken from ``order[s, k]``."""
    return values[np.arange(len(order))[:, None], order]


def overall_spread(features: Floats) -> Floats:
    """Return each feature's standard deviation over all draws and classes, tiled to (K, F)."""
    overall = features.std(axis=(0, 1))
    return np.tile(np.where(overall > 0, overall, 1.0), (features.shape[1], 1))


def refine(pivot: Pivot, draws: Floats, overall: Floats, n_rounds: int = 30) -> Pivot:
    """Match the draws to the pivot and fit it to them, in turn, until few matches change.

    ``draws`` is (S, K, F), and ``overall`` is :func:`overall_spread`.
    """
    previous = None
    for _ in range(n_rounds):
        order, _ = pivot.match_all(draws)
        if previous is not None and (order != previous).any(axis=1).mean() < 0.002:
            break
        previous = order
        matched = reorder(draws, order)
        # One draw's worth of the overall spread keeps a handful of draws from collapsing.
        variance = matched.var(axis=0) + (overall / len(draws)) ** 2
        pivot = Pivot(matched.mean(axis=0), np.sqrt(variance), pivot.n_pinned)
    return pivot


def cluster_draws(features: Floats, n_pinned: int = 0) -> Pivot:
    """Find the classes by k-means among the components of all draws, (S, K, F), labels aside.

    Pooled like that, the components are known as the draws' point-process representation.

    Every draw puts one component in each cluster. Distances are scaled by the cluster's own
    spread: under one common scale, a nearly empty class, which roams over its prior, is swapped
    with whichever class it passes. A few draws serve as starts, and the tightest result wins.
    """
    features = np.ascontiguousarray(features)
    overall = overall_spread(features)
    thinned = features[:: max(1, len(features) // 400)]
    starts = thinned[evenly(4, len(thinned))]
    pivots = [refine(Pivot(start, overall, n_pinned), thinned, overall) for start in starts]
    tightest = min(pivots, key=lambda pivot: np.log(pivot.spread).sum())
    return refine(tightest, features, overall)
