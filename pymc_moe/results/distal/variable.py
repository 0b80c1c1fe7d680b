"""Read an outcome as numbers, by its kind."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.binary import learn_binary_codings
from pymc_moe.data.columns import Levels, is_factor, numbers, read_counts, refuse_identifier
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats
from pymc_moe.results.distal.surv import event_coding, tied

# The link function of each kind of outcome's regression.
LINKS = {"continuous": "identity", "binary": "logit", "categorical": "logit", "count": "log"}
SURVIVAL = "survival"


def _kind_of(column: pd.Series) -> str:
    """Return "binary" for two values, "categorical" for other levels, and else "continuous"."""
    if len(Levels.learn(column, quiet=True).values) == 2:
        return "binary"
    return "categorical" if is_factor(column) else "continuous"


class Coded(NamedTuple):
    """An outcome as numbers.

    Attributes
    ----------
    kind : one of ``LINKS``, or SURVIVAL
    values : (N, C), for N people: one column of numbers, an indicator of each of ``levels``, or for
        survival the time and whether it ended in the event
    levels : the possible answers, in order, of a binary or categorical outcome or of the event
    """

    kind: str
    values: Floats
    levels: tuple[Hashable, ...] = ()

    @classmethod
    def read(cls, column: pd.Series, kind: str | None = None) -> "Coded":
        """Code a column that has no gaps as an outcome of this kind, or of the kind it seems."""
        if kind is None:
            kind = _kind_of(column)
        if kind == "continuous":
            return cls(kind, numbers(column)[:, None])
        if kind == "count":
            return cls(kind, read_counts(column)[:, None])
        refuse_identifier(column)
        levels = Levels.learn(column)
        if kind == "binary":
            (coding,) = learn_binary_codings(column.to_frame())
            levels = Levels(coding.column, (coding.negative, coding.positive))
        return cls(kind, np.eye(len(levels.values))[levels.codes(column)], levels.values)

    @classmethod
    def read_survival(cls, time: pd.Series, event: pd.Series) -> "Coded":
        """Return the times and, as a second column, whether each ended in the event.

        A row with no time has NaN as its time. Its answer still helps to show how events are coded.
        """
        values = numbers(time)
        if np.nanmin(values) < 0:
            raise ValueError(
                f"The times in {time.name!r} cannot be negative, as {np.nanmin(values):g} is."
            )
        has_event, answers = event_coding(event)
        if not has_event[~np.isnan(values)].any():
            raise ValueError(
                f"No one has the event: among those with a time, {event.name!r} is always "
                f"{listed(answers[:1])}."
            )
        return cls(SURVIVAL, np.column_stack([tied(values), has_event]), answers)
