"""Keep the rows that a stored subset picked when it was fitted."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_moe.data.expression import Expression, as_table
from pymc_moe.data.identifiers import warn_of_rounding
from pymc_moe.data.values import answer_key
from pymc_moe.kernels.arrays import Flags
from pymc_moe.output.saved.migrations.stored import Stored
from pymc_moe.output.saved.migrations.version_3_subset import version_3_subset
from pymc_moe.validation import collecting_doubts, doubt


def _version_2_subset(text: str, frame: pd.DataFrame) -> Flags:
    """Return which rows a subset picked in format 2.

    It had Python's precedence and exact spellings, and left out a row with any gap.
    """
    is_column = not re.search(r"[<>`]|[=!]=", text)
    condition = Expression.of_column(text) if is_column else Expression.of_code(text, text, 2)
    if condition.is_python:
        raise ValueError(f"its subset {text!r} is not one of the allowed transforms")
    columns = list(condition.columns.values())
    is_complete = frame[columns].notna().all(axis=1).to_numpy()
    _, values = condition.learn({name: frame[name][is_complete] for name in columns})
    inside = np.zeros(len(frame), dtype=bool)
    answers = as_table(values).ravel()
    inside[is_complete] = [answer_key(answer) in (1, "yes", "true") for answer in answers]
    return inside


def _keeping_rows(stored: Stored, as_fitted: Callable[[str, pd.DataFrame], Flags]) -> Stored:
    """Return the model with a subset that still picks the rows that were fitted.

    ``as_fitted`` evaluates a subset by the old format's rules. If today's pick other rows, the old
    result is stored as a column, and the subset names that column.
    """
    frame = stored.frame
    survey = stored.specification.survey
    if survey is None or survey.subset is None:
        return stored
    is_column = survey.subset in frame
    if is_column and survey.columns[-1:] == [survey.subset]:
        return stored
    doubts = list(stored.doubts)
    name = survey.subset
    if not is_column:
        inside = as_fitted(survey.subset, frame)
        with suppress(ValueError, KeyError):
            if np.array_equal(survey.in_subset(frame, quiet=True), inside):
                return stored
        with collecting_doubts() as new_doubts:
            doubt(
                f"This fit was made when subset={survey.subset!r} picked other rows than it does "
                "in R, in Stata and now here. It keeps those rows. Fit the model again."
            )
        doubts += new_doubts
        name = "the subset as first fitted"
        frame = frame.assign(**{name: inside})
    specification = replace(stored.specification, survey=replace(survey, subset=f"`{name}`"))
    return Stored(frame, specification, doubts)


def from_version_2(stored: Stored) -> Stored:
    """Warn of identifiers that lost digits, and keep the rows that were fitted."""
    survey = stored.specification.survey
    unit = stored.specification.unit
    identifiers = [unit] if unit else []
    if survey:
        identifiers += filter(None, survey.groupings)
    with collecting_doubts() as doubts:
        doubts.extend(stored.doubts)
        for name in identifiers:
            warn_of_rounding(stored.frame[name])
    return _keeping_rows(stored._replace(doubts=doubts), _version_2_subset)


def from_version_3(stored: Stored) -> Stored:
    """Keep the rows that were fitted where a subset now picks others."""
    return _keeping_rows(stored, version_3_subset)
