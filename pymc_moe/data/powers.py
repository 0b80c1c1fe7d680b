"""Each term of a formula as a product of powers, so that its lower-order terms can be found.

``t``, ``center(t)`` and ``I(t - 2000)`` are all t to the first power. ``I(t**2):arm`` is t² · arm,
and so are the same numbers when they were computed beforehand and stored as a column.
"""

import ast
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pymc_moe.data.expression import Expression
from pymc_moe.data.labels import decoded
from pymc_moe.data.syntax import dotted, is_condition
from pymc_moe.kernels.arrays import Floats

# The power of each base. A base is a column, or any other expression, such as log(income).
Powers = Counter[str]
# For a column that is the product of two others, those two.
Products = Mapping[str, tuple[str, str]]

_LINEAR = ("I", "as_numeric", "center", "scale", "standardize")
# A product that was stored in single precision is still recognised.
_ROUNDING = 1e-6
_N_PROBED_ROWS = 12


def _raised(powers: Powers, exponent: int) -> Powers:
    return Counter({base: power * exponent for base, power in powers.items()})


def _of_column(name: str, products: Products) -> Powers:
    """Return a column's powers: its own first power, unless it is a product of two others."""
    if name not in products:
        return Counter([name])
    # Without this column, so that a = b · c beside b = a · d cannot recur for ever.
    others = {other: pair for other, pair in products.items() if other != name}
    first, second = products[name]
    return _of_column(first, others) + _of_column(second, others)


def _whole_exponent(node: ast.expr) -> int | None:
    match node:
        case ast.Constant(value=int() | float() as value) if value >= 1 and value % 1 == 0:
            return int(value)
    return None


def powers_of(factor: Expression, products: Products) -> Powers:
    """Return the highest powers in one factor of a formula."""

    def columns_in(node: ast.expr) -> set[str]:
        names = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        return {factor.columns[name] for name in names if name in factor.columns}

    def as_a_base(node: ast.expr) -> Powers:
        if not columns_in(node):
            return Counter()
        text = ast.unparse(node)
        for name in sorted(factor.columns, key=len, reverse=True):
            text = text.replace(name, factor.columns[name])
        return Counter([text])

    def highest(node: ast.expr) -> Powers:
        match node:
            case ast.Name(id=name) if name in factor.columns:
                return _of_column(factor.columns[name], products)
            case _ if is_condition(node) and len(names := columns_in(node)) == 1:
                # So that t * (arm == 1) has arm among its lower-order terms.
                return Counter(names)
            case ast.Call(args=[test, yes, no]) if dotted(node.func) in ("ifelse", "np.where"):
                if not columns_in(test) & (columns_in(yes) | columns_in(no)):
                    return highest(test) + (highest(yes) | highest(no))
            case ast.Call(func=ast.Attribute(value=inner, attr="pow"), args=[power]):
                if exponent := _whole_exponent(power):
                    return _raised(highest(inner), exponent)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return highest(node.operand)
            case ast.BinOp(op=ast.Mult()):
                return highest(node.left) + highest(node.right)
            case ast.BinOp(op=ast.Div()) if not highest(node.right):
                return highest(node.left)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                left = highest(node.left)
                right = highest(node.right)
                if left <= right or right <= left:
                    return left | right
            case ast.BinOp(op=ast.Pow()) if exponent := _whole_exponent(node.right):
                return _raised(highest(node.left), exponent)
            case ast.Call(args=[inner, *_]) if dotted(node.func) in _LINEAR:
                return highest(inner)
            case ast.Call(args=[inner]) if dotted(node.func) == "np.square":
                return _raised(highest(inner), 2)
            case ast.Call(args=[inner, power]) if dotted(node.func) == "np.power":
                if exponent := _whole_exponent(power):
                    return _raised(highest(inner), exponent)
        return as_a_base(node)

    if factor.declared_factor:
        return Counter([factor.declared_factor])
    return highest(factor.tree) or Counter([factor.text])


def is_polynomial_basis(factor: Expression) -> bool:
    """Return whether a factor is ``poly(...)``, each of whose columns is of a higher order."""
    return isinstance(factor.tree, ast.Call) and dotted(factor.tree.func) == "poly"


def _likely_pairs(values: Floats, target: int) -> Iterator[tuple[int, int]]:
    """Yield the pairs of rows of ``values``, (C, N), whose product fits row ``target`` in places.

    Logarithms turn a product into a sum, and weights that sum to zero remove its constant. So each
    column becomes one number, and sorting finds the pairs without trying all C² of them.
    """
    nonzero = np.flatnonzero(values[target])
    probed = nonzero[np.linspace(0, len(nonzero) - 1, _N_PROBED_ROWS).astype(int)]
    weights = np.sin(np.arange(_N_PROBED_ROWS))
    probes = np.abs(values[:, probed])
    usable = np.flatnonzero(probes.all(axis=1))
    usable = usable[usable != target]
    keys = np.log(probes[usable]) @ (weights - weights.mean())
    wanted = np.log(probes[target]) @ (weights - weights.mean()) - keys
    order = np.argsort(keys)
    slack = _N_PROBED_ROWS * _ROUNDING
    starts = np.searchsorted(keys[order], wanted - slack)
    ends = np.searchsorted(keys[order], wanted + slack)
    for first in np.flatnonzero(ends > starts):
        for second in order[starts[first] : ends[first]]:
            yield int(usable[first]), int(usable[second])


def _is_multiple(column: Floats, product: Floats) -> bool:
    row = np.abs(column).argmax()
    if product[row] == 0:
        return False
    return np.allclose(column, product * (column[row] / product[row]), rtol=_ROUNDING, atol=0.0)


def stored_products(frame: pd.DataFrame) -> Products:
    """Find the columns that are a constant times the product of two others, as age² / 100 is.

    A column with two values is none: it has no origin to depend on, and dummies are often nested.
    """
    columns = {name: decoded(frame[name]) for name in frame}
    names = [name for name, column in columns.items() if column.dtype.kind in "biuf"]
    if len(names) < 2:
        return {}
    values = np.array([columns[name].to_numpy(float, na_value=np.nan) for name in names])
    low = values.min(axis=1, keepdims=True)
    high = values.max(axis=1, keepdims=True)
    varies = (low < high).ravel()
    has_third_value = ((low < values) & (values < high)).any(axis=1)
    products = {}
    for target in np.flatnonzero(has_third_value).tolist():
        for first, second in _likely_pairs(values, target):
            if not (varies[first] and varies[second]):
                continue
            if _is_multiple(values[target], values[first] * values[second]):
                products[names[target]] = (names[first], names[second])
                break
    return products
