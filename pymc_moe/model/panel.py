"""What is learnt of a panel from its training rows: the waves, and the transitions' columns.

``used`` has a row for each of the M records, which is one individual at one wave, and ``owner``,
(M,), is each record's individual. A *clock* is a covariate that advances with time, such as age.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_moe.data import times
from pymc_moe.data.clocks import Clocks
from pymc_moe.data.columns import Levels, numbers
from pymc_moe.data.derived import Derived, find_derived, rederived
from pymc_moe.data.expression import Expression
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
    """Return the covariates of ``terms``, with a row for each individual and then each later wave.

    At a wave with no record they are the latest seen, but for those that advance with time.
    """
    time = str(waves.values.name)
    n_waves = len(waves.values)
    wave = waves.codes(used[time])
    source = latest(owner, wave, n_waves)[:, 1:].ravel()
    arrival = np.tile(np.arange(1, n_waves), owner.max() + 1)
    rows = used[list(terms.columns)].iloc[source].reset_index(drop=True)
    rows[time] = waves.values.array.take(arrival)
    advancing = [name for name in terms.columns if name in clocks.by_name]
    for name in advancing:
        rows[name] = clocks.by_name[name].moved(numbers(rows[name]), wave[source], arrival)
    for name in (time, *advancing):
        rows = rederived(derived, rows, name)
    return rows


def check_direct_in_panel(spec: Specification, used: pd.DataFrame) -> None:
    """Raise if a covariate that acts on a panel's responses would have to be imputed."""
    for name in (name for terms in spec.direct_formulas for name in terms.columns):
        if used[name].hasnans:
            raise ValueError(
                f"With time=, impute=True cannot complete {name!r}, which has direct effects. "
                "Leave out those effects, or the units that lack it."
            )


def _holds_covariates_still(spec: Specification) -> bool:
    """Return whether this is a stored fit of formats 1 to 3: no clocks, and nothing derived."""
    return min(formula.version for formula in spec.formulas) < 3


def derived_covariates(spec: Specification, used: pd.DataFrame) -> tuple[Derived, ...]:
    """Return the transitions' covariates that are squares or products of the others."""
    if _holds_covariates_still(spec):
        return ()
    names = spec.transition_terms.columns
    numeric = [name for name in names if used[name].dtype.kind in "biuf"]
    factors = [name for name in names if used[name].dtype.kind == "O"]
    return find_derived(used, numeric, {name: Levels.learn(used[name], True) for name in factors})


def _time_columns(time: str, derived: Sequence[Derived]) -> set[str]:
    """Return the time's column, and those that are derived from it and from nothing else."""
    names = {time}
    while more := {column.name for column in derived if column.parents <= names} - names:
        names |= more
    return names


def _is_fixed(term: tuple[Expression | str, ...], time_columns: set[str]) -> bool:
    """Return whether a term is left unshrunk: it is the intercept, or a main effect of time."""
    return len(term) == 1 and set(Terms((term,)).columns) <= time_columns


