"""Frequency weights."""

import numpy as np
import pandas as pd

from pymc_moe.data.columns import numbers
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.kernels.arrays import Ints


def frequencies(column: pd.Series) -> Ints:
    """Return how many individuals each row stands for."""
    values, name = numbers(column), column.name
    if n_missing := int(np.isnan(values).sum()):
        raise ValueError(f"The weights in column {name!r} are missing in {rows_text(n_missing)}.")
    if (values < 0).any():
        raise ValueError(
            f"The weights in column {name!r} cannot be negative: {listed(values[values < 0], 3)}."
        )
    if (fractional := values != np.round(values)).any():
        raise ValueError(
            f"The weights in column {name!r} are not whole numbers "
            f"({listed(values[fractional], 3)}). weights counts identical individuals. Survey "
            "weights are different: they correct for unequal chances of selection and add no "
            "observations, so treating them as counts gives intervals and evidence that are "
            "wrong. Put the variables that the sample design used into the gate instead."
        )
    if not values.any():
        raise ValueError(f"The weights in column {name!r} are all zero.")
    return np.minimum(values, 1e12).astype(np.int64)
