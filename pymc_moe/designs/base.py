"""What the package needs of a design, and the design of a sample that has none.

A design has N entries. Each is one individual, unless it stands for several identical ones. A row
is a distinct combination of covariates and responses, which many individuals may share.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Design:
    """How N individuals were sampled. This base class is a simple random sample.

    Each kind of survey extends it. A survey's weights are positive, with mean 1.

    Attributes
    ----------
    weight : (N,), how many times each individual counts
    count : (N,), only in a table of large counts, where each of the N entries stands for so many
        identical individuals, and has that number as its weight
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
        """How many individuals each of the N entries stands for, (N,)."""
        return np.broadcast_to(1, len(self.weight)) if self.count is None else self.count

    @property
    def squared_weight(self) -> Floats:
        """The sum of the squared weights of the individuals that each entry stands for, (N,)."""
        return self.weight**2 / self.sizes

    def places_of(self, individuals: Ints) -> Ints:
        """Return the entry that stands for each of some individuals, numbered from 0 to n − 1."""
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
    def n_clusters(self) -> int:
        """How many clusters have some of the individuals; 0 if the design names none."""
        return 0

    @property
    def n_strata(self) -> int:
        """How many strata have some of the individuals; 0 if the design names none."""
        return 0

    @property
    def estimator(self) -> str:
        """How :meth:`jackknife` estimates a variance, for a report."""
        return "linearisation"

    @property
    def unsampled(self) -> float:
        """The part of the population that is not in the sample."""
        return 1.0

    def notes(self) -> list[str]:
        """Return sentences on whatever a reader should know of the design."""
        return []

    def take(self, individuals: Ints | slice) -> Self:
        """Return the design of some of the individuals."""
        count = None if self.count is None else self.count[individuals]
        return replace(self, weight=self.weight[individuals], count=count)

    def deviations(self, values: Floats, row: Ints | None = None) -> Floats:
        """Return d, (any, D), such that d'd is the sampling covariance of a weighted total.

        Individual i has the D values ``values[row[i]]``, or by default ``values[i]``. Their total
        must be near zero, as that of scores is, since they need not be centred here.
        """
        by_individual = values if row is None else values[row]
        return by_individual * np.sqrt(self.weight * self.n / self.df)[:, None]

    def variance(self, values: Floats) -> Floats:
        """Return the variance, (D,), of the weighted total of individuals' ``values``, (N, D)."""
        return (self.deviations(values) ** 2).sum(axis=0)

    def jackknife(self, scores: Floats, row: Ints, ridge: Floats, rank: int) -> Floats:
        """Return :meth:`deviations` of a fit's scores, allowing for any leverage.

        Parameters
        ----------
        scores : (G, D), the gradient of the log likelihood in each of G distinct rows
        row : (N,), each individual's row
        ridge : (D, D), what is added to the scores' cross-product to make the information
        rank : about how many directions one individual's information has
        """
        return self.deviations(scores, row)

    def folds(self, most: int) -> Ints:
        """Return each individual's fold, (N,), of at most ``most`` independent folds."""
        raise NotImplementedError
