"""The multinomial logit gate, and the likelihood with classes summed out.

Shapes: K classes, P covariates, G distinct rows, U distinct response patterns, N individuals.
``x`` is the model matrix, (P, G). ``log_f`` holds log f_k(y) for each pattern, (K, U), and
``pattern`` each row's pattern, (G,). Each row's log likelihood counts ``weight`` times, a real
number. π is the gate's class probabilities, and the *membership* is those given the responses too.

An ``offset``, (K, G), is added to the logits. A function that computes a gradient overwrites it
with the gradient in the offset. Where it is None, numba leaves out the code for it.

Rows are worked in blocks that stay in cache: the ``n`` rows from ``start``. Inner loops run from 0
over a slice that is taken before them, which lets the compiler vectorise them.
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
        # Past the last column, that one stands in, and counts for nothing.
        x0 = x[p, start:]
        x1 = x[min(p + 1, last), start:]
        x2 = x[min(p + 2, last), start:]
        x3 = x[min(p + 3, last), start:]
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
        added = offset[k, start:]
        out = eta[k]
        for i in range(n):
            out[i] += added[i]


@inner_kernel
def keep_residuals(residual: Floats, start: int, n: int, offset: Floats) -> None:
    """Overwrite one block of ``offset`` with ``residual``, which is the gradient in the logits."""
    for k in range(len(offset)):
        gradient = residual[k]
        out = offset[k, start:]
        for i in range(n):
            out[i] = gradient[i]


@inner_kernel
def add_scores(residual: Floats, x: Floats, start: int, n: int, gradient: Floats) -> None:
    """Add residual_k'x of one block to every row of ``gradient`` but the first."""
    n_classes, n_columns = gradient.shape
    last = n_columns - 1
    for p in range(0, n_columns, 4):
        # Past the last column, that one stands in, and counts for nothing.
        x0 = x[p, start:]
        x1 = x[min(p + 1, last), start:]
        x2 = x[min(p + 2, last), start:]
        x3 = x[min(p + 3, last), start:]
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
def softmax(values: Floats, n: int, top: Floats, scale: Floats) -> None:
    """Replace the first n columns of ``values``, (K, BLOCK), with their softmax.

    ``top`` gets each column's maximum, and ``scale`` 1 / Σ_k exp(value_k − top). So the column's
    log Σ_k exp(value_k) is top − log(scale).
    """
    first = values[0]
    for i in range(n):
        top[i] = first[i]
        scale[i] = 0.0
    for k in range(1, values.shape[0]):
        row = values[k]
        for i in range(n):
            top[i] = row[i] if row[i] > top[i] else top[i]
    for k in range(values.shape[0]):
        row = values[k]
        for i in range(n):
            row[i] = exp_negative(row[i] - top[i])
            scale[i] += row[i]
    for i in range(n):
        scale[i] = 1.0 / scale[i]
    for k in range(values.shape[0]):
        row = values[k]
        for i in range(n):
            row[i] *= scale[i]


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
    """Return the log likelihood of the rows from ``first`` on, and fill the outputs.

    This is the body of both :func:`likelihood_gradient` and :func:`classify`, so that it is
    compiled only once.

    Parameters
    ----------
    space : (2K + 4, BLOCK), scratch
    by_class : zeros, which get ∂ℓ/∂β, (K, P), if ``for_gradient``; and else Σ weight · π, (K, 1)
    by_row : zeros, which get ∂ℓ/∂log_f, (K, U), if ``for_gradient``; and else, unless it is empty,
        the membership π_k f_k / Σ_j π_j f_j, (K, G)
    pointwise : unless it is empty, gets each row's log likelihood, (G,)
    """
    n_classes = beta.shape[0]
    value = 0.0
    # One block's π and its membership, and what :func:`softmax` leaves for each of the two.
    gate = space[:n_classes]
    member = space[n_classes : 2 * n_classes]
    top = space[-4]
    gate_top = space[-3]
    scale = space[-2]
    gate_scale = space[-1]
    for start in range(first, len(weight), BLOCK):
        n = min(BLOCK, len(weight) - start)
        w = weight[start:]
        patterns = pattern[start:]
        logits(beta, x, start, n, gate)
        if offset is not None:
            add_offset(offset, start, n, gate)
        for k in range(n_classes):
            eta = gate[k]
            joint = member[k]
            density = log_f[k]
            for i in range(n):
                # An unsigned index needs no test of whether it counts from the end.
                joint[i] = eta[i] + density[np.uint64(patterns[i])]
        # First the membership, which fills ``top`` and ``scale``; then the gate, which fills
        # ``gate_top`` and ``gate_scale``. In a loop, the inlined kernel is compiled only once.
        for turn in range(2):
            softmax(member if turn == 0 else gate, n, space[turn - 4], space[turn - 2])
        # A row's log likelihood is the difference of the two log sums. It becomes top + log(scale).
        for i in range(n):
            top[i] -= gate_top[i]
            scale[i] = gate_scale[i] / scale[i]
            value += w[i] * top[i]
        value += weighted_log_sum(scale, w, n)

        if for_gradient:
            # Overwrite ``gate`` with the residuals, which are the gradient in the logits.
            for k in range(n_classes):
                chance = gate[k]
                membership = member[k]
                for i in range(n):
                    chance[i] = w[i] * (membership[i] - chance[i])
            add_scores(gate, x, start, n, by_class)
            # With the classes innermost, rows of one pattern need not wait for each other's sums.
            for i in range(n):
                u = np.uint64(patterns[i])
                row_weight = w[i]
                for k in range(n_classes):
                    by_row[k, u] += row_weight * member[k, i]
            if offset is not None:
                keep_residuals(gate, start, n, offset)
        else:
            for k in range(n_classes):
                chance = gate[k]
                share = 0.0
                for i in range(n):
                    share += w[i] * chance[i]
                by_class[k, 0] += share
                if by_row.size:
                    membership = member[k]
                    out = by_row[k, start:]
                    for i in range(n):
                        out[i] = membership[i]
        if pointwise.size:
            for i in range(n):
                pointwise[start + i] = top[i] + math.log(scale[i])
    if for_gradient:
        # The classes' gradients sum to zero, which gives the first one's.
        for k in range(1, n_classes):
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
    gradient = np.zeros(beta.shape)
    # The gradient in log_f is each pattern's expected count in each class.
    expected = np.zeros(log_f.shape)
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
    space = np.empty((2 * len(beta) + 4, BLOCK))
    share = np.zeros((len(beta), 1))
    value = _likelihood(
        beta, x, log_f, pattern, weight, 0, space, share, membership, pointwise, offset, False
    )
    return value, share[:, 0]


