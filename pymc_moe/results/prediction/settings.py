"""The gate's log odds with one covariate set to other values, at the cost of its own columns.

Only the model columns that the covariate enters are coded again. Their old part in the log odds is
subtracted, and their new part added.

Shapes: S draws, K classes, G rows and P model columns, of which the covariate enters M.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.derived import descendants, rederived
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.kernels.arrays import Flags, Floats


class _Columns(NamedTuple):
    """M model columns over G rows. Once a factor is set, most are constant, and need no rows.

    Attributes
    ----------
    varies : whether each column differs between rows, (M,)
    constants : the values of those that do not vary, (any, 1)
    varying : the others, (any, G)
    """

    varies: Flags
    constants: Floats
    varying: Floats

    @classmethod
    def of(cls, columns: Floats) -> "_Columns":
        """Split model columns, (M, G), into those that are constant and those that vary."""
        varies = columns.min(axis=1) < columns.max(axis=1)
        return cls(varies, columns[~varies, :1], columns[varies])

    def times(self, slopes: Floats) -> Floats:
        """Return slopes, (S, K, M), times the columns: (S, K, G), or (S, K, 1) if none varies."""
        constant = slopes[..., ~self.varies] @ self.constants
        if not self.varies.any():
            return constant
        return constant + slopes[..., self.varies] @ self.varying


@dataclass(frozen=True, eq=False)
class Settings:
    """The model columns that one covariate enters, in the user's units.

    Attributes
    ----------
    places : where those columns are in the model matrix
    observed : the columns as the rows have them
    changed : the columns with the covariate at each of its settings
    """

    places: list[int]
    observed: _Columns
    changed: list[_Columns]

    @classmethod
    def of(
        cls, matrix: ModelMatrix, frame: pd.DataFrame, name: str, values: Sequence[Any]
    ) -> "Settings":
        """Code the rows with the covariate ``name`` set to each of ``values`` in turn.

        Each is a single value for all rows, or an array with an element for each row.
        """
        # A column that was computed from the covariate, such as its square, moves with it.
        moving = {name, *descendants(matrix.derived, name)}
        terms = []
        places: list[int] = []
        needed_columns: set[str] = set()
        for term, term_places in zip(matrix.terms.products, matrix.term_places, strict=True):
            factors = [factor for factor in term if not isinstance(factor, str)]
            columns = {column for factor in factors for column in factor.columns.values()}
            if term_places and moving & columns:
                terms.append(factors)
                places += term_places
                needed_columns |= columns
        for derived in matrix.derived:
            if derived.name in moving:
                needed_columns |= derived.parents
        frame = frame[list(needed_columns)]

        def coded(rows: pd.DataFrame) -> _Columns:
            parts = [matrix.term_columns(rows, factors) for factors in terms]
            return _Columns.of(np.vstack([np.empty((0, len(rows))), *parts]))

        changed_frames = [
            rederived(matrix.derived, frame.assign(**{name: value}), name) for value in values
        ]
        return cls(places, coded(frame), [coded(rows) for rows in changed_frames])

    def logits(self, observed_logits: Floats, beta: Floats) -> Iterator[Floats]:
        """Yield the log odds at each setting, (S, K, G), from those of the rows as they are.

        ``beta``, (S, K, P), is in the user's units.
        """
        slopes = beta[..., self.places]
        other_terms = observed_logits - self.observed.times(slopes)
        for columns in self.changed:
            yield other_terms + columns.times(slopes)
