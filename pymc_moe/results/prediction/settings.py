"""The gate's log odds with one covariate set to other values, at the cost of its own columns."""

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
    varies : (M,)
    constants : the values of those that do not vary, (any, 1)
    varying : the others, (any, G)
    """

    varies: Flags
    constants: Floats
    varying: Floats

    @classmethod
    def of(cls, columns: Floats) -> "_Columns":
        varies = columns.min(axis=1) < columns.max(axis=1)
        return cls(varies, columns[~varies, :1], columns[varies])

    def times(self, slopes: Floats) -> Floats:
        """Return their part of the log odds, (S, K, G) or (S, K, 1), given slopes, (S, K, M)."""
        constant = slopes[..., ~self.varies] @ self.constants
        if not self.varies.any():
            return constant
        return constant + slopes[..., self.varies] @ self.varying


@dataclass(frozen=True, eq=False)
class Settings:
    """The model columns that one covariate enters, in the user's units.

    Attributes
    ----------
    places : of those columns in the model matrix
    given : as the rows have them
    changed : with the covariate at each of its settings
    """

    places: list[int]
    given: _Columns
    changed: list[_Columns]

    @classmethod
    def of(
        cls, matrix: ModelMatrix, frame: pd.DataFrame, name: str, values: Sequence[Any]
    ) -> "Settings":
        """Code the rows with ``name`` at each of ``values``: one for all, or one for each row."""
        moving = {name, *descendants(matrix.derived, name)}
        terms = []
        places: list[int] = []
        for term, term_places in zip(matrix.terms.products, matrix.term_places, strict=True):
            factors = [factor for factor in term if not isinstance(factor, str)]
            if term_places and any(moving & {*factor.columns.values()} for factor in factors):
                terms.append(factors)
                places += term_places
        read = {column for term in terms for factor in term for column in factor.columns.values()}
        for column in matrix.derived:
            if column.name in moving:
                read |= column.parents
        frame = frame[list(read)]

        def coded(rows: pd.DataFrame) -> _Columns:
            parts = [matrix.term_columns(rows, factors) for factors in terms]
            return _Columns.of(np.vstack([np.empty((0, len(rows))), *parts]))

        changed = [rederived(matrix.derived, frame.assign(**{name: v}), name) for v in values]
        return cls(places, coded(frame), list(map(coded, changed)))

    def logits(self, given: Floats, beta: Floats) -> Iterator[Floats]:
        """Yield the log odds at each setting, from the ``given`` ones, (S, K, G).

        ``beta``, (S, K, P), is in the user's units.
        """
        slopes = beta[..., self.places]
        rest = given - self.given.times(slopes)
        for columns in self.changed:
            yield rest + columns.times(slopes)
