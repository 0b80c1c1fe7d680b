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
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from pymc_moe import limits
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
    "strata": "Formulas here cannot give strata their own baseline hazards. To adjust for a column "
    "with proportional hazards, write factor(x). A sample's strata belong to its survey design.",
    "cluster": "Errors allow for the clusters of the model's survey design, so declare them there "
    "and fit again. A formula cannot name them.",
    "frailty": "Formulas here have no frailties. For errors that allow for groups, declare them as "
    "the clusters of the model's survey design.",
    "tt": "Formulas here have no effects that change with the time to an event.",
}
# formulaic's parser lets all of these out, on text that is no formula.
_PARSER_ERRORS = (
    FormulaicError,
    SyntaxError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    StopIteration,
    RecursionError,
    MemoryError,
)


class _StrayBarError(Exception):
    """A formula has a "|" that belongs to no term such as ``(1 | id)``."""


class StoredFormula(str):
    """A formula from a file, whose terms must all be ones that need no ``eval``."""

    version = FORMULA_VERSION


class Version2Formula(StoredFormula):
    """A formula from formats 2 and 3, whose prior saw each model column standardised alone.

    Its terms are Python's, and its algebra is formulaic's.
    """

    version = 2


class Version1Formula(Version2Formula):
    """A formula from format 1.

    It is read as one of version 2, but ``C(k)`` makes k a factor everywhere, and exp10(x) is x¹⁰.
    """

    version = 1


def version_of(formula: object) -> int:
    """Return the version of the rules by which a formula is read. Only a stored one's is old."""
    return formula.version if isinstance(formula, StoredFormula) else FORMULA_VERSION


def factors_of(term: Iterable[Expression | str]) -> list[Expression]:
    """Return a term's factors, without the numbers among them, such as an intercept's "1"."""
    return [factor for factor in term if not isinstance(factor, str)]


class Grouping(NamedTuple):
    """A term of random effects, such as ``(1 + t | id)``.

    Attributes
    ----------
    text : the whole term
    terms : those before the bar, whose coefficients vary
    column : the one after the bar, which names the groups
    """

    text: str
    terms: "Terms"
    column: str


@dataclass(frozen=True, eq=False)
class Terms:
    """The right-hand side of a formula.

    Attributes
    ----------
    products : each term's factors, in the order of the model columns; a factor that is a string
        is a literal number, such as the intercept's "1"
    version : of the rules by which the formula is read
    grouping : its random effects, which are not among the ``products``
    """

    products: tuple[tuple[Expression | str, ...], ...]
    version: int = FORMULA_VERSION
    grouping: Grouping | None = None

    @property
    def expressions(self) -> list[Expression]:
        """The distinct factors that are not numbers."""
        factors = [factor for term in self.products for factor in factors_of(term)]
        return list(dict.fromkeys(factors))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that the terms use."""
        names = [name for factor in self.expressions for name in factor.columns.values()]
        return tuple(dict.fromkeys(names))

    @property
    def key(self) -> tuple[tuple[str, ...], ...]:
        """The text of each term's factors, which is equal for formulas with the same terms."""

        def text_of(factor: Expression | str) -> str:
            return factor if isinstance(factor, str) else factor.text

        return tuple(tuple(map(text_of, term)) for term in self.products)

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
    # formulaic would count the brackets within a level's name, such as '[0, 5)'. So each quoted
    # text is swapped for a numbered placeholder, and put back in the tokens.
    literals: list[str] = []

    def hidden(match: re.Match[str]) -> str:
        if match[0].startswith("`"):
            return match[0]
        literals.append(match[0])
        return f"'\0{len(literals) - 1}'"

    for token in tokenize(QUOTED.sub(hidden, text)):
        word = re.sub(r"'\0(\d+)'", lambda match: literals[int(match[1])], token.token)
        yield word, token.kind.value


def _neutral(text: str, version: int) -> tuple[str, dict[str, Expression]]:
    """Return a formula with a neutral name for each factor, and the factor behind each name."""
    words = []
    # Factors that mean the same get one name.
    name_of_meaning: dict[str, str] = {}
    factors: dict[str, Expression] = {}
    for word, kind in _tokens(text):
        if kind in ("name", "python") and word != ".":
            factor = Expression.of_column(word) if kind == "name" else _factor_of(word, version)
            key = _meaning_of(factor) if version >= 3 else factor.text
            word = name_of_meaning.setdefault(key, f"t{len(name_of_meaning)}")
            factors.setdefault(word, factor)
        elif "|" in word and kind == "operator":
            raise _StrayBarError
        elif not _SYNTAX.fullmatch(word):
            advice = " A condition goes inside I()." if set(word) & set("<>=!&") else ""
            raise SyntaxError(f"it cannot have {word!r} there.{advice}")
        words.append("%in%" if word == "in" else word)
    return " ".join(words), factors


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
            # R, SPSS and Python each give sum(a, b) another meaning.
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
    """Return a formula's one term of random effects, from the ``bars`` that were split off it."""
    (before, after), *others = bars
    if others or after.startswith("|"):
        raise ValueError(
            f"{argument}={text!r} can have only one term with one '|'. Write all of a unit's "
            "effects in that, as in (1 + t | id); their correlations are learnt."
        )
    named = re.fullmatch(r"`([^`]+)`|([^\W\d][\w.]*)", after)
    if named is None:
        raise ValueError(
            f"{argument}={text!r} must have one column after its '|', not {after!r}. Groups "
            "cannot be nested or crossed. Put a name that has punctuation between backticks."
        )
    # The text's own type keeps the rules of a stored formula.
    left, terms = _parse(type(text)(before or "0"), argument)
    if left or terms.grouping or not terms.products:
        raise ValueError(f"{argument}={text!r} must have terms before its '|', as in (1 | id).")
    return Grouping(f"({before} | {after})", terms, named[1] or named[2])


