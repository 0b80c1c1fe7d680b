"""A condition on rows, such as the one that picks a subpopulation, read as R reads it.

It has the grammar, operators and functions of a formula's terms. Nothing is run.
"""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from pymc_moe.data.expression import Expression
from pymc_moe.data.functions import FUNCTIONS
from pymc_moe.data.operators import UNKNOWN, truth_of
from pymc_moe.data.syntax import QUOTED, dotted
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import treating_warnings

__all__ = ["UNKNOWN", "Condition", "parse_subset"]

# Text with none of these signs names a column.
_MAY_BE_A_CONDITION = re.compile(r"[<>`&|!~(\[=]|%in%|\s(?i:eq|ne|lt|le|gt|ge)\s")
# Text with one of these cannot be meant to name a column.
_MUST_BE_A_CONDITION = re.compile(r"[<>`]|[=!]=|%in%")
_TILDE = re.compile(rf"{QUOTED.pattern}|~")


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition's ``text``, what it computes, and the ``argument`` that it was given as.

    Text that looks like a condition, but is none, may still name a column. ``complaint`` is then
    what to say if the data has no such column.
    """

    text: str
    expression: Expression
    argument: str = "subset"
    complaint: str = ""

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


def _parsed(text: str) -> Expression:
    """Return a condition's expression, or raise a SyntaxError that says why there is none."""
    # Here Stata's ~ is another way to write !, and binds as loosely.
    code = _TILDE.sub(lambda match: "!" if match[0] == "~" else match[0], text)
    try:
        with treating_warnings("ignore", SyntaxWarning):
            expression = Expression.of_code(code, text)
    except (ValueError, RecursionError, MemoryError):
        raise SyntaxError("it cannot be read.") from None
    if not expression.is_python:
        return expression
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call) and dotted(node.func) not in (None, *FUNCTIONS):
            raise SyntaxError(
                f"it cannot have {dotted(node.func)}(). Make that a column beforehand."
            )
    raise SyntaxError("it cannot have Python's code.")


@lru_cache(maxsize=16)
def parse_subset(text: str, argument: str = "subset") -> Condition:
    """Parse a condition, or the name of a column of truth values.

    Text that cannot be parsed is taken for a column's name, unless it has a comparison's signs.
    """
    if not _MAY_BE_A_CONDITION.search(text):
        return Condition(text, Expression.of_column(text), argument)
    try:
        return Condition(text, _parsed(text), argument)
    except SyntaxError as error:
        complaint = (
            f"{argument}={text!r} must be a column, or comparisons joined by & and |, such as "
            f"\"age >= 18 & sex == 'female'\", and {error.msg} Put a name with spaces between "
            "backticks."
        )
    if _MUST_BE_A_CONDITION.search(text):
        raise ValueError(complaint)
    return Condition(text, Expression.of_column(text), argument, complaint)