@in_place_kernel
def contrast(eta: Floats, log_f: Floats, k: int, c: Floats, a: Floats, d: Floats) -> None:
    """Write each row's log odds of class k against all the others, its rivals.

    The logits ``eta`` are (K, G), and so is ``log_f`` here. The outputs c, a and d are (G,).

    Writes c = log Σ_{j≠k} exp(η_j) and the log odds a = η_k − c. Unless ``d`` is empty, it gets
    what the responses add to those odds: log f_k − log Σ_{j≠k} exp(η_j − c) f_j.
    """
    n_classes = len(eta)
    n_passes = 2 if len(d) else 1
    for start in range(0, len(c), BLOCK):
        n = min(BLOCK, len(c) - start)
        # Until the end, ``a`` is scratch.
        totals = a[start:]
        # Pass 0 puts the rivals' log sum of exp(η) in c, and pass 1 that of exp(η) f in d. Both
        # take η + power · extra, so that they share one compiled loop.
        for power in range(n_passes):
            log_sum = d[start:] if power else c[start:]
            extras = log_f if power else eta
            for i in range(n):
                log_sum[i] = -math.inf
                totals[i] = 0.0
            # Begin with the largest term, which with one rival is the whole.
            for j in range(n_classes):
                if j == k:
                    continue
                row = eta[j, start:]
                extra = extras[j, start:]
                for i in range(n):
                    value = row[i] + power * extra[i]
                    log_sum[i] = log_sum[i] if value <= log_sum[i] else value
            if n_classes <= 2:
                continue
            for j in range(n_classes):
                if j == k:
                    continue
                row = eta[j, start:]
                extra = extras[j, start:]
                for i in range(n):
                    totals[i] += exp_negative(row[i] + power * extra[i] - log_sum[i])
            for i in range(n):
                # log_positive turns NaN into a number; the last term lets it show.
                log_sum[i] += log_positive(totals[i]) + 0.0 * totals[i]
    logit = eta[k]
    density = log_f[k]
    for i in range(len(a)):
        a[i] = logit[i] - c[i]
    for i in range(len(d)):
        d[i] = c[i] - d[i] + density[i]
