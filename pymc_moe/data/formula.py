"""Parse a formula, or a list of column names, into terms. Parsing runs nothing.

formulaic's parser evaluates some of the code that it meets. So it only splits the text into tokens,
and then works out the algebra of a formula rebuilt from operators, numbers and neutral names.
"""

import ast
import builtins
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.transforms import TRANSFORMS

from pymc_moe.data.algebra import LostTermError, parser_as_in_r, refuse_huge, refuse_lost_terms
from pymc_moe.data.bars import split_bars
from pymc_moe.data.expression import FORMULA_VERSION, Expression
from pymc_moe.data.functions import FUNCTIONS
from pymc_moe.data.syntax import QUOTED, Parsed, meaning, parse_code
from pymc_moe.validation import treating_warnings

_SYNTAX = re.compile(r"[-+*/:^~]+|[0-9.]*[0-9][0-9.]*|[()\[\]]|in")
# What to write in place of some functions of R's formulas.
_INSTEAD = {
    "offset": "Formulas here have no offsets. For a count's time at risk, give its column as "
    "exposure=, without the logarithm.",
    "missing": "Formulas cannot test for gaps, as they see only values that are known or imputed. "
    "Make it a column beforehand.",
    "relevel": "Choose the reference level with reference=.",
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "cbind": "Write several responses as 'a + b ~ x'.",
}


class StoredFormula(str):
    """A formula from a file, whose terms must all be ones that need no ``eval``."""

    version = FORMULA_VERSION


class Version2Formula(StoredFormula):
    """One from formats 2 and 3, whose prior saw each model column standardised alone.

    Its terms are Python's, and its algebra is formulaic's.
    """

    version = 2


class Version1Formula(Version2Formula):
    """One from format 1, where also ``C(k)`` makes k a factor everywhere, and exp10(x) is x¹⁰."""

    version = 1


def version_of(formula: object) -> int:
    """Return the version of the rules by which a formula is read. Only a stored one's is old."""
    return formula.version if isinstance(formula, StoredFormula) else FORMULA_VERSION


class Grouping(NamedTuple):
    """A term such as ``(1 + t | id)``: its ``text``, the ``terms`` that vary, and by what."""

    text: str
    terms: "Terms"
    column: str


