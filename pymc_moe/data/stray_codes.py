"""Find the numbers in a column that stand for no answer, such as an age of 999.

Each function takes a column's sorted distinct ``values`` and the ``counts`` of their rows. A fit is
refused for what :func:`sure_codes` finds, so its rules pass over whatever real amounts also do:
cylinders that go 4, 6, 8, a score that is capped at 99, or prices that pile up there.
"""

from collections.abc import Sequence

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats, Ints

# 99, 98, 97, then 999, 998, 997, and so on.
_NINES = [10**digits - less for digits in range(2, 11) for less in (1, 2, 3)]
_REPEATED = [66, 77, 88, 666, 777, 888, 7777, 8888, 77777, 88888, 99.9, 999.9, 99.99, 999.99]
_LONG = [*_NINES, *_REPEATED]
_DIGITS = [7, 8, 9]
# So many of the usual steps between values make a gap.
_GAP = 3


def _are_codes(values: Floats, codes: Sequence[float]) -> Flags:
    """Flag the codes, also where a file has kept 99.9 in single precision."""
    return (np.abs(values[:, None] - np.array(codes)) < 1e-4).any(axis=1)


def _tails(values: Floats, codes: Sequence[float]) -> range:
    """Return each index from which all further values are codes, with two or more before it."""
    from_the_top = _are_codes(values[::-1][: len(codes)], codes)
    n_codes = int(np.cumprod(from_the_top).sum())
    return range(max(len(values) - n_codes, 2), len(values))


def _steps_apart(values: Floats, first: int) -> float:
    """Return the gap before ``values[first]``, in steps between the values just before it."""
    return (values[first] - values[first - 1]) / np.diff(values[:first][-6:]).mean()


def _is_piled(values: Floats, counts: Ints, first: int) -> bool:
    """Return whether too many rows lie beyond a gap for a real tail, which thins out."""
    pile = counts[first:]
    return bool(pile.max() > 1 and pile.sum() * (_steps_apart(values, first) - 1) >= 8)


def _n_far(values: Floats, counts: Ints, codes: Sequence[float]) -> int:
    """Return how many of the largest values are codes, far beyond all the others."""
    for first in _tails(values, codes):
        if _steps_apart(values, first) <= _GAP:
            continue
        # The gap must be at least ``least_gap`` times the other values' range. The more that the
        # values look like codes, the less is asked.
        if _is_piled(values, counts, first) and np.isin(values[first:], [9, *_NINES]).any():
            has_two_piles = (counts[first:] > 1).sum() > 1
            least_gap = 0.1 if has_two_piles else 0.2
        elif counts[first - 1] > 2 and values[-1] in _NINES:
            least_gap = 0.25
        elif counts[first - 1] > 2 or values[-1] > 100:
            least_gap = 0.5
        else:
            # A long tail that thins out lands on a short code now and then.
            least_gap = 3.0 if counts[first:].max() == 1 else 1.0
        if values[first] - values[first - 1] >= least_gap * (values[first - 1] - values[0]):
            return len(values) - first
    return 0


def _n_after_a_scale(values: Floats, counts: Ints) -> int:
    """Return how many of 7, 8 and 9 follow, across a gap, answers that count up from 0 or 1."""
    for first in _tails(values, _DIGITS):
        is_scale = values[0] in (0, 1) and (np.diff(values[:first]) == 1).all()
        # A count's top values are rare, where a scale stops at a point that is in use.
        last_count = counts[first - 1]
        if _is_piled(values, counts, first):
            stops = last_count >= max(3, counts.sum() / 200)
        else:
            is_apart = values[first] - values[first - 1] > _GAP
            stops = is_apart and last_count >= max(5, counts.sum() / 25)
        if is_scale and stops:
            return len(values) - first
    return 0


