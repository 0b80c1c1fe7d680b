"""Each term of a formula as a product of powers, so that its lower-order terms can be found.

``t``, ``center(t)`` and ``I(t - 2000)`` are all t to the first power. ``I(t**2):arm`` is t² · arm,
and so are the same numbers when they were computed beforehand and stored as a column.
"""

import ast
from collections import Counter
from collections.abc import Mapping

from pymc_moe.data.expression import Expression
from pymc_moe.data.syntax import dotted, is_condition

# The power of each base. A base is a column, or any other expression, such as log(income).
Powers = Counter[str]
# For a column that is the product of two others, those two.
Products = Mapping[str, tuple[str, str]]

_LINEAR = ("I", "as_numeric", "center", "scale", "standardize")


def _raised(powers: Powers, exponent: int) -> Powers:
    return Counter({base: power * exponent for base, power in powers.items()})


def _of_column(name: str, products: Products) -> Powers:
    """Return a column's powers: its own first power, unless it is a product of two others."""
    if name not in products:
        return Counter([name])
    first, second = products[name]
    return _of_column(first, products) + _of_column(second, products)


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
        """Return a part that is no product of powers as one base, named by its text."""
        if not columns_in(node):
            return Counter()
        text = ast.unparse(node)
        # The longest identifiers go first, as a shorter one may be part of them.
        for name in sorted(factor.columns, key=len, reverse=True):
            text = text.replace(name, factor.columns[name])
        return Counter([text])

    def highest(node: ast.expr) -> Powers:
        match node:
            case ast.Name(id=name) if name in factor.columns:
                return _of_column(factor.columns[name], products)
            case _ if is_condition(node) and len(columns_in(node)) == 1:
                # So that t * (arm == 1) has arm among its lower-order terms.
                return Counter(columns_in(node))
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
                # t + t² is of the order t². Where neither side contains the other, as in a + b, the
                # sum is a base of its own.
                if left <= right or right <= left:
                    return left | right
            case ast.BinOp(op=ast.Pow()):
                if exponent := _whole_exponent(node.right):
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
