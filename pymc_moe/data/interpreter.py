"""Compute a formula's term, or a subset, from its syntax tree, with no ``eval``.

Only columns, constants, the ``OPERATORS`` and the ``FUNCTIONS`` are understood. That is all that a
saved fit can ask for.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_moe import limits
from pymc_moe.data.functions import BASES, CONTRASTS, FUNCTIONS
from pymc_moe.data.labels import decoded
from pymc_moe.data.operators import OPERATORS, PYTHON_OPERATORS
from pymc_moe.data.syntax import dotted

Operate = Callable[..., Any]

# The functions that take a list, such as of knots or levels.
_WITH_LISTS = (*BASES, *CONTRASTS, "C", "scale", "standardize")
# The functions that get a labelled column as it is. The others get its codes.
_WITH_LABELS = ("C", "I", "np.where", "ifelse", "xor", "inrange")


def is_understood(node: ast.AST) -> bool:
    """Return whether :func:`interpret` knows every part of a tree."""
    parts: list[ast.expr]
    known = True
    match node:
        case ast.Constant() | ast.Name():
            return True
        case ast.Attribute():
            return dotted(node) in CONTRASTS
        case ast.List(elts=parts) | ast.Tuple(elts=parts) | ast.BoolOp(values=parts):
            pass
        case ast.UnaryOp():
            parts = [node.operand]
        case ast.BinOp():
            known = type(node.op) in OPERATORS
            parts = [node.left, node.right]
        case ast.Compare():
            known = all(type(op) in OPERATORS for op in node.ops)
            parts = [node.left, *node.comparators]
        case ast.Call():
            known = dotted(node.func) in FUNCTIONS and all(
                word.arg and not word.arg.startswith("_") for word in node.keywords
            )
            parts = [*node.args, *(word.value for word in node.keywords)]
        case _:
            return False
    return known and all(map(is_understood, parts))


def _refuse_lists(*values: Any) -> None:
    """Raise if any value is a list, which arithmetic could repeat or broadcast to any size."""
    if any(isinstance(value, list | tuple) for value in values):
        raise ValueError("a list cannot be used as a number. To match one, write x %in% c(1, 2)")


def operate_as_in_version_2(op: ast.AST, *operands: Any) -> Any:
    """Apply an operator as NumPy does, where a sum of conditions is their "or".

    Fits that were stored with formulas of versions 1 and 2 have that meaning.
    """
    # Beside text a labelled column is its labels, and anywhere else its codes.
    if not any(isinstance(value, str) for value in operands):
        operands = tuple(map(decoded, operands))
    if not isinstance(op, ast.Add | ast.cmpop) and any(
        np.asarray(value).dtype.kind not in "biuf" for value in operands
    ):
        raise ValueError("arithmetic needs numbers")
    if isinstance(op, ast.Pow) and all(type(value) is int for value in operands):
        # Python would work out 9**9**9 to its last digit.
        return np.float64(operands[0]) ** operands[1]
    if type(op) not in PYTHON_OPERATORS:
        raise ValueError("it has an operator that is not allowed")
    return PYTHON_OPERATORS[type(op)](*operands)


def _check_arguments(name: str, arguments: list[Any], options: dict[str, Any]) -> None:
    """Keep a transform's time and memory within the limits of a model matrix."""
    if name not in (*_WITH_LISTS, "c"):
        _refuse_lists(*arguments, *options.values())
    elif name not in (*CONTRASTS, "c"):
        _refuse_lists(*arguments[:1])
    if name in _WITH_LISTS:
        # Each level or knot makes a column, and a range writes many in a few letters.
        for value in (*arguments, *options.values()):
            if isinstance(value, list):
                limits.check_count(len(value), limits.MOST_COLUMNS, "model columns", "Use fewer.")
    if name in BASES and arguments:
        if isinstance(arguments[0], dict) or np.squeeze(arguments[0]).ndim > 1:
            raise ValueError(f"{name} takes one column")
        # After the column, bs takes df, knots and degree. The others take df or degree.
        by_position = arguments[1:4] if name == "bs" else arguments[1:2]
        sizes = [*by_position, options.get("df"), options.get("degree")]
        size = int(max((n for n in sizes if isinstance(n, int | float | np.number)), default=0))
        advice = "Use a smaller df or degree."
        limits.check_count(size, limits.MOST_COLUMNS, "model columns", advice)
        limits.check_memory(3.0 * size * np.size(arguments[0]), f"{name} of size {size}", advice)


def interpret(
    node: ast.AST,
    columns: Mapping[str, Any],
    function_of: Callable[[ast.Call], Any],
    operate: Operate,
) -> Any:
    """Return the value of a tree that :func:`is_understood`, with ``operate`` for its operators."""

    def apply(op: ast.AST, *operands: Any) -> Any:
        _refuse_lists(*(operands[:1] if isinstance(op, ast.In | ast.NotIn) else operands))
        return operate(op, *operands)

    def value(node: ast.AST) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name() if node.id in columns:
                return columns[node.id]
            case ast.Name() | ast.Attribute():
                return CONTRASTS[str(dotted(node))]
            case ast.List() | ast.Tuple():
                return list(map(value, node.elts))
            case ast.UnaryOp():
                return apply(node.op, value(node.operand))
            case ast.BinOp():
                return apply(node.op, value(node.left), value(node.right))
            case ast.BoolOp():
                return apply(node.op, *map(value, node.values))
            case ast.Compare():
                sides = list(map(value, [node.left, *node.comparators]))
                # a < b < c is (a < b) & (b < c).
                holds, *others = map(apply, node.ops, sides, sides[1:])
                for other in others:
                    holds = apply(ast.BitAnd(), holds, other)
                return holds
            case ast.Call():
                arguments = list(map(value, node.args))
                if dotted(node.func) not in _WITH_LABELS:
                    arguments = list(map(decoded, arguments))
                options = {str(word.arg): value(word.value) for word in node.keywords}
                _check_arguments(str(dotted(node.func)), arguments, options)
                try:
                    return function_of(node)(*arguments, **options)
                except TypeError as error:
                    if "argument" not in str(error):
                        raise
                    # Python's own message would name the function behind the user's.
                    raise ValueError(
                        f"{dotted(node.func)}() does not take these arguments"
                    ) from None
        raise ValueError(f"{ast.unparse(node)!r} is not one of the allowed transforms")

    return value(node)
