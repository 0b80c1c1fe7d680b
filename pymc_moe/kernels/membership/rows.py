"""Collapse identical rows, so that the work is done once for each."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import in_place_kernel, kernel
from pymc_moe.kernels.membership import logit
from pymc_moe.kernels.membership.completions import Completions, Covariates, completed_likelihood
from pymc_moe.kernels.threads import shared_out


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


def are_crowded(counts: Floats) -> bool:
    """Return whether rows with these ``counts``, (K, G), are too full to draw for each individual.

    The answer is the same for every allocation, so a sampler may choose its move by it.
    """
    return bool(counts.sum() > 30 * counts.shape[1] + 10_000)


@in_place_kernel
def _count_few(chance: Floats, size: Ints, uniform: Floats, counts: Floats) -> None:
    """Add to ``counts`` a class for each individual, in rows that have ``size``."""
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


@in_place_kernel
def _add_up(values: Floats, cell: Ints, out: Floats) -> None:
    for k in range(len(values)):
        for i in range(len(cell)):
            out[k, np.uint64(cell[i])] += values[k, i]


def sum_by(values: Floats, cell: Ints, n_cells: int) -> Floats:
    """Add up the columns of ``values`` that have the same ``cell``."""
    _add_up(values, cell, out := np.zeros((len(values), n_cells)))
    return out


@kernel
def carry(values: Floats, source: Ints, target: Ints, times: Floats, n_targets: int) -> Floats:
    """Add ``times`` each ``source`` column of ``values`` to its ``target`` column of the result."""
    out = np.zeros((len(values), n_targets))
    for i in range(len(times)):
        for k in range(len(values)):
            out[k, np.uint64(target[i])] += times[i] * values[k, np.uint64(source[i])]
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
    x : (P, G), the model matrix
    pattern : (G,), each row's response pattern
    weight : (G,), how often each row's log likelihood counts
    size : (G,), how many individuals each row has
    of_individual : (N,), each individual's row
    completions : those of the last rows, whose covariates have gaps, and whose ``x`` is their mean
    group : (G,), each row's, if groups have intercepts
    """

    x: Floats
    pattern: Ints
    weight: Floats
    size: Ints
    of_individual: Ints
    completions: Completions | None = None
    group: Ints | None = None

    @classmethod
    def collapse(
        cls,
        covariates: Covariates,
        pattern: Ints,
        weight: Floats | None = None,
        count: Ints | None = None,
    ) -> "Rows":
        """Collapse individuals, each with a response ``pattern`` and a ``weight``, by default 1.

        ``count`` says for how many identical ones each stands.
        """
        x, gap, completions, group = covariates
        gap = np.full(len(pattern), -1) if gap is None else gap
        code = pattern + (gap + 1) * (pattern.max() + 1)
        first, kind = distinct(x, code if group is None else distinct(1.0 * group[None], code)[1])
        # In the order of the data, neighbouring individuals have neighbouring rows.
        size = np.bincount(kind, count).astype(np.int64)
        order = np.lexsort((first, size, gap[first] >= 0))
        first, row = first[order], np.argsort(order)[kind]
        gap = gap[first][gap[first] >= 0]
        completions = completions.take(gap) if completions and len(gap) else None
        x = np.ascontiguousarray(x.take(first, axis=1))
        weight, group = (
            np.bincount(row, weight).astype(float),
            None if group is None else group[first],
        )
        return cls(x, pattern[first], weight, size[order], row, completions, group)

    @cached_property
    def n_complete(self) -> int:
        """How many rows have no gaps."""
        return len(self.weight) - (len(self.completions.starts) - 1 if self.completions else 0)

    def covariates(self, individuals: Ints | slice) -> Covariates:
        """Undo :meth:`collapse` for some individuals."""
        row = self.of_individual[individuals]
        gap, group = np.maximum(row - self.n_complete, -1), self.group
        return Covariates(
            self.x[:, row], gap, self.completions, None if group is None else group[row]
        )

    # The gate, and the likelihood; see :mod:`logit`

    def gate(self, beta: Floats, rows: slice = slice(None), offset: Floats | None = None) -> Floats:
        """Return the class probabilities of a run of rows, (K, rows), given their covariates."""
        eta = beta @ self.x[:, rows]
        chance = softmax(eta if offset is None else eta + offset, axis=0)
        if self.completions and len(own := np.arange(len(self.weight))[rows] - self.n_complete):
            some = self.completions.take(own[own >= 0])
            if len(some.chance):
                eta = beta @ some.x + (
                    0.0 if offset is None else offset[:, own >= 0][:, some.whose]
                )
                chance[:, own >= 0] = some.average(softmax(eta, axis=0))
        return chance

    @cached_property
    def _whose(self) -> Ints:
        assert self.completions is not None
        return self.completions.whose

    def _by_completion(self, offset: Floats | None) -> Floats | None:
        return None if offset is None else offset.take(self.n_complete + self._whose, axis=1)

    def _completed(
        self, beta: Floats, log_f: Floats, gradient: Floats, offset: Floats | None
    ) -> tuple[Floats, ...]:
        """Return :func:`completed_likelihood` of the rows with gaps."""
        assert self.completions is not None
        own, weight = (
            log_f.take(self.pattern[self.n_complete :], axis=1),
            self.weight[self.n_complete :],
        )
        return completed_likelihood(beta, self.completions, own, weight, gradient, offset)

    def _completed_gradient(
        self, beta: Floats, log_f: Floats, offset: Floats | None
    ) -> tuple[float, Floats, Floats]:
        n, slope, expected = self.n_complete, np.zeros(beta.shape), np.zeros(log_f.shape)
        each, _, member = self._completed(beta, log_f, slope, offset)
        _add_up(member * self.weight[n:], self.pattern[n:], expected)
        return float(self.weight[n:] @ each), slope, expected

    @cached_property
    def completed_pattern(self) -> Ints:
        """Each completion's response pattern, (M,)."""
        assert self.completions is not None
        return self.pattern[self.n_complete :][self.completions.whose]

    def unfolded(self) -> tuple[Floats, Ints, Ints, Floats]:
        """Return the complete rows and then all completions: their x, pattern, row and chance."""
        n, some = self.n_complete, self.completions
        if some is None:
            return self.x, self.pattern, np.arange(n), np.ones(n)
        return (
            np.hstack([self.x[:, :n], some.x]),
            np.append(self.pattern[:n], self.completed_pattern),
            np.append(np.arange(n), n + some.whose),
            np.append(np.ones(n), some.chance),
        )

    @cached_property
    def _parts(self) -> list[tuple[Floats, int]]:
        """Runs of the complete rows, worth a thread each: the weights up to its end, its start."""
        n_parts = min(2 * (self.n_complete // 10_000), 4) or 1
        ends = [self.n_complete * part // n_parts for part in range(n_parts + 1)]
        return [(self.weight[:last], first) for first, last in pairwise(ends)]

    def likelihood_gradient(
        self, beta: Floats, log_f: Floats, offset: Floats | None = None
    ) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, and its gradients in ``beta`` and ``log_f``."""
        parts, given = self._parts, (beta, self.x, log_f, self.pattern)
        if len(parts) == 1:
            found = logit.likelihood_gradient(*given, *parts[0], offset)
        else:
            each = shared_out(
                lambda part: logit.likelihood_gradient(*given, part[0], part[1], offset), parts
            )
            found = tuple(reduce(iadd, own) for own in zip(*each, strict=True))  # type: ignore[assignment]
        if self.completions is None:
            return found
        value, slope, expected = self._completed_gradient(
            beta, log_f, own := self._by_completion(offset)
        )
        if offset is not None and own is not None:
            offset[:, self.n_complete :] = np.add.reduceat(
                own, self.completions.starts[:-1], axis=1
            )
        return found[0] + value, found[1] + slope, found[2] + expected

    def classify(
        self,
        beta: Floats,
        log_f: Floats,
        membership: Floats | None = None,
        pointwise: Floats | None = None,
        offset: Floats | None = None,
    ) -> tuple[float, Floats]:
        """Return the log likelihood and the shares, and fill the arrays that are given."""
        membership = np.empty((0, 0)) if membership is None else membership
        pointwise, n = np.empty(0) if pointwise is None else pointwise, self.n_complete
        value, total = logit.classify(
            beta, self.x, log_f, self.pattern, self.weight[:n], membership, pointwise, offset
        )
        if self.completions:
            each, share, member = self._completed(
                beta, log_f, np.empty((0, 0)), self._by_completion(offset)
            )
            value, total = value + float(self.weight[n:] @ each), total + share
            if membership.size:
                membership[:, n:] = member
            if pointwise.size:
                pointwise[n:] = each
        return value, total / total.sum()

    # The individuals' classes

    @cached_property
    def _few_and_many(self) -> tuple[Ints, int, Ints]:
        few = np.where(self.size < 30, self.size, 0)
        return few, int(few.sum()), np.flatnonzero(few == 0)

    def draw_counts(self, chance: Floats, rng: np.random.Generator) -> Floats:
        """Share each row's individuals among the classes by ``chance``; both are (K, G)."""
        counts, (few, n_draws, many) = np.zeros(chance.shape), self._few_and_many
        _count_few(chance, few, rng.random(n_draws), counts)
        if len(many):
            counts[:, many] = rng.multinomial(self.size[many], chance[:, many].T).T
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
        return sum_by(values, self.pattern, self._n_patterns)

    def sparse_columns(self, has_intercept: bool, among: Ints) -> SparseColumns:
        """Find the sparse ones among some columns. With no intercept, the usual value is zero."""
        usual = np.array([np.median(column) if has_intercept else 0.0 for column in self.x])
        rows = []
        for p, column in enumerate(self.x):
            others = np.flatnonzero(column != usual[p])
            rows.append(others if len(others) <= 0.4 * len(column) and p in among else others[:0])
            usual[p] *= len(rows[p]) > 0
        return SparseColumns(
            usual=usual,
            starts=np.cumsum([0, *map(len, rows)]),
            rows=np.concatenate(rows),
            values=np.concatenate([self.x[p, own] - usual[p] for p, own in enumerate(rows)]),
            weight=self.weight[np.concatenate(rows)],
        )
