"""Covariates that advance with the waves, as age does, and so cannot be carried over unchanged.

Were age held at its last value wherever someone was not interviewed, those who die or drop out
would seem younger than the rest, and age would seem to protect them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats, Ints

# A covariate is a clock if more than this fraction of its changes from one wave to the next are
# near the median change between those waves.
_MOSTLY = 0.6


@dataclass(frozen=True, eq=False)
class Clock:
    """A covariate that advances with the waves.

    Attributes
    ----------
    advanced : (T,), how far it has usually moved from the first wave to each
    values : the distinct values that it takes, sorted
    """

    advanced: Floats
    values: Floats

    @classmethod
    def learn(cls, cells: Floats, owner: Ints, wave: Ints, n_waves: int) -> "Clock | None":
        """Return a column's clock if it has one, given each row's unit and wave, all (M,)."""
        by_wave = np.full((owner.max() + 1, n_waves), np.nan)
        by_wave[owner, wave] = cells
        changes = pd.DataFrame(np.diff(by_wave, axis=1))
        usual = changes.loc[:, changes.notna().any()].median().reindex(changes.columns).fillna(0.0)
        is_usual = (changes - usual).abs() <= 0.5 * usual.abs()
        if not usual.any() or is_usual.sum().sum() <= _MOSTLY * changes.count().sum():
            return None
        return cls(np.append(0.0, usual.cumsum()), np.unique(cells[~np.isnan(cells)]))

    def moved(self, cells: Floats, source: Ints, target: Ints) -> Floats:
        """Return what ``cells`` from the waves ``source`` have become at the waves ``target``.

        Each is the nearest value that the column takes, so that a level stays a level.
        """
        expected = cells + self.advanced[target] - self.advanced[source]
        middles = (self.values[1:] + self.values[:-1]) / 2
        nearest = self.values[np.searchsorted(middles, expected)]
        is_kept = np.isnan(cells) | (self.advanced[target] == self.advanced[source])
        return np.where(is_kept, cells, nearest)


@dataclass(frozen=True, eq=False)
class Clocks:
    """The covariates of a panel that advance with the waves.

    Attributes
    ----------
    by_name : each such covariate's clock
    times : (T,), of the waves
    """

    by_name: Mapping[str, Clock]
    times: pd.Series

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, names: Iterable[str], owner: Ints, wave: Ints, times: pd.Series
    ) -> "Clocks":
        """Find the clocks among the named columns, given each row's unit and wave."""
        by_name = {}
        for name in names:
            if frame[name].dtype.kind in "iuf":
                cells = frame[name].to_numpy(float, na_value=np.nan)
                if clock := Clock.learn(cells, owner, wave, len(times)):
                    by_name[name] = clock
        return cls(by_name, times)

    def without(self, names: Iterable[str]) -> "Clocks":
        """Return the clocks of all but these covariates."""
        stopped = set(names)
        kept = {name: clock for name, clock in self.by_name.items() if name not in stopped}
        return Clocks(kept, self.times)