@dataclass(frozen=True, eq=False)
class Panel:
    """What a panel's rows are coded by.

    Attributes
    ----------
    waves
    columns : the coding of the transitions' formula, with the main effects of time first
    clocks : the covariates that advance with the waves
    derived : the covariates that are squares or products of others, and are recomputed when the
        time or a clock advances. There are none unless the formula has one of those.
    """

    waves: Waves
    columns: DirectColumns
    clocks: Clocks
    derived: tuple[Derived, ...]

    @classmethod
    def learn(cls, spec: Specification, used: pd.DataFrame, owner: Ints) -> "Panel":
        """Learn from the records ``used``, given each one's individual, (M,)."""
        time = str(spec.time)
        waves = Waves.learn(used[time])
        waves.check(len(used), int(owner.max()) + 1)
        may_advance = [] if _holds_covariates_still(spec) else spec.imputable
        clocks = Clocks.learn(used, may_advance, owner, waves.codes(used[time]), waves.values)

        terms = spec.transition_terms
        derived: tuple[Derived, ...] = ()
        if {time, *clocks.by_name}.intersection(terms.columns):
            derived = derived_covariates(spec, used)
        time_columns = _time_columns(time, derived)
        fixed_first = sorted(terms.products, key=lambda term: not _is_fixed(term, time_columns))
        terms = replace(terms, products=tuple(fixed_first))
        rows = _arrivals(waves, used, owner, terms, clocks, derived)
        columns = DirectColumns.learn({0: terms}, rows, spec.standardize, spec.prior.by_term)
        return cls(waves, columns, clocks, derived)

    @property
    def time(self) -> str:
        """The column of each row's wave."""
        return str(self.waves.values.name)

    @property
    def n_waves(self) -> int:
        """The number of waves, T."""
        return len(self.waves.values)

    @property
    def matrix(self) -> ModelMatrix:
        """The transitions' formula."""
        return self.columns.matrices[0]

    @property
    def varies_by_interval(self) -> bool:
        """Whether the transitions' formula has the time, so that intervals' matrices differ."""
        return self.n_waves > 2 and self.time in self.matrix.terms.columns

    def intervals_in_words(self) -> str:
        """Return a report's sentence on how the moves depend on the interval, if there are two."""
        n_intervals = self.n_waves - 1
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
        return _time_columns(self.time, self.derived)

    @property
    def n_fixed(self) -> int:
        """How many model columns come first and are not shrunk: the intercept, and time's own.

        Shrinking time's would pull all intervals' matrices towards one.
        """
        terms = zip(self.matrix.terms.products, self.matrix.term_places, strict=True)
        time_columns = self.time_columns
        return sum(len(places) for term, places in terms if _is_fixed(term, time_columns))

    @property
    def shrunk(self) -> dict[str, int]:
        """By name, how many of the model columns after the fixed ones share each prior variance."""
        n_fixed = self.n_fixed
        sizes = {}
        end = 1  # The intercept has no such variance.
        for name, size in self.matrix.shrunk.items():
            end += size
            if end > n_fixed:
                sizes[name] = size
        return sizes

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return the transitions' model columns, (N, P), NaN where a covariate is missing."""
        return np.column_stack([np.ones(len(frame)), self.columns.of(frame)])

    def first_rows(self, used: pd.DataFrame, owner: Ints) -> Ints:
        """Return each individual's earliest record, (N,)."""
        return latest(owner, self.waves.codes(used[self.time]), self.n_waves)[:, 0]

    def visits(self, used: pd.DataFrame, owner: Ints) -> Visits:
        """Code the records ``used``, given each one's individual, (M,)."""
        rows = _arrivals(self.waves, used, owner, self.matrix.terms, self.clocks, self.derived)
        self._check_completable(rows)
        x = self.of(rows).reshape(owner.max() + 1, self.n_waves - 1, -1)
        return Visits(self.waves.codes(used[self.time]), x)

    def _check_completable(self, arrivals: pd.DataFrame) -> None:
        """Raise if a missing covariate is in an interaction with one that changes over time.

        Imputing gives that model column one value for all waves, which would then be wrong.
        """
        individual = np.arange(len(arrivals)) // (self.n_waves - 1)
        for term in self.matrix.terms.products:
            names = list(Terms((term,)).columns)
            if len(names) < 2:
                continue
            has_gap = arrivals[names].isna().any(axis=1).to_numpy()
            if not has_gap.any():
                continue
            n_values = arrivals[names][has_gap].groupby(individual[has_gap]).nunique()
            for name in names:
                if name == self.time or (n_values[name] > 1).any():
                    raise ValueError(
                        f"impute=True cannot complete the transitions' term {':'.join(names)}, as "
                        f"{name!r} changes over time. Leave out that term, or those units."
                    )
