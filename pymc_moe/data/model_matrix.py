"""Turn covariates into a design matrix, with codings that new data reuses."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from pymc_moe import limits
from pymc_moe.data.columns import Levels, is_factor, numbers, refuse_identifier
from pymc_moe.data.contrasts import TermParts, mixing_matrix
from pymc_moe.data.expression import Columns, Expression, as_table
from pymc_moe.data.formula import Terms
from pymc_moe.data.freeing import Freed, check_precision, free_of_lower_orders, monomial_of
from pymc_moe.data.powers import stored_products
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
    try:
        # formulaic would code an unseen level as the reference level.
        with treating_warnings("error", DataMismatchWarning), np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = str(error).replace(_MARK, "").rstrip(".")
        raise ValueError(f"{what} cannot be evaluated: {cause}.") from None


def _width(factor: Expression, values: Any, n_rows: int) -> tuple[int, bool]:
    """Return a factor's number of levels or columns, and whether they are levels."""
    table, about = as_table(values), getattr(values, "__formulaic_metadata__", None)
    if table.shape[:1] != (n_rows,):
        raise ValueError(f"The term {factor.text!r} does not give a value for each row.")
    if table.dtype.kind in "OU" or getattr(values, "dtype", None) == "category":
        return len(pd.unique(table.ravel())), True
    if about and about.kind is Factor.Kind.CATEGORICAL:
        return len(np.unique(table)), True
    return table[0].size, False


def _check_size(terms: Terms, values: Mapping[Expression, Any], n_rows: int) -> None:
    """Refuse a design that is too large, before it is made. Factors multiply in an interaction."""
    widths = {factor: _width(factor, own, n_rows) for factor, own in values.items()}
    by_term = [[widths[f] for f in term if not isinstance(f, str)] for term in terms.products]
    n_columns = max(
        sum(math.prod(n - has_levels for n, has_levels in term) for term in by_term),
        *(math.prod(max(n, 1 + has_levels) for n, has_levels in term) for term in by_term),
    )
    advice = "Use fewer covariates, levels or interactions."
    limits.check_count(n_columns, limits.MOST_COLUMNS, "model columns", advice)
    limits.check_memory(
        5.0 * n_columns * n_rows, f"{n_rows:,} rows by {n_columns:,} model columns", advice
    )


def term_name(term: tuple[Expression | str, ...]) -> str:
    """Return the name of one of a formula's terms."""
    return ":".join(factor.text for factor in term if not isinstance(factor, str))


def _parts(
    terms: Terms, spec: Any, values: Mapping[Expression, Any], n_rows: int
) -> list[TermParts]:
    found = []
    for term, places in zip(terms.products, spec.term_indices.values(), strict=True):
        found.append(parts := TermParts(term_name(term), places, {}, {}))
        for factor in (factor for factor in term if not isinstance(factor, str)):
            width, has_levels = _width(factor, values[factor], n_rows)
            if has_levels:
                parts.factors[factor.text] = pd.factorize(as_table(values[factor]).ravel())[0]
            else:
                parts.amounts[factor.text] = width
    return found


def _freed(
    terms: Terms,
    parts: Sequence[TermParts],
    values: Mapping[Expression, Any],
    frame: pd.DataFrame,
    scaled: Floats,
    scaling: Scaling,
    common: Collection[str],
) -> Freed:
    """Free the ``scaled`` columns of their lower-order terms."""
    products = stored_products(frame[list(terms.columns)])
    monomials = []
    for term, term_parts in zip(terms.products, parts, strict=True):
        of_term = {factor: values[factor] for factor in term if not isinstance(factor, str)}
        monomials.append(monomial_of(term_parts, of_term, products, term_parts.name in common))
    freed = free_of_lower_orders(scaled, scaling, monomials)
    for redundant in freed.redundant:
        check_precision(redundant, frame)
    return freed


def _formula(terms: Terms) -> SimpleFormula:
    """Return the terms as formulaic's, with nothing left for it to evaluate."""
    return SimpleFormula(
        Term(
            Factor(f, eval_method="literal") if isinstance(f, str) else Factor(_MARK + f.text)
            for f in term
        )
        for term in terms.products
    )


def _expand(
    spec: Any, values: Mapping[Expression, Any], n_rows: int, **options: Any
) -> tuple[Floats, tuple[str, ...], Any]:
    """Return the model matrix, (P, N), its names, and formulaic's record of its making."""
    context = {_MARK + factor.text: own for factor, own in values.items()}
    with _evaluating(f"The formula with {listed((factor.text for factor in values), 20)}"):
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context, **options)
        x = np.array(np.asarray(matrix).T, dtype=float, order="C")
    names = tuple(name.replace(_MARK, "") for name in matrix.model_spec.column_names)
    for name, column in zip(names, x, strict=True):
        if n_bad := int((~np.isfinite(column)).sum()):
            raise ValueError(f"The term {name!r} is not finite in {rows_text(n_bad)}.")
    return x, names, matrix.model_spec


