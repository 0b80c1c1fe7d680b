"""Where on a line of time the values of a column of waves lie."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.values import answer_key, as_time, is_number
from pymc_moe.kernels.arrays import Floats

# As in "w1", "Wave 2" or "6 months". "t-1" and "6 months before" may count backwards.
_NUMBERED = re.compile(r"((?:\D*[^\d-])?)(\d+(?:\.\d+)?) ?([^\W\d]*?)s?")
# Calendar months have 28 to 31 days, and count as equal.
_MOST_RATIO_OF_EQUAL_GAPS = 1.12


def _seconds(values: Sequence[Any]) -> Floats | None:
    """Return dates or durations in seconds, or None unless all the values are such."""
    times = [as_time(value) for value in values]
    if None in times:
        times = list(pd.to_datetime(list(map(str, values)), "coerce", format="ISO8601", utc=True))
    seconds = []
    for time in times:
        if isinstance(time, pd.Timestamp):
            seconds.append(time.timestamp())
        elif isinstance(time, pd.Timedelta):
            seconds.append(time.total_seconds())
        else:
            return None
    return np.array(seconds)


def _numbers_in_names(values: Sequence[Any]) -> Floats | None:
    """Return the number in each name, or None unless the names differ in nothing else."""
    stems = set()
    numbers = []
    for value in values:
        match = _NUMBERED.fullmatch(str(answer_key(value)))
        if match is None:
            return None
        stems.add((match[1].strip(), match[3]))
        numbers.append(float(match[2]))
    return np.array(numbers) if len(stems) == 1 else None


def moments(values: Sequence[Any]) -> Floats | None:
    """Return the number that each time stands for, or None if they are only names.

    >>> moments(["10", 9]), moments(["w2", "w11"]), moments(["pre", "post"])
    (array([10.,  9.]), array([ 2., 11.]), None)
    """
    if all(map(is_number, values)):
        return np.array([answer_key(value) for value in values], dtype=float)
    seconds = _seconds(values)
    return _numbers_in_names(values) if seconds is None else seconds


def _are_two_digits(numbers: Floats) -> bool:
    return bool(((numbers >= 0) & (numbers < 100) & (numbers % 1 == 0)).all())


def order_as_short_years(values: Sequence[Any]) -> list[Any] | None:
    """Return the times in their order as years around 2000, if they look like such years.

    They do if one gap dwarfs the others, and closes once the small numbers get a century more.

    >>> order_as_short_years([0, 2, 96, 98]), order_as_short_years([0, 7, 30, 90])
    ([96, 98, 0, 2], None)
    """
    numbers = moments(values)
    if numbers is None or len(numbers) < 2 or not _are_two_digits(numbers):
        return None
    order = np.argsort(numbers)
    # The last gap goes round the century, from the largest number back to the smallest.
    gaps = np.diff(numbers[order], append=numbers.min() + 100)
    widest = int(gaps.argmax())
    has_leading_zero = any(re.search(r"(?<![\d.])0\d", str(value)) for value in values)
    ratio = 5 if has_leading_zero else 10
    if widest == len(gaps) - 1 or gaps[widest] < max(50, ratio * np.delete(gaps, widest).max()):
        return None
    return [values[place] for place in np.roll(order, -widest - 1)]


def gaps_between(values: Sequence[Any]) -> Floats | None:
    """Return the gaps between times that are in order, or None if their values do not tell.

    >>> gaps_between(["98", "00", "04"]), gaps_between(["Baseline", "Month 6", "Month 24"])
    (array([2., 4.]), array([ 6., 18.]))
    """
    numbers = moments(values)
    if numbers is None:
        later = moments(values[1:]) if len(values) > 2 else None
        if later is None:
            return None
        # A baseline is at time 0, unless the waves after it are counted from 2.
        numbers = np.append(1.0 if later[:2].tolist() == [2, 3] else 0.0, later)
    gaps = np.diff(numbers)
    if (gaps < 0).all() and len(gaps) > 1:
        return -gaps
    if _are_two_digits(numbers) and (gaps % 100).sum() <= 50:
        # They may be years of two digits: from 98 to 00 is a gap of 2.
        gaps %= 100
    return gaps if (gaps > 0).all() else None


def are_equal(gaps: Floats) -> bool:
    """Return whether intervals are equally long, give or take the calendar's unevenness."""
    return len(gaps) < 2 or bool(gaps.max() <= _MOST_RATIO_OF_EQUAL_GAPS * gaps.min())
