"""Turn covariates into a model matrix, with codings that new data reuses.

A model matrix is stored transposed, (P, N): P model columns by N rows of the data. A factor is any
part of a term, as in formulaic, and a term's "places" are the indices of its model columns.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from pymc_moe import limits
from pymc_moe.data.columns import Levels, is_factor, numbers, refuse_identifier
from pymc_moe.data.contrasts import TermParts, mixing_matrix
from pymc_moe.data.derived import Derived, find_derived
from pymc_moe.data.expression import Columns, Expression, as_table
from pymc_moe.data.formula import Terms, factors_of
from pymc_moe.data.freeing import Freed, check_precision, free_of_lower_orders, monomial_of
from pymc_moe.data.functions import OutsideSplineError
from pymc_moe.data.scaling import Scaling, warn_of_redundancy
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import DataWarning, treating_warnings, warn

# Begins the name under which formulaic looks a factor up, so that a column can be called "1".
_MARK = "\0"
# The attribute of a training frame that has the reference level of some factors, by column.
REFERENCES = "reference_levels"


@contextmanager
def _evaluating(what: str) -> Iterator[None]:
    """Report any error within the block as one in ``what``, a term or a formula."""
    try:
        # formulaic would code an unseen level as the reference level.
        with treating_warnings("error", DataMismatchWarning), np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = str(error).replace(_MARK, "").rstrip(".")
        raise ValueError(f"{what} cannot be evaluated: {cause}.") from None


class _Width(NamedTuple):
    """A factor's ``size``: its number of levels if it ``has_levels``, and otherwise of columns."""

    size: int
    has_levels: bool

    @property
    def n_contrasts(self) -> int:
        """How many model columns it has beside an intercept."""
        return self.size - 1 if self.has_levels else self.size


def _width(factor: Expression, values: Any, n_rows: int) -> _Width:
    """Return the width of a factor with these ``values``. Raise unless each row has one."""
    table = as_table(values)
    if table.shape[:1] != (n_rows,):
        raise ValueError(f"The term {factor.text!r} does not give a value for each row.")
    if table.dtype.kind in "OU" or getattr(values, "dtype", None) == "category":
        return _Width(len(pd.unique(table.ravel())), has_levels=True)
    metadata = getattr(values, "__formulaic_metadata__", None)
    if metadata and metadata.kind is Factor.Kind.CATEGORICAL:
        return _Width(len(np.unique(table)), has_levels=True)
    return _Width(table[0].size, has_levels=False)


def _check_size(terms: Terms, values: Mapping[Expression, Any], n_rows: int) -> None:
    """Refuse too large a model matrix, before it is made. Factors multiply in an interaction."""
    width_of = {factor: _width(factor, values[factor], n_rows) for factor in values}
    n_contrasts = 0
    most_cells = 0
    for term in terms.products:
        widths = [width_of[factor] for factor in factors_of(term)]
        n_contrasts += math.prod(width.n_contrasts for width in widths)
        # Without its lower-order terms, a term has a column for every combination of levels.
        n_cells = math.prod(max(width.size, 2 if width.has_levels else 1) for width in widths)
        most_cells = max(most_cells, n_cells)
    n_columns = max(n_contrasts, most_cells)
    advice = "Use fewer covariates, levels or interactions."
    limits.check_count(n_columns, limits.MOST_COLUMNS, "model columns", advice)
    limits.check_memory(
        5.0 * n_columns * n_rows, f"{n_rows:,} rows by {n_columns:,} model columns", advice
    )


def term_name(term: tuple[Expression | str, ...]) -> str:
    """Return the name of one of a formula's terms."""
    return ":".join(factor.text for factor in factors_of(term))


def _parts(
    terms: Terms, spec: ModelSpec, values: Mapping[Expression, Any], n_rows: int
) -> list[TermParts]:
    """Describe each term by its model columns, its factors' levels and its numeric parts."""
    parts = []
    for term, places in zip(terms.products, spec.term_indices.values(), strict=True):
        factors = {}
        amounts = {}
        for factor in factors_of(term):
            width = _width(factor, values[factor], n_rows)
            if width.has_levels:
                factors[factor.text] = pd.factorize(as_table(values[factor]).ravel())[0]
            else:
                amounts[factor.text] = width.size
        parts.append(TermParts(term_name(term), places, factors, amounts))
    return parts


def _freed(
    terms: Terms,
    parts: Sequence[TermParts],
    values: Mapping[Expression, Any],
    frame: pd.DataFrame,
    scaled: Floats,
    scaling: Scaling,
    common: Collection[str],
    derived: Sequence[Derived],
) -> Freed:
    """Free the ``scaled`` columns of their lower-order terms."""
    products = {column.name: (column.first.name, column.second.name) for column in derived}
    monomials = []
    for term, term_parts in zip(terms.products, parts, strict=True):
        of_term = {factor: values[factor] for factor in factors_of(term)}
        monomials.append(monomial_of(term_parts, of_term, products, term_parts.name in common))
    freed = free_of_lower_orders(scaled, scaling, monomials)
    for redundant in freed.redundant:
        check_precision(redundant, frame)
    return freed


