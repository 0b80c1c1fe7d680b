"""The waves of a panel, and what a unit's covariates are taken to be where they were not seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import times
from pymc_moe.data.clocks import Clocks
from pymc_moe.data.columns import numbers
from pymc_moe.data.labels import decoded, has_numeric_codes
from pymc_moe.data.units import unit_codes
from pymc_moe.data.values import find, loose_key
from pymc_moe.data.wording import listed, plain, rows_text
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.validation import doubt

_FEW_WAVES = 12
# With more waves than that, a unit must on average be seen at this part of them.
_LEAST_SEEN = 0.2


def _in_order(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "biufmM" or (values.dtype == "category" and values.cat.ordered):
        return values.sort_values()
    numbers = times.moments(list(values))
    if numbers is None or len(np.unique(numbers)) < len(numbers):
        raise ValueError(
            f"The times in column {values.name!r} have no clear order: {listed(values, 12)}. List "
            "them from first to last in waves=."
        )
    return values.iloc[np.argsort(numbers)]


def require_times(column: pd.Series) -> None:
    """Raise if a row has no time."""
    if column.hasnans:
        raise ValueError(
            f"The time in column {column.name!r} is missing in "
            f"{rows_text(int(column.isna().sum()))}. Fill it in, or leave those rows out."
        )


def checked_waves(waves: Any) -> list[Any]:
    """Return a ``waves`` argument as a list of plain values."""
    if isinstance(waves, set | frozenset | Mapping) or not pd.api.types.is_list_like(waves):
        raise TypeError(f"waves must list the waves from first to last, not {waves!r}.")
    values = list(map(plain, waves))
    if not values or len(set(map(loose_key, values))) < len(values):
        raise ValueError(f"waves must name each wave once, not {values}.")
    return values


@dataclass(frozen=True, eq=False)
class Waves:
    """The distinct ``values`` of a column of times, in order."""

    values: pd.Series

    @classmethod
    def learn(cls, column: pd.Series) -> "Waves":
        """Return a column's waves. Raise if a time is missing, or their order is unclear."""
        require_times(column)
        return cls(_in_order(column.drop_duplicates()).reset_index(drop=True))

    @property
    def names(self) -> list[Any]:
        """The waves as plain values, for tables and messages. Dates and durations are text."""
        values = self.values
        return list(map(plain, values.astype(str) if values.dtype.kind in "mM" else values))

    @property
    def gaps(self) -> Floats:
        """The intervals' lengths, (T − 1,). Waves that are only names count by their codes."""
        gaps = times.gaps_between(list(self.values))
        if gaps is not None:
            return gaps
        if has_numeric_codes(self.values):
            return np.abs(np.diff(decoded(self.values)))
        if self.values.dtype == "category":
            return np.diff(self.values.cat.codes.to_numpy(float))
        return np.ones(len(self.values) - 1)

    def codes(self, column: pd.Series) -> Ints:
        """Return each row's wave."""
        wave = find(column, self.values)
        if (wave < 0).any():
            raise ValueError(
                f"Column {column.name!r} has {listed(column[wave < 0].unique())}, which is none "
                f"of the fitted waves, {listed(self.names, 12)}. For the wave after the last, use "
                "class_paths with forecast=True."
            )
        return wave

    def check(self, n_rows: int, n_units: int) -> None:
        """Raise unless these can be the waves of so many rows and units."""
        name = self.values.name
        n = len(self.values)
        if n < 2 or n_rows == n_units:
            raise ValueError(f"time={name!r} needs units that are seen at two waves or more.")
        if n > _FEW_WAVES and n_rows < _LEAST_SEEN * n * n_units:
            raise ValueError(
                f"Column {name!r} has {n:,} different times, and a unit is seen at "
                f"{n_rows / n_units:.1f} of them on average. Each time counts as a wave, so give "
                "the number of the wave, and not its date or the person's age."
            )


def latest(owner: Ints, wave: Ints, n_waves: int, is_known: Flags | bool = True) -> Ints:
    """Return the row that gives each unit's values at each wave, (units, T).

    That is the unit's latest known row so far; before any, its first; and −1 if it has none.
    ``owner`` and ``wave`` have each row's unit and wave, and ``is_known`` whether it has a value.
    """
    row = np.full((owner.max() + 1, n_waves), -1)
    row[owner, wave] = np.where(is_known, np.arange(len(owner)), -1)
    for t in range(1, n_waves):
        row[:, t] = np.where(row[:, t] < 0, row[:, t - 1], row[:, t])
    for t in reversed(range(n_waves - 1)):
        row[:, t] = np.where(row[:, t] < 0, row[:, t + 1], row[:, t])
    return row


def carried(
    frame: pd.DataFrame, names: Sequence[str], unit: str, time: str, fitted: Clocks | None = None
) -> pd.DataFrame:
    """Fill the gaps in these columns from each unit's other waves. Refuse a wave seen twice.

    A covariate such as age is also advanced by its usual change between the waves, its clock. The
    clocks are the ``fitted`` ones, or are else learnt from these rows.
    """
    frame = frame.copy()
    waves = Waves.learn(frame[time])
    owner = unit_codes(frame, unit)
    wave = waves.codes(frame[time])
    is_again = pd.Index(owner * len(waves.values) + wave).duplicated()
    if is_again.any():
        row = int(is_again.argmax())
        raise ValueError(
            f"{unit!r} = {plain(frame[unit].iloc[row])!r} has two rows at {time!r} = "
            f"{waves.names[wave[row]]!r}; {rows_text(int(is_again.sum()))} in all repeat a wave. "
            "A merge may have copied them. Keep one row for each unit and wave."
        )
    if len(waves.values) > _FEW_WAVES:
        waves.check(len(frame), int(owner.max()) + 1)
    with_gaps = [name for name in names if frame[name].hasnans]
    clocks = fitted or Clocks.learn(frame, with_gaps, owner, wave, waves.values)
    for name in with_gaps:
        is_known = frame[name].notna().to_numpy()
        source = latest(owner, wave, len(waves.values), is_known)[owner, wave]
        n_filled = int((~is_known & (source >= 0)).sum())
        if (
            n_filled
            and name not in clocks.by_name
            and (frame[name].groupby(owner).nunique() > 1).any()
        ):
            doubt(
                f"Column {name!r} changes over time, and is missing in {rows_text(n_filled)} of "
                "units that have it at other waves. Each takes its unit's latest earlier value, or "
                "else the first. If it changes much, that can hide its effect, or feign one where "
                "it is missing because of the move."
            )
        source = np.where(source < 0, np.arange(len(frame)), source)
        frame[name] = frame[name].array.take(source)
        if name in clocks.by_name:
            fitted_wave = find(frame[time], clocks.times)
            cells = numbers(frame[name])
            frame[name] = clocks.by_name[name].moved(cells, fitted_wave[source], fitted_wave)
    return frame
