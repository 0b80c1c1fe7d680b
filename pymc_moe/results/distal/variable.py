"""Read an outcome as numbers, by its kind."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.binary import learn_binary_codings
from pymc_moe.data.columns import Levels, is_factor, numbers, read_counts, refuse_identifier
from pymc_moe.data.screening import screen
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import DataWarning, warn

LINKS = {"continuous": "identity", "binary": "logit", "categorical": "logit", "count": "log"}
SURVIVAL = "survival"


class Coded(NamedTuple):
    """A column without gaps.

    Attributes
    ----------
    kind : one of ``LINKS``, or SURVIVAL
    values : (N, C); for answers, an indicator of each of ``levels``
    levels : the answers in order, or nothing
    """

    kind: str
    values: Floats
    levels: tuple[Any, ...] = ()

    @classmethod
    def read(cls, column: pd.Series, kind: str | None = None) -> "Coded":
        """Without ``kind``, two values are binary, other levels categorical, numbers continuous."""
        if kind is None:
            kind = "categorical" if is_factor(column) else "continuous"
            kind = "binary" if len(Levels.learn(column, quiet=True).values) == 2 else kind
        screen(column, is_amount=LINKS[kind] != "logit")
        if LINKS[kind] != "logit":
            return cls(kind, (read_counts if kind == "count" else numbers)(column)[:, None])
        refuse_identifier(column)
        levels = Levels.learn(column)
        if kind == "binary":
            (coding,) = learn_binary_codings(column.to_frame())
            levels = Levels(coding.column, (coding.negative, coding.positive))
        return cls(kind, np.eye(len(levels.values))[levels.codes(column)], levels.values)

    @classmethod
    def read_survival(cls, time: pd.Series, event: pd.Series) -> "Coded":
        """Return the times and, as a second column, whether each ended in the event."""
        if (values := numbers(time)).min() < 0:
            raise ValueError(
                f"The times in {time.name!r} cannot be negative, as {values.min():g} is."
            )
        screen(time, is_amount=True)
        if len(found := Levels.learn(event, quiet=True).values) > 2:
            raise ValueError(
                f"{event.name!r} must say only whether the event happened, but it has "
                f"{listed(found)}. Make a yes/no column for one kind of event; the others then "
                "count as censored."
            )
        if not (ended := cls.read(event, "binary")).values[:, 1].any():
            raise ValueError(f"No one has the event: {event.name!r} is always {listed(found)}.")
        if isinstance(last := ended.levels[1], str) and last.lower() not in ("yes", "true", "1"):
            message = f"{last!r} in {event.name!r} is taken as the event. If it is not, recode it."
            warn(message, DataWarning)
        return cls(SURVIVAL, np.column_stack([values, ended.values[:, 1]]), ended.levels)
