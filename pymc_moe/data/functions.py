"""The functions that a formula or a subset can call with no ``eval``."""

import ast
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from pymc_moe.data.operators import UNKNOWN, number_of, operate, shaped_like, truth_of
from pymc_moe.data.syntax import CONTRAST_NAMES
from pymc_moe.data.wording import listed, rows_text

_LONGEST_RANGE = 100_000
_NUMPY = (
    "abs",
    "clip",
    "cos",
    "exp",
    "log",
    "log10",
    "log1p",
    "log2",
    "maximum",
    "minimum",
    "sin",
    "sqrt",
    "square",
    "tanh",
    "where",
)
_SAME_IN_R = (
    "abs",
    "cos",
    "exp",
    "exp2",
    "expm1",
    "floor",
    "log10",
    "log1p",
    "log2",
    "sign",
    "sin",
    "sqrt",
    "tan",
    "tanh",
    "trunc",
)


def _numbers(values: Any) -> Any:
    """Return values as floats. Refuse a factor, for which R would give its levels' positions."""
    numbers = number_of(values)
    if np.asarray(numbers).dtype.kind not in "biuf":
        raise ValueError(f"{getattr(values, 'name', values)!r} does not hold numbers")
    return shaped_like(np.asarray(numbers, float), [values])


def _of_numbers(function: Callable[[Any], Any], values: Any) -> Any:
    return function(_numbers(values))


def _log(values: Any, base: float = np.e) -> Any:
    return np.log(_numbers(values)) / np.log(base)


def _round(values: Any, digits: int = 0) -> Any:
    return np.round(_numbers(values), digits)


def _row_by_row(function: Callable[[Any, Any], Any], *columns: Any) -> Any:
    return reduce(function, map(_numbers, columns))


def _summary(method: str, values: Any, *, na_rm: bool = False) -> float:
    """Return one number for a column. In R a gap makes it unknown, so that is refused."""
    numbers = pd.Series(_numbers(values))
    if numbers.isna().any() and not na_rm:
        name = "sd" if method == "std" else method
        raise ValueError(f"{name}() meets missing values. To pass over them, add na.rm = TRUE")
    return float(getattr(numbers, method)())


def _extreme(method: str, *values: Any, na_rm: bool = False) -> float:
    """Return R's ``min`` or ``max``: one number, from one column or from several constants."""
    if len(values) > 1 and any(map(np.ndim, values)):
        raise ValueError(f"{method}() gives one number for all rows. Row by row, use p{method}()")
    return _summary(method, values[0] if len(values) == 1 else np.array(values), na_rm=na_rm)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Return R's ``ifelse``, which is missing where the ``test`` is."""
    truth = truth_of(test)
    yes = number_of(yes)
    no = number_of(no)
    if len({np.asarray(branch).dtype.kind in "biuf" for branch in (yes, no)}) > 1:
        raise ValueError("ifelse() must choose between two numbers, or between two texts")
    chosen = shaped_like(np.where(truth == 1, yes, no), [test, yes, no])
    if isinstance(chosen, pd.Series):
        return chosen.mask(np.broadcast_to(truth == UNKNOWN, chosen.shape))
    return chosen


def _missing(*columns: Any) -> Any:
    """Return Stata's ``missing``: whether any of the columns has a gap in each row."""
    return operate(ast.Or(), *map(pd.isna, columns))


def _inrange(values: Any, low: Any, high: Any) -> Any:
    """Return Stata's ``inrange``: whether low ≤ value ≤ high, which is false for a gap."""
    inside = operate(ast.And(), operate(ast.GtE(), values, low), operate(ast.LtE(), values, high))
    return shaped_like(truth_of(inside) == 1, [inside])


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """Return formulaic's polynomials, but refuse as R does those that would be rounding error."""
    is_learning = not (raw or _state)
    if degree < 1 or (is_learning and degree >= len(np.unique(x))):
        raise ValueError("the degree must be at least 1, and below the number of different values")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _power_or_xor(base: Any, condition: Any) -> None:
    """Raise. The parser puts this call in place of a ``^`` whose meaning is ambiguous."""
    raise ValueError(
        "'^' before a condition is a power in R, and 'one or the other' in Python. Write ** or "
        "xor(a, b)"
    )


