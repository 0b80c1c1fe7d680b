"""The model columns of the covariates that act directly on one family's responses."""

from collections.abc import Iterable, Mapping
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

# A profile averages over at most two to this power of groups of like covariates.
_SPLITS = 8


def covariate_sides(matrix: ModelMatrix, first: int = 0) -> list[Side]:
    """Return a side for each term of a formula, whose columns are counted from ``first``."""
    shown = matrix.scaling.to_user(np.eye(len(matrix.names)))
    sides = []
    for name, places in matrix.slopes_by_term.items():
        labels = [matrix.names[p] for p in places]
        passed = {first + p: shown[p, places] for p in matrix.higher_than(places)}
        own_map = shown[np.ix_(places, places)].T
        sides.append(Side(name, first + np.array(places), own_map, labels, passed=passed))
    return sides


@dataclass(frozen=True, eq=False)
class DirectColumns:
    """Several formulas' standardised columns side by side, with no intercepts.

    Attributes
    ----------
    matrices : by formula
    fillers : by covariate, a value that it takes
    """

    matrices: Mapping[Any, ModelMatrix]
    fillers: Mapping[str, Any]

    @classmethod
    def learn(
        cls,
        formulas: Mapping[Any, Terms],
        frame: pd.DataFrame,
        standardize: bool = True,
        by_term: bool = True,
    ) -> "DirectColumns":
        """Learn from training rows, which may have gaps that will be imputed."""
        matrices, fillers = {}, {}
        for key, terms in formulas.items():
            rows = stand_ins(frame[list(terms.columns)])
            matrices[key] = matrix = ModelMatrix.learn(terms, rows, standardize, by_term)[0]
            for name in terms.columns:
                levels = matrix.levels.get(name)
                fillers[name] = levels.values[0] if levels else numbers(rows[name])[0]
        return cls(matrices, fillers)

    def __len__(self) -> int:
        return sum(len(matrix.names) - 1 for matrix in self.matrices.values())

    def sides(self) -> dict[Any, list[Side]]:
        """Return each formula's terms."""
        found, first = {}, -1
        for key, matrix in self.matrices.items():
            found[key], first = covariate_sides(matrix, first), first + len(matrix.names) - 1
        return found

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return the columns, (N, Q), which are NaN where a covariate behind them is missing."""
        parts: list[Floats] = [np.empty((0, len(frame)))]
        for matrix in self.matrices.values():
            given = frame.reindex(columns=list(matrix.terms.columns))
            gaps = given.isna()
            for name in given.columns[gaps.any()]:
                own = given[name].astype(object) if name in matrix.levels else numbers(given[name])
                given[name] = np.where(gaps[name], self.fillers[name], own)
            x = matrix.of(given)
            for p, name in enumerate(matrix.names if gaps.any(axis=None) else ()):
                x[p, gaps[list(matrix.columns_behind(name))].any(axis=1)] = np.nan
            parts.append(x[1:])
        return np.vstack(parts).T


def coarsened(x: Floats, counts: Floats, effects: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Return a few points, (K, Q, n), that stand for each class's covariates, and their shares.

    The columns of ``x``, (Q, U), are grouped by halving along each of the ``effects`` on them in
    turn. A point is its group's mean, by the class's ``counts``, (K, U).
    """
    group: Ints = distinct(x)[1]
    if group.max() >= 2**_SPLITS:
        group, along = np.zeros_like(group), list(effects)
        for depth in range(_SPLITS):
            order = np.lexsort((along[depth % len(along)], group))
            group[order] = np.arange(len(group)) * 2 ** (depth + 1) // len(group)
    mass = np.array([np.bincount(group, own) for own in counts]) + 1e-300
    totals = np.array([[np.bincount(group, own * column) for column in x] for own in counts])
    points = totals.reshape(len(counts), len(x), mass.shape[1]) / mass[:, None]
    return points, mass / mass.sum(axis=1, keepdims=True)
