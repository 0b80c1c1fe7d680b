"""Expand a formula's operators into terms as R does, and refuse any that would lose a term.

The checks run on formulaic's tree of a formula in which each factor has been replaced by a neutral
name: t0, t1 and so on.

R reads ``t + t^2`` and ``post - pre`` without a word, as ``t`` and as ``post``. Whoever writes them
means arithmetic, so here they are errors.
"""

import ast
import functools
import operator
import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Operator, OrderedSet, Term, Token

# A node of formulaic's tree, whose leaves are tokens.
Node: TypeAlias = ASTNode | Token
# Products of terms that the algebra may form, duplicates included.
_MOST_PRODUCTS = 1e6
_ARITHMETIC = "For arithmetic, write it inside I(), as in"


class LostTermError(ValueError):
    """A part of the formula would have no effect on the model."""


def _nest(nested: Iterable[Term], parents: Iterable[Term]) -> OrderedSet[Term]:
    """Return R's ``nested %in% parents``. formulaic's own adds the parents as terms."""
    # The interaction of all the parents.
    common = functools.reduce(operator.mul, parents)
    return OrderedSet(common * term for term in nested)


class _OperatorsOfR(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        # Its precedence lies between those of "*" and ":".
        nesting = Operator("in", arity=2, precedence=250, associativity="left", to_terms=_nest)
        return [nesting, *(known for known in super().operators if known.symbol != "in")]


def parser_as_in_r() -> DefaultFormulaParser:
    """Return formulaic's parser, with R's meaning for the one operator where they differ."""
    return DefaultFormulaParser(operator_resolver=_OperatorsOfR())


def refuse_huge(tree: Node) -> None:
    """Raise if expanding formulaic's tree could form too many products."""
    # The list grows as it is walked, so that each node comes before its operands.
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", ())
    # By each node's id, about how many terms it expands to.
    counts: dict[int, float] = {}
    for node in reversed(nodes):
        operand_counts = [counts[id(part)] for part in getattr(node, "args", ())]
        match node.operator.symbol if operand_counts else "":
            case ":":
                count = operand_counts[0] * operand_counts[1]
            case "*":
                count = operand_counts[0] * operand_counts[1] + sum(operand_counts)
            case "**" | "^":
                power = max(map(float, re.findall(r"\b\d+", str(node.args[1]))), default=1)
                # 2²¹ already passes the limit, and a larger power could overflow.
                count = max(operand_counts[0], 2) ** min(power, 21)
            case _:
                count = max(sum(operand_counts), 1)
        if count > _MOST_PRODUCTS:
            raise SyntaxError("it expands to too many terms.")
        counts[id(node)] = count


def _is_number(term: Term) -> bool:
    return term.degree == 0


def _variables(terms: Iterable[Term]) -> set[str]:
    return {factor.expr for term in terms for factor in term.factors if factor.expr.isidentifier()}


class _Check:
    """Expands formulaic's tree part by part. ``names`` has the text of each neutral name."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = names

    def _shown(self, terms: Iterable[Term]) -> str:
        """Return a sum of terms in the user's own words, quoted."""
        texts = []
        for term in terms:
            factors = [self._names.get(factor.expr, factor.expr) for factor in term.factors]
            texts.append(":".join(factors))
        return repr(" + ".join(texts))

    def terms(self, node: Node, has_intercept: bool = False) -> OrderedSet[Term]:
        """Return a node's terms. Only the outer sum of a right side ``has_intercept``."""
        # A long sum is a deep tree, so go down its left edge without recursion.
        steps = []
        while isinstance(node, ASTNode) and node.operator.symbol in "+-" and len(node.args) == 2:
            steps.append(node)
            node = node.args[0]
        total = self._product(node)
        for step in reversed(steps):
            other = self.terms(step.args[1])
            if step.operator.symbol == "-":
                self._check_removal(total, other, has_intercept)
            total = step.operator.to_terms(total, other)
        return total

    def _product(self, node: Node) -> OrderedSet[Term]:
        """Return the terms of a node that is no sum or difference."""
        if not isinstance(node, ASTNode):
            return node.to_terms()
        sides = [self.terms(part) for part in node.args]
        match node.operator.symbol, sides:
            case "-", [removed]:
                self._check_removal(OrderedSet(), removed, has_intercept=False)
            case "^" | "**", [base, power]:
                self._check_power(base, power)
            case symbol, [left, right]:
                self._check_product(symbol, left, right)
        return node.operator.to_terms(*sides)

    def _check_removal(
        self, present: OrderedSet[Term], removed: OrderedSet[Term], has_intercept: bool
    ) -> None:
        for term in removed:
            if str(term) == "1":
                if not has_intercept:
                    raise LostTermError(
                        "can remove the intercept only at the right of '~', and outside brackets. "
                        f"{_ARITHMETIC} I(x - 1)."
                    )
            elif term not in present:
                raise LostTermError(
                    f"removes {self._shown([term])}, which is not one of the terms before it. "
                    f"{_ARITHMETIC} I(a - b)."
                )

    def _check_power(self, base: OrderedSet[Term], power: OrderedSet[Term]) -> None:
        order = str(next(iter(power))) if len(power) == 1 else ""
        is_order = order.isdecimal() and ast.literal_eval(order) > 0
        if len(base) < 2 or any(map(_is_number, base)) or not is_order:
            raise LostTermError(
                f"has a power of {self._shown(base)}, but there a power only crosses several "
                f"terms, as (a + b)^2 does. {_ARITHMETIC} I(t^2)."
            )

    def _check_product(self, symbol: str, left: OrderedSet[Term], right: OrderedSet[Term]) -> None:
        for side in (left, right):
            # formulaic's 2:x is twice x. R has no other meaning for it.
            is_multiplier = symbol == ":" and len(side) == 1 and side != OrderedSet(["1"])
            if not side or (any(map(_is_number, side)) and not is_multiplier):
                raise LostTermError(f"crosses a number with a term. {_ARITHMETIC} I(2 * x).")
        # Between two sums, as in (a + b) * (a + c), R's users expect a to be crossed only once.
        twice = sorted(_variables(left) & _variables(right))
        if twice and min(len(left), len(right)) == 1:
            raise LostTermError(
                f"crosses {self._names[twice[0]]!r} with itself, which adds no term. "
                f"{_ARITHMETIC} I(t^2)."
            )


def refuse_lost_terms(tree: Node, names: Mapping[str, str]) -> None:
    """Raise if some part of formulaic's tree would have no effect.

    ``names`` has the user's text for each of the tree's neutral names.
    """
    has_tilde = isinstance(tree, ASTNode) and tree.operator.symbol == "~"
    *left, right = tree.args if has_tilde else [tree]
    check = _Check(names)
    for side in left:
        check.terms(side)
    check.terms(right, has_intercept=True)
