"""Collapse identical rows, so that the work is done once for each."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import kernel


def distinct(columns: Floats, code: Ints | None = None) -> tuple[Ints, Ints]:
    """Find the distinct rows of a table given as ``columns``, (C, N), in which NaN equals NaN.

    Rows that differ in ``code``, (N,), count as different. Returns the first row of each kind, and
    each row's kind.

    >>> distinct(np.array([[2.0, np.nan, 2.0, np.nan]]))
    (array([0, 1]), array([0, 1, 0, 1]))
    """
    n = columns.shape[1]
    kind = np.zeros(n, dtype=np.int64) if code is None else code
    for column in columns:
        if kind.max() == n - 1 and len(np.unique(kind)) == n:
            break
        values, level = np.unique(column, return_inverse=True)
        kind = np.unique(kind * len(values) + level, return_inverse=True)[1]
    _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
    return first, kind


@kernel
def _count_few(chance: Floats, size: Ints, uniform: Floats, counts: Floats) -> None:
    """Add to ``counts`` a class for each individual of the first rows, which have ``size``."""
    used = 0
    for i in range(len(size)):
        for _ in range(size[i]):
            left, chosen = uniform[used], 0
            for k in range(len(counts) - 1):
                left -= chance[k, i]
                chosen += left >= 0.0
            counts[np.uint64(chosen), i] += 1.0
            used += 1


@kernel
def _deal(left: Floats, row: Ints, uniform: Floats) -> Ints:
    """Give each individual a class, from those ``left`` in its row, (K, G), without replacement."""
    allocation = np.empty(len(row), np.int64)
    for i in range(len(row)):
        k, place = 0, uniform[i] * left[:, row[i]].sum() - left[0, row[i]]
        while place >= 0.0 and k < len(left) - 1:
            k += 1
            place -= left[k, row[i]]
        allocation[i] = k
        left[k, row[i]] -= 1.0
    return allocation


@kernel
def _add_up(values: Floats, cell: Ints, n_cells: int) -> Floats:
    out = np.zeros((len(values), n_cells))
    for k in range(len(values)):
        for i in range(len(cell)):
            out[k, np.uint64(cell[i])] += values[k, i]
    return out


class SparseColumns(NamedTuple):
    """The columns in which most rows have one usual value, as a factor's dummies do.

    Column p's other rows are ``rows[starts[p]:starts[p + 1]]``, which is empty for a dense column.
    ``values`` holds how far they are from ``usual[p]``, and ``weight`` their weights.
    """

    usual: Floats
    starts: Ints
    rows: Ints
    values: Floats
    weight: Floats


@dataclass(frozen=True)
class Rows:
    """The distinct individuals, as the kernels take them.

    An individual is what has one class: covariates for the gate, a pattern of responses, and a
    weight. Identical ones share a row, so that a sweep costs nothing for each of them.

    Attributes
    ----------
    x : (P, G), the transposed design
    pattern : (G,), each row's response pattern
    weight : (G,), how often each row's log likelihood counts
    of_individual : (N,), each individual's row; rows are in order of their size
    """

    x: Floats
    pattern: Ints
    weight: Floats
    of_individual: Ints

    @classmethod
    def collapse(cls, x: Floats, pattern: Ints) -> "Rows":
        """Collapse individuals with design ``x``, (P, N), and response ``pattern``, (N,)."""
        first, kind = distinct(x, pattern)
        size = np.bincount(kind)
        # In the order of the data, neighbouring individuals have neighbouring rows.
        order = np.lexsort((first, size))
        x = np.ascontiguousarray(x.take(first[order], axis=1))
        return cls(x, pattern[first[order]], size[order].astype(float), np.argsort(order)[kind])

    @cached_property
    def size(self) -> Ints:
        """How many individuals each row has, (G,)."""
        return np.bincount(self.of_individual)

    def draw_counts(self, chance: Floats, rng: np.random.Generator) -> Floats:
        """Share each row's individuals among the classes by ``chance``; both are (K, G)."""
        counts, n = np.zeros(chance.shape), np.searchsorted(self.size, 30)
        _count_few(chance, self.size[:n], rng.random(self.size[:n].sum()), counts)
        if n < len(self.size):
            counts[:, n:] = rng.multinomial(self.size[n:], chance[:, n:].T).T
        return counts

    def allocate(self, counts: Floats, rng: np.random.Generator) -> Ints:
        """Draw each individual's class, (N,), given its row's ``counts``, (K, G)."""
        return _deal(counts.copy(), self.of_individual, rng.random(len(self.of_individual)))

    def count(self, allocation: Ints, n_classes: int) -> Floats:
        """Undo :meth:`allocate`."""
        cell = allocation * len(self.weight) + self.of_individual
        return np.bincount(cell, None, n_classes * len(self.weight)).reshape(n_classes, -1) * 1.0

    @cached_property
    def _n_patterns(self) -> int:
        return int(self.pattern.max()) + 1

    def by_pattern(self, values: Floats) -> Floats:
        """Add up ``values``, (K, G), over the rows of each response pattern, (K, U)."""
        return _add_up(values, self.pattern, self._n_patterns)

    def sparse_columns(self, has_intercept: bool) -> SparseColumns:
        """Find the sparse columns. Without an intercept to absorb it, the usual value is zero."""
        usual = np.array([np.median(column) if has_intercept else 0.0 for column in self.x])
        rows = []
        for p, column in enumerate(self.x):
            others = np.flatnonzero(column != usual[p])
            rows.append(others if len(others) <= 0.4 * len(column) else others[:0])
            usual[p] *= len(rows[p]) > 0
        return SparseColumns(
            usual=usual,
            starts=np.cumsum([0, *map(len, rows)]),
            rows=np.concatenate(rows),
            values=np.concatenate([self.x[p, own] - usual[p] for p, own in enumerate(rows)]),
            weight=self.weight[np.concatenate(rows)],
        )
