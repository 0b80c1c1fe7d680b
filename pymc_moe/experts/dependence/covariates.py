"""The model columns of the covariates that act directly on one family's responses."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.columns import numbers
from pymc_moe.data.formula import Terms
from pymc_moe.data.imputation import stand_ins
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.dependence.terms import Side
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import distinct

# A profile averages over at most 2**_SPLITS groups of rows with similar covariates.
_SPLITS = 8


def covariate_sides(matrix: ModelMatrix, first: int = 0) -> list[Side]:
    """Return a side for each term of a formula, whose columns are counted from ``first``."""
    # Row p is what a coefficient of one on model column p comes to in the user's units.
    to_user = matrix.scaling.to_user(np.eye(len(matrix.names)))
    sides = []
    for name, places in matrix.slopes_by_term.items():
        labels = [matrix.names[p] for p in places]
        shown = to_user[np.ix_(places, places)].T
        passed = {first + p: to_user[p, places] for p in matrix.higher_than(places)}
        sides.append(Side(name, first + np.array(places), shown, labels, passed=passed))
    return sides


@dataclass(frozen=True, eq=False)
class DirectColumns:
    """Several formulas' standardised columns side by side, with no intercepts.

    Attributes
    ----------
    matrices : by a key for each formula
    fillers : by covariate, a value that it takes, to stand in a gap while the rest is coded
    """

    matrices: Mapping[Hashable, ModelMatrix]
    fillers: Mapping[str, Any]

    @classmethod
    def learn(
        cls,
        formulas: Mapping[Any, Terms],
        frame: pd.DataFrame,
        standardize: bool = True,
        by_term: bool = True,
    ) -> "DirectColumns":
        """Learn the codings from training rows, which may have gaps that will be imputed."""
        matrices = {}
        fillers = {}
        for key, terms in formulas.items():
            rows = stand_ins(frame[list(terms.columns)])
            matrix = ModelMatrix.learn(terms, rows, standardize, by_term)[0]
            matrices[key] = matrix
            for name in terms.columns:
                levels = matrix.levels.get(name)
                fillers[name] = levels.values[0] if levels else numbers(rows[name])[0]
        return cls(matrices, fillers)

    def __len__(self) -> int:
        return sum(len(matrix.names) - 1 for matrix in self.matrices.values())

    def sides(self) -> dict[Hashable, list[Side]]:
        """Return each formula's terms, with their places among all the columns."""
        sides = {}
        n_before = 0
        for key, matrix in self.matrices.items():
            # A matrix's column 0 is its intercept, which is left out.
            sides[key] = covariate_sides(matrix, n_before - 1)
            n_before += len(matrix.names) - 1
        return sides

    def _code(self, matrix: ModelMatrix, frame: pd.DataFrame) -> Floats:
        """Return one formula's model columns, (P, N), with NaN wherever a gap bears on one."""
        covariates = frame.reindex(columns=list(matrix.terms.columns))
        is_gap = covariates.isna()
        for name in covariates.columns[is_gap.any()]:
            column = covariates[name]
            values = column.astype(object) if name in matrix.levels else numbers(column)
            covariates[name] = np.where(is_gap[name], self.fillers[name], values)
        x = matrix.of(covariates)
        if is_gap.any(axis=None):
            for p, name in enumerate(matrix.names):
                x[p, is_gap[list(matrix.columns_behind(name))].any(axis=1)] = np.nan
        return x

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return the columns, (N, Q), which are NaN where a covariate behind them is missing."""
        slopes = [self._code(matrix, frame)[1:] for matrix in self.matrices.values()]
        return np.vstack([np.empty((0, len(frame))), *slopes]).T


def coarsened(x: Floats, counts: Floats, effects: Floats) -> tuple[Floats, Floats]:
    """Return n points, (K, Q, n), that stand for each class's covariates, and their shares, (K, n).

    ``x``, (Q, U), holds the covariates of U rows. If few rows differ, equal ones form a group.
    Otherwise every group is halved again and again, at the median of each of the covariates'
    ``effects``, (any, U), in turn. A point is its group's mean, weighted by the class's ``counts``,
    (K, U).
    """
    group: Ints = distinct(x)[1]
    n_rows = len(group)
    if group.max() >= 2**_SPLITS:
        group = np.zeros_like(group)
        for depth in range(_SPLITS):
            order = np.lexsort((effects[depth % len(effects)], group))
            group[order] = np.arange(n_rows) * 2 ** (depth + 1) // n_rows

    mass = np.empty((len(counts), group.max() + 1))
    totals = np.empty((len(counts), len(x), mass.shape[1]))
    for k, weight in enumerate(counts):
        # A class may have nobody in a group, whose point is then zero.
        mass[k] = np.bincount(group, weight) + 1e-300
        for q, column in enumerate(x):
            totals[k, q] = np.bincount(group, weight * column)
    return totals / mass[:, None], mass / mass.sum(axis=1, keepdims=True)
