"""The multinomial logit gate, and the likelihood with classes summed out.

Shapes: K classes, P covariates, G distinct rows, U distinct response patterns, N individuals.
``x`` is the model matrix, (P, G). ``log_f`` holds log f_k(y) for each pattern, (K, U), and
``pattern`` each row's pattern, (G,). Each row's log likelihood counts ``weight`` times, a real
number. Any ``offset``, (K, G), is added to the logits, and a gradient overwrites it with that in
the offset. With None its code is not compiled. Rows are worked in blocks that stay in cache.
"""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import (
    exp_negative,
    in_place_kernel,
    inner_kernel,
    log_positive,
    weighted_log_sum,
)

BLOCK = 320
# The log density of a class that a known label rules out. Finite, so that differences are too.
EXCLUDED = -1e200
_NO_ROWS = np.empty(0)


@inner_kernel
def logits(beta: Floats, x: Floats, start: int, n: int, eta: Floats) -> None:
    """Write η_k = x'(β_k − β_0) for one block, four columns at a time to save on stores."""
    n_classes, n_columns = beta.shape
    for k in range(n_classes):
        out = eta[k]
        for i in range(n):
            out[i] = 0.0
    last = n_columns - 1
    for p in range(0, n_columns, 4):
        x0, x1 = x[p, start:], x[min(p + 1, last), start:]
        x2, x3 = x[min(p + 2, last), start:], x[min(p + 3, last), start:]
        for k in range(1, n_classes):
            b0 = beta[k, p] - beta[0, p]
            b1 = beta[k, p + 1] - beta[0, p + 1] if p + 1 <= last else 0.0
            b2 = beta[k, p + 2] - beta[0, p + 2] if p + 2 <= last else 0.0
            b3 = beta[k, p + 3] - beta[0, p + 3] if p + 3 <= last else 0.0
            out = eta[k]
            for i in range(n):
                out[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]


@inner_kernel
def add_offset(offset: Floats, start: int, n: int, eta: Floats) -> None:
    """Add an offset to one block's logits."""
    for k in range(len(offset)):
        own, out = offset[k, start:], eta[k]
        for i in range(n):
            out[i] += own[i]


@inner_kernel
def keep_residuals(residual: Floats, start: int, n: int, offset: Floats) -> None:
    """Replace one block of an offset with the gradient in it."""
    for k in range(len(offset)):
        own, out = residual[k], offset[k, start:]
        for i in range(n):
            out[i] = own[i]


@inner_kernel
def add_scores(residual: Floats, x: Floats, start: int, n: int, gradient: Floats) -> None:
    """Add residual_k'x of one block to every row of ``gradient`` but the first."""
    n_classes, n_columns = gradient.shape
    last = n_columns - 1
    for p in range(0, n_columns, 4):
        x0, x1 = x[p, start:], x[min(p + 1, last), start:]
        x2, x3 = x[min(p + 2, last), start:], x[min(p + 3, last), start:]
        for k in range(1, n_classes):
            r = residual[k]
            s0 = s1 = s2 = s3 = 0.0
            for i in range(n):
                s0 += r[i] * x0[i]
                s1 += r[i] * x1[i]
                s2 += r[i] * x2[i]
                s3 += r[i] * x3[i]
            sums = (s0, s1, s2, s3)
            for j in range(min(4, n_columns - p)):
                gradient[k, p + j] += sums[j]


@inner_kernel
def softmax(values: Floats, n: int, top: Floats, total: Floats) -> None:
    """Normalise the first n columns in place; each one's log sum ends as top − log(total)."""
    first = values[0]
    for i in range(n):
        top[i] = first[i]
        total[i] = 0.0
    for k in range(1, values.shape[0]):
        row = values[k]
        for i in range(n):
            top[i] = row[i] if row[i] > top[i] else top[i]
    for k in range(values.shape[0]):
        row = values[k]
        for i in range(n):
            row[i] = exp_negative(row[i] - top[i])
            total[i] += row[i]
    for i in range(n):
        total[i] = 1.0 / total[i]
    for k in range(values.shape[0]):
        row = values[k]
        for i in range(n):
            row[i] *= total[i]


