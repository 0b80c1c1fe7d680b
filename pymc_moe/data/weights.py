"""Columns of weights."""

import numpy as np
import pandas as pd

from pymc_moe.data.columns import numbers
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.kernels.arrays import Floats, Ints


def checked_weights(column: pd.Series) -> Floats:
    """Return weights that are all there, none negative, and not all zero."""
    values = numbers(column)
    name = column.name
    if n_missing := int(np.isnan(values).sum()):
        raise ValueError(f"The weights in column {name!r} are missing in {rows_text(n_missing)}.")
    if n_negative := int((values < 0).sum()):
        raise ValueError(
            f"The weights in column {name!r} cannot be negative, and are in "
            f"{rows_text(n_negative)}: {listed(values[values < 0], 3)}."
        )
    if not values.any():
        raise ValueError(f"The weights in column {name!r} are all zero.")
    return values


def frequencies(column: pd.Series) -> Ints:
    """Return how many individuals each row stands for."""
    values = checked_weights(column)
    fractional = values != np.round(values)
    if fractional.any():
        raise ValueError(
            f"The weights in column {column.name!r} are not whole numbers "
            f"({listed(values[fractional], 3)}), so they cannot count identical individuals. If "
            f"they are sampling weights, use survey=Survey(weights={column.name!r})."
        )
    return np.minimum(values, 1e12).astype(np.int64)
