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
    cluster : (N,), each individual's cluster
    stratum : (C,), the stratum of every cluster in the sample, even one with no individual here
    fraction : (C,), for a finite population correction, the share of the clusters that were
        sampled in each cluster's stratum
    """

    is_survey = True

    cluster: Ints
    stratum: Ints
    fraction: Floats | None = None

    @cached_property
    def n_clusters(self) -> int:
        return len(np.unique(self.cluster))

    @cached_property
    def n_strata(self) -> int:
        return len(np.unique(self.stratum[self.cluster]))

    @property
    def df(self) -> int:
        return self.n_clusters - self.n_strata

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
        clusters_per_stratum = np.bincount(self.stratum)
        present = np.unique(self.stratum[self.cluster])
        return int((clusters_per_stratum[present] == 1).sum())

    def notes(self) -> list[str]:
        notes = []
        if self.n_lonely:
            notes.append(
                f"Strata with one cluster ({self.n_lonely:,}) are compared with the mean of all."
            )
        if self.fraction is not None:
            notes.append("Variances have a finite population correction.")
        return notes

    def take(self, individuals: Ints | slice) -> Self:
        return replace(super().take(individuals), cluster=self.cluster[individuals])

    def folds(self, most: int) -> Ints:
        """Deal the clusters into folds, stratum by stratum, and return each individual's, (N,)."""
        shuffled = np.random.default_rng(0).permutation(np.unique(self.cluster))
        by_stratum = shuffled[np.argsort(self.stratum[shuffled], kind="stable")]
        turn = np.zeros(len(self.stratum), dtype=np.int64)
        turn[by_stratum] = np.arange(len(by_stratum))
        return turn[self.cluster] % most

    def deviations(self, values: Floats, row: Ints | None = None) -> Floats:
        """Return d_c = (t_c − mean) √((1 − f) n / (n − 1)) for each cluster, (C, D).

        t_c is the cluster's weighted total of ``values``. Its stratum has n clusters, with that
        mean total, and the sampling fraction f. A cluster that is alone in its stratum is compared
        with the mean of all clusters, and n / (n − 1) counts as 1.
        """
        if row is None:
            row = np.arange(len(values))
        n_clusters = len(self.stratum)
        weights = sparse.csr_array((self.weight, (self.cluster, row)), (n_clusters, len(values)))
        totals = weights @ values
        n = np.bincount(self.stratum)[self.stratum, None]
        averaging = sparse.csr_array((1.0 / n[:, 0], (self.stratum, np.arange(n_clusters))))
        stratum_means = averaging @ totals
        mean = np.where(n > 1, stratum_means[self.stratum], totals.mean(axis=0))
        unsampled = 1.0 if self.fraction is None else 1.0 - self.fraction[:, None]
        return (totals - mean) * np.sqrt(unsampled * n / np.maximum(n - 1, 1))

    def jackknife(self, scores: Floats, row: Ints, ridge: Floats, rank: int) -> Floats:
        """Return :meth:`deviations` of ``scores``, (G, D), enlarged by each cluster's leverage.

        Deleting a cluster takes away its information too. With B the weighted cross-product of the
        scores plus ``ridge``, (D, D), and B₋ the same in the replicate, one Newton step moves the
        estimate as a score of B B₋⁻¹ d would, where d is the cluster's deviation. The replicate is
        the sample without that cluster.

        A person's information has about ``rank`` directions, but B puts it all along their score.
        That overstates their leverage on themselves by as many times, which is undone first.
        """
        if len(self.stratum) > _MOST_JACKKNIFED:
            return self.deviations(scores, row)

        def information(individuals: Ints) -> Floats:
            their_scores = scores[row[individuals]]
            return their_scores.T @ (their_scores * self.weight[individuals, None])

        whole = information(np.arange(len(row))) + ridge
        leverage = self.weight * np.einsum("gd,gd->g", scores @ np.linalg.inv(whole), scores)[row]
        correction = (1.0 - leverage) / (1.0 - leverage / rank)
        deviations = replace(self, weight=self.weight * correction).deviations(scores, row)
        for stratum in range(self.stratum.max() + 1):
            clusters = np.flatnonzero(self.stratum == stratum)
            of_stratum = information(np.flatnonzero(self.stratum[self.cluster] == stratum))
            for cluster in clusters:
                of_cluster = information(np.flatnonzero(self.cluster == cluster))
                # The replicate weights the stratum's other n − 1 clusters up by n / (n − 1).
                gained = (of_stratum - of_cluster) / max(len(clusters) - 1, 1)
                of_replicate = whole - of_cluster + gained
                deviations[cluster] = whole @ np.linalg.solve(of_replicate, deviations[cluster])
        return deviations
