"""Arithmetic, comparisons and logic as in R, for formulas and subsets alike.

An operand is a column or a constant. Truth values count as 1 and 0, and a gap makes a result
unknown. A condition is boolean where it is known in every row, and otherwise 1.0, 0.0 and NaN.
"""

import ast
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.labels import decoded, distinct_labels, has_numeric_codes, value_labels
from pymc_moe.data.non_answers import non_answers
from pymc_moe.data.values import answer_key, is_among, is_number, loose_key, matching
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Flags, Floats

PYTHON_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
OPERATORS = frozenset({*PYTHON_OPERATORS, ast.And, ast.Or, ast.In, ast.NotIn})
_TRUTH = {1: 1.0, "yes": 1.0, "true": 1.0, 0: 0.0, "no": 0.0, "false": 0.0}
# Between false and true, so that "and" is the minimum and "or" the maximum.
UNKNOWN = 0.5


def shaped_like(values: Any, operands: Sequence[Any]) -> Any:
    """Return values as a column if one of the operands is, and a single one as a constant."""
    values = np.asarray(values)
    if values.ndim == 0:
        return values.item()
    for operand in operands:
        if isinstance(operand, pd.Series) and operand.shape == values.shape:
            return pd.Series(values, operand.index)
    return values


def truth_of(values: Any) -> Floats:
    """Return 1, 0 or ``UNKNOWN`` for each of some values: True/False, 1/0 or yes/no."""
    if has_numeric_codes(values) and any(
        answer_key(label) not in _TRUTH for label in values.dropna().unique()
    ):
        values = decoded(values)
    table = np.asarray(values)
    places, distinct = pd.factorize(table.ravel())
    odd = [value for value in distinct if answer_key(value) not in _TRUTH]
    if odd:
        raise ValueError(
            f"a condition must be True/False, 1/0 or yes/no, but has {listed(odd)}. Write a "
            "comparison, such as 'group == 2'"
        )
    truths = np.array([*(_TRUTH[answer_key(value)] for value in distinct), UNKNOWN])
    return truths[places].reshape(table.shape)


def condition_of(truth: Any, operands: Sequence[Any]) -> Any:
    """Turn 1, 0 and ``UNKNOWN`` into a condition: booleans, or 1.0, 0.0 and NaN if any is unknown.

    It is a column if one of the ``operands`` is.
    """
    is_unknown = np.asarray(truth) == UNKNOWN
    if is_unknown.any():
        return shaped_like(np.where(is_unknown, np.nan, truth), operands)
    return shaped_like(np.asarray(truth) == 1, operands)


def number_of(values: Any) -> Any:
    """Return values that are safe to compute with: no truth values, labels or short integers."""
    values = decoded(values)
    if isinstance(values, pd.Series) and values.dtype == object:
        # Truth values or numbers with gaps are held as objects.
        values = values.convert_dtypes()
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if isinstance(values, pd.Series) and kind in "biuf" and not isinstance(values.dtype, np.dtype):
        return pd.Series(values.to_numpy(float, na_value=np.nan), values.index)
    if kind in ("b", "i", "u"):
        return values.astype(np.int64)
    return values


def _arithmetic(op: ast.AST, *operands: Any) -> Any:
    numbers = list(map(number_of, operands))
    for value in numbers:
        # A sum can also join texts, and a difference of dates is a duration.
        if not isinstance(op, ast.Add) and np.asarray(value).dtype.kind not in "biufmM":
            name = getattr(value, "name", None)
            raise ValueError(f"arithmetic needs numbers, which {name or 'one side'!r} lacks")
    if isinstance(op, ast.Pow | ast.Div):
        # Python would work out 9**9**9 to its last digit, and NumPy refuses an integer's inverse.
        numbers[0] = np.true_divide(numbers[0], 1)
    return PYTHON_OPERATORS[type(op)](*numbers)


def _levels_named(column: pd.Series, wanted: Any) -> list[Any]:
    """Return the levels or labels that a constant names. Raise if the column can have none."""
    labels = value_labels(column.to_frame(column.name), column.name)
    if column.dtype == "category":
        known = list(column.cat.categories)
    elif pd.api.types.is_numeric_dtype(column):
        known = list(labels)
    else:
        known = list(column.dropna().unique())
    # An answer that nobody gave, or that is read as missing, is no mistake of the user's.
    possible = distinct_labels(labels[0].book).values() if labels else non_answers([wanted])
    named = matching(known, wanted) or matching(possible, wanted)
    if not named:
        held = f"It has {listed(known, 12)}" if known else "It holds numbers"
        raise ValueError(f"{wanted!r} is no level of {column.name!r}. {held}")
    return named


def _numbers_among(column: pd.Series, constants: Sequence[Any]) -> Flags:
    """Return whether each number is one of some constants: numbers, or labels of numbers."""
    codes = []
    for constant in constants:
        if isinstance(loose_key(constant), int | float):
            codes.append(loose_key(constant) if isinstance(constant, str) else constant)
        else:
            codes += [getattr(label, "code", np.nan) for label in _levels_named(column, constant)]
    # A continuous column has too many values to look up one by one, so try only the near ones.
    with np.errstate(over="ignore"):
        singles = column.to_numpy(float, na_value=np.nan).astype(np.float32)
        is_near = np.isin(singles, np.array(codes, float).astype(np.float32))
    is_listed = np.zeros(len(column), dtype=bool)
    is_listed[is_near] = is_among(column[is_near], codes)
    return is_listed


