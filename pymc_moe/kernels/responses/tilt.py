"""Sum over the possible answers to dependent items on which covariates act directly.

Covariates x *tilt* an item: they multiply the weight of its answer a by exp(b_a'x). A *cell* is one
combination of answers to some items. A *case* has covariates x, and some tilted items whose answers
are unknown. Its value in class k is

    log Σ_c mass[k, c] Π_j exp(b_(c_j)'x),

over the cells c of those items j. The cells' weights before the tilt lie side by side in ``mass``,
(K, S), whose columns are called *slots*. The normaliser of a block of dependent items is the case
in which no answer is known.

A case's items are split in two halves: the *fast* ones, whose answers vary first as the cells are
listed, and the *slow* ones. Each half has the products for its own cells, so that most of the work
is a matrix product.
"""

from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.compiled import exp_negative, inner_kernel, kernel, log_positive

# Cases that are worked on at a time.
_CHUNK = 248
# A probability is a ratio of two sums. These are added to the numerator and to the denominator.
# They differ so that, where both sums underflow, the ratio comes out tiny and not as one.
LEAST_ABOVE = 1e-290
_LEAST_BELOW = 1e-150


class Cases(NamedTuple):
    """All cases, in runs that have the same slots.

    Attributes
    ----------
    runs : (runs, 7), for each run: where its cases begin and end; where its slots begin and end;
        how many of its items are fast; how many items it has; and the sign of its values, −1 for a
        normaliser
    items : (runs, any, 2), where each item's answers begin and end, the fastest to vary first
    columns : (runs, any), the places of each run's covariates among all
    x : (any, cases), each case's values of those covariates
    acts : (runs, any items, any columns), whether each covariate acts on each item
    sizes : the most cells in a half, and the most answers to an item
    """

    runs: Ints
    items: Ints
    columns: Ints
    x: Floats
    acts: Flags
    sizes: tuple[int, int]


@inner_kernel
def _factors(
    b: Floats, columns: Ints, acts: Flags, x: Floats, first: int, n: int, out: Floats, top: Floats
) -> None:
    """Write exp(b_a'x − top) for each of one item's answers a, and the n cases from ``first`` on.

    ``b`` is (answers, columns) and ``out`` (answers, n). ``top``, (n,), gets the largest b_a'x.
    """
    for a in range(len(b)):
        tilt = out[a]
        for i in range(n):
            tilt[i] = 0.0
        if a > 0:  # the first answer has no effects
            for q in range(len(columns)):
                if acts[q]:
                    slope = b[a, columns[q]]
                    values = x[q, first:]
                    for i in range(n):
                        tilt[i] += slope * values[i]
        for i in range(n):
            top[i] = tilt[i] if a == 0 or tilt[i] > top[i] else top[i]
    for a in range(len(b)):
        tilt = out[a]
        for i in range(n):
            tilt[i] = exp_negative(tilt[i] - top[i])


@inner_kernel
def _multiply(factors: Floats, size: int, n: int, t: Floats) -> None:
    """Make the first ``size`` rows of ``t`` into their Kronecker product with ``factors``."""
    for c in range(size):
        source = t[c]
        for a in range(1, len(factors)):
            target = t[a * size + c]
            factor = factors[a]
            for i in range(n):
                target[i] = source[i] * factor[i]
        # The first answer's row is the source, so it changes last.
        factor = factors[0]
        for i in range(n):
            source[i] *= factor[i]


@inner_kernel
def _fold(t: Floats, size: int, a: int, n: int, margin: Floats) -> None:
    """Add the rows of an item's answer a to those of its first, and put their sum in ``margin``."""
    for i in range(n):
        margin[i] = 0.0
    for c in range(size):
        source = t[a * size + c]
        target = t[c]
        for i in range(n):
            margin[i] += source[i]
            target[i] += source[i]


@inner_kernel
def _products(
    b: Floats,
    items: Ints,
    columns: Ints,
    acts: Flags,
    x: Floats,
    first: int,
    work: Floats,
    t: Floats,
) -> None:
    """Fill ``t``, (cells, n), with Π_j exp(b_(c_j)'x) over a half's ``items``, scaled to at most 1.

    The log of the scale is added to ``work[0]``; the rest of ``work`` is scratch.
    """
    size = 1
    n = t.shape[1]
    shift = work[0]
    top = work[1]
    for i in range(n):
        t[0, i] = 1.0
    for j in range(len(items)):
        effects = b[items[j, 0] : items[j, 1]]
        _factors(effects, columns, acts[j], x, first, n, work[2:], top)
        _multiply(work[2 : 2 + len(effects)], size, n, t)
        size *= len(effects)
        for i in range(n):
            shift[i] += top[i]


@inner_kernel
def _margins(
    by_b: Floats,
    items: Ints,
    columns: Ints,
    acts: Flags,
    x: Floats,
    first: int,
    margin: Floats,
    t: Floats,
) -> None:
    """Add to ``by_b`` the gradient in the effects on a half's ``items``.

    ``t``, (cells, n), is the gradient in the logs of :func:`_products`. It is overwritten, as the
    items are summed out of it one by one. ``margin`` is scratch.
    """
    size, n = t.shape
    for j in range(len(items) - 1, -1, -1):
        size //= items[j, 1] - items[j, 0]
        for a in range(1, items[j, 1] - items[j, 0]):
            _fold(t, size, a, n, margin)
            for q in range(len(columns)):
                total = 0.0
                values = x[q, first:]
                if acts[j, q]:
                    for i in range(n):
                        total += margin[i] * values[i]
                by_b[items[j, 0] + a, columns[q]] += total


