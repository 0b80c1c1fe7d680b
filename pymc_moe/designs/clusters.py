"""Variances under a sample design: clusters drawn within strata."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Floats, Ints

# With more clusters than this, none has enough leverage for the jackknife to differ from the
# linearised variance.
_MOST_JACKKNIFED = 400


@dataclass(frozen=True, eq=False)
class Clusters(Design):
    """Weights, strata and clusters.

    Attributes
    ----------
    cluster : (N,)
    stratum : (C,), that of every cluster in the sample, even one with none of the individuals
    fraction : (C,), the share of its stratum's clusters that were sampled, if that is allowed for
    """

    is_survey = True

    cluster: Ints
    stratum: Ints
    fraction: Floats | None = None

    @cached_property
    def counts(self) -> tuple[int, int]:
        present = np.unique(self.cluster)
        return len(present), len(np.unique(self.stratum[present]))

    @property
    def df(self) -> int:
        return self.counts[0] - self.counts[1]

    @property
    def estimator(self) -> str:
        is_small = len(self.stratum) <= _MOST_JACKKNIFED
        return "a one-step jackknife" if is_small else super().estimator

    @property
    def unsampled(self) -> float:
        if self.fraction is None:
            return 1.0
        return float(np.average(1 - self.fraction[self.cluster], weights=self.weight**2))

    @property
    def n_lonely(self) -> int:
        """How many strata with some of the individuals have one cluster."""
        return int((np.bincount(self.stratum)[np.unique(self.stratum[self.cluster])] == 1).sum())

    def notes(self) -> list[str]:
        lonely = f"Strata with one cluster ({self.n_lonely:,}) are compared with the mean of all."
        finite = "Variances have a finite population correction."
        return [lonely] * bool(self.n_lonely) + [finite] * (self.fraction is not None)

    def take(self, individuals: Ints | slice) -> Self:
        return replace(super().take(individuals), cluster=self.cluster[individuals])

    def folds(self, most: int) -> Ints:
        """Deal the clusters into folds, stratum by stratum, and return each individual's, (N,)."""
        present = np.random.default_rng(0).permutation(np.unique(self.cluster))
        fold = np.zeros(len(self.stratum), dtype=np.int64)
        fold[present[np.argsort(self.stratum[present], kind="stable")]] = np.arange(len(present))
        return fold[self.cluster] % most

    def deviations(self, values: Floats, row: Ints | None = None) -> Floats:
        """Compare each cluster's total with its stratum's mean or, if alone there, with all."""
        cells = self.cluster, np.arange(len(values)) if row is None else row
        totals = sparse.csr_array((self.weight, cells), (len(self.stratum), len(values))) @ values
        size = np.bincount(self.stratum)[self.stratum, None]
        by_stratum = sparse.csr_array((1.0 / size[:, 0], (self.stratum, np.arange(len(size)))))
        mean = np.where(size > 1, (by_stratum @ totals)[self.stratum], totals.mean(axis=0))
        left = 1.0 if self.fraction is None else 1.0 - self.fraction[:, None]
        return (totals - mean) * np.sqrt(left * size / np.maximum(size - 1, 1))

    def jackknife(self, scores: Floats, row: Ints, ridge: Floats, rank: int) -> Floats:
        """Return :meth:`deviations` of ``scores``, (G, D), enlarged by each cluster's leverage.

        Deleting a cluster takes away its information too. With B the weighted cross-product of the
        scores plus ``ridge``, (D, D), and B₋ the same in the replicate, one Newton step moves the
        estimate as a score of B B₋⁻¹ d would.

        A person's information has about ``rank`` directions, but B puts it all along their score.
        That overstates their leverage on themselves by as many times, which is undone first.
        """
        if len(self.stratum) > _MOST_JACKKNIFED:
            return self.deviations(scores, row)

        def information(chosen: Ints) -> Floats:
            own = scores[row[chosen]]
            return own.T @ (own * self.weight[chosen, None])

        whole = information(np.arange(len(row))) + ridge
        leverage = self.weight * np.einsum("gd,gd->g", scores @ np.linalg.inv(whole), scores)[row]
        kept = (1.0 - leverage) / (1.0 - leverage / rank)
        found = replace(self, weight=self.weight * kept).deviations(scores, row)
        for h in range(self.stratum.max() + 1):
            clusters = np.flatnonzero(self.stratum == h)
            together = information(np.flatnonzero(self.stratum[self.cluster] == h))
            for c in clusters:
                own = information(np.flatnonzero(self.cluster == c))
                left = whole - own + (together - own) / max(len(clusters) - 1, 1)
                found[c] = whole @ np.linalg.solve(left, found[c])
        return found
