"""Refuse the new rows that would get a wrong prediction, as a fit refuses such rows of its own."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.labels import decoded
from pymc_moe.data.stray_codes import sure_codes
from pymc_moe.data.wording import declare_missing_in_new_rows, listed, rows_text
from pymc_moe.experts.regression.families import limits_of
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.refusals import scales_of
from pymc_moe.validation import DataWarning, warn


def _amounts(column: pd.Series) -> Floats:
    """Return the finite numbers in a column, or its labels' codes; none if it holds others."""
    column = decoded(column)
    if column.dtype.kind not in "iuf":
        return np.empty(0)
    values = column.to_numpy(float, na_value=np.nan)
    return values[np.isfinite(values)]


def _refuse_codes(name: str, new: Floats, fitted: Floats) -> None:
    """Raise if a new value, beside the fitted ones, is surely a code for no answer."""
    values, counts = np.unique(np.concatenate([fitted, new]), return_counts=True)
    codes = np.setdiff1d(values[sure_codes(values, counts)], fitted)
    if len(codes):
        raise ValueError(
            f"Column {name!r} has {listed(codes)} in {rows_text(int(np.isin(new, codes).sum()))}, "
            f"while the fitted values run from {fitted.min():g} to {fitted.max():g}. That looks "
            f"like a code. {declare_missing_in_new_rows(name, codes)} If it is a real value, read "
            f"the file or fit the model with missing={{{name!r}: []}}."
        )


def _warn_of_another_unit(name: str, new: Floats, fitted: Floats) -> None:
    """Warn if most new values lie further from the fitted range than that is wide."""
    width = np.ptp(fitted)
    is_far = (new < fitted.min() - width) | (new > fitted.max() + width)
    if len(new) >= 5 and is_far.mean() > 0.5:
        warn(
            f"Most new values of {name!r} lie far outside the fitted ones, so their predictions "
            "are extrapolations. Check that they are in the same unit.",
            DataWarning,
            private=f"They run from {new.min():g} to {new.max():g}, and the fitted ones from "
            f"{fitted.min():g} to {fitted.max():g}.",
        )


def check_new_rows(
    bound: BoundModel, frame: pd.DataFrame, attributes: Mapping[Hashable, Any]
) -> None:
    """Check new rows' numbers against the fitted ones, and check their groups.

    ``attributes`` is the ``attrs`` of the user's table, where ``read_data`` leaves its notes.
    The ``frame``'s identifiers become numbers again, where the file held them so.
    """
    spec = bound.specification
    kept_by_reader = attributes.get(frames.KEPT_WHOLE, ())
    for name in scales_of(bound.frame, spec):
        if name not in frame or name == spec.time:
            continue
        if name in kept_by_reader or spec.keeps_all_values(name):
            continue
        fitted = _amounts(bound.frame[name])
        is_at_a_limit = frame[name].isin(limits_of(spec.experts).get(name, ()))
        new = _amounts(frame[name][~is_at_a_limit])
        if len(fitted) and not np.isin(new, fitted).all():
            _refuse_codes(name, new, fitted)
            _warn_of_another_unit(name, new, fitted)
    bound.check_term_columns(frame, attributes)
