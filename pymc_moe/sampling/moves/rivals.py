"""Find the pairs of coefficients whose covariates can stand in for each other."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import Mixture
from pymc_moe.sampling.curvature import Information

# Two coefficients are rivals if the information correlates them this much.
_RIVAL_CORRELATION = 0.6
_MOST_PAIRS = 2000
# So are any two of a rare class or transition: one whose information is less than this for each
# individual, and less than this in all.
_RARE_PER_INDIVIDUAL = 0.005
_RARE_IN_ALL = 50.0
# A swap is tried only if it moves a coefficient by more standard errors than this: the other moves
# make the shorter steps.
_LEAST_STANDARD_ERRORS = 3.0
# It is not tried if a normal approximation of the log likelihood would lose more than this by it.
_MOST_LOSS = 40.0


def swappable_rows(arrays: Mixture) -> list[Ints]:
    """Return the sets of coefficients within which a pair may swap, as places in the vector.

    A set is those in one row of a prior, such as one class's, that have a variance each. It counts
    if it has two or more of them, and the dense part of the information covers it.
    """
    rows = []
    for shrinkage in arrays.shrinkages:
        if shrinkage.prior.local_names and len(shrinkage.alone) > 1:
            for places in shrinkage.index[:, shrinkage.alone]:
                if places[-1] < arrays.sampler_plan.n_dense:
                    rows.append(places)
    return rows


def _pairs_in_row(places: Ints, information: Floats, n_individuals: float) -> Floats:
    """Return the rivals among C coefficients, given their places and their information, (C, C).

    The result, (5, pairs), has each pair's two places, its correlation, and its least and its most
    squared distance, as in :class:`Rivals`.
    """
    precision = np.abs(information.diagonal()) + 1e-12
    if precision.max() < min(_RARE_PER_INDIVIDUAL * n_individuals, _RARE_IN_ALL):
        # So little information cannot tell which pairs are rivals: try all, with either sign.
        j, k = np.tile(np.triu_indices(len(places), 1), 2)
        correlation = np.repeat([-_RIVAL_CORRELATION, _RIVAL_CORRELATION], len(j) // 2)
        most = np.full(len(j), np.inf)
    else:
        correlations = information / np.sqrt(np.outer(precision, precision))
        j, k = np.triu(np.abs(correlations) > _RIVAL_CORRELATION, 1).nonzero()
        correlation = correlations[j, k]
        # What a normal log likelihood loses by the swap, for each unit of squared distance.
        loss = 0.5 * (precision[j] + precision[k]) - np.abs(information[j, k])
        most = _MOST_LOSS / np.maximum(loss, 1e-12)
    least = _LEAST_STANDARD_ERRORS**2 / np.maximum(precision[j], precision[k])
    return np.array([places[j], places[k], correlation, least, most])


@dataclass(eq=False)
class Rivals:
    """M pairs of coefficients that have one prior, and how their swaps have fared.

    A swap takes (a, b) to (s·b, s·a), where s is the sign of their correlation. It moves each by
    the *distance* |a − s·b|.

    Attributes
    ----------
    information : that from which the pairs were found. ``places`` follows its order of classes
    places : (2, M), in the parameter vector
    correlation : (M,), in the information
    least, most : (M,), between which the squared distance must lie for a swap to be tried
    n_tries : (M,), the swaps that were tried in warm-up
    gains : (M,), the sum of the square roots of those swaps' probabilities of acceptance
    """

    information: Information
    places: Ints
    correlation: Floats
    least: Floats
    most: Floats
    n_tries: Floats
    gains: Floats

    @classmethod
    def find(cls, arrays: Mixture, information: Information, earlier: "Rivals | None") -> "Rivals":
        """Find the rivals. A pair that is also among the ``earlier`` ones keeps its record."""
        dense = information.dense
        shrunk = [place for shrinkage in arrays.shrinkages for place in shrinkage.index.flat]
        unshrunk = np.setdiff1d(arrays.active, shrunk)
        unshrunk = unshrunk[unshrunk < len(dense)]
        # The unshrunk parameters are free to follow, so their part is taken out of the information.
        of_unshrunk = dense[np.ix_(unshrunk, unshrunk)]
        ridge = np.diag(0.1 + 1e-6 * of_unshrunk.diagonal())
        slopes = np.linalg.solve(of_unshrunk + ridge, dense[unshrunk])
        n_individuals = float(arrays.rows.weight.sum())
        tables: list[Floats] = [np.empty((5, 0))]
        for row in swappable_rows(arrays):
            partial = dense[np.ix_(row, row)] - dense[np.ix_(row, unshrunk)] @ slopes[:, row]
            tables.append(_pairs_in_row(row, partial, n_individuals))
        first, second, correlation, least, most = np.hstack(tables)

        kept = np.argsort(-np.abs(correlation), kind="stable")[:_MOST_PAIRS]
        rivals = cls(
            information,
            places=np.array([first[kept], second[kept]], dtype=np.int64),
            correlation=correlation[kept],
            least=least[kept],
            most=most[kept],
            n_tries=np.zeros(len(kept)),
            gains=np.zeros(len(kept)),
        )
        if earlier is not None:
            _, now, before = np.intersect1d(
                rivals._keys(arrays.size), earlier._keys(arrays.size), return_indices=True
            )
            rivals.n_tries[now] = earlier.n_tries[before]
            rivals.gains[now] = earlier.gains[before]
        return rivals

    def _keys(self, n_parameters: int) -> Floats:
        """Return a number for each pair that stands for its places and its sign, (M,)."""
        first, second = self.places
        return np.sign(self.correlation) * (n_parameters * first + second)

    def is_rare(self, pair: int) -> bool:
        """Return whether so few individuals inform a pair that its distance has no upper bound."""
        return math.isinf(self.most[pair])

    def worth_trying(self, x: Floats) -> tuple[Ints, Floats]:
        """Return the pairs whose distance at ``x`` is within its bounds, and a weight for each.

        A swap leaves its own pair's distance, and so its weight, as they are.
        """
        squared = (x[self.places[0]] - np.sign(self.correlation) * x[self.places[1]]) ** 2
        (pairs,) = ((squared > self.least) & (squared < self.most)).nonzero()
        n_tries = self.n_tries[pairs]
        # The weight starts at the squared correlation, and gives way to the pair's own record.
        record = self.gains[pairs] / (n_tries + 1.0)
        return pairs, record + self.correlation[pairs] ** 2 * 0.5**n_tries

    def record(self, pair: int, acceptance: float) -> None:
        """Take note of one try of a pair, and of its probability of acceptance."""
        self.n_tries[pair] += 1.0
        self.gains[pair] += math.sqrt(acceptance)
