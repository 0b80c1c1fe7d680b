"""Keep the classes' corrected means to values that they can have.

The correction's weights can be negative, so its estimates are unbiased but not bounded.

Shapes: K classes, and C columns of the outcome.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.results.distal.estimates import Estimates
from pymc_moe.results.distal.variable import Coded

NOT_ESTIMABLE = "not estimable"
# A numeric outcome's least or greatest value counts as an end of its scale if this many have it.
_FEWEST_AT_AN_END = 5


def _nearest_probabilities(values: Floats) -> Floats:
    """Return the nearest rows, (K, C), that have no negative cell and sum to one."""
    # The projection onto the simplex takes the same amount off every cell, and clips at zero.
    falling = -np.sort(-values, axis=1)
    excess = (falling.cumsum(axis=1) - 1.0) / np.arange(1, values.shape[1] + 1)
    return np.maximum(values - excess.max(axis=1, keepdims=True), 0.0)


def _ends(outcome: Coded) -> tuple[float, float]:
    """Return the least and the greatest mean that an outcome's scale allows."""
    if outcome.levels:
        return 0.0, 1.0
    values, counts = np.unique(outcome.values, return_counts=True)
    least = 0.0 if outcome.kind == "count" else -np.inf
    low = values[0] if counts[0] >= _FEWEST_AT_AN_END else least
    high = values[-1] if counts[-1] >= _FEWEST_AT_AN_END else np.inf
    return float(low), float(high)


def blanked(table: pd.DataFrame, classes: Sequence[object]) -> pd.DataFrame:
    """Return a table with NaN in every row that is about one of these classes."""
    is_blank = np.zeros(len(table), dtype=bool)
    for name in {"component", "against"}.intersection(table.index.names):
        is_blank |= table.index.isin(classes, level=name)
    table = table.copy()
    table.loc[is_blank] = np.nan
    return table


@dataclass(frozen=True)
class ClassMeans:
    """Each class's means of an outcome, moved to the nearest that are possible.

    Attributes
    ----------
    estimates : (K × C,); of a categorical outcome, every level's probability
    is_known : (K,), whether the data say anything of the class's means
    low, high : the ends of the outcome's scale
    was_far : whether an estimate lay further outside it than chance explains
    """

    estimates: Estimates
    is_known: Flags
    low: float
    high: float
    was_far: bool

    @classmethod
    def of(cls, unbounded: Estimates, outcome: Coded, is_resolved: Flags) -> "ClassMeans":
        """Move the corrected means, (K × C,), to the nearest that the outcome's scale allows.

        ``is_resolved``, (K,), flags the classes that the correction can tell from the others. Such
        a class is known if its means and their errors are possible for the values observed.
        """
        values = unbounded.values.reshape(len(is_resolved), -1)
        errors = unbounded.errors.reshape(values.shape)
        low, high = _ends(outcome)
        if outcome.kind == "categorical":
            inside = _nearest_probabilities(values)
        else:
            inside = values.clip(low, high)
        least = low if outcome.levels else float(outcome.values.min())
        most = high if outcome.levels else float(outcome.values.max())
        rounding = 1e-9 * max(abs(least), abs(most))
        is_possible = (inside >= least - rounding) & (inside <= most + rounding)
        # Nothing that lies in a range can have a standard deviation of over half of it.
        is_possible &= errors <= (most - least) / 2 + rounding
        is_known = is_resolved & is_possible.all(axis=1)
        is_far = np.abs(values.clip(least, most) - values) > 3 * errors + 1e-6 + rounding
        estimates = unbounded._replace(values=inside.ravel())
        return cls(estimates, is_known, low, high, was_far=bool(is_far[is_resolved].any()))

    def table(self, index: pd.Index, level: float) -> pd.DataFrame:
        """Return ``mean``, ``sd``, ``lower`` and ``upper``; NaN for a class that is not known."""
        table = self.estimates.table(index, level).drop(columns="p_value")
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(self.low, self.high)
        rows_per_class = len(table) // len(self.is_known)
        table.loc[~self.is_known.repeat(rows_per_class)] = np.nan
        return table

    def warnings(self, name: str) -> Iterator[str]:
        """Yield a warning if the outcome ``name`` breaks the correction's assumption."""
        if self.was_far:
            yield (
                f"The correction puts a class's mean of {name!r} well outside what is possible. "
                "So within a class it is related to some response, as when one is made from the "
                "other, and its differences between classes are overstated."
            )


def unknown_warning(classes: Sequence[str], is_known: Flags, what: str) -> Iterator[str]:
    """Yield the reason why some of the ``classes`` have no estimates of ``what``, if any do."""
    unknown = [name for name, known in zip(classes, is_known, strict=True) if not known]
    if unknown:
        tests = "Tests compare the remaining classes."
        if is_known.sum() < 2:
            tests = "So there is no test."
        yield (
            f"There is no estimate of {what} in {joined(unknown)}: too few are there, or the "
            f"responses hardly tell them from the others. {tests}"
        )
