"""Refuse a column of times that would give a panel the wrong waves, or the wrong order.

Each refusal is settled by the user's own list of the waves.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import times
from pymc_moe.data.labels import categories, labels_of
from pymc_moe.data.values import find
from pymc_moe.data.waves import Waves, require_times
from pymc_moe.data.wording import listed, plain, rows_text
from pymc_moe.kernels.arrays import Flags, Ints

# A time is stray if it has at most this part of the fullest wave's rows.
_STRAY_PART = 0.01
# A time with one row is stray if the fullest wave has at least this many.
_MANY_ROWS = 20
# A first or last time is stray if it lies over _FAR times the others' span away from them, and has
# at most _THIN_PART of the fullest wave's rows.
_FAR = 4
_THIN_PART = 0.2
# A time between evenly spaced waves is stray if it has at most this part.
_OFF_BEAT_PART = 0.1


def as_ordered(column: pd.Series, order: Sequence[Any]) -> pd.Series:
    """Return a column as an ordered categorical, given its distinct values in ``order``."""
    ordered = pd.Categorical.from_codes(find(column, order), categories(order), ordered=True)
    return pd.Series(ordered, column.index, name=column.name)


def in_listed_order(column: pd.Series, waves: Sequence[Any]) -> pd.Series:
    """Return a column of times that sorts as the user's ``waves`` do. They must all be in it."""
    require_times(column)
    wave = find(column, waves)
    if (wave < 0).any():
        raise ValueError(
            f"Column {column.name!r} has {listed(column[wave < 0].unique())} in "
            f"{rows_text(int((wave < 0).sum()))}, which is not in waves=. Correct those rows, "
            "leave them out, or list that wave."
        )
    present, first = np.unique(wave, return_index=True)
    if len(present) < len(waves):
        absent = [value for place, value in enumerate(waves) if place not in present]
        raise ValueError(f"waves= has {listed(absent)}, but no row of {column.name!r} does.")
    values = column.iloc[first]
    if column.dtype.kind in "iufmM" and values.is_monotonic_increasing:
        # A formula can still use them as numbers.
        return column
    return as_ordered(column, list(values))


def check_century(values: Sequence[Any], what: str) -> None:
    """Raise if times may be years of two digits around 2000. ``what`` says where they are."""
    order = times.order_as_short_years(values)
    if order is not None:
        raise ValueError(
            f"The order of {what} is in doubt: {listed(order, 12)} may be years of two digits. "
            f"List them from first to last, as in waves={list(map(plain, order))}."
        )


def check_order(waves: Waves) -> None:
    """Raise if the waves seem to be in the order of their spelling, and not of time."""
    values = list(waves.values)
    numbers = times.moments(values)
    if numbers is None:
        return
    what = f"the times in column {waves.values.name!r}"
    if (np.diff(numbers) > 0).all():
        is_users_order = waves.values.dtype == "category" and waves.values.cat.ordered
        if labels_of(waves.values) or not is_users_order:
            check_century(values, what)
    elif list(map(str, values)) == sorted(map(str, values)):
        by_number = [plain(values[place]) for place in np.argsort(numbers)]
        raise ValueError(
            f"The order of {what} is in doubt: {listed(values, 12)} are sorted as text. List them "
            f"from first to last, as in waves={by_number}."
        )


def check_attendance(waves: Waves, wave: Ints, has_answer: Flags) -> None:
    """Raise if a time has too few rows with answers to be a wave.

    ``wave``, (N,), numbers each row's wave, and ``has_answer``, (N,), flags those with a response.
    """
    name = waves.values.name
    counts = np.bincount(wave[has_answer], minlength=len(waves.values))
    if counts.max() == 0:
        # A table with no responses at all is refused elsewhere.
        return
    if (counts == 0).any():
        raise ValueError(
            f"No one has a response to fit at {name!r} = {listed(waves.values[counts == 0])}, "
            "but each time counts as a wave. Leave out those rows. If they come from a wide "
            "table's unrelated columns, or are meant, list the true waves in waves=."
        )
    is_stray = counts <= _STRAY_PART * counts.max()
    if counts.max() >= _MANY_ROWS:
        is_stray |= counts == 1
    gaps = waves.gaps
    for end in (0, -1):
        # Such as 99 for "unknown", after the waves 1 to 4.
        is_far = len(gaps) > 1 and gaps[end] > _FAR * (gaps.sum() - gaps[end])
        is_stray[end] |= is_far and counts[end] <= _THIN_PART * counts.max()
    # Such as a few rows of 2003 in a panel of every second year.
    is_thin = counts <= _OFF_BEAT_PART * counts.max()
    gaps_of_full_waves = np.diff(np.append(0.0, gaps.cumsum())[~is_thin])
    if len(gaps_of_full_waves) > 1 and times.are_equal(gaps_of_full_waves):
        between_others = slice(*np.flatnonzero(~is_thin)[[0, -1]])
        is_stray[between_others] |= is_thin[between_others]
    # Thin waves at the end that keep the usual interval are no strays: the panel has thinned out,
    # and they change no earlier interval.
    for last in range(len(counts) - 1, 1, -1):
        if not (is_stray[last] and times.are_equal(gaps[last - 2 : last])):
            break
        is_stray[last] = False
    if is_stray.any():
        raise ValueError(
            f"Column {name!r} has {listed(waves.values[is_stray])} in only "
            f"{rows_text(int(counts[is_stray].sum()))}, where the fullest wave has "
            f"{counts.max():,}. Each time counts as a wave, so a stray one adds an interval for "
            "everyone. Correct those rows or leave them out. If all are true waves, list them in "
            "waves=."
        )
