"""Free each term of its lower-order terms, so that no prior depends on a covariate's origin.

In calendar years t² is all but a straight line in t, and t · arm all but a multiple of arm. A
curvature or an interaction is then a tiny difference between huge coefficients, which any prior
crushes. What is left of t² once t is regressed out is the same from every origin.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.columns import numbers
from pymc_moe.data.contrasts import TermParts
from pymc_moe.data.expression import Expression, as_table
from pymc_moe.data.powers import Powers, Products, is_polynomial_basis, powers_of
from pymc_moe.data.scaling import Scaling
from pymc_moe.kernels.arrays import Floats

# What is left of a column counts as rounding if it is below this part of the column's size.
_ROUNDING = 100 * np.finfo(float).eps
# A base's span is its range over its largest absolute value. Rounding may have swallowed a term if
# its bases' spans, raised to their powers, multiply to less than this.
_LEAST_SPAN = 1e-10


class Monomial(NamedTuple):
    """A term of a formula, as a product of powers.

    Attributes
    ----------
    name : as in the formula
    places : its model columns
    powers : the power of each base, such as {t: 2, arm: 1} for ``I(t**2):arm``
    summed : if it has a column for every level of its factors, the powers of those columns' sum:
        the columns of ``t:arm`` then add up to t. Otherwise None
    step : if each of its numeric parts has two values, the product of the distances between them.
        Otherwise None
    is_graded : whether each of its columns is of a higher order than those before, as in poly()
    is_common : whether the classes share its coefficients
    """

    name: str
    places: list[int]
    powers: Powers
    summed: Powers | None
    step: float | None
    is_graded: bool
    is_common: bool


class Freed(NamedTuple):
    """How a model matrix is freed.

    Attributes
    ----------
    mixing : (P, P), from the scaled columns to the freed ones; None if they are the same
    lower : the columns that others are freed of, apart from the intercept
    redundant : the terms with a column that their lower-order terms explain in full
    """

    mixing: Floats | None = None
    lower: frozenset[int] = frozenset()
    redundant: tuple[Monomial, ...] = ()


class _Column(NamedTuple):
    """A linear combination of the scaled model columns.

    Attributes
    ----------
    values : (N,)
    weights : by the index of a scaled column, its weight in the combination
    """

    values: Floats
    weights: dict[int, float]


def monomial_of(
    parts: TermParts,
    values: Mapping[Expression, Any],
    products: Products,
    is_common: bool,
) -> Monomial:
    """Describe a term, given the ``values`` of each of its factors in the training rows."""
    powers = {factor: powers_of(factor, products) for factor in values}
    amounts = [factor for factor in values if factor.text in parts.amounts]
    n_cells = math.prod(int(codes.max()) + 1 for codes in parts.factors.values())
    summed = None
    if parts.factors and len(parts.places) == n_cells and set(parts.amounts.values()) <= {1}:
        summed = sum((powers[factor] for factor in amounts), Powers())
    step: float | None = 1.0
    for factor in amounts:
        column = as_table(values[factor]).astype(float)
        low = column.min()
        high = column.max()
        is_dummy = ((column == low) | (column == high)).all() and powers[factor].total() == 1
        step = step * (high - low) if step and is_dummy else None
    return Monomial(
        name=parts.name,
        places=parts.places,
        powers=sum(powers.values(), Powers()),
        summed=summed,
        step=step,
        is_graded=any(map(is_polynomial_basis, values)),
        is_common=is_common,
    )


def check_precision(term: Monomial, frame: pd.DataFrame) -> None:
    """Raise if a redundant term may only seem so, as rounding has taken all that it adds."""
    bases = {
        name: numbers(frame[name])
        for name in term.powers
        if name in frame and frame[name].dtype.kind in "iuf"
    }
    spans = {name: np.ptp(x) / np.abs(x).max() for name, x in bases.items() if np.ptp(x)}
    if math.prod(span ** term.powers[name] for name, span in spans.items()) < _LEAST_SPAN:
        name = min(spans, key=spans.__getitem__)
        raise ValueError(
            f"The term {term.name!r} is lost to rounding, as {name!r} lies so far from zero "
            f"beside its range. Write center({name}) in its place, in every term."
        )


def _is_lower(other: Monomial, term: Monomial) -> bool:
    """Return whether ``other``, or the sum of its columns, is of a lower order than ``term``."""
    if other.powers < term.powers:
        return True
    return other is not term and other.summed is not None and other.summed < term.powers


def _lower_terms(terms: Sequence[Monomial]) -> list[list[Monomial]]:
    """Return each term's lower-order terms.

    Those are the terms that it contains, and those whose columns add up to one that it contains.
    """
    # Each term is filed under one of its bases, so that not all pairs need be compared.
    by_base = defaultdict[str | None, list[Monomial]](list)
    for term in terms:
        lowest = term.powers if term.summed is None else term.summed
        by_base[min(lowest, default=None)].append(term)
    lower_by_term = []
    for term in terms:
        candidates = [other for base in (None, *sorted(term.powers)) for other in by_base[base]]
        lower = [other for other in candidates if _is_lower(other, term)]
        # Freeing moves part of a term's coefficient into those of its lower-order terms. A class's
        # own coefficient may not pass into one that the classes share.
        lower_by_term.append([other for other in lower if term.is_common or not other.is_common])
    return lower_by_term


def _without(column: _Column, lower: Sequence[_Column]) -> _Column:
    """Return the residual of a column's regression on the ``lower`` ones."""
    basis = np.array([other.values for other in lower])
    size = np.sqrt((basis**2).sum(axis=1))
    size[size == 0] = 1.0
    slopes = np.linalg.lstsq(basis.T / size, column.values, rcond=1e-11)[0] / size
    weights = defaultdict(float, column.weights)
    for slope, other in zip(slopes, lower, strict=True):
        for place, weight in other.weights.items():
            weights[place] -= slope * weight
    return _Column(column.values - slopes @ basis, weights)