def _formula(terms: Terms) -> SimpleFormula:
    """Return the terms as formulaic's, with nothing left for it to evaluate."""

    def converted(factor: Expression | str) -> Factor:
        if isinstance(factor, str):
            return Factor(factor, eval_method="literal")
        return Factor(_MARK + factor.text)

    return SimpleFormula(Term(map(converted, term)) for term in terms.products)


class _Expanded(NamedTuple):
    """A model matrix ``x``, (P, N), its columns' ``names``, and formulaic's record of them."""

    x: Floats
    names: tuple[str, ...]
    spec: ModelSpec


def _expand(
    spec: ModelSpec | SimpleFormula, values: Mapping[Expression, Any], n_rows: int, **options: str
) -> _Expanded:
    """Return the model matrix, in the user's units, given the ``values`` of each factor."""
    context = {_MARK + factor.text: values[factor] for factor in values}
    with _evaluating(f"The formula with {listed((factor.text for factor in values), 20)}"):
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context, **options)
        x = np.array(np.asarray(matrix).T, dtype=float, order="C")
    names = tuple(name.replace(_MARK, "") for name in matrix.model_spec.column_names)
    for name, column in zip(names, x, strict=True):
        if n_bad := int((~np.isfinite(column)).sum()):
            raise ValueError(f"The term {name!r} is not finite in {rows_text(n_bad)}.")
    return _Expanded(x, names, matrix.model_spec)


def _inputs(
    factor: Expression, frame: pd.DataFrame, levels: Mapping[str, Levels], numeric: frozenset[str]
) -> Columns:
    """Return the columns that a factor reads, as it sees them."""
    columns = {}
    for name in factor.columns.values():
        if name in numeric and name != factor.declared_factor:
            columns[name] = pd.Series(numbers(frame[name]), name=name)
        else:
            coded = levels[name].categorical(frame[name], whole_scale=factor.compares)
            columns[name] = pd.Series(coded, name=name)
    return columns


def _numeric_columns(terms: Terms, frame: pd.DataFrame) -> frozenset[str]:
    """Return the columns that some term reads as numbers."""
    outside_c = set()
    for factor in terms.expressions:
        outside_c |= set(factor.columns.values()) - {factor.declared_factor}
    if terms.version == 1:
        # There C(k) made k a factor in every term.
        outside_c -= {factor.declared_factor for factor in terms.expressions}
    return frozenset(
        name for name in terms.columns if name in outside_c and not is_factor(frame[name])
    )