def _inputs(
    factor: Expression, frame: pd.DataFrame, levels: Mapping[str, Levels], numeric: frozenset[str]
) -> Columns:
    """Return the columns that a factor reads, as it sees them."""
    return {
        name: pd.Series(
            numbers(frame[name])
            if name in numeric and name != factor.declared_factor
            else levels[name].categorical(frame[name], factor.compares),
            name=name,
        )
        for name in factor.columns.values()
    }


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A formula with all that it learnt from the training data.

    Attributes
    ----------
    terms
    factors : ``terms.expressions``, with such things as their spline knots
    levels : of each column that is a factor in some term
    numeric : the columns that are numbers outside ``C()``
    spec : formulaic's record of the contrasts
    names : of the P model columns, the intercept first if there is one
    scaling : from the user's units to those that the prior sees
    by_term : whether each term's columns share a prior variance
    lower : the model columns that higher-order terms are freed of
    """

    terms: Terms
    factors: tuple[Expression, ...]
    levels: dict[str, Levels]
    numeric: frozenset[str]
    spec: Any
    names: tuple[str, ...]
    scaling: Scaling
    by_term: bool
    lower: frozenset[int]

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
        declared = {factor.declared_factor for factor in terms.expressions}
        bare = {c for f in terms.expressions for c in f.columns.values() if c != f.declared_factor}
        bare -= declared if terms.version == 1 else set()
        numeric = frozenset(c for c in terms.columns if c in bare and not is_factor(frame[c]))
        levels = {}
        for name in (name for name in terms.columns if name in declared or name not in numeric):
            refuse_identifier(frame[name])
            levels[name] = Levels.learn(frame[name])
            if name in (chosen := frame.attrs.get(REFERENCES, {})):
                levels[name] = levels[name].led_by(chosen[name])
        if single := [name for name, value in levels.items() if len(value.values) == 1]:
            warn(f"Constant covariates tell the model nothing: {listed(single)}.", DataWarning)
        factors, values = [], {}
        for factor in terms.expressions:
            columns = _inputs(factor, frame, levels, numeric)
            with _evaluating(f"The term {factor.text!r}"):
                learnt, values[factor] = factor.learn(columns)
            factors.append(learnt)
        _check_size(terms, values, len(frame))
        options = {"output": "numpy", "na_action": "ignore"}
        x, names, spec = _expand(_formula(terms), values, len(frame), **options)
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two model columns would be named {twice!r}. Rename one in the data.")
        scaling = Scaling.learn(x, terms.has_intercept, standardize)
        x = scaling.apply(x)
        parts = _parts(terms, spec, values, len(frame))
        freed = Freed()
        if standardize and terms.version >= 3:
            freed = _freed(terms, parts, values, frame, x, scaling, common)
        scaling = replace(scaling, mixing=freed.mixing)
        mixed = scaling.mix(x)
        warn_of_redundancy(mixed, names)
        if by_term:
            mixing = mixing_matrix(mixed, parts, standardize)
            if freed.mixing is not None:
                mixing = mixing @ freed.mixing
            scaling = replace(scaling, mixing=mixing)
            mixed = scaling.mix(x)
        learnt_parts = tuple(factors), levels, numeric, spec, names, scaling
        return cls(terms, *learnt_parts, by_term=by_term, lower=freed.lower), mixed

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
        return {
            term_name(term) or "1": own for term, own in terms[int(self.has_intercept) :] if own
        }

    @property
    def shrunk(self) -> dict[str, int]:
        """By name, each column or term that has a prior variance of its own, and its columns."""
        if not self.by_term:
            return dict.fromkeys(self.names[int(self.has_intercept) :], 1)
        return {name: len(places) for name, places in self.slopes_by_term.items()}

    def higher_than(self, places: Sequence[int]) -> list[int]:
        """Return the other model columns that are freed of any of these."""
        if self.scaling.mixing is None or not self.lower.intersection(places):
            return []
        is_freed = self.scaling.mixing[:, places].any(axis=1)
        return [p for p in np.flatnonzero(is_freed).tolist() if p not in places]

    def lower_terms(self, name: str) -> list[str]:
        """Return the terms that the named one is freed of, apart from the intercept."""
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
            return factor.values(columns)

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return the scaled model matrix of complete rows, (P, N)."""
        values = {factor: self._values(factor, frame) for factor in self.factors}
        return self.scaling.apply(_expand(self.spec, values, len(frame))[0])

    def term_columns(self, frame: pd.DataFrame, factors: Sequence[Expression]) -> Floats:
        """Return one term's columns in the user's units, (m, N), given its ``factors``."""
        texts = [factor.text for factor in factors]
        values = {own: self._values(own, frame) for own in self.factors if own.text in texts}
        (term,) = (
            t
            for t in self.spec.terms
            if [f.expr for f in t.factors if f.expr.startswith(_MARK)]
            == [_MARK + text for text in texts]
        )
        return _expand(self.spec.subset([term]), values, len(frame))[0]
