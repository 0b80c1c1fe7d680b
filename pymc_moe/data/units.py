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
    """Return each unit's first place in ``codes``."""
    return np.unique(codes, return_index=True)[1]


def one_per_unit(frame: pd.DataFrame, names: Iterable[str], units: pd.Series) -> pd.DataFrame:
    """Give every row its unit's value of these columns, even if only one row recorded it."""
    codes, frame = unit_codes(units.to_frame(), str(units.name)), frame.copy()
    for name in names:
        value = pd.factorize(frame[name])[0]
        source, known = first_rows(codes), np.flatnonzero(value >= 0)
        source[np.unique(codes[known])] = known[first_rows(codes[known])]
        if len(odd := known[value[known] != value[source[codes[known]]]]):
            values = frame[name][codes == codes[odd[0]]].dropna().unique()
            raise ValueError(
                f"Column {name!r} must be the same in all rows of a unit, but {units.name!r} = "
                f"{plain(units.iloc[odd[0]])!r} has {listed(values)}. It varies in "
                f"{len(np.unique(codes[odd])):,} of {len(source):,} units. Use one value for each, "
                "such as its first."
            )
        frame[name] = frame[name].array.take(source[codes])
    return frame