@inner_kernel
def _finish(
    slow: Floats, partial: Floats, shift: Floats, sign: int, total: Floats, value: Floats
) -> None:
    """Add up one class's cells, given their ``partial`` sums over the fast half.

    ``total``, (n,), gets Σ_c slow_c · partial_c, and ``value`` gets sign · (log total + shift).
    """
    n = slow.shape[1]
    for i in range(n):
        total[i] = LEAST_ABOVE if sign > 0 else _LEAST_BELOW
    for c in range(len(slow)):
        tilt = slow[c]
        fast_sum = partial[c]
        for i in range(n):
            total[i] += tilt[i] * fast_sum[i]
    for i in range(n):
        value[i] = sign * (log_positive(total[i]) + shift[i])


@inner_kernel
def _finish_gradient(slow: Floats, partial: Floats, ratio: Floats, by_slow: Floats) -> None:
    """Pass ``ratio``, (n,), the gradient in the total of :func:`_finish`, back to its terms.

    ``partial`` is overwritten with the gradient in itself, and ``by_slow`` gains that in log slow.
    """
    for c in range(len(slow)):
        tilt = slow[c]
        fast_sum = partial[c]
        out = by_slow[c]
        for i in range(slow.shape[1]):
            part = ratio[i] * tilt[i]
            out[i] += part * fast_sum[i]
            fast_sum[i] = part


@kernel
def sum_cells(
    mass: Floats,
    b: Floats,
    cases: Cases,
    sums: Floats,
    values: Floats,
    by_mass: Floats,
    by_b: Floats,
) -> None:
    """Compute the cases' values or, unless ``by_mass`` is empty, a gradient of them.

    Parameters
    ----------
    mass : (K, S)
    b : (1 or K, answers, columns), zero for each item's first answer
    cases
    sums, values : (K, cases), which get the scaled sums over cells, and the signed values. For a
        gradient both are read: the sums of an earlier call, and a weight for each value.
    by_mass, by_b : shaped like ``mass`` and ``b``, which gain the gradient of the weighted total
    """
    runs, items, columns, x, acts, (most_cells, most_answers) = cases
    n_sharing = len(mass) // len(b)  # classes with the same effects
    work = np.empty((2 + most_answers, _CHUNK))
    # Room for the fast and the slow half's products, and for the gradients in them.
    halves = np.empty((4, most_cells * _CHUNK))
    flat = np.empty(n_sharing * most_cells * _CHUNK)
    for r in range(len(runs)):
        first_slot = runs[r, 2]
        end_slot = runs[r, 3]
        n_fast_items = runs[r, 4]
        n_items = runs[r, 5]
        sign = runs[r, 6]
        fast_items = items[r, :n_fast_items]
        slow_items = items[r, n_fast_items:n_items]
        slow_acts = acts[r, n_fast_items:]
        n_fast = 1
        for j in range(n_fast_items):
            n_fast *= items[r, j, 1] - items[r, j, 0]
        n_slow = (end_slot - first_slot) // n_fast
        for g in range(len(b)):
            first_class = g * n_sharing
            # One row for each class and slow cell, and one column for each fast cell.
            classes = slice(first_class, first_class + n_sharing)
            table = mass[classes, first_slot:end_slot].copy().reshape(-1, n_fast)
            for first in range(runs[r, 0], runs[r, 1], _CHUNK):
                n = min(_CHUNK, runs[r, 1] - first)
                fast = halves[0, : n_fast * n].reshape(-1, n)
                slow = halves[1, : n_slow * n].reshape(-1, n)
                partial = flat[: len(table) * n].reshape(-1, n)
                work[0, :n] = 0.0
                _products(b[g], fast_items, columns[r], acts[r], x, first, work, fast)
                _products(b[g], slow_items, columns[r], slow_acts, x, first, work, slow)
                np.dot(table, fast, partial)

                by_fast = halves[2, : fast.size].reshape(-1, n)
                by_slow = halves[3, : slow.size].reshape(-1, n)
                halves[3, : slow.size] = 0.0
                for k in range(n_sharing):
                    total = sums[first_class + k, first:]
                    value = values[first_class + k, first:]
                    if by_mass.size == 0:
                        _finish(slow, partial[k * n_slow :], work[0], sign, total, value)
                        continue
                    for i in range(n):
                        work[1, i] = sign * value[i] / total[i]
                    _finish_gradient(slow, partial[k * n_slow :], work[1], by_slow)
                if by_mass.size == 0:
                    continue

                by_table = np.dot(partial, fast.T).reshape(n_sharing, -1)
                for k in range(n_sharing):
                    for s in range(end_slot - first_slot):
                        by_mass[first_class + k, first_slot + s] += by_table[k, s]
                np.dot(table.T, partial, by_fast)
                # by_fast *= fast, which gives the gradient in its logarithm.
                for i in range(fast.size):
                    halves[2, i] *= halves[0, i]
                _margins(by_b[g], fast_items, columns[r], acts[r], x, first, work[1], by_fast)
                _margins(by_b[g], slow_items, columns[r], slow_acts, x, first, work[1], by_slow)


@kernel
def gather(values: Floats, index: Ints, out: Floats) -> None:
    """Add to each column of ``out``, (K, n), the columns of ``values`` in ``index``, (any, n)."""
    for k in range(len(values)):
        source = values[k]
        target = out[k]
        for places in index:
            for i in range(len(target)):
                target[i] += source[np.uint64(places[i])]


@kernel
def scatter(values: Floats, index: Ints, out: Floats) -> None:
    """Add each column of ``values``, (K, n), to the columns of ``out`` in ``index``, (any, n)."""
    for i in range(index.shape[1]):
        for k in range(len(values)):
            for p in range(len(index)):
                out[k, np.uint64(index[p, i])] += values[k, i]
