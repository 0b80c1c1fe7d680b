"""Ties in a response that is modelled as continuous, such as the mean of a few ratings."""

from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats

# Fewer equal values than this are no pile.
_FEWEST = 10
# A value is a step of the scale if its count is at least this fraction of the largest count. Odd
# values, such as the means of those who skipped a rating, are rarer.
_COMMON = 0.1


class Scale(NamedTuple):
    """The steps on which a response's values pile up.

    Attributes
    ----------
    step : the usual distance between them
    values, counts : of the piles, from the largest down
    """

    step: float
    values: Floats
    counts: Floats

    @classmethod
    def of(cls, values: Floats, counts: Floats) -> "Scale | None":
        """Return None unless ``values``, each seen ``counts`` times, pile up on several steps.

        >>> Scale.of(np.array([1.0, 1.25, 1.33, 1.5]), np.array([40.0, 90.0, 1.0, 30.0])).step
        0.25
        """
        distinct, place = np.unique(values, return_inverse=True)
        piles = np.bincount(place, counts)
        is_common = piles >= max(2.0, _COMMON * piles.max())
        if piles.max() < _FEWEST or is_common.sum() < 3:
            return None
        distinct = distinct[is_common]
        piles = piles[is_common]
        order = np.argsort(-piles, kind="stable")
        return cls(float(np.median(np.diff(distinct))), distinct[order], piles[order].astype(float))

    @property
    def hidden_squares(self) -> float:
        """The sum of squares that rounding to the steps took out of the largest pile."""
        # A rounding error that is uniform over one step has the variance step² / 12.
        return float(self.counts[0]) * self.step**2 / 12

    @property
    def most_added_squares(self) -> float:
        """The most that a prior should add to a class's sum of squares, to keep it off a pile."""
        return 8.0 * self.hidden_squares
