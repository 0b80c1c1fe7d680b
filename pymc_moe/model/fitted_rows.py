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
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.specification import Specification


class FittedRows(NamedTuple):
    """The M records that are fitted. A row with a frequency weight gives several.

    Attributes
    ----------
    records : (M,), each record's row of the user's table
    owner : (M,), each record's individual
    design : how the individuals were sampled, and their weights
    """

    records: Ints
    owner: Ints
    design: Design


def _copies(count: Ints) -> Ints:
    """Return how many times each row is repeated, given its frequency weight, ``count``.

    With small counts there is a copy for each individual, as the PyMC graph needs for their
    classes. With large ones the number of copies is bounded, so that time and memory do not grow
    with the counts. It is in proportion to them, so whatever is learnt from the rows, such as a
    scale or a spline's knots, is still that of the individuals.
    """
    if count.sum() - np.count_nonzero(count) <= limits.MOST_COPIES:
        return count
    return np.ceil(count * (limits.MOST_COPIES / count.sum())).astype(np.int64)


def _row_weights(frame: pd.DataFrame, spec: Specification) -> Floats:
    """Return each row's weight in any survey, or else 1; and 0 if it is left out for its gaps."""
    weight = spec.survey.row_weights(frame) if spec.survey else np.ones(len(frame))
    wanted = frame[weight > 0] if spec.survey else frame
    if not spec.impute:
        can_impute = wanted[spec.imputable].isna().any(axis=None)
        advice = " To keep such rows, use impute=True." if can_impute else ""
        needed = [*spec.covariates, *spec.groups]
        weight[weight > 0] *= frames.complete_rows(wanted, needed, advice=advice)
        return weight
    for name in spec.predictors:
        if n_missing := int(wanted[name].isna().sum()):
            raise ValueError(
                f"impute=True completes only the gate's covariates, and the experts need {name!r}, "
                f"which is missing in {rows_text(n_missing)}. Leave out those rows, or that "
                "predictor."
            )
    if spec.groups:
        weight *= frames.complete_rows(frame, spec.groups)
    return weight


def fitted_rows(frame: pd.DataFrame, spec: Specification) -> FittedRows:
    """Return the rows to fit. A frequency weight repeats its row, as :func:`_copies` says."""
    weight = _row_weights(frame, spec)
    is_fitted = weight > 0
    count = is_fitted.astype(np.int64)
    if spec.weights is not None:
        count[is_fitted] = frequencies(frame[spec.weights][is_fitted])
    limits.check_count(
        int(count.sum()), limits.MOST_INDIVIDUALS, "individuals", "Fit a random sample."
    )
    n_copies = count if spec.repeats_rows else _copies(count)
    records = np.repeat(np.arange(len(frame)), n_copies)

    # The c-th copies of a unit's rows make up one individual.
    unit = unit_codes(frame, spec.unit)
    first_copy = n_copies.cumsum() - n_copies
    copy = np.arange(len(records)) - first_copy[records]
    _, first_record, owner = np.unique(
        unit[records] * n_copies.max() + copy, return_index=True, return_inverse=True
    )
    if len(records) < count.sum():
        # There are fewer copies than individuals. They share the count as evenly as they can.
        row = records[first_record]
        quotient, remainder = np.divmod(count[row], n_copies[row])
        sizes = quotient + (copy[first_record] < remainder)
        return FittedRows(records, owner, Design(sizes.astype(float), count=sizes))
    if not spec.survey:
        return FittedRows(records, owner, Design.simple(int(owner.max()) + 1))
    unit_weight = np.zeros(unit.max() + 1)
    np.maximum.at(unit_weight, unit, weight)
    design = spec.survey.sampled(frame.iloc[first_rows(unit)], unit_weight)
    return FittedRows(records, owner, design)
