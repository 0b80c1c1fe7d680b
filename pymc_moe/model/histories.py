"""What each individual of a panel answered at each wave, and their covariates on the way there.

That is their *history*. A *record* is one individual's responses at one wave. Shapes: N
individuals, M records, T waves, U distinct histories, and P model columns of the transitions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership.rows import distinct


class Visits(NamedTuple):
    """The waves of N individuals' M records, before identical individuals are collapsed.

    Attributes
    ----------
    wave : (M,), each record's wave
    x : (N, T − 1, P), the transitions' columns at each wave of arrival, NaN where imputed
    """

    wave: Ints
    x: Floats


@dataclass(frozen=True, eq=False)
class Histories:
    """U distinct histories of T waves.

    Attributes
    ----------
    wave : (M,), each record's wave
    record : (T, U), the distinct record at each wave, or one past the last if there is none
    step : (T − 1, U), the row of ``covariates`` on each arrival
    covariates : (W, P), the distinct rows of the transitions' columns, NaN where imputed
    """

    wave: Ints
    record: Ints
    step: Ints
    covariates: Floats

    @classmethod
    def collapse(cls, visits: Visits, record: Ints, owner: Ints) -> tuple["Histories", Ints, Ints]:
        """Find the distinct histories.

        ``record``, (M,), has one number for equal records, and ``owner`` has each one's individual.
        Return the histories; the first individual who has each, (U,); and each individual's, (N,).
        """
        n_individuals, n_steps, n_columns = visits.x.shape
        by_wave = np.full((n_steps + 1, n_individuals), record.max() + 1)
        by_wave[visits.wave, owner] = record
        rows = visits.x.reshape(-1, n_columns)
        first_row, step = distinct_in_order(rows.T)
        step = step.reshape(n_individuals, n_steps).T
        first, history = distinct_in_order(np.vstack([step, by_wave]).astype(float))
        histories = cls(
            visits.wave,
            record=np.ascontiguousarray(by_wave[:, first]),
            step=np.ascontiguousarray(step[:, first]),
            covariates=rows[first_row],
        )
        return histories, first, history

    @cached_property
    def x(self) -> Floats:
        """``covariates`` transposed, (P, W), with any gap at zero, the column's centre.

        The likelihood reads the completed copies of a history with gaps, and not the history.
        """
        return np.ascontiguousarray(np.nan_to_num(self.covariates).T)

    @property
    def has_gaps(self) -> Flags:
        """Whether each history lacks a covariate, (U,)."""
        lacks = np.asarray(np.isnan(self.covariates).any(axis=1))
        return np.asarray(lacks[self.step].any(axis=0))

    def completed(self, history: Ints, values: Floats) -> "Histories":
        """Return these histories and then a copy of each in ``history``, (C,), with gaps filled.

        The last P columns of ``values``, (C, any), fill a copy's gaps at all of its waves.
        """
        rows = self.covariates[self.step[:, history]]
        n_columns = rows.shape[2]
        rows = np.where(np.isnan(rows), values[:, -n_columns:], rows).reshape(-1, n_columns)
        first, kind = distinct_in_order(rows.T)
        return replace(
            self,
            record=np.hstack([self.record, self.record[:, history]]),
            step=np.hstack([self.step, len(self.covariates) + kind.reshape(-1, len(history))]),
            covariates=np.vstack([self.covariates, rows[first]]),
        )

    def visits(self, records: Ints, history: Ints) -> Visits:
        """Undo :meth:`collapse` for some records, whose owners have these histories."""
        return Visits(self.wave[records], self.covariates[self.step[:, history].T])


def distinct_in_order(columns: Floats) -> tuple[Ints, Ints]:
    """Number the distinct rows of some ``columns``, (C, N), in the order in which they appear.

    Return the first row of each kind, and each row's kind, (N,).
    """
    first, kind = distinct(columns)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kind]
