"""What keeps an individual from being read off a report."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats, Ints

# A figure that rests on fewer individuals tells of each of them.
FEWEST_INDIVIDUALS = 5


def shared_range(values: Floats, owner: Ints) -> tuple[float, float]:
    """Return the range of ``values``, trimmed so that five individuals reach or pass each end.

    ``owner`` has the individual to whom each value belongs.

    >>> shared_range(np.array([*range(20), 99.0]), np.arange(21))
    (4.0, 16.0)
    """
    by_owner = pd.Series(values).groupby(owner)
    low = by_owner.min().nsmallest(FEWEST_INDIVIDUALS).max()
    high = by_owner.max().nlargest(FEWEST_INDIVIDUALS).min()
    return float(min(low, high)), float(max(low, high))


def without_classes(table: pd.DataFrame, classes: Collection[Any]) -> pd.DataFrame:
    """Return a table of results without the rows that are about any of these classes."""
    is_about = np.zeros(len(table), dtype=bool)
    for level in {"component", "against"}.intersection(table.index.names):
        is_about |= table.index.isin(classes, level=level)
    return table[~is_about]
