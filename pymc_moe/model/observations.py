"""Individuals' covariates and responses, with identical ones collapsed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, vstack

from pymc_moe.experts.base import Experts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.completions import Covariates
from pymc_moe.kernels.membership.rows import Rows, carry
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.model.histories import Histories, Visits, distinct_in_order

UNKNOWN = -1


def mean_by(values: Floats, members: csr_array) -> Floats:
    """Average rows, (V, F), over each group in ``members``, (U, V). Gaps do not count."""
    n = members @ (~np.isnan(values) * 1.0)
    return members @ np.nan_to_num(values) / np.where(n > 0, n, np.nan)


def members_of(group: Ints, member: Ints) -> csr_array:
    """Return how often each member is in each group, from a list of pairs."""
    return csr_array((np.ones(len(group)), (group, member)))


def _direct(family: Experts, encoded: Floats) -> Floats:
    return encoded[:, encoded.shape[1] - family.n_direct :]


def _tied(rows: Rows, experts: Sequence[Experts], encoded: Sequence[Floats], members: Any) -> Ints:
    """Return the completions that fill a gap in a covariate that acts on the responses."""
    gaps = np.zeros(members.shape[1])
    for family, own in zip(experts, encoded, strict=True):
        gaps += np.isnan(_direct(family, own)).sum(axis=1)
    return np.flatnonzero((members @ gaps)[rows.completed_pattern])


def completed(
    experts: Sequence[Experts], encoded: Sequence[Floats], direct: Floats
) -> list[Floats]:
    """Return each family's records with their covariates' gaps filled from ``direct``, (M, Q)."""
    found, ends = [own.copy() for own in encoded], np.cumsum([f.n_direct for f in experts])
    for family, own, values in zip(experts, found, np.split(direct, ends, axis=1), strict=False):
        np.copyto(_direct(family, own), values, where=np.isnan(_direct(family, own)))
    return found


def _tie(rows: Rows, tied: Ints, n_patterns: int) -> TiedRows:
    """Give each of the ``tied`` completions a pattern of its own, after the others."""
    patterns = rows.completed_pattern.copy()
    patterns[tied] = n_patterns + np.arange(len(tied))
    own = {field.name: getattr(rows, field.name) for field in fields(Rows)}
    return TiedRows(**own, patterns=patterns)


def _with_completions(
    rows: Rows, experts: Sequence[Experts], encoded: Sequence[Floats], members: Any, tied: Ints
) -> tuple[tuple[Floats, ...], csr_array]:
    """Give each of the ``tied`` completions records of its own, after the others."""
    assert rows.completions is not None
    own = members[rows.completed_pattern[tied]].tocoo()
    new = completed(experts, [e[own.col] for e in encoded], rows.completions.direct[tied[own.row]])
    added = csr_array((own.data, (own.row, np.arange(own.nnz))))
    kinds = tuple(map(np.vstack, zip(encoded, new, strict=True)))
    return kinds, csr_array(block_diag([members, added]))


@dataclass(frozen=True, eq=False)
class Observations:
    """N individuals, who gave M records. A record is one row of responses.

    Identical records share one of V rows of ``encoded``, and individuals with the same records and
    label share one of U patterns. Unless there are units, each individual has one record.

    Attributes
    ----------
    rows
    encoded : for each family, its V distinct records
    data : the same, prepared by the family
    label : (U,), each pattern's known class, or UNKNOWN
    record, owner : (M,), each record's row of ``encoded``, and its individual
    members : (U, V), how often each pattern has each record; None if the two are the same
    histories : in a panel, the order of each pattern's records, and its covariates on the way
    """

    rows: Rows
    encoded: tuple[Floats, ...]
    data: tuple[Any, ...]
    label: Ints
    record: Ints
    owner: Ints
    members: csr_array | None
    histories: Histories | None = None

    @classmethod
    def collapse(
        cls,
        x: Covariates,
        experts: Sequence[Experts],
        encoded: Sequence[Floats],
        label: Ints,
        weight: Floats | None = None,
        owner: Ints | None = None,
        visits: Visits | None = None,
        count: Ints | None = None,
    ) -> "Observations":
        """Collapse individuals: each of ``encoded`` is (M, c); ``label`` and ``weight``, (N,).

        ``count``, (N,), says for how many identical ones each stands.
        """
        owner, members = np.arange(len(label)) if owner is None else owner, None
        first, record = distinct_in_order(np.vstack([label[owner] * 1.0, *(e.T for e in encoded)]))
        kinds = tuple(values[first] for values in encoded)
        pattern, histories = record, None
        if visits:
            histories, first, pattern = Histories.collapse(visits, record, owner)
            members = members_of(owner, record)[first]
        elif not np.array_equal(owner, np.arange(len(label))):
            runs = np.split(record[np.lexsort((record, owner))], np.bincount(owner).cumsum()[:-1])
            known: dict[bytes, int] = {}
            pattern = np.array([known.setdefault(run.tobytes(), len(known)) for run in runs])
            first = np.unique(pattern, return_index=True)[1]
            members = members_of(owner, record)[first]
        whole = eye_array(len(first), format="csr") if members is None else members
        rows, label = Rows.collapse(x, pattern, weight, count), label[first]
        if rows.completions and len(tied := _tied(rows, experts, kinds, whole)):
            label = np.append(label, label[rows.completed_pattern[tied]])
            kinds, whole = _with_completions(rows, experts, kinds, whole, tied)
            rows, members = _tie(rows, tied, len(first)), None if members is None else whole
        if histories and rows.completions and histories.has_gaps.any():
            tied = np.flatnonzero(histories.has_gaps[rows.completed_pattern])
            copied, rows = rows.completed_pattern[tied], _tie(rows, tied, len(first))
            histories = histories.completed(copied, rows.completions.direct[tied])
            label = np.append(label, label[copied])
            members = csr_array(vstack([whole, whole[copied]]))
        whole = eye_array(int(record.max()) + 1, format="csr") if histories else whole
        pairs = zip(experts, kinds, strict=True)
        data = tuple(f.prepare_units(e, whole) if f.by_unit else f.prepare(e) for f, e in pairs)
        return cls(rows, kinds, data, label, record, owner, members, histories)

    @cached_property
    def pattern(self) -> Ints:
        """Each individual's response pattern, (N,)."""
        return self.rows.pattern[self.rows.of_individual]

    @property
    def n_records(self) -> int:
        """V."""
        return len(self.label) if self.members is None else self.members.shape[1]

    @property
    def sizes(self) -> Ints:
        """How many individuals have each pattern, (U,)."""
        return np.bincount(self.rows.pattern, self.rows.size, len(self.label)).astype(np.int64)

    @property
    def records(self) -> list[Floats]:
        """For each family, every record, (M, c)."""
        return [own[self.record] for own in self.encoded]

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Floats]:
        pairs = self.members.tocoo()  # type: ignore[union-attr]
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
        return carry(counts, *self._pairs, self.members.shape[1])

    def pattern_means(self, values: Floats) -> Floats:
        """Average ``values``, (V, F), over each pattern's records, (U, F)."""
        return values if self.members is None else mean_by(values, self.members)

    def records_of(self, individuals: Ints) -> tuple[Ints, Ints]:
        """Return the records of some individuals, and each one's owner's place among them."""
        if self.members is None:
            return individuals, np.arange(len(individuals))
        owner, record = members_of(self.owner, np.arange(len(self.owner)))[individuals].nonzero()
        order = np.argsort(record, kind="stable")
        return record[order], owner[order]