@lru_cache(maxsize=64, typed=True)
def _parse(text: str, argument: str) -> tuple[Terms | None, Terms]:
    """Return a formula's left side, if any, and its right. Errors call it by ``argument``."""
    rest, bars = split_bars(text)
    try:
        parsed, factors = _expand(rest, version_of(text))
    except LostTermError as error:
        raise ValueError(f"{argument}={text!r} {error}") from None
    except _StrayBarError:
        raise ValueError(
            f"{argument}={text!r} has a stray '|'. Random effects are a term of their own, in "
            "brackets, as in 'age + (1 | school)'."
        ) from None
    except _PARSER_ERRORS as error:
        cause = re.sub(r"`t\d+`", "a term", str(error).partition("\n")[0])
        raise ValueError(
            f"{argument}={text!r} is not a valid formula: {cause} Put a column name that has "
            "spaces or punctuation between backticks."
        ) from None
    for factor in factors.values():
        _check_functions(factor, text, argument)

    def side(terms: Sequence[Term]) -> Terms:
        # What is not a neutral name is a number, and stays text.
        products = []
        for term in terms:
            products.append(tuple(factors.get(part.expr, part.expr) for part in term.factors))
        return Terms(tuple(products), version_of(text))

    has_left = not isinstance(parsed, formulaic.SimpleFormula)
    right = side(parsed.rhs if has_left else parsed)
    if bars:
        right = replace(right, grouping=_grouping(text, argument, bars))
    left = side(parsed.lhs) if has_left else None
    return left, right


def formula_of(products: Iterable[Iterable[Expression | str]]) -> str:
    """Return text that parses to these terms, after an intercept, by the rules that read them."""

    def quoted(factor: Expression) -> str:
        if factor.text in factor.columns.values():
            return f"`{factor.text}`"
        return "{" + factor.text + "}"

    terms = [factors_of(term) for term in products]
    text = " + ".join(":".join(map(quoted, term)) for term in terms)
    versions = {factor.version for term in terms for factor in term}
    for kind in (Version1Formula, Version2Formula):
        if kind.version in versions:
            return kind(text)
    return text


def column_list(names: Iterable[Any]) -> list[str]:
    """Return columns' names, given in place of a formula, as text. Stored ones stay marked so."""
    return [name if isinstance(name, StoredFormula) else str(name) for name in names]


@lru_cache(maxsize=32)
def _main_effects(names: tuple[str, ...], version: int) -> Terms:
    """Return the terms of an intercept and each of some distinct columns."""
    # Each column gives at least one model column, so too long a list is refused before it is read.
    limits.check_count(
        1 + len(names), limits.MOST_COLUMNS, "model columns", "Use fewer covariates."
    )
    intercept = ("1",)
    return Terms((intercept, *((Expression.of_column(name),) for name in names)), version)


def parse_gate(gate: str | Iterable[str], argument: str = "gate") -> Terms:
    """Parse the ``gate`` argument, or another like it."""
    if not isinstance(gate, str):
        if not isinstance(gate, Iterable):
            raise TypeError(
                f"{argument} must be a formula or a list of column names, not {gate!r}."
            )
        names = column_list(gate)
        version = min(map(version_of, names), default=FORMULA_VERSION)
        return _main_effects(tuple(dict.fromkeys(map(str, names))), version)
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
    if isinstance(formula, str):
        left, right = _parse(formula, "formula")
        match left:
            # One term of one factor, as Expression.of_column makes it.
            case Terms(products=[[Expression(columns={"column": name}) as response]]):
                if response.text == name and right.products:
                    return name, right
    raise ValueError(f"formula={formula!r} must be one column, '~', then terms, such as 'y ~ x'.")


def split_responses(formula: str) -> list[str]:
    """Return one formula for each response of ``"a + b ~ x"``."""
    if not isinstance(formula, str):
        return [formula]
    left, _ = _parse(formula, "formula")
    if left is None or len(left.products) < 2 or len(left.products) != len(left.columns):
        return [formula]
    if [factor.text for factor in left.expressions] != list(left.columns):
        return [formula]
    unquoted = QUOTED.sub(lambda quoted: " " * len(quoted[0]), formula)
    right = formula[unquoted.index("~") :]
    responses = [name if name.isidentifier() else f"`{name}`" for name in left.columns]
    # The formula's own type keeps the rules of a stored one.
    return [type(formula)(f"{response} {right}") for response in responses]
