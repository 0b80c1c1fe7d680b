"""Decide which answer to each yes/no item counts as 1."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymc_moe.data.columns import Levels
from pymc_moe.data.values import answer_key, matching
from pymc_moe.data.wording import declare_missing, listed, plain, rows_text
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import DataWarning, warn

# An item's two answers: the one that counts as 0, and the one that counts as 1.
Pair = tuple[Any, Any]

_USUAL: tuple[Pair, ...] = (
    (0, 1),
    (1, 2),
    (-1, 1),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("disagree", "agree"),
)


@dataclass(frozen=True)
class BinaryCoding:
    """An item's two answers."""

    column: str
    negative: Any
    positive: Any

    def encode(self, frame: pd.DataFrame) -> Floats:
        """Return the item as 0, 1 or NaN."""
        codes = Levels(self.column, (self.negative, self.positive)).codes(frame[self.column])
        return np.where(codes < 0, np.nan, codes)


def _keys(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(answer_key, values))


def _usual_pair(values: tuple[Any, ...]) -> Pair | None:
    """Return the first usual pair that holds all of ``values``, in their own spelling."""
    if values and all(isinstance(value, bool) for value in values):
        return False, True
    spelling = dict(zip(_keys(values), values, strict=True))
    for low, high in _USUAL:
        if set(spelling) <= {low, high}:
            return spelling.get(low, low), spelling.get(high, high)
    return None


def _intended_pair(counts: dict[Any, int], expected: Pair | None) -> tuple[Any, ...]:
    """Return the two answers that an item should have, given the count of each that it has."""
    present = set(_keys(tuple(counts)))
    for pair in (expected, *_USUAL):
        if pair and set(_keys(pair)) <= present:
            return pair
    if len(present) == 2 and expected:
        return expected
    from_rarest = sorted(counts, key=lambda value: counts[value])
    return tuple(from_rarest[-2:])


def _refuse_strays(column: pd.Series, levels: Levels, expected: Pair | None) -> NoReturn:
    """Raise, naming the values of an item that are neither of its two intended answers.

    ``expected`` is the commonest pair among the items, if any has two answers.
    """
    codes = levels.codes(column)
    counts = dict(zip(levels.values, np.bincount(codes[codes >= 0]).tolist(), strict=True))
    intended = _keys(_intended_pair(counts, expected))
    strays = [value for value in counts if answer_key(value) not in intended]
    shown = ", ".join(f"{value!r} in {rows_text(counts[value])}" for value in strays[:5])
    if len(strays) > 5:
        shown += " and more"
    advice = declare_missing(levels.column, strays[0])
    if 1 < len(strays) <= 5:
        values = list(map(plain, strays))
        advice = (
            f"If they mean no answer, declare them with missing={{{levels.column!r}: {values}}}, "
            f"or in all responses with missing={values}."
        )
    raise ValueError(
        f"Column {levels.column!r} should hold two answers, {listed(intended)}, but also has "
        f"{shown}. {advice} For items with more answers, use Categorical."
    )


def _pair_of(column: pd.Series, item: Levels) -> Pair:
    """Return an item's two answers in the usual order, or else in the column's own order."""
    in_column_order = Levels.learn(column, quiet=True).values
    low, high = in_column_order if len(in_column_order) == 2 else item.values
    return _usual_pair(item.values) or (low, high)


def _borrowed_pair(item: Levels, common: Sequence[Pair]) -> Pair:
    """Return a pair of answers for an item that shows fewer than two.

    It is the first pair that holds the item's answer: among the other items' pairs, which
    ``common`` lists from the commonest down, or else among the usual pairs.
    """
    keys = set(_keys(item.values))
    for pair in common:
        if keys <= set(_keys(pair)):
            return pair
    usual = _usual_pair(item.values)
    if usual is None:
        raise ValueError(
            f"Column {item.column!r} has only the answer {item.values[0]!r}, and no other item "
            "shows whether that counts as 0 or 1. Recode it, or leave it out."
        )
    return usual


def _with_positive(pair: Pair, positive: object, name: str) -> Pair:
    """Return an item's pair with the answer that the user calls ``positive`` last."""
    named = matching(pair, positive)
    if not named:
        raise ValueError(f"positive={positive!r} is not an answer to {name!r}: {listed(pair)}.")
    low, high = pair
    return (low, high) if named[0] == high else (high, low)


def learn_binary_codings(items: pd.DataFrame, positive: object = None) -> tuple[BinaryCoding, ...]:
    """Code every item. One with fewer than two answers is coded like most of the others."""
    levels = [Levels.learn(items[name].astype(object), quiet=True) for name in items.columns]
    pairs = {
        item.column: _pair_of(items[item.column], item) for item in levels if len(item.values) == 2
    }
    # The commonest coding first; of two equally common, a usual one.
    tally = Counter(_keys(pair) for pair in pairs.values())
    common = sorted(pairs.values(), key=lambda pair: (-tally[_keys(pair)], not _usual_pair(pair)))

    codings = []
    for item in levels:
        keys = set(_keys(item.values))
        if len(keys) > 2:
            _refuse_strays(items[item.column], item, common[0] if common else None)
        if item.column in pairs:
            pair = pairs[item.column]
            # An unusual pair that shares one answer with the commonest pair is probably a constant
            # item with a stray value, such as "don't know".
            if not _usual_pair(pair) and len(keys & set(_keys(common[0]))) == 1:
                _refuse_strays(items[item.column], item, common[0])
        else:
            pair = _borrowed_pair(item, common)
        if not keys:
            warn(f"Nobody answered {item.column!r}, so its estimates are the prior.", DataWarning)
        if positive is not None:
            pair = _with_positive(pair, positive, item.column)
        codings.append(BinaryCoding(item.column, negative=pair[0], positive=pair[1]))
    return tuple(codings)
