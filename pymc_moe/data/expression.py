"""One factor of a formula, such as ``age`` or ``bs(np.log(`net pay`), df=4)``.

As in formulaic, a factor is whatever a term multiplies, whether it is numeric or has levels.
"""

import ast
import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_moe.data.functions import FUNCTIONS, SUMMARIES
from pymc_moe.data.interpreter import interpret, is_understood, operate_as_in_version_2
from pymc_moe.data.operators import OPERATORS, operate
from pymc_moe.data.syntax import QUOTED, dotted, parse_code, parse_python
from pymc_moe.kernels.arrays import Ints

__all__ = ["FORMULA_VERSION", "QUOTED", "Columns", "Expression", "as_table"]

Columns = Mapping[str, pd.Series]

# Rises whenever a formula comes to mean another model, so that stored fits can keep theirs.
FORMULA_VERSION = 3
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def as_table(values: Any) -> np.ndarray:
    """Return a term's values with the rows along the first axis."""
    # formulaic wraps a transform's values, and gives a basis as a dict of columns.
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return np.column_stack([as_table(part) for part in values.values()])
    return np.asarray(values)


def _agree(alone: np.ndarray, whole: np.ndarray, rows: Ints) -> bool:
    """Return whether the values of some ``rows``, computed ``alone``, equal ``whole[rows]``."""
    if alone.shape != whole[rows].shape:
        return False
    if whole.dtype.kind == alone.dtype.kind == "f":
        rounding = 1e-9 * np.abs(np.nan_to_num(whole - whole[0])).max()
        return np.allclose(alone, whole[rows], rtol=1e-12, atol=rounding, equal_nan=True)
    return bool(((alone == whole[rows]) | pd.isna(alone)).all())


def _trial_rows(columns: Columns, n_rows: int) -> Iterator[Ints]:
    """Yield a shuffled half of the rows; then, singly, the last and each column's extreme rows."""
    yield np.random.default_rng(0).permutation(n_rows)[: n_rows // 2 + 1]
    ends = {n_rows - 1}
    for column in columns.values():
        values = column.cat.codes if column.dtype == "category" else column
        ends |= {values.argmin(), values.argmax()}
    for row in ends:
        yield np.array([row])


def _tenth_power(x: Any) -> Any:
    return x**10


def _read_by_value(node: ast.AST) -> list[ast.expr]:
    """Return the operands that a node only tests for equality or truth, and not for size."""
    match node:
        case ast.Compare() if all(
            isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.NotIn) for op in node.ops
        ):
            return [node.left, *node.comparators]
        case ast.BoolOp():
            return node.values
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return [node.operand]
        case ast.Call(func=ast.Name(id="C" | "ifelse")):
            return node.args[:1]
        case ast.Call(func=ast.Name(id="missing" | "xor")):
            return node.args
    return []


