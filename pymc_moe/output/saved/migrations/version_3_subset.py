"""The rows that a subset picked in format 3.

It was read by Python's grammar, once R's signs had been replaced. A gap in any column of a
comparison, ``%in%`` included, made it unknown, and ``^`` between conditions was their "xor".
"""

import ast
import re
from functools import reduce

import numpy as np
import pandas as pd

from pymc_moe.data.expression import Expression
from pymc_moe.data.interpreter import is_understood
from pymc_moe.data.operators import UNKNOWN, truth_of
from pymc_moe.data.syntax import QUOTED, dotted, parse_python
from pymc_moe.kernels.arrays import Flags, Floats

# Python's spelling of each of R's and Stata's signs.
_IN_PYTHON = {
    "&&": " and ",
    "&": " and ",
    "||": " or ",
    "|": " or ",
    "!=": "!=",
    "~=": "!=",
    "!": " not ",
    "~": " not ",
    "^": "**",
    "%in%": " in ",
    "is.na": "missing",
    "TRUE": "True",
    "FALSE": "False",
}
# Quoted text is matched too, so that the signs in it are passed over.
_SIGNS = re.compile(rf"{QUOTED.pattern}|&&?|\|\|?|[!~]=?|\^|%in%|\b(?:is\.na|TRUE|FALSE)\b")


class _Plain(ast.NodeTransformer):
    """Leaves only "and", "or", "not", ``missing(x)``, and comparisons of two things."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        parts: list[ast.expr] = []
        for left, op, right in zip(sides, node.ops, sides[1:], strict=False):
            if not isinstance(op, ast.In | ast.NotIn):
                parts.append(ast.Compare(left, [op], [right]))
                continue
            members = getattr(right, "elts", [right])
            equalities = [ast.Compare(left, [ast.Eq()], [member]) for member in members]
            # The False keeps the "or" from being empty.
            is_in = ast.BoolOp(ast.Or(), [*equalities, ast.Constant(False)])
            parts.append(is_in if isinstance(op, ast.In) else ast.UnaryOp(ast.Not(), is_in))
        return parts[0] if len(parts) == 1 else ast.BoolOp(ast.And(), parts)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match dotted(node.func), node.args:
            case "c", values:
                return ast.Tuple(values, ast.Load())
            case "inlist", [column, *values]:
                return self.visit(ast.Compare(column, [ast.In()], [ast.Tuple(values, ast.Load())]))
            case "inrange", [column, low, high]:
                return self.visit(ast.Compare(low, [ast.LtE(), ast.LtE()], [column, high]))
        return self.generic_visit(node)


class _Arithmetic(ast.NodeTransformer):
    """Rewrites "and", "or" and "not" inside a sum or a comparison, so that they act on arrays."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, op, right), map(self.visit, node.values))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left = self.visit(node.left)
        if isinstance(node.op, ast.Add | ast.Sub):
            # Times 1, truth values become numbers, which can be added and subtracted.
            left = ast.BinOp(left, ast.Mult(), ast.Constant(1))
        return ast.BinOp(left, node.op, self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(0)])
        return self.generic_visit(node)


def _comparison(node: ast.expr, named: dict[str, str], frame: pd.DataFrame) -> Floats:
    """Return a comparison's truth in each row, which is UNKNOWN if any of its columns has a gap."""
    identifiers = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
    columns = {name: named[name] for name in identifiers if name in named}
    # One column against a constant matched levels as it does today.
    sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    is_plain = len(identifiers) == 1 and any(isinstance(side, ast.Name) for side in sides)
    if is_plain:
        expression = Expression("", node, columns)
    else:
        expression = Expression("", _Arithmetic().visit(node), columns, version=2)
    if not is_understood(expression.tree):
        raise ValueError("its subset is not one of the allowed transforms")
    truth = np.full(len(frame), UNKNOWN)
    known = frame[list(columns.values())].notna().all(axis=1).to_numpy()
    if known.any():
        values = expression.evaluate({name: frame[name][known] for name in columns.values()})
        truth[known] = truth_of(values).ravel()
    return truth


def _truth(node: ast.expr, named: dict[str, str], frame: pd.DataFrame) -> Floats:
    """Return a condition's truth in each row: 0, 1, or between them UNKNOWN.

    ``named`` has the column for which each identifier in the condition stands.
    """
    match node:
        case ast.BoolOp():
            join = np.minimum if isinstance(node.op, ast.And) else np.maximum
            return reduce(join, (_truth(part, named, frame) for part in node.values))
        case ast.UnaryOp(op=ast.Not()):
            return 1 - _truth(node.operand, named, frame)
        case ast.BinOp(op=ast.Pow(), right=ast.Compare() | ast.BoolOp()):
            one = _truth(node.left, named, frame)
            other = _truth(node.right, named, frame)
            # This is "xor" for 0 and 1, and gives UNKNOWN, which is ½, if either side is that.
            return one + other - 2 * one * other
        case ast.Call(func=ast.Name(id="missing"), args=[ast.Name(id=name)]):
            return frame[named[name]].isna().to_numpy(float)
    return _comparison(node, named, frame)


def version_3_subset(text: str, frame: pd.DataFrame) -> Flags:
    """Return which rows a condition picked."""
    code = _SIGNS.sub(lambda sign: _IN_PYTHON.get(sign[0], sign[0]), text)
    tree, named = parse_python(code)
    return _truth(_Plain().visit(tree), named, frame) == 1