@dataclass(frozen=True, eq=False)
class Terms:
    """The right-hand side of a formula.

    Attributes
    ----------
    products : each term's factors, in the order of the model columns; a string is a number
    version : of the rules by which the formula is read
    grouping : its random effects, which are no part of the rest
    """

    products: tuple[tuple[Expression | str, ...], ...]
    version: int = FORMULA_VERSION
    grouping: Grouping | None = None

    @property
    def expressions(self) -> list[Expression]:
        """The distinct factors that are not numbers."""
        return list(
            dict.fromkeys(f for term in self.products for f in term if not isinstance(f, str))
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that the terms use."""
        return tuple(dict.fromkeys(c for f in self.expressions for c in f.columns.values()))

    @property
    def key(self) -> tuple[tuple[str, ...], ...]:
        """What is equal for formulas with the same terms."""
        return tuple(tuple(getattr(f, "text", f) for f in term) for term in self.products)  # type: ignore[misc]

    def scales(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns that are used as numbers, or by their order."""
        return [
            name
            for factor in self.expressions
            for name in factor.measured
            if not (factor.is_bare and frame[name].dtype == "category")
        ]

    @property
    def has_intercept(self) -> bool:
        """Whether the first model column is an intercept."""
        return ("1",) in self.products


def _factor_of(code: str, version: int) -> Expression:
    """Parse a factor, and name it in Python's tidy spelling where that has the same meaning."""
    if version < 3:
        return Expression.of_code(code, sanitize_python_code(code), version)
    factor = Expression.of_code(code, code.strip())
    # Python would drop the brackets of (a + b)^2, and space it as if it bound loosely.
    with suppress(SyntaxError, ValueError):
        tidy = sanitize_python_code(code)
        if "^" not in QUOTED.sub("", code) and meaning(parse_code(tidy)) == _meaning_of(factor):
            return replace(factor, text=tidy)
    return factor


def _meaning_of(factor: Expression) -> str:
    return meaning(Parsed(factor.tree, factor.columns))


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    """Yield each of a formula's words, and its kind."""
    # formulaic would count the brackets within a level's name, such as '[0, 5)'.
    literals: list[str] = []

    def hidden(found: re.Match[str]) -> str:
        if found[0].startswith("`"):
            return found[0]
        literals.append(found[0])
        return f"'\0{len(literals) - 1}'"

    for token in tokenize(QUOTED.sub(hidden, text)):
        word = re.sub(r"'\0(\d+)'", lambda found: literals[int(found[1])], token.token)
        yield word, token.kind.value


def _neutral(text: str, version: int) -> tuple[str, dict[str, Expression]]:
    """Return a formula with a neutral name for each factor, and the factor behind each name."""
    words = []
    factors: dict[str, tuple[str, Expression]] = {}
    for word, kind in _tokens(text):
        if kind in ("name", "python") and word != ".":
            factor = Expression.of_column(word) if kind == "name" else _factor_of(word, version)
            key = _meaning_of(factor) if version >= 3 else factor.text
            word = factors.setdefault(key, (f"t{len(factors)}", factor))[0]
        elif "|" in word and kind == "operator":
            raise NotImplementedError
        elif not _SYNTAX.fullmatch(word):
            advice = " A condition goes inside I()." if set(word) & set("<>=!&") else ""
            raise SyntaxError(f"it cannot have {word!r} there.{advice}")
        words.append("%in%" if word == "in" else word)
    return " ".join(words), dict(factors.values())


def _expand(text: str, version: int) -> tuple[Any, dict[str, Expression]]:
    """Return formulaic's terms under neutral names, and the factor behind each name."""
    with treating_warnings("ignore", SyntaxWarning):
        neutral, factors = _neutral(text, version)
    parser = parser_as_in_r() if version >= 3 else DefaultFormulaParser()
    tree = parser.get_ast(neutral)
    refuse_huge(tree)
    if version >= 3:
        refuse_lost_terms(tree, {name: factor.text for name, factor in factors.items()})
    return formulaic.Formula(neutral, _parser=parser), factors


def _check_functions(factor: Expression, text: str, argument: str) -> None:
    """Raise if a factor calls a function that a formula, or a stored one, cannot have."""
    for name in factor.calls:
        if name in _INSTEAD:
            raise ValueError(f"{argument}={text!r} has {factor.text}. {_INSTEAD[name]}")
    for node in ast.walk(factor.tree):
        match node:
            # R, SPSS and Python each make something else of it.
            case ast.Call(func=ast.Name(id="sum"), args=[_, _, *_]):
                raise ValueError(f"{argument}={text!r} has {factor.text}. Add columns as I(a + b).")
    if factor.is_python and isinstance(text, StoredFormula):
        raise ValueError(f"the formula's term {factor.text!r} is not one of the allowed transforms")
    for name in factor.calls:
        if name not in FUNCTIONS and name not in TRANSFORMS and not hasattr(builtins, name):
            raise ValueError(
                f"{argument}={text!r} cannot be evaluated: formulas here have no {name}(). Make "
                "it a column beforehand."
            )


def _grouping(text: str, argument: str, bars: list[tuple[str, str]]) -> Grouping:
    (before, after), *others = bars
    if others or after.startswith("|"):
        raise ValueError(
            f"{argument}={text!r} can have only one term with one '|'. Write all of a unit's "
            "effects in that, as in (1 + t | id); their correlations are learnt."
        )
    if not (named := re.fullmatch(r"`([^`]+)`|([^\W\d][\w.]*)", after)):
        raise ValueError(
            f"{argument}={text!r} must have one column after its '|', not {after!r}. Groups "
            "cannot be nested or crossed. Put a name that has punctuation between backticks."
        )
    left, terms = _parse(type(text)(before or "0"), argument)
    if left or terms.grouping or not terms.products:
        raise ValueError(f"{argument}={text!r} must have terms before its '|', as in (1 | id).")
    return Grouping(f"({before} | {after})", terms, named[1] or named[2])


@lru_cache(maxsize=64, typed=True)
def _parse(text: str, argument: str) -> tuple[Terms | None, Terms]:
    """Return the left side, if there is one, and the right."""
    rest, bars = split_bars(text)
    try:
        parsed, factors = _expand(rest, version_of(text))
    except LostTermError as error:
        raise ValueError(f"{argument}={text!r} {error}") from None
    except NotImplementedError:
        raise ValueError(
            f"{argument}={text!r} has a stray '|'. Random effects are a term of their own, in "
            "brackets, as in 'age + (1 | school)'."
        ) from None
    except (
        FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError,
        StopIteration, RecursionError, MemoryError,
    ) as error:  # fmt: skip
        cause = re.sub(r"`t\d+`", "a term", str(error).partition("\n")[0])
        raise ValueError(
            f"{argument}={text!r} is not a valid formula: {cause} Put a column name that has "
            "spaces or punctuation between backticks."
        ) from None
    for factor in factors.values():
        _check_functions(factor, text, argument)

    def side(terms: Sequence[Any]) -> Terms:
        products = (tuple(factors.get(f.expr, f.expr) for f in term.factors) for term in terms)
        return Terms(tuple(products), version_of(text))

    is_simple = isinstance(parsed, formulaic.SimpleFormula)
    right = side(parsed if is_simple else parsed.rhs)
    right = replace(right, grouping=_grouping(text, argument, bars)) if bars else right
    return None if is_simple else side(parsed.lhs), right


def formula_of(products: Iterable[Iterable[Expression | str]]) -> str:
    """Return text that parses to these terms, after an intercept, by the rules that read them."""

    def quoted(factor: Expression) -> str:
        return (
            f"`{factor.text}`" if factor.text in factor.columns.values() else f"{{{factor.text}}}"
        )

    terms = [[factor for factor in term if not isinstance(factor, str)] for term in products]
    text = " + ".join(":".join(map(quoted, term)) for term in terms)
    versions = {factor.version for term in terms for factor in term}
    for kind in (Version1Formula, Version2Formula):
        if kind.version in versions:
            return kind(text)
    return text


def parse_gate(gate: str | Iterable[str], argument: str = "gate") -> Terms:
    """Parse the ``gate`` argument, or another like it."""
    if not isinstance(gate, str):
        if not isinstance(gate, Iterable):
            raise TypeError(
                f"{argument} must be a formula or a list of column names, not {gate!r}."
            )
        return Terms((("1",), *((Expression.of_column(c),) for c in dict.fromkeys(map(str, gate)))))
    left, right = _parse(gate, argument)
    if left is not None:
        raise ValueError(
            f"{argument}={gate!r} must be a right-hand side only, such as 'age + sex'."
        )
    if not right.products:
        raise ValueError(f"{argument}={gate!r} has no terms. For no covariates, use '1'.")
    if right.grouping and argument != "gate":
        raise ValueError(f"{argument}={gate!r} can have no random effects.")
    if right.grouping and right.grouping.terms.key != (("1",),):
        raise ValueError(
            f"gate={gate!r} can give its groups intercepts only, as in "
            f"(1 | {right.grouping.column})."
        )
    return right


def parse_regression(formula: str) -> tuple[str, Terms]:
    """Return the response column and the terms of ``"y ~ x"``."""
    match _parse(formula, "formula") if isinstance(formula, str) else None:
        case Terms(products=[[Expression(columns={"column": name}) as response]]), right:
            if response.text == name and right.products:
                return name, right
    raise ValueError(f"formula={formula!r} must be one column, '~', then terms, such as 'y ~ x'.")


def split_responses(formula: str) -> list[str]:
    """Return one formula for each response of ``"a + b ~ x"``."""
    left = _parse(formula, "formula")[0] if isinstance(formula, str) else None
    if left is None or len(left.products) < 2 or len(left.products) != len(left.columns):
        return [formula]
    if [own.text for own in left.expressions] != list(left.columns):
        return [formula]
    right = formula[QUOTED.sub(lambda found: " " * len(found[0]), formula).index("~") :]
    return [type(formula)(f"{n if n.isidentifier() else f'`{n}`'} {right}") for n in left.columns]