def _among(values: Any, constants: Sequence[Any]) -> Any:
    """Return whether each value is one of some constants. Raise for one that names no level."""
    if np.ndim(values) != 1:
        return np.isin(values, constants)
    column = pd.Series(values)
    if pd.api.types.is_numeric_dtype(column):
        return _numbers_among(column, constants)
    if column.dtype.kind in "mM":
        return column.isin(pd.Series(constants).astype(column.dtype)).to_numpy()
    if column.dtype == "category":
        # Its levels are the user's own, so two that look alike stay apart.
        exact = set(column.cat.categories)
        named = []
        for constant in constants:
            named += [constant] if constant in exact else _levels_named(column, constant)
        return column.isin(named).to_numpy()
    present = set(map(loose_key, column.dropna().unique()))
    for constant in constants:
        if loose_key(constant) not in present:
            # This raises, unless it is an answer that nobody happened to give.
            _levels_named(column, constant)
    return is_among(column, constants)


def _on_one_scale(values: Any, other: Any) -> Any:
    """Return one side of a comparison. Text that names a level becomes that level's code."""
    if isinstance(values, str) and isinstance(other, pd.Series):
        is_numeric = pd.api.types.is_numeric_dtype(other)
        if is_numeric and is_number(values):
            return answer_key(values)
        if is_numeric or other.dtype == "category":
            level = _levels_named(other, values)[0]
            return getattr(level, "code", np.nan) if _has_codes(other) else level
    return decoded(values)


def _has_codes(column: pd.Series) -> bool:
    return has_numeric_codes(column) or pd.api.types.is_numeric_dtype(column)


def _holds(op: ast.cmpop, left: Any, right: Any) -> Any:
    """Return whether a comparison holds, in the rows where neither side is missing."""
    if isinstance(op, ast.Eq | ast.NotEq):
        for column, constant in ((left, right), (right, left)):
            if isinstance(column, pd.Series) and np.ndim(constant) == 0:
                is_equal = _among(column, [constant])
                return is_equal if isinstance(op, ast.Eq) else ~is_equal
    sides = [_on_one_scale(left, right), _on_one_scale(right, left)]
    if isinstance(op, ast.Eq | ast.NotEq):
        # pandas compares two categoricals only if they have the same categories.
        sides = [side.astype(object) if isinstance(side, pd.Series) else side for side in sides]
    return PYTHON_OPERATORS[type(op)](*sides)


def _compare(op: ast.cmpop, left: Any, right: Any) -> Any:
    """Return a comparison as a condition, which is unknown where either side is missing."""
    is_known = np.asarray(pd.notna(left)) & np.asarray(pd.notna(right))
    if is_known.all():
        return shaped_like(np.asarray(_holds(op, left, right), bool), [left, right])
    truth = np.full(is_known.shape, UNKNOWN)
    if is_known.any():
        sides = [side[is_known] if np.ndim(side) else side for side in (left, right)]
        truth[is_known] = np.asarray(_holds(op, *sides), bool)
    return condition_of(truth, [left, right])


def _is_listed(values: Any, table: Any) -> Any:
    """Return R's ``%in%`` and Stata's ``inlist``, which are false for a gap and never unknown."""
    if isinstance(table, pd.Series):
        raise ValueError("%in% takes constants, as in x %in% c(1, 2)")
    items = list(table) if np.iterable(table) and not isinstance(table, str) else [table]
    is_listed = _among(values, [item for item in items if not np.ndim(item)])
    # Stata's list may hold columns, as in inlist(1, a, b).
    columns = [item for item in items if np.ndim(item)]
    for column in columns:
        is_listed = is_listed | (truth_of(_compare(ast.Eq(), values, column)) == 1)
    return shaped_like(is_listed, [values, *columns])


def _logic(op: ast.AST, operands: Sequence[Any]) -> Any:
    """Return "and", "or", "xor" or "not" of conditions, any of which may be unknown."""
    truths = list(map(truth_of, operands))
    match op:
        case ast.And() | ast.BitAnd():
            truth = reduce(np.minimum, truths)
        case ast.Or() | ast.BitOr():
            truth = reduce(np.maximum, truths)
        case ast.BitXor():
            # This is ½, which is ``UNKNOWN``, whenever either side is.
            truth = truths[0] + truths[1] - 2 * truths[0] * truths[1]
        case _:
            truth = 1 - truths[0]
    return condition_of(truth, operands)


def operate(op: ast.AST, *operands: Any) -> Any:
    """Apply one of the ``OPERATORS``.

    >>> x = pd.Series([1, 3, np.nan])
    >>> operate(ast.Gt(), x, 2).tolist(), operate(ast.NotIn(), x, [1, 2]).tolist()
    ([0.0, 1.0, nan], [False, True, True])
    """
    match op:
        case ast.In() | ast.NotIn():
            is_listed = _is_listed(*operands)
            return is_listed if isinstance(op, ast.In) else _logic(ast.Not(), [is_listed])
        case ast.cmpop():
            return _compare(op, *operands)
        case ast.boolop() | ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.Not() | ast.Invert():
            return _logic(op, operands)
    return _arithmetic(op, *operands)
