"""Posterior means and intervals of a quantity for every row, in bounded memory."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.validation import check_probability

# At most about so many values are held at a time: draws × rows × quantities.
_CHUNK = 10_000_000


def row_intervals(
    coded: CodedRows,
    x: Floats,
    evaluate: Callable[[Floats, slice], Floats],
    names: Sequence[Any],
    kind: str,
    level: float,
) -> pd.DataFrame:
    """Return "mean", "lower" and "upper" of each of ``names``, as two levels of columns.

    ``evaluate(draw, rows)`` gives the quantities, (rows, names), for one draw of ``x``, (S, D),
    and a slice of the distinct rows. ``kind`` is the name of the columns' second level.
    """
    check_probability(level=level)
    n_rows = len(coded.arrays.rows.weight)
    step = max(1, _CHUNK // (len(x) * len(names)))
    parts = []
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        values = np.array([evaluate(draw, rows) for draw in x])
        lower, upper = interval(values, level)
        parts.append(np.hstack([values.mean(axis=0), lower, upper]))
    columns = pd.MultiIndex.from_product(
        [["mean", "lower", "upper"], list(names)], names=[None, kind]
    )
    return coded.by_row(np.vstack(parts), columns)
