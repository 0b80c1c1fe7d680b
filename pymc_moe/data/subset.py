"""A condition on rows, such as the one that picks a subpopulation, read as R reads it.

It has the grammar, operators and functions of a formula's terms. Nothing is run.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from pymc_moe.data.expression import Expression
from pymc_moe.data.operators import UNKNOWN, truth_of
from pymc_moe.data.syntax import QUOTED
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import treating_warnings

__all__ = ["UNKNOWN", "Condition", "parse_subset"]

# Text with none of these signs names a column.
_MAY_BE_A_CONDITION = re.compile(r"[<>`&|!~(\[]|==|%in%")
# Text with one of these cannot be meant to name a column.
_MUST_BE_A_CONDITION = re.compile(r"[<>`]|[=!]=|%in%")
_TILDE = re.compile(rf"{QUOTED.pattern}|~")


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition's ``text``, what it computes, and the ``argument`` that it was given as."""

    text: str
    expression: Expression
    argument: str = "subset"

    @property
    def columns(self) -> dict[str, str]:
        """The column that each identifier stands for."""
        return self.expression.columns

    @property
    def scales(self) -> list[str]:
        """The columns whose size or order it reads."""
        return [] if self.expression.is_bare else self.expression.measured

    def truth(self, frame: pd.DataFrame) -> Floats:
        """Return 1, 0 or ``UNKNOWN`` for each row."""
        columns = {name: frame[name] for name in self.columns.values()}
        try:
            with np.errstate(all="ignore"):
                truth = truth_of(self.expression.evaluate(columns))
            return np.broadcast_to(truth.ravel(), len(frame)).copy()
        except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
            cause = str(error).rstrip(".")
            raise ValueError(f"In {self.argument}={self.text!r}, {cause}.") from None


@lru_cache(maxsize=16)
def parse_subset(text: str, argument: str = "subset") -> Condition:
    """Parse a condition. Text with no comparison that is no condition either names a column."""
    if _MAY_BE_A_CONDITION.search(text):
        # Here Stata's ~ is another way to write !, and binds as loosely.
        code = _TILDE.sub(lambda match: "!" if match[0] == "~" else match[0], text)
        try:
            with treating_warnings("ignore", SyntaxWarning):
                expression = Expression.of_code(code, text)
            if not expression.is_python:
                return Condition(text, expression, argument)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            pass
    if _MUST_BE_A_CONDITION.search(text):
        raise ValueError(
            f"{argument}={text!r} must be a column, or comparisons joined by & and |, such as "
            "\"age >= 18 & sex == 'female'\". Put a name with spaces between backticks."
        )
    return Condition(text, Expression.of_column(text), argument)