def _learn_levels(terms: Terms, frame: pd.DataFrame, numeric: frozenset[str]) -> dict[str, Levels]:
    """Return the levels, the reference first, of each column that is a factor in some term."""
    declared = {factor.declared_factor for factor in terms.expressions}
    references = frame.attrs.get(REFERENCES, {})
    levels = {}
    for name in terms.columns:
        if name in declared or name not in numeric:
            refuse_identifier(frame[name])
            levels[name] = Levels.learn(frame[name])
            if name in references:
                levels[name] = levels[name].led_by(references[name])
    if constant := [name for name in levels if len(levels[name].values) == 1]:
        warn(f"Constant covariates tell the model nothing: {listed(constant)}.", DataWarning)
    return levels


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A formula with all that it learnt from the training data.

    Attributes
    ----------
    terms : the formula's right-hand side
    factors : ``terms.expressions``, with such things as their spline knots
    levels : of each column that is a factor in some term
    numeric : the columns that are numbers outside ``C()``
    spec : formulaic's record of the contrasts
    names : of the P model columns, the intercept first if there is one
    scaling : from the user's units to those that the prior sees
    by_term : whether each term's columns share a prior variance
    lower : the model columns that higher-order terms are freed of
    derived : the data's columns that are squares or products of others
    """

    terms: Terms
    factors: tuple[Expression, ...]
    levels: dict[str, Levels]
    numeric: frozenset[str]
    spec: ModelSpec
    names: tuple[str, ...]
    scaling: Scaling
    by_term: bool
    lower: frozenset[int]
    derived: tuple[Derived, ...]

    @classmethod
    def learn(
        cls,
        terms: Terms,
        frame: pd.DataFrame,
        standardize: bool,
        by_term: bool = False,
        common: Collection[str] = (),
    ) -> tuple["ModelMatrix", Floats]:
        """Learn from complete training rows; also return their scaled model matrix, (P, N).

        ``by_term`` codes it for a prior under which each term's columns share a variance.
        ``common`` names the terms whose coefficients the classes share.
        """
        numeric = _numeric_columns(terms, frame)
        levels = _learn_levels(terms, frame, numeric)
        factors = []
        values = {}
        for factor in terms.expressions:
            columns = _inputs(factor, frame, levels, numeric)
            with _evaluating(f"The term {factor.text!r}"):
                learnt, values[factor] = factor.learn(columns)
            factors.append(learnt)
        _check_size(terms, values, len(frame))

        x, names, spec = _expand(
            _formula(terms), values, len(frame), output="numpy", na_action="ignore"
        )
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two model columns would be named {twice!r}. Rename one in the data.")

        scaling = Scaling.learn(x, terms.has_intercept, standardize)
        x = scaling.apply(x)
        parts = _parts(terms, spec, values, len(frame))
        derived = find_derived(frame, [name for name in terms.columns if name in numeric], levels)
        freed = Freed()
        if standardize and terms.version >= 3:
            freed = _freed(terms, parts, values, frame, x, scaling, common, derived)
        scaling = replace(scaling, mixing=freed.mixing)
        mixed = scaling.mix(x)
        warn_of_redundancy(mixed, names)
        if by_term:
            mixing = mixing_matrix(mixed, parts, standardize)
            if freed.mixing is not None:
                mixing = mixing @ freed.mixing
            scaling = replace(scaling, mixing=mixing)
            mixed = scaling.mix(x)
        matrix = cls(
            terms=terms,
            factors=tuple(factors),
            levels=levels,
            numeric=numeric,
            spec=spec,
            names=names,
            scaling=scaling,
            by_term=by_term,
            lower=freed.lower,
            derived=derived,
        )
        return matrix, mixed

    @property
    def has_intercept(self) -> bool:
        """Whether the first model column is an intercept."""
        return self.terms.has_intercept

    @property
    def term_places(self) -> list[list[int]]:
        """The model columns of each of ``terms.products``."""
        return list(self.spec.term_indices.values())

    @property
    def slopes_by_term(self) -> dict[str, list[int]]:
        """By name, the model columns of each term but the intercept."""
        terms = list(zip(self.terms.products, self.term_places, strict=True))
        if self.has_intercept:
            terms = terms[1:]
        return {term_name(term) or "1": places for term, places in terms if places}

    @property
    def shrunk(self) -> dict[str, int]:
        """By name, how many model columns share each of the prior's variances."""
        if not self.by_term:
            slopes = self.names[1:] if self.has_intercept else self.names
            return dict.fromkeys(slopes, 1)
        return {name: len(places) for name, places in self.slopes_by_term.items()}

    @property
    def free_columns(self) -> list[str]:
        """The data's columns that can be given other values: all but the derived ones."""
        derived = {column.name for column in self.derived}
        return [name for name in self.terms.columns if name not in derived]

    def higher_than(self, places: Sequence[int]) -> list[int]:
        """Return the other model columns from which those at ``places`` were regressed out."""
        if self.scaling.mixing is None or not self.lower.intersection(places):
            return []
        is_freed = self.scaling.mixing[:, places].any(axis=1)
        return [p for p in np.flatnonzero(is_freed).tolist() if p not in places]

    def lower_terms(self, name: str) -> list[str]:
        """Return the terms that were regressed out of the named one, apart from the intercept."""
        by_term = self.slopes_by_term
        places = set(by_term.get(name, ()))
        return [other for other in by_term if places.intersection(self.higher_than(by_term[other]))]

    def average_effects(self, scaled: Floats) -> Floats:
        """Return the slopes among ``scaled`` coefficients, (..., P), in the user's units.

        Unlike a coefficient in the user's coding, that of a lower-order term is its effect on
        average over the other covariates, and not where they are zero.
        """
        effects = self.scaling.to_user(scaled)
        for places in self.term_places:
            if self.scaling.mixing is not None and self.lower.intersection(places):
                block = self.scaling.mixing[np.ix_(places, places)]
                effects[..., places] = scaled[..., places] @ block * self.scaling.factor[places]
        return effects

    def columns_behind(self, name: str) -> tuple[str, ...]:
        """Return the data's columns from which a model column is made."""
        place = self.names.index(name)
        terms = zip(self.terms.products, self.term_places, strict=True)
        return Terms(tuple(term for term, places in terms if place in places)).columns

    def _values(self, factor: Expression, frame: pd.DataFrame) -> Any:
        columns = _inputs(factor, frame, self.levels, self.numeric)
        with _evaluating(f"The term {factor.text!r}"):
            try:
                return factor.values(columns)
            except OutsideSplineError as error:
                raise ValueError(f"{error}. The first is row {frame.index[error.first]}") from None

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return the scaled model matrix of complete rows, (P, N)."""
        values = {factor: self._values(factor, frame) for factor in self.factors}
        return self.scaling.apply(_expand(self.spec, values, len(frame)).x)

    def term_columns(self, frame: pd.DataFrame, factors: Sequence[Expression]) -> Floats:
        """Return one term's columns in the user's units, (m, N), given its ``factors``."""
        texts = [factor.text for factor in factors]
        values = {
            factor: self._values(factor, frame) for factor in self.factors if factor.text in texts
        }
        marked = [_MARK + text for text in texts]

        def is_wanted(term: Term) -> bool:
            return [part.expr for part in term.factors if part.expr.startswith(_MARK)] == marked

        (term,) = filter(is_wanted, self.spec.terms)
        return _expand(self.spec.subset([term]), values, len(frame)).x
