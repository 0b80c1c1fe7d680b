"""Collapse identical rows, so that the work is done once for each.

Shapes: K classes, P columns of the model matrix, N individuals in G distinct rows, and U distinct
patterns of responses. S rows have missing covariates, and M *completions* that fill those in.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import in_place_kernel, kernel
from pymc_moe.kernels.membership import logit
from pymc_moe.kernels.membership.completions import Completions, Covariates, completed_likelihood
from pymc_moe.kernels.threads import shared_out

# A row with fewer individuals than this draws for each, which is quicker than one multinomial.
_FEW = 30
# The fewest rows that are worth two threads, and the most threads.
_ROWS_FOR_TWO_THREADS = 10_000
_MOST_THREADS = 4
# A column is sparse if at most this share of the rows differ from its usual value.
_SPARSE = 0.4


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
            # Every row is already of its own kind.
            break
        values, level = np.unique(column, return_inverse=True)
        _, kind = np.unique(kind * len(values) + level, return_inverse=True)
    _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
    return first, kind


def are_crowded(counts: Floats) -> bool:
    """Return whether rows with these ``counts``, (K, G), are too full to draw for each individual.

    The answer is the same for every allocation, so a sampler may choose its move by it.
    """
    return bool(counts.sum() > 30 * counts.shape[1] + 10_000)


@in_place_kernel
def _count_few(chance: Floats, size: Ints, uniform: Floats, counts: Floats) -> None:
    """Draw a class by ``chance``, (K, G), for each of the ``size``, (G,), individuals of each row.

    Add them to ``counts``, (K, G). ``uniform`` has a draw for each individual.
    """
    used = 0
    for i in range(len(size)):
        for _ in range(size[i]):
            left = uniform[used]
            chosen = 0
            for k in range(len(counts) - 1):
                left -= chance[k, i]
                # A branch here would often be mispredicted.
                chosen += int(left >= 0.0)
            counts[np.uint64(chosen), i] += 1.0
            used += 1


@kernel
def _deal(left: Floats, row: Ints, uniform: Floats) -> Ints:
    """Deal out each row's counts by class, ``left``, (K, G), at random among its individuals.

    ``row`` and ``uniform``, (N,), are each individual's. Returns their classes. Uses up ``left``.
    """
    allocation = np.empty(len(row), np.int64)
    for i in range(len(row)):
        k = 0
        place = uniform[i] * left[:, row[i]].sum() - left[0, row[i]]
        while place >= 0.0 and k < len(left) - 1:
            k += 1
            place -= left[k, row[i]]
        allocation[i] = k
        left[k, row[i]] -= 1.0
    return allocation


@in_place_kernel
def _add_up(values: Floats, cell: Ints, out: Floats) -> None:
    """Add each column of ``values``, (K, G), to the column ``cell``, (G,), of ``out``."""
    for k in range(len(values)):
        for i in range(len(cell)):
            out[k, np.uint64(cell[i])] += values[k, i]


def sum_by(values: Floats, cell: Ints, n_cells: int) -> Floats:
    """Add up the columns of ``values``, (K, G), that have the same ``cell``, to (K, n_cells)."""
    out = np.zeros((len(values), n_cells))
    _add_up(values, cell, out)
    return out


@kernel
def carry(values: Floats, source: Ints, target: Ints, times: Floats, n_targets: int) -> Floats:
    """Multiply ``values``, (K, any), by a sparse matrix, and return the product, (K, n_targets).

    For each i, column ``target[i]`` of the product gains ``times[i] * values[:, source[i]]``.
    """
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


class Unfolded(NamedTuple):
    """The complete rows and then the completions of all others: n in all.

    Attributes
    ----------
    x : (P, n), the model matrix
    pattern, row : (n,), each one's response pattern, and the row that it is or completes
    chance : (n,), that of a completion, and 1 for a complete row
    """

    x: Floats
    pattern: Ints
    row: Ints
    chance: Floats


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
    completions : those of the rows with gaps, which come last. ``x`` has their completions' mean
    group : (G,), each row's group, if groups have intercepts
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
        if gap is None:
            gap = np.full(len(pattern), -1)
        # One number for each combination of a pattern, a set of completions and a group.
        code = pattern + (gap + 1) * (pattern.max() + 1)
        if group is not None:
            _, code = distinct(group[None].astype(float), code)
        first, kind = distinct(x, code)

        # Rows with gaps go last. Rows of one size stay together, so that their logarithms can be
        # taken at once, and keep the data's order, so that neighbours stay near in memory.
        size = np.bincount(kind, count).astype(np.int64)
        order = np.lexsort((first, size, gap[first] >= 0))
        first = first[order]
        of_individual = np.argsort(order)[kind]
        row_gaps = gap[first][gap[first] >= 0]
        return cls(
            x=np.ascontiguousarray(x.take(first, axis=1)),
            pattern=pattern[first],
            weight=np.bincount(of_individual, weight).astype(float),
            size=size[order],
            of_individual=of_individual,
            completions=completions.take(row_gaps) if completions and len(row_gaps) else None,
            group=None if group is None else group[first],
        )

    @cached_property
    def n_complete(self) -> int:
        """How many rows have no gaps."""
        n_with_gaps = len(self.completions.starts) - 1 if self.completions else 0
        return len(self.weight) - n_with_gaps

    def covariates(self, individuals: Ints | slice) -> Covariates:
        """Return some individuals' covariates, as :meth:`collapse` takes them."""
        row = self.of_individual[individuals]
        gap = np.maximum(row - self.n_complete, -1)
        group = None if self.group is None else self.group[row]
        return Covariates(self.x[:, row], gap, self.completions, group)

    @cached_property
    def completed_pattern(self) -> Ints:
        """Each completion's response pattern, (M,)."""
        return self.pattern[self.n_complete :][self._whose]

    @cached_property
    def _whose(self) -> Ints:
        """Each completion's place among the rows with gaps, (M,)."""
        assert self.completions is not None
        return self.completions.whose

    def unfolded(self) -> Unfolded:
        """Return the rows, with each that has gaps replaced by its completions."""
        n = self.n_complete
        if self.completions is None:
            return Unfolded(self.x, self.pattern, np.arange(n), np.ones(n))
        return Unfolded(
            x=np.hstack([self.x[:, :n], self.completions.x]),
            pattern=np.append(self.pattern[:n], self.completed_pattern),
            row=np.append(np.arange(n), n + self._whose),
            chance=np.append(np.ones(n), self.completions.chance),
        )

    # The gate, and the likelihood. The arguments are as in :mod:`logit`.

    def gate(self, beta: Floats, rows: slice = slice(None), offset: Floats | None = None) -> Floats:
        """Return the class probabilities of a slice of rows, (K, rows), given their covariates.

        Any ``offset`` is for those rows alone.
        """
        eta = beta @ self.x[:, rows]
        chance = softmax(eta if offset is None else eta + offset, axis=0)
        if self.completions is None:
            return chance
        gap = np.arange(len(self.weight))[rows] - self.n_complete
        has_gaps = gap >= 0
        if has_gaps.any():
            completions = self.completions.take(gap[has_gaps])
            eta = beta @ completions.x
            if offset is not None:
                eta += offset[:, has_gaps][:, completions.whose]
            chance[:, has_gaps] = completions.average(softmax(eta, axis=0))
        return chance

    def _by_completion(self, offset: Floats | None) -> Floats | None:
        """Return the rows' offset, (K, G), as a new array for the completions, (K, M)."""
        return None if offset is None else offset.take(self.n_complete + self._whose, axis=1)

    def _sum_out_completions(
        self, beta: Floats, log_f: Floats, gradient: Floats, offset: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return :func:`completed_likelihood` of the rows with gaps."""
        assert self.completions is not None
        log_f_by_row = log_f.take(self.pattern[self.n_complete :], axis=1)
        weight = self.weight[self.n_complete :]
        return completed_likelihood(beta, self.completions, log_f_by_row, weight, gradient, offset)

    def _classify_with_gaps(
        self, beta: Floats, log_f: Floats, offset: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return for the S rows with gaps ℓ, (S,), Σ weight · π, (K,), and the membership, (K, S).

        ``offset`` is by completion.
        """
        return self._sum_out_completions(beta, log_f, np.empty((0, 0)), offset)

    def _gradient_with_gaps(
        self, beta: Floats, log_f: Floats, offset: Floats | None
    ) -> tuple[float, Floats, Floats]:
        """Return :meth:`likelihood_gradient` of the rows with gaps. ``offset`` is by completion."""
        weight = self.weight[self.n_complete :]
        gradient = np.zeros(beta.shape)
        pointwise, _, membership = self._sum_out_completions(beta, log_f, gradient, offset)
        counts = sum_by(membership * weight, self.pattern[self.n_complete :], log_f.shape[1])
        return float(weight @ pointwise), gradient, counts

    @cached_property
    def _runs(self) -> list[tuple[int, int]]:
        """The start and the end of each run of complete rows that is worth a thread."""
        n_runs = min(2 * (self.n_complete // _ROWS_FOR_TWO_THREADS), _MOST_THREADS) or 1
        return list(pairwise(self.n_complete * run // n_runs for run in range(n_runs + 1)))

    def _gradient_in_runs(
        self, beta: Floats, log_f: Floats, offset: Floats | None
    ) -> tuple[float, Floats, Floats]:
        """Return :meth:`likelihood_gradient` of the complete rows, on any spare threads."""

        def of_run(run: tuple[int, int]) -> tuple[float, Floats, Floats]:
            start, end = run
            weight = self.weight[:end]
            return logit.likelihood_gradient(
                beta, self.x, log_f, self.pattern, weight, start, offset
            )

        first, *others = shared_out(of_run, self._runs)
        value, gradient, counts = first
        for run_value, run_gradient, run_counts in others:
            value += run_value
            gradient += run_gradient
            counts += run_counts
        return value, gradient, counts

    def likelihood_gradient(
        self, beta: Floats, log_f: Floats, offset: Floats | None = None
    ) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, and its gradients in ``beta`` and ``log_f``.

        Any ``offset``, (K, G), is overwritten with the gradient in it.
        """
        if len(self._runs) == 1:
            weight = self.weight[: self.n_complete]
            value, gradient, counts = logit.likelihood_gradient(
                beta, self.x, log_f, self.pattern, weight, 0, offset
            )
        else:
            value, gradient, counts = self._gradient_in_runs(beta, log_f, offset)
        if self.completions is None:
            return value, gradient, counts
        by_completion = self._by_completion(offset)
        gap_value, gap_gradient, gap_counts = self._gradient_with_gaps(beta, log_f, by_completion)
        if offset is not None and by_completion is not None:
            starts = self.completions.starts[:-1]
            offset[:, self.n_complete :] = np.add.reduceat(by_completion, starts, axis=1)
        return value + gap_value, gradient + gap_gradient, counts + gap_counts

    def classify(
        self,
        beta: Floats,
        log_f: Floats,
        membership: Floats | None = None,
        pointwise: Floats | None = None,
        offset: Floats | None = None,
    ) -> tuple[float, Floats]:
        """Return the log likelihood and the classes' shares, (K,).

        Where they are given, fill ``membership``, (K, G), and each row's log likelihood,
        ``pointwise``, (G,).
        """
        if membership is None:
            membership = np.empty((0, 0))
        if pointwise is None:
            pointwise = np.empty(0)
        n = self.n_complete
        value, sizes = logit.classify(
            beta, self.x, log_f, self.pattern, self.weight[:n], membership, pointwise, offset
        )
        if self.completions:
            gap_pointwise, gap_sizes, gap_membership = self._classify_with_gaps(
                beta, log_f, self._by_completion(offset)
            )
            value += float(self.weight[n:] @ gap_pointwise)
            sizes = sizes + gap_sizes
            if membership.size:
                membership[:, n:] = gap_membership
            if pointwise.size:
                pointwise[n:] = gap_pointwise
        return value, sizes / sizes.sum()

    # The individuals' classes

    @cached_property
    def _size_if_small(self) -> Ints:
        """Each row's size, (G,), or 0 if it has too many individuals to draw for each."""
        return np.where(self.size < _FEW, self.size, 0)

    @cached_property
    def _n_in_small_rows(self) -> int:
        return int(self._size_if_small.sum())

    @cached_property
    def _large_rows(self) -> Ints:
        return np.flatnonzero(self._size_if_small == 0)

    def draw_counts(self, chance: Floats, rng: np.random.Generator) -> Floats:
        """Share each row's individuals among the classes by ``chance``; both are (K, G)."""
        counts = np.zeros(chance.shape)
        _count_few(chance, self._size_if_small, rng.random(self._n_in_small_rows), counts)
        large = self._large_rows
        if len(large):
            counts[:, large] = rng.multinomial(self.size[large], chance[:, large].T).T
        return counts

    def allocate(self, counts: Floats, rng: np.random.Generator) -> Ints:
        """Draw each individual's class, (N,), given its row's ``counts``, (K, G)."""
        return _deal(counts.copy(), self.of_individual, rng.random(len(self.of_individual)))

    def count(self, allocation: Ints, n_classes: int) -> Floats:
        """Return each row's counts by class, (K, G), given each individual's class, (N,)."""
        cell = allocation * len(self.weight) + self.of_individual
        counts = np.bincount(cell, minlength=n_classes * len(self.weight))
        return counts.reshape(n_classes, -1).astype(float)

    @cached_property
    def _n_patterns(self) -> int:
        return int(self.pattern.max()) + 1

    def by_pattern(self, values: Floats) -> Floats:
        """Add up ``values``, (K, G), over the rows of each response pattern, (K, U)."""
        return sum_by(values, self.pattern, self._n_patterns)

    def sparse_columns(self, has_intercept: bool, among: Ints) -> SparseColumns:
        """Find which of the columns ``among`` are sparse.

        A column's usual value is its median or, in a model with no intercept, zero.
        """
        usual = np.zeros(len(self.x))
        rows = []
        values = []
        for p, column in enumerate(self.x):
            candidate = np.median(column) if has_intercept else 0.0
            unusual = np.flatnonzero(column != candidate)
            if p in among and 0 < len(unusual) <= _SPARSE * len(column):
                usual[p] = candidate
            else:
                unusual = unusual[:0]
            rows.append(unusual)
            values.append(column[unusual] - usual[p])
        return SparseColumns(
            usual=usual,
            starts=np.cumsum([0, *map(len, rows)]),
            rows=np.concatenate(rows),
            values=np.concatenate(values),
            weight=self.weight[np.concatenate(rows)],
        )
