"""Rows that belong to one unit, such as a person who is measured several times."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_moe.data.wording import listed, plain, rows_text
from pymc_moe.kernels.arrays import Ints


def unit_codes(frame: pd.DataFrame, unit: str | None) -> Ints:
    """Number the units in the order of their first rows. With no ``unit`` each row is its own."""
    if unit is None:
        return np.arange(len(frame))
    codes = pd.factorize(frame[unit])[0]
    if n_missing := int((codes < 0).sum()):
        raise ValueError(
            f"The unit in column {unit!r} is missing in {rows_text(n_missing)}. Fill it in, or "
            "leave those rows out."
        )
    return codes


def first_rows(codes: Ints) -> Ints:
    """Return the index of each code's first occurrence, in the order of the sorted codes."""
    return np.unique(codes, return_index=True)[1]


def one_per_unit(frame: pd.DataFrame, names: Iterable[str], units: pd.Series) -> pd.DataFrame:
    """Give every row its unit's value of these columns, even if only one row recorded it."""
    unit = unit_codes(units.to_frame(), str(units.name))
    frame = frame.copy()
    for name in names:
        value = pd.factorize(frame[name])[0]
        known = np.flatnonzero(value >= 0)
        # Each unit's source is its first row with a value, or else its first row.
        source = first_rows(unit)
        source[np.unique(unit[known])] = known[first_rows(unit[known])]
        differing = known[value[known] != value[source[unit[known]]]]
        if len(differing):
            example = differing[0]
            values = frame[name][unit == unit[example]].dropna().unique()
            raise ValueError(
                f"Column {name!r} must be the same in all rows of a unit, but {units.name!r} = "
                f"{plain(units.iloc[example])!r} has {listed(values)}. It varies in "
                f"{len(np.unique(unit[differing])):,} of {len(source):,} units. Use one value for "
                "each, such as its first."
            )
        frame[name] = frame[name].array.take(source[unit])
    return frame
