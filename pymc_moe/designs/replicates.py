"""Variances from replicate weights. They are applied to the scores, so nothing is fitted again."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Replicates(Design):
    """R sets of weights, with Var(T) = Σ_r c_r (T_r − T)².

    T is a weighted total in the full sample, and T_r the same under the weights of replicate r.

    Attributes
    ----------
    factors : (N, R), each replicate's weight over the full sample's
    scales : (R,), the c_r
    low : the factor of an individual whom a replicate leaves out, or counts for less
    method, stored : in words, how they were made, and how the file holds them
    """

    is_survey = True

    factors: Floats
    scales: Floats
    low: float
    method: str
    stored: str

    @cached_property
    def df(self) -> int:
        """One less than the replicates' rank, as in R's survey package."""
        eigenvalues = np.linalg.eigvalsh(self.factors.T @ self.factors)
        return int((eigenvalues > 1e-10 * eigenvalues.max()).sum()) - 1

    @property
    def estimator(self) -> str:
        return "applying the replicate weights to its scores"

    def notes(self) -> list[str]:
        return [
            f"Variances are from {len(self.scales):,} replicates by {self.method}, which the data "
            f"hold as {self.stored}."
        ]

    def take(self, individuals: Ints | slice) -> Self:
        return replace(super().take(individuals), factors=self.factors[individuals])

    def deviations(self, values: Floats, row: Ints | None = None) -> Floats:
        """Return √c_r (T_r − T) for each replicate, (R, D). T is the weighted total of values."""
        individuals = np.arange(len(self.weight))
        if row is None:
            row = individuals
        weights = sparse.csr_array((self.weight, (row, individuals)), (len(values), len(row)))
        weight_changes = weights @ (self.factors - 1.0)
        return np.sqrt(self.scales)[:, None] * (weight_changes.T @ values)

    def folds(self, most: int) -> Ints:
        """Return each individual's fold, (N,).

        Those whom the same replicates leave out are one cluster, and stay together. A random
        projection of that pattern puts the clusters in a line, which is cut evenly. Someone whose
        pattern calibration has blurred still lies near their cluster.
        """
        is_left_out = self.factors < (1 + self.low) / 2
        direction = np.random.default_rng(0).integers(-(2**20), 2**20, len(self.scales))
        _, cluster = np.unique(is_left_out @ direction, return_inverse=True)
        size = np.bincount(cluster)
        # A cluster goes to the fold in which its middle individual falls.
        middle = size.cumsum() - size / 2
        # Numbered afresh, as large clusters can leave a fold empty.
        _, fold = np.unique(middle * most // size.sum(), return_inverse=True)
        return fold[cluster]
