"""Individuals' covariates and responses, with identical ones collapsed.

A *completion* is one way to fill in an individual's missing covariates. It is *tied* if it changes
the density of their responses as well as the gate, through direct effects or transitions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, vstack

from pymc_moe.experts.base import Experts
from pymc_moe.experts.protocols import n_direct, prepare
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.completions import Covariates
from pymc_moe.kernels.membership.rows import Rows, carry
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.model.histories import Histories, Visits, distinct_in_order

# The label of a class that is not known.
UNKNOWN = -1


def mean_by(values: Floats, members: csr_array) -> Floats:
    """Average rows, (V, F), over each group in ``members``, (U, V). Gaps do not count."""
    n = members @ (~np.isnan(values)).astype(float)
    return members @ np.nan_to_num(values) / np.where(n > 0, n, np.nan)


def members_of(group: Ints, member: Ints) -> csr_array:
    """Return a sparse table, (groups, members), that counts the pairs (group[i], member[i])."""
    return csr_array((np.ones(len(group)), (group, member)))


def _direct(family: Experts, encoded: Floats) -> Floats:
    """Return a view of the covariates that act directly on a family's responses."""
    return encoded[:, encoded.shape[1] - n_direct(family) :]


def _completions_with_direct_gaps(
    rows: Rows, experts: Sequence[Experts], encoded: Sequence[Floats], members: csr_array
) -> Ints:
    """Return the completions that fill a gap in a covariate that acts on the responses."""
    n_gaps = np.zeros(members.shape[1])
    for family, records in zip(experts, encoded, strict=True):
        n_gaps += np.isnan(_direct(family, records)).sum(axis=1)
    return np.flatnonzero((members @ n_gaps)[rows.completed_pattern])


def completed(
    experts: Sequence[Experts], encoded: Sequence[Floats], direct: Floats
) -> list[Floats]:
    """Return each family's records with their covariates' gaps filled from ``direct``, (M, Q)."""
    filled = []
    start = 0
    for family, records in zip(experts, encoded, strict=True):
        filled.append(records.copy())
        covariates = _direct(family, filled[-1])
        values = direct[:, start : start + n_direct(family)]
        np.copyto(covariates, values, where=np.isnan(covariates))
        start += n_direct(family)
    return filled


def _tie(rows: Rows, tied: Ints, n_patterns: int) -> TiedRows:
    """Give each of the ``tied`` completions a pattern of its own, after the others."""
    patterns = rows.completed_pattern.copy()
    patterns[tied] = n_patterns + np.arange(len(tied))
    unchanged = {field.name: getattr(rows, field.name) for field in fields(Rows)}
    return TiedRows(**unchanged, patterns=patterns)


def _with_completions(
    rows: Rows,
    experts: Sequence[Experts],
    encoded: Sequence[Floats],
    members: csr_array,
    tied: Ints,
) -> tuple[tuple[Floats, ...], csr_array]:
    """Give each of the ``tied`` completions records of its own, after the others.

    Return each family's records, and the patterns' ``members``, with those added.
    """
    assert rows.completions is not None
    # An entry for each tied completion (its row) and each of its pattern's records (its column).
    entries = members[rows.completed_pattern[tied]].tocoo()
    copies = [records[entries.col] for records in encoded]
    filled = completed(experts, copies, rows.completions.direct[tied[entries.row]])
    added_members = csr_array((entries.data, (entries.row, np.arange(entries.nnz))))
    stacked = tuple(np.vstack([old, new]) for old, new in zip(encoded, filled, strict=True))
    return stacked, csr_array(block_diag([members, added_members]))


def _patterns_of_units(record: Ints, owner: Ints) -> Ints:
    """Number the units, (N,), so that those with the same records, in any order, are alike."""
    by_unit = np.split(record[np.lexsort((record, owner))], np.bincount(owner).cumsum()[:-1])
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(records.tobytes(), len(numbers)) for records in by_unit])


