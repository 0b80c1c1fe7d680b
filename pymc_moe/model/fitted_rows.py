"""Which rows of the user's table are fitted, and the individuals that they make up."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe import limits
from pymc_moe.data import frames
from pymc_moe.data.units import first_rows, unit_codes
from pymc_moe.data.weights import frequencies
from pymc_moe.data.wording import rows_text
from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Ints
from pymc_moe.model.specification import Specification


class FittedRows(NamedTuple):
    """Each record's row of the table and its individual, (M,); and how those were sampled."""

    records: Ints
    owner: Ints
    design: Design


def _copies(count: Ints) -> Ints:
    """Return among how many copies each row's count is shared out.

    A small table has one for each individual, as the PyMC graph needs for their classes. A large
    one has a bounded number, in proportion to the counts, so that its time and memory do not grow
    with them. Whatever is learnt from the rows, such as a scale or a spline's knots, is then still
    that of the individuals.
    """
    if count.sum() - np.count_nonzero(count) <= limits.MOST_COPIES:
        return count
    return np.ceil(count * (limits.MOST_COPIES / count.sum())).astype(np.int64)


def fitted_rows(frame: pd.DataFrame, spec: Specification) -> FittedRows:
    """Return the rows to fit. A frequency weight gives a row :func:`_copies`."""
    weight = spec.survey.row_weights(frame) if spec.survey else np.ones(len(frame))
    wanted = frame[weight > 0] if spec.survey else frame
    if not spec.impute:
        can_help = wanted[spec.imputable].isna().any(axis=None)
        advice = " To keep such rows, use impute=True." if can_help else ""
        weight[weight > 0] *= frames.complete_rows(
            wanted, [*spec.covariates, *spec.groups], advice=advice
        )
    elif gaps := [name for name in spec.predictors if wanted[name].isna().any()]:
        raise ValueError(
            f"impute=True completes only the gate's covariates, and the experts need {gaps[0]!r}, "
            f"which is missing in {rows_text(int(wanted[gaps[0]].isna().sum()))}. Leave out those "
            "rows, or that predictor."
        )
    elif spec.groups:
        weight *= frames.complete_rows(frame, spec.groups)
    count = (weight > 0).astype(np.int64)
    if spec.weights is not None:
        count[count > 0] = frequencies(frame[spec.weights][count > 0])
    limits.check_count(
        int(count.sum()), limits.MOST_INDIVIDUALS, "individuals", "Fit a random sample."
    )
    copies = count if spec.repeats_rows else _copies(count)
    records, unit = np.repeat(np.arange(len(frame)), copies), unit_codes(frame, spec.unit)
    copy = np.arange(len(records)) - (copies.cumsum() - copies)[records]
    _, first, owner = np.unique(
        unit[records] * copies.max() + copy, return_index=True, return_inverse=True
    )
    if copies is not count:
        each, left = np.divmod(count[records[first]], copies[records[first]])
        shared_out = each + (copy[first] < left)
        return FittedRows(records, owner, Design(shared_out.astype(float), count=shared_out))
    if not spec.survey:
        return FittedRows(records, owner, Design.simple(int(owner.max()) + 1))
    by_unit = np.zeros(unit.max() + 1)
    np.maximum.at(by_unit, unit, weight)
    return FittedRows(records, owner, spec.survey.sampled(frame.iloc[first_rows(unit)], by_unit))
