"""Settle which cells of a censored response lie at its floor or its ceiling."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_moe.data.columns import numbers
from pymc_moe.data.labels import labels_of
from pymc_moe.data.readers.numerals import number, possible_marks
from pymc_moe.data.values import is_among, is_number, loose_key
from pymc_moe.data.wording import declare_missing, listed, plain, rows_text
from pymc_moe.kernels.arrays import Floats

# A floor and a ceiling, either of which may be absent.
Limits = tuple[float | None, float | None]

_BEYOND = re.compile(r"\s*(?:(?P<floor><=?|≤)|>=?|≥)\s*(?P<number>.+)")


def _limit_named(text: str, name: str, limits: Limits) -> float:
    """Return the limit that a cell such as "<0.1" is beyond, which must be a declared one."""
    beyond = _BEYOND.fullmatch(text)
    # The declared limit settles whether "<1,000" has a decimal comma.
    readings = [number(beyond["number"].strip(), mark) for mark in ".,"] if beyond else []
    if beyond is None or not any(map(is_number, readings)):
        raise ValueError(
            f"Column {name!r} should hold numbers, or cells such as '<0.1' and '>30', but has "
            f"{text!r}. If that stands for a value beyond a limit of censored=, write the limit "
            f"in its place. {declare_missing(name, text)}"
        )
    floor, ceiling = limits
    side = "floor" if beyond["floor"] else "ceiling"
    limit = floor if beyond["floor"] else ceiling
    if limit is None or loose_key(limit) not in map(loose_key, readings):
        declared = f"no {side}" if limit is None else f"a {side} of {plain(limit)}"
        raise ValueError(
            f"Column {name!r} has {text!r}, but censored= gives it {declared}. A response has one "
            f"{side}. If its limits vary, declare the innermost, and write that in place of every "
            "value beyond it."
        )
    return limit


def _at_limits(column: pd.Series, limits: Limits) -> pd.Series:
    """Return a column as numbers, with exactly the limit in every cell that means a limit."""
    name = str(column.name)
    if not pd.api.types.is_numeric_dtype(column) and not labels_of(column):
        texts = [cell for cell in column.dropna().unique() if isinstance(cell, str)]
        # A reader leaves the numbers as text too, if most of the cells are beyond a limit.
        has_decimal_comma = any(possible_marks(text.strip(" <>=≤≥")) == [","] for text in texts)
        value_of_text = {}
        for text in texts:
            value = number(text.strip(), ",") if has_decimal_comma else text
            value_of_text[text] = value if is_number(value) else _limit_named(text, name, limits)
        column = column.astype(object).map(lambda cell: value_of_text.get(cell, cell))
    values = numbers(column).copy()
    for limit in limits:
        if limit is not None:
            # A file in single precision holds 0.1 as 0.10000000149.
            near = np.flatnonzero(np.isclose(values, limit, rtol=1e-6, atol=0.0))
            values[near[is_among(pd.Series(values[near]), [limit])]] = limit
    return pd.Series(values, column.index, name=column.name)


def settle_limits(frame: pd.DataFrame, limits: Mapping[str, Limits]) -> None:
    """Write its limits exactly into each censored column that ``frame`` has."""
    for name in limits:
        if name in frame:
            frame[name] = _at_limits(frame[name], limits[name])


def _pile(values: Floats, is_floor: bool) -> tuple[float, int] | None:
    """Return the lowest or highest value and its count, if far more have it than the next."""
    distinct, counts = np.unique(values, return_counts=True)
    if not is_floor:
        distinct = distinct[::-1]
        counts = counts[::-1]
    if len(distinct) > 1 and counts[0] >= max(5, 0.02 * len(values), 3 * counts[1]):
        return float(distinct[0]), int(counts[0])
    return None


def refuse_idle_limits(frame: pd.DataFrame, limits: Mapping[str, Limits]) -> None:
    """Raise if a settled column is not censored where its limits say.

    One end of a scale may well go unreached, unless values pile up short of it.
    """
    for name, (floor, ceiling) in limits.items():
        values = frame[name].dropna().to_numpy()
        sides = {"floor": floor, "ceiling": ceiling}
        declared = {side: limit for side, limit in sides.items() if limit is not None}
        # A limit is idle if no value lies at it.
        idle = {side: limit for side, limit in declared.items() if not (values == limit).any()}
        for side, limit in idle.items():
            pile = _pile(values, side == "floor")
            if pile is not None:
                value, count = pile
                raise ValueError(
                    f"No value of {name!r} is at the {side} of {plain(limit)} that censored= "
                    f"gives, but {plain(value)} is in {rows_text(count)}. If that is the "
                    f"{side}, give it in censored=. If it is a code for values beyond the {side}, "
                    f"write {plain(limit)} in its place."
                )
        if len(values) and len(idle) == len(declared):
            raise ValueError(
                f"No value of {name!r} is at the {' or '.join(idle)} that censored= gives "
                f"({listed(idle.values())}), so none would count as censored. If cells beyond a "
                "limit are blank, coded or declared missing, write the limit in their place. "
                "Otherwise correct censored=, or leave it out."
            )