def _combine(*parts: Any) -> list[Any]:
    """Return R's ``c(...)``: one flat list of constants."""
    values = []
    for part in parts:
        if isinstance(part, list):
            values += part
        elif np.ndim(part) == 0:
            values.append(part)
        else:
            raise ValueError(
                "c() takes constants. To use a column's name as text, put it in quotes"
            )
    return values


def _sequence(first: Any = None, to: Any = None, by: Any = None, **named: Any) -> list[float]:
    """Return R's ``first:to``, or its ``seq(from, to, by)``."""
    first = named.pop("from", first)
    if named or first is None or to is None:
        raise ValueError("seq() takes from, to and by")
    if np.ndim(first) or np.ndim(to) or np.ndim(by):
        raise ValueError("here ':' makes a range of two numbers, as in 1:3. For a product, use *")
    if by is None:
        by = 1 if to >= first else -1
    if by == 0 or (to - first) / by < 0:
        raise ValueError(f"seq() cannot go from {first:g} to {to:g} by {by:g}")
    # As in R, rounding does not lose the last number.
    n_steps = (to - first) / by + 1e-10
    if not n_steps < _LONGEST_RANGE:
        raise ValueError(f"a range can have {_LONGEST_RANGE:,} numbers. Use inrange(x, low, high)")
    return [first + by * n for n in range(int(n_steps) + 1)]


class OutsideSplineError(ValueError):
    """Some values lie beyond a spline's ends. ``first`` is the place of the first of them."""

    def __init__(self, message: str, first: int) -> None:
        super().__init__(message)
        self.first = first


@stateful_transform
def _bs(
    x: Any, df: Any = None, knots: Any = None, *others: Any, _state: Any = None, **options: Any
) -> Any:
    """Return formulaic's B-splines, but take one knot as R does, and name the values outside."""
    if knots is not None and np.ndim(knots) == 0:
        knots = [knots]
    # The state has knots only once it has learnt. Among the ``others``, a fifth would be the
    # extrapolation.
    if "knots" in _state and len(others) < 5 and options.get("extrapolation", "raise") == "raise":
        values = np.asarray(x, float)
        low = _state["lower_bound"]
        high = _state["upper_bound"]
        outside = np.flatnonzero((values < low) | (values > high))
        if len(outside):
            raise OutsideSplineError(
                f"the spline was fitted from {low:g} to {high:g}, and meets "
                f"{listed(pd.unique(values[outside]), 3)} in {rows_text(len(outside))}. Leave "
                "those rows out, or fit the model with extrapolation='extend' or 'clip' in bs()",
                int(outside[0]),
            )
    return TRANSFORMS["bs"](x, df, knots, *others, _state=_state, **options)


CONTRASTS = {name: TRANSFORMS[name] for name in CONTRAST_NAMES} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("diff", "helmert", "poly", "sum", "treatment")
}
BASES = ("bs", "cc", "cr", "cs", "poly")
# Each gives one number for a whole column, which keeps its training value in new rows.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": partial(_summary, "mean"),
    "median": partial(_summary, "median"),
    "sd": partial(_summary, "std"),
    "min": partial(_extreme, "min"),
    "max": partial(_extreme, "max"),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in (*BASES, "C", "I", "center", "scale", "standardize")},
    **{f"np.{name}": getattr(np, name) for name in _NUMPY},
    **{name: partial(_of_numbers, getattr(np, name)) for name in _SAME_IN_R},
    **CONTRASTS,
    **SUMMARIES,
    # formulaic's own is x to the tenth power.
    "exp10": partial(_of_numbers, partial(np.power, 10.0)),
    "poly": _poly,
    "bs": _bs,
    "log": _log,
    "round": _round,
    "ceiling": partial(_of_numbers, np.ceil),
    "as_numeric": _numbers,
    "as_integer": partial(_of_numbers, np.trunc),
    "pmin": partial(_row_by_row, np.minimum),
    "pmax": partial(_row_by_row, np.maximum),
    "ifelse": _ifelse,
    "xor": lambda one, other: operate(ast.BitXor(), one, other),
    "power_or_xor": _power_or_xor,
    "missing": _missing,
    "inrange": _inrange,
    "c": _combine,
    "seq": _sequence,
}
