"""What the package needs of a design, and the design of a sample that has none."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Design:
    """How N individuals were sampled: here at random, each ``weight`` times, (N,).

    A survey's kinds extend this. Their weights are positive, with mean 1. In a table of large
    counts, each of the N stands for ``count`` identical ones, and has that as its weight.
    """

    is_survey: ClassVar[bool] = False

    weight: Floats
    count: Ints | None = field(default=None, kw_only=True)

    @classmethod
    def simple(cls, n: int) -> "Design":
        """Return the design of n individuals who count once each."""
        return Design(np.broadcast_to(1.0, n))

    @property
    def n(self) -> int:
        """How many individuals there are."""
        if self.count is not None:
            return int(self.count.sum())
        return len(self.weight) if self.is_survey else int(self.weight.sum())

    @property
    def sizes(self) -> Ints:
        """How many individuals each of the N stands for, (N,)."""
        return np.broadcast_to(1, len(self.weight)) if self.count is None else self.count

    @property
    def squared_weight(self) -> Floats:
        """The sum of those individuals' squared weights, (N,)."""
        return self.weight**2 / self.sizes

    def places_of(self, individuals: Ints) -> Ints:
        """Return which of the N stands for each of these, who are numbered from 0 to ``n``."""
        if self.count is None:
            return individuals
        return np.searchsorted(self.count.cumsum(), individuals, side="right")

    @property
    def df(self) -> int:
        """The degrees of freedom of a variance."""
        return self.n - 1

    @property
    def widening(self) -> float:
        """The factor by which a normal 95% interval must grow to be Student's."""
        return float(stdtrit(self.df, 0.975) / ndtri(0.975))

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of clusters and of strata that have some of the individuals, if known."""
        return 0, 0

    @property
    def estimator(self) -> str:
        """How :meth:`jackknife` estimates a variance, for a report."""
        return "linearisation"

    @property
    def unsampled(self) -> float:
        """The part of the population that is not in the sample."""
        return 1.0

    def notes(self) -> list[str]:
        """Return sentences on whatever a reader should know of it."""
        return []

    def take(self, individuals: Ints | slice) -> Self:
        """Return the design of some of the individuals."""
        count = None if self.count is None else self.count[individuals]
        return replace(self, weight=self.weight[individuals], count=count)

    def deviations(self, values: Floats, row: Ints | None = None) -> Floats:
        """Return d, (any, D), such that d'd is the covariance of a weighted total near zero.

        Individual i has ``values[row[i]]``, or by default ``values[i]``.
        """
        own = values if row is None else values[row]
        return own * np.sqrt(self.weight * self.n / self.df)[:, None]

    def variance(self, values: Floats) -> Floats:
        """Return the variance, (D,), of the weighted total of individuals' ``values``, (N, D)."""
        return (self.deviations(values) ** 2).sum(axis=0)

    def jackknife(self, scores: Floats, row: Ints, ridge: Floats, rank: int) -> Floats:
        """Return :meth:`deviations` of a fit's ``scores``, (G, D), allowing for any leverage."""
        return self.deviations(scores, row)

    def folds(self, most: int) -> Ints:
        """Return each individual's fold, (N,), such that different folds are independent."""
        raise NotImplementedError
