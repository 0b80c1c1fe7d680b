"""One covariate as the model of the covariates sees it, and the values that can fill its gaps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_moe.data.columns import Levels, numbers
from pymc_moe.kernels.arrays import Floats, Ints

# A gap in a number is completed at so many Gauss-Hermite nodes.
N_NODES = 5


def nearest(grid: Floats, values: Floats) -> Ints:
    """Return the place of each value's nearest point in a sorted ``grid``."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


@dataclass(frozen=True, eq=False)
class ImputedColumn:
    """One column as features: a factor's dummies, or a number's normal score.

    Attributes
    ----------
    name : of the column
    values : the distinct values seen in training, in order; a completion is one of them
    levels : for a factor, and otherwise None
    scores : for a number, the normal score of each of ``values``
    """

    name: str
    values: np.ndarray
    levels: Levels | None
    scores: Floats

    @classmethod
    def learn(cls, column: pd.Series, levels: Levels | None) -> "ImputedColumn":
        """Learn from the rows that have a value. A number's score is Φ⁻¹ of its mid-rank."""
        if levels:
            return cls(levels.column, np.array(levels.values, dtype=object), levels, np.empty(0))
        values, counts = np.unique(numbers(column.dropna()), return_counts=True)
        scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())
        return cls(str(column.name), values, None, scores)

    def rescored(
        self, column: pd.Series, weight: Floats, mean: float, variance: float
    ) -> "ImputedColumn":
        """Return a copy whose scores rank each value among all rows, those with a gap included.

        The values that are seen need not be typical of all. ``mean`` and ``variance`` are the
        present scores' moments over all rows, and the scores in the gaps count as one normal
        distribution that makes up those moments.
        """
        is_seen = column.notna().to_numpy()
        if self.is_discrete or is_seen.all():
            return self
        share = weight / weight.sum()
        value_share = np.bincount(nearest(self.values, numbers(column[is_seen])), share[is_seen])
        gap_share = share[~is_seen].sum()
        gap_mean = (mean - value_share @ self.scores) / gap_share
        gap_mean_square = (variance + mean**2 - value_share @ self.scores**2) / gap_share
        # The floor keeps the gaps' spread positive where the moments leave little or none.
        gap_sd = max(gap_mean_square - gap_mean**2, 0.25) ** 0.5

        seen_below = value_share.cumsum() - value_share / 2
        gaps_below = gap_share * ndtr((self.scores - gap_mean) / gap_sd)
        margin = 0.1 / len(column)
        return replace(self, scores=ndtri(np.clip(seen_below + gaps_below, margin, 1 - margin)))

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a completion: in a factor, or a number with few values."""
        return self.levels is not None or len(self.values) <= N_NODES

    @property
    def n_completions(self) -> int:
        """In how many ways a gap is completed."""
        return len(self.values) if self.is_discrete else N_NODES

    def features_of(self, places: Ints) -> Floats:
        """Return the features, (N, F), of the ``values`` at these places, (N,)."""
        if self.is_discrete:
            return (places[:, None] == np.arange(1, len(self.values))).astype(float)
        return self.scores[places, None]

    def features(self, column: pd.Series) -> Floats:
        """Return a column's features, (N, F), which are arbitrary in a gap."""
        if self.levels:
            return self.features_of(self.levels.codes(column))
        values = np.nan_to_num(numbers(column))
        if self.is_discrete:
            return self.features_of(nearest(self.values, values))
        return np.interp(values, self.values, self.scores)[:, None]
