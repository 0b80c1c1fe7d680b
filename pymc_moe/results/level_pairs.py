"""Compare every two levels of a factor, so that none is special for coming first.

Shapes: S draws; a term has m model columns, and C combinations of its factors' levels.
"""

import math
from collections.abc import Hashable, Iterator
from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_moe.data.expression import Expression
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel

# A term with more comparisons than this is judged by its columns instead.
_MOST_PAIRS = 200_000
# The most draws of differences, over all comparisons, to hold in memory at once.
_CHUNK = 5_000_000


def direction(effects: Floats) -> Floats:
    """Return the probability of each effect's likelier sign, from draws along the first axis."""
    return np.maximum((effects > 0).mean(axis=0), (effects < 0).mean(axis=0))


class Clearest(NamedTuple):
    """The surest of a term's ``n_pairs`` comparisons: words such as "b vs a", and draws (S,)."""

    n_pairs: int
    words: str
    draws: Floats


class LevelPairs(NamedTuple):
    """The differences between a term's levels; of an interaction, the differences of those.

    Attributes
    ----------
    levels : list of tuple
        The levels of each of the term's factors.
    cells : (C, m)
        The term's m model columns, in the user's units, for each combination of levels.
    """

    levels: list[tuple[Hashable, ...]]
    cells: Floats

    def clearest(self, beta: Floats) -> Clearest:
        """Return the comparison of surest sign, given the term's coefficients, (S, m)."""
        pairs_by_factor = [list(combinations(range(len(levels)), 2)) for levels in self.levels]
        differences = [
            _difference_matrix(len(levels), pairs)
            for levels, pairs in zip(self.levels, pairs_by_factor, strict=True)
        ]
        comparisons = sparse.csr_array(reduce(sparse.kron, differences))  # (n_pairs, C)
        n_pairs = comparisons.shape[0]
        cell_effects = self.cells @ beta.T  # (C, S)

        step = max(1, _CHUNK // len(beta))
        scores = []
        for start in range(0, n_pairs, step):
            gaps = comparisons[start : start + step] @ cell_effects
            z_score = np.abs(gaps.mean(axis=1)) / (gaps.std(axis=1) + 1e-300)
            # The z score only breaks ties, as between comparisons whose signs are all certain.
            scores.append(direction(gaps.T) + 1e-9 * np.arctan(z_score))
        best = int(np.concatenate(scores).argmax())

        best_by_factor = np.unravel_index(best, [len(pairs) for pairs in pairs_by_factor])
        words = []
        for levels, pairs, pair in zip(self.levels, pairs_by_factor, best_by_factor, strict=True):
            first, second = pairs[pair]
            words.append(f"{levels[second]} vs {levels[first]}")
        return Clearest(n_pairs, " × ".join(words), (comparisons[[best]] @ cell_effects)[0])


def _difference_matrix(n_levels: int, pairs: list[tuple[int, int]]) -> sparse.csr_array:
    """Return the matrix, (pairs, levels), that takes each pair's first level from its second."""
    identity = sparse.eye_array(n_levels, format="csr")
    return identity[[second for _, second in pairs]] - identity[[first for first, _ in pairs]]


def _pairs_of(bound: BoundModel, factors: list[Expression]) -> LevelPairs | None:
    """Return the comparisons of the term that is the product of ``factors``.

    Return None if there is only one comparison or there are too many, or if the term has a
    transformed number, such as log(age).
    """
    levels = {}
    numeric_factors = []
    for factor in factors:
        if column := _categorical_column(bound, factor):
            levels[column] = bound.matrix.levels[column].values
        else:
            numeric_factors.append(factor)
    n_pairs = math.prod(math.comb(len(values), 2) for values in levels.values())
    if not 1 < n_pairs <= _MOST_PAIRS or not all(factor.is_bare for factor in numeric_factors):
        return None
    grid = pd.DataFrame(product(*levels.values()), columns=list(levels), dtype=object)
    # With each numeric covariate set to one, a cell's effect is its slope on those covariates.
    for factor in numeric_factors:
        for column in factor.columns.values():
            grid[column] = 1.0
    return LevelPairs(list(levels.values()), bound.matrix.term_columns(grid, factors).T)


def level_pairs(bound: BoundModel) -> Iterator[LevelPairs | None]:
    """Yield the comparisons of each term in ``slopes_by_term``, or None to judge it by its columns.

    A term may multiply its factors by plain numbers. Their slopes are then what is compared.
    """
    matrix = bound.matrix
    terms = list(zip(matrix.terms.products, matrix.term_places, strict=True))
    for term, columns in terms[int(matrix.has_intercept) :]:
        if columns:
            yield _pairs_of(bound, [factor for factor in term if isinstance(factor, Expression)])


def _categorical_column(bound: BoundModel, factor: Expression) -> str | None:
    """Return the column whose levels a factor of the formula stands for, or None for a number."""
    if factor.declared_factor:
        return factor.declared_factor
    column = next(iter(factor.columns.values()), None)
    if factor.is_bare and column not in bound.matrix.numeric:
        return column
    return None
