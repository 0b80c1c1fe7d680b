"""What is learnt of a panel from its training rows: the waves, and the transitions' columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import times
from pymc_moe.data.clocks import Clocks
from pymc_moe.data.columns import Levels, numbers
from pymc_moe.data.derived import Derived, find_derived, rederived
from pymc_moe.data.formula import Terms
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.waves import Waves, latest
from pymc_moe.experts.dependence.covariates import DirectColumns
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.histories import Visits
from pymc_moe.model.specification import Specification


def _arrivals(
    waves: Waves,
    used: pd.DataFrame,
    owner: Ints,
    terms: Terms,
    clocks: Clocks,
    derived: Sequence[Derived],
) -> pd.DataFrame:
    """Return a row for each individual and later wave.

    An absent one has the latest covariates, but for those that advance with time.
    """
    time = str(waves.values.name)
    wave = waves.codes(used[time])
    source = latest(owner, wave, len(waves.values))[:, 1:]
    arrival = np.tile(np.arange(1, len(waves.values)), len(source))
    source = source.ravel()
    rows = used[list(terms.columns)].iloc[source].reset_index(drop=True)
    rows[time] = waves.values.array.take(arrival)
    advancing = [name for name in terms.columns if name in clocks.by_name]
    for name in advancing:
        rows[name] = clocks.by_name[name].moved(numbers(rows[name]), wave[source], arrival)
    for name in (time, *advancing):
        rows = rederived(derived, rows, name)
    return rows


def _derived_among(used: pd.DataFrame, names: Sequence[str]) -> tuple[Derived, ...]:
    """Return those of the named columns that are squares or products of the others."""
    numeric = [name for name in names if used[name].dtype.kind in "biuf"]
    factors = [name for name in names if used[name].dtype.kind == "O"]
    return find_derived(used, numeric, {name: Levels.learn(used[name], True) for name in factors})


def _of_time_alone(time: str, derived: Sequence[Derived]) -> set[str]:
    """Return the time's column, and those that are derived from it and from nothing else."""
    names = {time}
    while more := {column.name for column in derived if column.parents <= names} - names:
        names |= more
    return names


def _is_fixed(term: tuple[Any, ...], of_time: set[str]) -> bool:
    """Whether a term is an intercept, for all intervals or for some."""
    return len(term) == 1 and set(Terms((term,)).columns) <= of_time


@dataclass(frozen=True, eq=False)
class Panel:
    """What a panel's rows are coded by.

    Attributes
    ----------
    waves
    columns : of the transitions' formula, with time's own first
    clocks : the covariates that advance with the waves
    derived : the transitions' covariates that are squares or products of others
    """

    waves: Waves
    columns: DirectColumns
    clocks: Clocks
    derived: tuple[Derived, ...]

    @classmethod
    def learn(cls, spec: Specification, used: pd.DataFrame, owner: Ints) -> "Panel":
        """Learn from the records."""
        waves, terms = Waves.learn(used[spec.time]), spec.transition_terms
        waves.check(len(used), int(owner.max()) + 1)
        # Fits of formats 1 to 3 carried every covariate over as it was.
        is_current = min(formula.version for formula in spec.formulas) >= 3
        names = spec.imputable if is_current else []
        clocks = Clocks.learn(used, names, owner, waves.codes(used[spec.time]), waves.values)
        derived = _derived_among(used, terms.columns) if is_current else ()
        of_time = _of_time_alone(str(spec.time), derived)
        order = sorted(terms.products, key=lambda term: not _is_fixed(term, of_time))
        terms = replace(terms, products=tuple(order))
        rows = _arrivals(waves, used, owner, terms, clocks, derived)
        columns = DirectColumns.learn({0: terms}, rows, spec.standardize, spec.prior.by_term)
        return cls(waves, columns, clocks, derived)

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
    def time_columns(self) -> set[str]:
        """The time's column, and those that are derived from it and from nothing else."""
        return _of_time_alone(str(self.waves.values.name), self.derived)

    @property
    def n_fixed(self) -> int:
        """How many model columns are not shrunk. Time's would pull all matrices towards one."""
        terms = zip(self.matrix.terms.products, self.matrix.term_places, strict=True)
        of_time = self.time_columns
        return sum(len(places) for term, places in terms if _is_fixed(term, of_time))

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
        rows = _arrivals(self.waves, used, owner, self.matrix.terms, self.clocks, self.derived)
        n = len(self.waves.values) - 1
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
