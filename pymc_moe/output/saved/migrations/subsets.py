"""Keep the rows that a stored subset picked when it was fitted."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_moe.data.expression import Expression, as_table
from pymc_moe.data.identifiers import warn_of_rounding
from pymc_moe.data.spelling import answer_key
from pymc_moe.kernels.arrays import Flags
from pymc_moe.output.saved.migrations.stored import Stored
from pymc_moe.validation import collecting_doubts, doubt


def _version_2_subset(text: str, frame: pd.DataFrame) -> Flags:
    """It had Python's precedence, exact spellings, and left out a row with any gap."""
    is_column = not re.search(r"[<>`]|[=!]=", text)
    condition = Expression.of_column(text) if is_column else Expression.of_code(text, text)
    if condition.is_python:
        raise ValueError(f"its subset {text!r} is not one of the allowed transforms")
    inside = frame[list(condition.columns.values())].notna().all(axis=1).to_numpy(copy=True)
    values = condition.learn({name: frame[name][inside] for name in condition.columns.values()})[1]
    inside[inside] = [answer_key(v) in (1, "yes", "true") for v in as_table(values).ravel()]
    return inside


def from_version_2(stored: Stored) -> Stored:
    """Keep the rows that were fitted where a subset now picks others."""
    frame, spec = stored.frame, stored.specification
    with collecting_doubts() as doubts:
        doubts.extend(stored.doubts)
        survey = spec.survey
        for name in filter(None, [spec.unit, *(survey.groupings if survey else ())]):
            warn_of_rounding(frame[name])
        if survey is None or survey.subset is None:
            return Stored(frame, spec, doubts)
        inside = _version_2_subset(survey.subset, frame)
        with suppress(ValueError):
            if np.array_equal(survey.in_subset(frame, quiet=True), inside):
                return Stored(frame, spec, doubts)
        if survey.subset not in frame:
            doubt(
                f"This fit was made when subset={survey.subset!r} picked other rows than it does "
                "in R, in Stata and now here. It keeps those rows. Fit the model again."
            )
    name = survey.subset if survey.subset in frame else "the subset as first fitted"
    frame = frame if name in frame else frame.assign(**{name: inside})
    return Stored(frame, replace(spec, survey=replace(survey, subset=f"`{name}`")), doubts)


def from_version_3(stored: Stored) -> Stored:
    """Return the model as format 4 holds it."""
    return stored