def _n_negative(values: Floats, counts: Ints) -> int:
    """Return how many of the smallest values are negative codes."""
    # Mirrored, the smallest values are the largest.
    n_far = _n_far(-values[::-1], counts[::-1], [*_DIGITS, *_LONG])
    n_negative = int((values < 0).sum())
    sizes = -values[:n_negative]
    others = values[n_negative:]
    # A scale that runs both ways, or a centred amount, has as many values on either side of zero.
    if n_far or not 0 < n_negative < min(len(others) - 1, 10):
        return n_far
    if not _are_codes(sizes, [*range(1, 10), *_LONG]).all():
        return 0
    if counts[:n_negative].sum() == 1 and sizes[0] < min(_DIGITS):
        return 0
    steps = _steps_apart(-values[::-1], len(others))
    # A gap says less where few rows lie on both sides of it.
    n_beside = counts[:n_negative].max() + counts[n_negative]
    is_apart = steps > _GAP and (steps - 1) * (n_beside - 1) > 20
    is_scale = (np.diff(others) == 1).all() and others[-1] > sizes[0] + 1
    skips_zero = is_scale and others[0] == 1 and counts[n_negative] >= 10
    # An amount such as income would have larger losses, if it could have any.
    typical = np.median(others.repeat(counts[n_negative:]))
    least_ratio = 10 if sizes[-1] >= 7 else 50
    is_slight = max(typical, np.median(others)) > least_ratio * sizes[0]
    return n_negative if is_apart or skips_zero or is_slight else 0


def sure_codes(values: Floats, counts: Ints, is_rating: bool = False) -> Flags:
    """Flag the values that can hardly be anything but codes for no answer.

    An 8 after 1 to 5 is one only on a rating scale: a count may well skip 6 and 7.

    >>> values = np.array([-9.0, 1, 2, 3, 4, 5, 99])
    >>> values[sure_codes(values, np.array([2, 20, 30, 40, 30, 20, 1]))]
    array([-9., 99.])
    """
    short_codes = (8, 9) if is_rating else (9,)
    start = 0
    stop = len(values)
    # One code can hide another, so take them off until none is left.
    while stop - start > 2:
        rest = values[start:stop]
        rest_counts = counts[start:stop]
        n_low = _n_negative(rest, rest_counts)
        n_high = _n_far(rest, rest_counts, _LONG)
        if not n_high and rest[-1] in short_codes:
            n_high = _n_after_a_scale(rest, rest_counts)
        if not (n_low or n_high):
            break
        start += n_low
        stop -= n_high
    flags = np.ones(len(values), dtype=bool)
    flags[start:stop] = False
    return flags


def codes_among_classes(values: Floats, counts: Ints) -> Flags:
    """Flag the numbers that could stand for no label, among those that name classes.

    Classes are counted from 0 or 1, so even one class beside such a code gives it away.

    >>> values = np.array([-1.0, 0, 1, 99])
    >>> values[codes_among_classes(values, np.array([50, 20, 30, 5]))]
    array([-1., 99.])
    """
    flags = sure_codes(values, counts, is_rating=True)
    is_code = _are_codes(np.abs(values), [9, *_LONG])
    if (~is_code).any():
        flags |= is_code & (np.abs(values) > np.abs(values[~is_code]).max() + _GAP)
    # A lone negative number beside two others, like scikit-learn's −1 for the unlabelled.
    is_negative = (values < 0) & ~flags
    if is_negative.sum() == 1 and (~flags).sum() > 2:
        flags |= is_negative
    return flags


def likely_codes(values: Floats, counts: Ints) -> Flags:
    """Flag the :func:`sure_codes`, and those that real amounts sometimes resemble."""
    flags = sure_codes(values, counts, is_rating=True)
    # Such as 99 for an age, where others are nearly as old.
    for first in _tails(values, _NINES):
        flags[first:] |= _steps_apart(values, first) > _GAP and _is_piled(values, counts, first)
    # Such as 9999 for an income, where others earn more.
    for place in np.flatnonzero(np.isin(values, _NINES) & (values >= 9998) & (counts >= 8)):
        # It must be far commoner than all but one of its neighbours.
        near = counts[max(place - 10, 0) : place + 11]
        flags[place] |= len(near) > 10 and counts[place] > 5 * np.sort(near)[-3]
    return flags