@in_place_kernel
def _likelihood(
    beta: Floats,
    x: Floats,
    log_f: Floats,
    pattern: Ints,
    weight: Floats,
    first: int,
    space: Floats,
    by_class: Floats,
    by_row: Floats,
    pointwise: Floats,
    offset: Floats | None,
    for_gradient: bool,
) -> float:
    """Do the work of the two functions below, which as one kernel compile once.

    In ``space``, (2K + 4, BLOCK), the first K rows get a block's π_k, and the next K its membership
    π_k f_k / Σ_j π_j f_j. ``by_class`` and ``by_row`` get the two gradients, or else the summed π
    and the membership.
    """
    n_classes, value = beta.shape[0], 0.0
    gate, member = space[:n_classes], space[n_classes : 2 * n_classes]
    top, total, gate_top, gate_total = space[-4], space[-2], space[-3], space[-1]
    for start in range(first, len(weight), BLOCK):
        n, w, patterns = min(BLOCK, len(weight) - start), weight[start:], pattern[start:]
        logits(beta, x, start, n, gate)
        if offset is not None:
            add_offset(offset, start, n, gate)
        for k in range(n_classes):
            eta, joint, density = gate[k], member[k], log_f[k]
            for i in range(n):
                joint[i] = eta[i] + density[np.uint64(patterns[i])]
        for part in range(2):
            softmax(gate if part else member, n, space[part - 4], space[part - 2])
        for i in range(n):
            top[i] -= gate_top[i]
            total[i] = gate_total[i] / total[i]
            value += w[i] * top[i]
        value += weighted_log_sum(total, w, n)

        for k in range(n_classes):
            chance, own = gate[k], member[k]
            if for_gradient:
                for i in range(n):
                    chance[i] = w[i] * (own[i] - chance[i])
                continue
            share = 0.0
            for i in range(n):
                share += w[i] * chance[i]
            by_class[k, 0] += share
            if by_row.size:
                out = by_row[k, start:]
                for i in range(n):
                    out[i] = own[i]
        if for_gradient:
            add_scores(gate, x, start, n, by_class)
            # With the classes innermost, rows of one pattern need not wait for each other's sums.
            for i in range(n):
                u, times = np.uint64(patterns[i]), w[i]
                for k in range(n_classes):
                    by_row[k, u] += times * member[k, i]
            if offset is not None:
                keep_residuals(gate, start, n, offset)
        for i in range(n if pointwise.size else 0):
            pointwise[start + i] = top[i] + math.log(total[i])
    for k in range(1, n_classes if for_gradient else 0):
        for p in range(beta.shape[1]):
            by_class[0, p] -= by_class[k, p]
    return value


def likelihood_gradient(
    beta: Floats,
    x: Floats,
    log_f: Floats,
    pattern: Ints,
    weight: Floats,
    first: int,
    offset: Floats | None = None,
) -> tuple[float, Floats, Floats]:
    """Return ℓ = Σ_{i ≥ first} w_i log Σ_k π_ik f_ik, ∂ℓ/∂β of (K, P), and ∂ℓ/∂log_f of (K, U)."""
    space = np.empty((2 * len(beta) + 4, BLOCK))
    gradient, expected = np.zeros(beta.shape), np.zeros(log_f.shape)
    value = _likelihood(
        beta, x, log_f, pattern, weight, first, space, gradient, expected, _NO_ROWS, offset, True
    )
    return value, gradient, expected


def classify(
    beta: Floats,
    x: Floats,
    log_f: Floats,
    pattern: Ints,
    weight: Floats,
    membership: Floats,
    pointwise: Floats,
    offset: Floats | None = None,
) -> tuple[float, Floats]:
    """Return the log likelihood and the weighted sum of π, (K,).

    Also fills ``membership``, (K, G), and each row's log likelihood ``pointwise``, (G,), unless
    they are empty.
    """
    space, share = np.empty((2 * len(beta) + 4, BLOCK)), np.zeros((len(beta), 1))
    value = _likelihood(
        beta, x, log_f, pattern, weight, 0, space, share, membership, pointwise, offset, False
    )
    return value, share[:, 0]


@in_place_kernel
def contrast(eta: Floats, log_f: Floats, k: int, c: Floats, a: Floats, d: Floats) -> None:
    """Set class k against its rivals in each row. ``eta`` is (K, G), and so is ``log_f`` here.

    Writes c = log Σ_{j≠k} exp(η_j) and the log odds a = η_k − c. Unless ``d`` is empty, it gets
    what the responses add to those odds.
    """
    for start in range(0, len(c), BLOCK):
        n, totals = min(BLOCK, len(c) - start), a[start:]
        for half in range(2 if len(d) else 1):
            top, added = (d[start:], log_f) if half else (c[start:], eta)
            for i in range(n):
                top[i], totals[i] = -math.inf, 0.0
            for j in range(len(eta)):
                row, extra = eta[j, start:], added[j, start:]
                for i in range(0 if j == k else n):
                    value = row[i] + half * extra[i]
                    top[i] = top[i] if value <= top[i] else value
            for j in range(len(eta) if len(eta) > 2 else 0):
                row, extra = eta[j, start:], added[j, start:]
                for i in range(0 if j == k else n):
                    totals[i] += exp_negative(row[i] + half * extra[i] - top[i])
            for i in range(n if len(eta) > 2 else 0):
                # NaN must show, and its bits would not.
                top[i] += log_positive(totals[i]) + 0.0 * totals[i]
    own, density = eta[k], log_f[k]
    for i in range(len(a)):
        a[i] = own[i] - c[i]
    for i in range(len(d)):
        d[i] = c[i] - d[i] + density[i]
