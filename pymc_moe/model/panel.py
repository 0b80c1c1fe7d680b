"""What is learnt of a panel from its training rows: the waves, and the transitions' columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import times
from pymc_moe.data.formula import Terms
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.waves import Waves, latest
from pymc_moe.experts.dependence.covariates import DirectColumns
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.histories import Visits
from pymc_moe.model.specification import Specification


def _arrivals(waves: Waves, used: pd.DataFrame, owner: Ints, terms: Terms) -> pd.DataFrame:
    """Return a row for each individual and later wave. An absent one has the latest covariates."""
    time, n = str(waves.values.name), len(waves.values)
    source = latest(owner, waves.codes(used[time]), n)[:, 1:]
    rows = used[list(terms.columns)].iloc[source.ravel()].reset_index(drop=True)
    rows[time] = waves.values.array.take(np.tile(np.arange(1, n), len(source)))
    return rows


def _is_fixed(term: tuple[Any, ...], time: Any) -> bool:
    """Whether a term is an intercept, for all intervals or for some."""
    return len(term) == 1 and Terms((term,)).columns in ((), (time,))


@dataclass(frozen=True, eq=False)
class Panel:
    """The ``waves``, and the ``columns`` of the transitions' formula, with time's own first."""

    waves: Waves
    columns: DirectColumns

    @classmethod
    def learn(cls, spec: Specification, used: pd.DataFrame, owner: Ints) -> "Panel":
        """Learn from the records."""
        waves, terms = Waves.learn(used[spec.time]), spec.transition_terms
        waves.check(len(used), int(owner.max()) + 1)
        order = sorted(terms.products, key=lambda term: not _is_fixed(term, spec.time))
        terms = replace(terms, products=tuple(order))
        rows = _arrivals(waves, used, owner, terms)
        return cls(
            waves, DirectColumns.learn({0: terms}, rows, spec.standardize, spec.prior.by_term)
        )

    @property
    def matrix(self) -> ModelMatrix:
        """The transitions' formula."""
        return self.columns.matrices[0]

    @property
    def varies_by_interval(self) -> bool:
        """Whether the transitions' formula has the time, so that intervals' matrices differ."""
        return len(self.waves.values) > 2 and self.waves.values.name in self.matrix.terms.columns

    def intervals_in_words(self) -> str:
        """Return a report's sentence on how the moves depend on the interval, if there are two."""
        n_intervals = len(self.waves.values) - 1
        if n_intervals == 1:
            return ""
        if self.n_fixed == n_intervals:
            return f"Each of the {n_intervals} intervals had its own transition probabilities."
        if self.varies_by_interval:
            return "The transition probabilities changed with the wave of arrival."
        if times.are_equal(self.waves.gaps):
            return "The intervals counted as equally long, and shared the transitions' parameters."
        return "The intervals shared the transitions' parameters, although they differ in length."

    @property
    def n_fixed(self) -> int:
        """How many model columns are not shrunk. Time's would pull all matrices towards one."""
        terms = zip(self.matrix.terms.products, self.matrix.term_places, strict=True)
        return sum(len(own) for term, own in terms if _is_fixed(term, self.waves.values.name))

    @property
    def shrunk(self) -> dict[str, int]:
        """The others, as in :attr:`ModelMatrix.shrunk`."""
        ends = 1 + np.cumsum(list((every := self.matrix.shrunk).values()))
        return dict(own for own, end in zip(every.items(), ends, strict=True) if end > self.n_fixed)

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return its model columns, (N, P), NaN where a covariate is missing."""
        return np.column_stack([np.ones(len(frame)), self.columns.of(frame)])

    def first_rows(self, used: pd.DataFrame, owner: Ints) -> Ints:
        """Return each individual's earliest record."""
        wave = self.waves.codes(used[self.waves.values.name])
        return latest(owner, wave, len(self.waves.values))[:, 0]

    def visits(self, used: pd.DataFrame, owner: Ints) -> Visits:
        """Code records. Raise if a gap could not be completed once for all of a unit's waves."""
        rows, n = _arrivals(self.waves, used, owner, self.matrix.terms), len(self.waves.values) - 1
        for names in (Terms((term,)).columns for term in self.matrix.terms.products):
            if len(names) > 1 and (has_gap := rows[list(names)].isna().any(axis=1)).any():
                own = rows[list(names)][has_gap].groupby(np.flatnonzero(has_gap) // n).nunique()
                if varying := list(
                    own.columns[(own > 1).any() | (own.columns == self.waves.values.name)]
                ):
                    raise ValueError(
                        f"impute=True cannot complete the transitions' term {':'.join(names)}, as "
                        f"{varying[0]!r} changes over time. Leave out that term, or those units."
                    )
        wave = self.waves.codes(used[self.waves.values.name])
        return Visits(wave, self.of(rows).reshape(owner.max() + 1, n, -1))