@dataclass(frozen=True, eq=False)
class Observations:
    """N individuals, who gave M records. A record is one row of responses.

    Identical records share one of V rows of ``encoded``, and individuals with the same records and
    label share one of U patterns. Unless there are units, each individual has one record.

    Attributes
    ----------
    rows : the distinct individuals, each with its covariates and its pattern
    encoded : for each family, its V distinct records
    data : the same, prepared by the family
    label : (U,), each pattern's known class, or UNKNOWN; with histories, that at the first wave
    record, owner : (M,), each record's row of ``encoded``, and its individual
    members : (U, V), how often each pattern has each record; None if the two are the same
    histories : in a panel, the order of each pattern's records, and its covariates on the way
    record_label : (V,), with histories, the class that is known at each record, or UNKNOWN
    """

    rows: Rows
    encoded: tuple[Floats, ...]
    data: tuple[Any, ...]
    label: Ints
    record: Ints
    owner: Ints
    members: csr_array | None
    histories: Histories | None = None
    record_label: Ints | None = None

    @classmethod
    def collapse(
        cls,
        covariates: Covariates,
        experts: Sequence[Experts],
        encoded: Sequence[Floats],
        label: Ints,
        weight: Floats | None = None,
        owner: Ints | None = None,
        visits: Visits | None = None,
        count: Ints | None = None,
        apart: Floats | None = None,
    ) -> "Observations":
        """Find the distinct records, patterns and rows among N individuals with M records.

        Parameters
        ----------
        encoded : for each family, its records, (M, any)
        label : (N,), the known classes, or UNKNOWN; with ``visits`` each record has its own, (M,)
        weight : (N,), each individual's in the likelihood
        owner : (M,), each record's individual; by default each has one record
        visits : in a panel, the records' waves and the transitions' columns
        count : (N,), for how many identical individuals each stands
        apart : (M, any), further columns. Records that differ in them are kept distinct.
        """
        each_alone = np.arange(len(label))
        if owner is None:
            owner = each_alone
        label_by_record = label if visits else label[owner]
        columns = np.vstack([label_by_record.astype(float), *(values.T for values in encoded)])
        if apart is not None:
            columns = np.vstack([columns, apart.T])
        first, record = distinct_in_order(columns)
        distinct_records = tuple(values[first] for values in encoded)
        record_label = label[first] if visits else None

        # From here on, ``first`` is the first individual with each pattern.
        pattern = record
        members = None
        histories = None
        if visits:
            histories, first, pattern = Histories.collapse(visits, record, owner)
            members = members_of(owner, record)[first]
            is_first_wave = visits.wave == 0
            label = np.full(len(pattern), UNKNOWN)
            label[owner[is_first_wave]] = label_by_record[is_first_wave]
        elif not np.array_equal(owner, each_alone):
            pattern = _patterns_of_units(record, owner)
            _, first = np.unique(pattern, return_index=True)
            members = members_of(owner, record)[first]
        n_patterns = len(first)
        rows = Rows.collapse(covariates, pattern, weight, count)
        label = label[first]

        # A completion that changes more than the gate needs a pattern of its own.
        unit_members = eye_array(n_patterns, format="csr") if members is None else members
        if rows.completions:
            tied = _completions_with_direct_gaps(rows, experts, distinct_records, unit_members)
            if len(tied):
                label = np.append(label, label[rows.completed_pattern[tied]])
                distinct_records, unit_members = _with_completions(
                    rows, experts, distinct_records, unit_members, tied
                )
                rows = _tie(rows, tied, n_patterns)
                if members is not None:
                    members = unit_members
        if histories and rows.completions and histories.has_gaps.any():
            tied = np.flatnonzero(histories.has_gaps[rows.completed_pattern])
            copied = rows.completed_pattern[tied]
            histories = histories.completed(copied, rows.completions.direct[tied])
            rows = _tie(rows, tied, n_patterns)
            label = np.append(label, label[copied])
            members = csr_array(vstack([unit_members, unit_members[copied]]))

        if histories:
            # In a panel each record has a class of its own, so the families see them one by one.
            unit_members = eye_array(int(record.max()) + 1, format="csr")
        data = tuple(
            prepare(family, values, unit_members)
            for family, values in zip(experts, distinct_records, strict=True)
        )
        return cls(
            rows, distinct_records, data, label, record, owner, members, histories, record_label
        )

    @cached_property
    def pattern(self) -> Ints:
        """Each individual's response pattern, (N,)."""
        return self.rows.pattern[self.rows.of_individual]

    @cached_property
    def known(self) -> Ints:
        """Each pattern's known class at each wave, or UNKNOWN, (T, U). Without waves T is 1."""
        if self.histories is None or self.record_label is None:
            return self.label[None]
        # A wave with no record points one past the last.
        return np.append(self.record_label, UNKNOWN)[self.histories.record]

    @property
    def n_waves(self) -> int:
        """At how many waves an individual has a class, T."""
        return 1 if self.histories is None else len(self.histories.record)

    @property
    def wave(self) -> Ints:
        """Each record's wave, (M,), counted from 0. Without waves all are 0."""
        return np.zeros_like(self.owner) if self.histories is None else self.histories.wave

    def visits_of(self, individuals: Ints, records: Ints) -> Visits | None:
        """Return the ``visits`` that :meth:`collapse` takes for these individuals' records."""
        if self.histories is None:
            return None
        return self.histories.visits(records, self.pattern[individuals])

    def labels_of(self, individuals: Ints, records: Ints) -> Ints:
        """Return the ``label`` that :meth:`collapse` takes for these individuals' records."""
        if self.record_label is None:
            return self.label[self.pattern[individuals]]
        return self.record_label[self.record[records]]

    @property
    def n_records(self) -> int:
        """The number of distinct records, V."""
        return len(self.label) if self.members is None else self.members.shape[1]

    @property
    def sizes(self) -> Ints:
        """How many individuals have each pattern, (U,)."""
        sizes = np.bincount(self.rows.pattern, weights=self.rows.size, minlength=len(self.label))
        return sizes.astype(np.int64)

    @property
    def records(self) -> list[Floats]:
        """For each family, every record, (M, c)."""
        return [values[self.record] for values in self.encoded]

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Floats]:
        """The entries of ``members``: each one's pattern, record and count."""
        assert self.members is not None
        pairs = self.members.tocoo()
        return pairs.row, pairs.col, pairs.data

    def to_patterns(self, values: Floats) -> Floats:
        """Add up ``values``, (K, V), over each pattern's records, (K, U)."""
        if self.members is None:
            return values
        pattern, record, times = self._pairs
        return carry(values, record, pattern, times, len(self.label))

    def to_records(self, counts: Floats) -> Floats:
        """Return the counts of distinct records, (K, V), given those of patterns, (K, U)."""
        if self.members is None:
            return counts
        pattern, record, times = self._pairs
        return carry(counts, pattern, record, times, self.members.shape[1])

    def pattern_means(self, values: Floats) -> Floats:
        """Average ``values``, (V, F), over each pattern's records, (U, F)."""
        return values if self.members is None else mean_by(values, self.members)

    def records_of(self, individuals: Ints) -> tuple[Ints, Ints]:
        """Return the records of some individuals, and each one's owner's place among them."""
        if self.members is None:
            return individuals, np.arange(len(individuals))
        has_record = members_of(self.owner, np.arange(len(self.owner)))
        owner, record = has_record[individuals].nonzero()
        order = np.argsort(record, kind="stable")
        return record[order], owner[order]