def _total(x: Floats, scaling: Scaling, places: list[int]) -> _Column:
    """Return the sum of these columns as they were before scaling, up to a constant."""
    weights = {p: 1.0 / scaling.factor[p] for p in places if scaling.factor[p]}
    return _Column(np.array(list(weights.values())) @ x[list(weights)], weights)


def _rescaled(residual: _Column, term: Monomial, factor: float) -> _Column:
    """Standardise a freed column as any other: by its standard deviation, or a dummy's step.

    ``factor`` is what the column was scaled by before it was freed.
    """
    if term.step is not None:
        unit = term.step * factor
    else:
        unit = float(np.sqrt(np.mean(residual.values**2)))
    return _Column(
        residual.values / unit, {p: weight / unit for p, weight in residual.weights.items()}
    )


def free_of_lower_orders(x: Floats, scaling: Scaling, terms: Sequence[Monomial]) -> Freed:
    """Return how to mix the scaled columns ``x``, (P, N), so that each term is freed.

    A column that its lower-order terms explain in full is left as it is, to be named as redundant.
    """
    has_intercept = any(not term.powers for term in terms)
    freed: dict[int, _Column] = {}
    lower_places: set[int] = set()
    redundant = []

    def current(place: int) -> _Column:
        return freed.get(place) or _Column(x[place], {place: 1.0})

    by_order = sorted(terms, key=lambda term: term.powers.total())
    for term, lower in zip(by_order, _lower_terms(by_order), strict=True):
        if has_intercept and len(lower) <= 1 and not term.is_graded:
            continue  # Centring has freed it of the intercept.
        basis: list[_Column] = []
        for other in lower:
            if other.powers < term.powers:
                basis += map(current, other.places)
            else:
                basis.append(_total(x, scaling, other.places))
        for place in term.places:
            if not (basis and scaling.factor[place]):
                continue
            residual = _without(current(place), basis)
            size = np.abs(x[place]).max() + abs(scaling.centre[place] * scaling.factor[place])
            if np.abs(residual.values).max() > _ROUNDING * size:
                freed[place] = _rescaled(residual, term, scaling.factor[place])
                lower_places.update(p for other in lower if other.powers for p in other.places)
            else:
                redundant.append(term)
            if term.is_graded:
                basis.append(current(place))
    if not freed:
        return Freed(redundant=tuple(redundant))
    mixing = np.eye(len(x))
    for place, column in freed.items():
        mixing[place, list(column.weights)] = list(column.weights.values())
    return Freed(mixing, frozenset(lower_places), tuple(redundant))