class _ForEval(ast.NodeTransformer):
    """Rewrites a tree so that Python's ``eval`` uses the interpreter's functions and operators.

    ``names`` collects what the new tree calls. A lambda or a comprehension is left as it is.
    """

    def __init__(self, function_of: Callable[[ast.Call], Any]) -> None:
        self.names: dict[str, Any] = {}
        self._function_of = function_of

    def _named(self, function: Any) -> ast.Name:
        name = f"function {len(self.names)}"
        self.names[name] = function
        return ast.Name(name, ast.Load())

    def _operation(self, op: ast.AST, operands: list[ast.expr]) -> ast.Call:
        return ast.Call(self._named(partial(operate, op)), operands, [])

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, _SCOPES):
            return node
        function = self._function_of(node) if isinstance(node, ast.Call) else None
        # Only the copy is changed, so that what a transform learns stays on the original's call.
        twin = copy.copy(node)
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(twin, field, list(value))
        match self.generic_visit(twin):
            case ast.Call() as call if function:
                call.func = self._named(function)
            case ast.UnaryOp(op=op, operand=operand):
                return self._operation(op, [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return self._operation(op, [left, right])
            case ast.BoolOp(op=op, values=values):
                return self._operation(op, values)
            case ast.Compare(left=left, ops=ops, comparators=rest) if OPERATORS.issuperset(
                map(type, ops)
            ):
                # a < b < c is (a < b) and (b < c).
                sides = [left, *rest]
                parts: list[ast.expr] = [
                    self._operation(op, [sides[n], sides[n + 1]]) for n, op in enumerate(ops)
                ]
                return self._operation(ast.And(), parts)
        return twin


@dataclass(frozen=True, eq=False)
class Expression:
    """A factor, and what it has learnt from the training rows.

    Attributes
    ----------
    text : as it appears in the names of model columns
    tree : each call of a transform that learns, such as ``center``, keeps that in its ``state``
    columns : the column that each identifier stands for
    is_python : whether it needs Python's ``eval``, which only text that the user typed may reach
    version : of the rules by which it is read
    tied_to : if a row's value depends on the other rows, a hash of the training rows, which are
        then the only ones that it can be computed for
    """

    text: str
    tree: ast.expr
    columns: dict[str, str]
    is_python: bool = False
    version: int = FORMULA_VERSION
    tied_to: bytes | None = None

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Return a column as it is."""
        return cls(name, ast.Name("column", ast.Load()), {"column": name})

    @classmethod
    def of_code(cls, code: str, text: str, version: int = FORMULA_VERSION) -> "Expression":
        """Parse a term. Nothing is run. Before version 3, the grammar was Python's."""
        tree, columns = parse_code(code) if version >= 3 else parse_python(code)
        return cls(text, tree, columns, not is_understood(tree), version)

    @property
    def declared_factor(self) -> str | None:
        """The column, if this is ``C(column, ...)``."""
        match self.tree:
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                return self.columns.get(name)
        return None

    @property
    def has_options(self) -> bool:
        """Whether it is a call with more than one argument."""
        return isinstance(self.tree, ast.Call) and len(self.tree.args + self.tree.keywords) > 1

    @property
    def compares(self) -> bool:
        """Whether it holds a comparison, which may name a level that no row has."""
        return "inrange" in self.calls or any(
            isinstance(node, ast.Compare) for node in ast.walk(self.tree)
        )

    @property
    def calls(self) -> list[str]:
        """The names of the functions that it calls, methods apart."""
        called = (node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [function.id for function in called if isinstance(function, ast.Name)]

    @property
    def is_bare(self) -> bool:
        """Whether it is a column as it is, or within ``I()``."""
        match self.tree:
            case ast.Name() | ast.Call(func=ast.Name(id="I"), args=[ast.Name()]):
                return True
        return False

    @property
    def measured(self) -> list[str]:
        """The columns that it uses by size or order, and not only to test equality or truth."""
        if self.is_python:
            return []
        nodes = list(ast.walk(self.tree))
        by_value = {operand for node in nodes for operand in _read_by_value(node)}
        names = (node.id for node in nodes if isinstance(node, ast.Name) and node not in by_value)
        return list(dict.fromkeys(self.columns[name] for name in names if name in self.columns))

    def learn(self, columns: Columns) -> tuple["Expression", Any]:
        """Return a copy that has learnt from the training rows, and its values there."""
        learnt = replace(self, tree=copy.deepcopy(self.tree))
        learnt = replace(learnt, tree=learnt._freeze(learnt.tree, columns))
        values = learnt._evaluate(learnt.tree, columns)
        if learnt._reads_other_rows(columns, values):
            learnt = replace(learnt, tied_to=_digest(columns))
        return learnt, values

    def evaluate(self, columns: Columns) -> Any:
        """Return the values in some rows, for a single use: nothing learnt from them is kept."""
        return self._evaluate(copy.deepcopy(self.tree), columns)

    def values(self, columns: Columns) -> Any:
        """Return the values in some rows, each of which is what that row would get alone."""
        if self.tied_to is None:
            values = self._evaluate(self.tree, columns)
            # Python's code may read other rows in a way that the training rows did not show.
            if not (self.is_python and self._reads_other_rows(columns, values)):
                return values
        elif self.tied_to == _digest(columns):
            return self._evaluate(self.tree, columns)
        raise ValueError(
            "a row's value depends on the other rows, so it has a meaning only in the training "
            "data. Use center(), scale(), bs() or poly(), which remember what they learnt there, "
            "or compute it beforehand as a column"
        )

    def _function_of(self, call: ast.Call) -> Any:
        """Return the function that a call names, with its state if it learns; or else None."""
        name = str(dotted(call.func))
        if name == "exp10" and self.version == 1:
            return _tenth_power
        function = FUNCTIONS.get(name) or TRANSFORMS.get(name)
        if name == "poly" and self.version < 3:
            function = TRANSFORMS[name]
        if getattr(function, "__is_stateful_transform__", False):
            return partial(function, _state=vars(call).setdefault("state", {}))
        return function

    def _evaluate(self, tree: ast.expr, columns: Columns) -> Any:
        # Copies, as a function may write into its argument.
        named = {name: columns[column].copy() for name, column in self.columns.items()}
        if not self.is_python:
            rules = operate if self.version >= 3 else operate_as_in_version_2
            return interpret(tree, named, self._function_of, rules)
        rewriter = _ForEval(self._function_of)
        body = ast.fix_missing_locations(ast.Expression(rewriter.visit(tree)))
        return eval(compile(body, "<formula>", "eval"), TRANSFORMS | rewriter.names | named)

    def _freeze(self, node: ast.expr, columns: Columns) -> ast.expr:
        """Return the tree with a constant for each summary of the rows, such as ``x.mean()``.

        New rows then get the training rows' summary, and not their own.
        """
        outer = self

        class Freeze(ast.NodeTransformer):
            def visit(self, node: Any) -> Any:
                if isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.BinOp):
                    with suppress(Exception):
                        value = outer._evaluate(node, columns)
                        if isinstance(value, int | float | str | np.number | np.bool_):
                            return ast.Constant(np.asarray(value).item())
                return node if isinstance(node, _SCOPES) else self.generic_visit(node)

        may_have_summary = (
            self.is_python
            or any(name in SUMMARIES for name in self.calls)
            or any(isinstance(part, ast.MatMult) for part in ast.walk(node))
        )
        return Freeze().visit(node) if may_have_summary else node

    def _reads_other_rows(self, columns: Columns, values: Any) -> bool:
        """Return whether a few rows, computed alone, get other ``values`` than among all."""
        if isinstance(self.tree, ast.Name):
            return False
        whole = as_table(values)
        if whole.ndim == 0:
            return False
        for rows in _trial_rows(columns, len(whole)):
            few = {
                name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()
            }
            # What fails on a few rows will fail aloud on the user's too.
            with suppress(Exception):
                if not _agree(as_table(self._evaluate(self.tree, few)), whole, rows):
                    return True
        return False


def _digest(columns: Columns) -> bytes:
    """Return a hash of the columns' values, by which the training rows are known again."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(columns))) if columns else []
    return hashlib.sha256(np.asarray(hashes).tobytes()).digest()
