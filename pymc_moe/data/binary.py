"""Decide which answer to each yes/no item counts as 1."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.columns import Levels
from pymc_moe.data.values import answer_key, matching
from pymc_moe.data.wording import declare_missing, listed, rows_text
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import DataWarning, warn

Pair = tuple[Any, Any]

_USUAL: tuple[Pair, ...] = (
    (0, 1), (1, 2), (-1, 1), ("no", "yes"), ("n", "y"), ("false", "true"), ("disagree", "agree"),
)  # fmt: skip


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
    own = dict(zip(_keys(values), values, strict=True))
    if values and all(isinstance(value, bool) for value in values):
        return False, True
    for low, high in _USUAL:
        if set(own) <= {low, high}:
            return own.get(low, low), own.get(high, high)
    return None


def _refuse_strays(column: pd.Series, levels: Levels, expected: Pair | None) -> None:
    """Raise, naming the values outside the expected pair, or else outside the likeliest one."""
    codes = levels.codes(column)
    counts = dict(zip(levels.values, np.bincount(codes[codes >= 0]).tolist(), strict=True))
    present = set(_keys(levels.values))
    pairs = [pair for pair in (expected, *_USUAL) if pair and set(_keys(pair)) <= present]
    if len(present) == 2 and expected:
        pairs.append(expected)
    usual = _keys(pairs[0] if pairs else tuple(sorted(counts, key=counts.__getitem__)[-2:]))
    strays = [value for value in counts if answer_key(value) not in usual]
    found = ", ".join(f"{value!r} in {rows_text(counts[value])}" for value in strays[:5])
    raise ValueError(
        f"Column {levels.column!r} should hold two answers, {listed(usual)}, but also has {found}"
        f"{' and more' if len(strays) > 5 else ''}. {declare_missing(levels.column, strays[0])} "
        "For items with more answers, use Categorical."
    )


def learn_binary_codings(items: pd.DataFrame, positive: Any = None) -> tuple[BinaryCoding, ...]:
    """Code every item. One with fewer than two answers is coded like most of the others."""
    levels = [Levels.learn(items[name].astype(object), quiet=True) for name in items.columns]
    pairs: dict[str, Pair] = {}
    for item in levels:
        if len(item.values) == 2:
            column = items[item.column]
            ordered = Levels.learn(column, quiet=True).values
            low, high = ordered if len(ordered) == 2 else item.values
            pairs[item.column] = _usual_pair(item.values) or (low, high)
    # The commonest coding first; of two equally common, a usual one.
    tally = Counter(_keys(pair) for pair in pairs.values())
    common = sorted(pairs.values(), key=lambda pair: (-tally[_keys(pair)], not _usual_pair(pair)))

    codings = []
    for item in levels:
        keys, pair = set(_keys(item.values)), pairs.get(item.column)
        # A constant item with a "don't know" has two values too.
        odd = pair and not _usual_pair(pair) and len(keys & set(_keys(common[0]))) == 1
        if len(keys) > 2 or odd:
            _refuse_strays(items[item.column], item, common[0] if common else None)
        if pair is None:
            like = (other for other in common if keys <= set(_keys(other)))
            pair = next(like, None) or _usual_pair(item.values)
        if pair is None:
            raise ValueError(
                f"Column {item.column!r} has only the answer {item.values[0]!r}, and no other item "
                "shows whether that counts as 0 or 1. Recode it, or leave it out."
            )
        if not keys:
            warn(f"Nobody answered {item.column!r}, so its estimates are the prior.", DataWarning)
        if positive is not None:
            if not (chosen := matching(pair, positive)):
                raise ValueError(
                    f"positive={positive!r} is not an answer to {item.column!r}: {listed(pair)}."
                )
            pair = pair if chosen[0] == pair[1] else (pair[1], pair[0])
        codings.append(BinaryCoding(item.column, *pair))
    return tuple(codings)
