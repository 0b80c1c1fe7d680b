"""Multivariate normal densities and moments of rows with gaps.

Shapes: K classes, U rows, d responses. A class has mean μ and precision Λ = TT', with T lower
triangular. Both are read from a flat vector ``theta``: ``index``, (K, d + 1, d), gives the
places of T's entries (−1 where T is zero) and then of μ. T's diagonal is stored as logarithms.
``y``, (U, d), is NaN where missing; ``order`` lists its rows with equal gaps next to each other,
and ``starts`` bounds those runs.
"""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import inner_strict_kernel, kernel, strict_kernel

LOG_ROOT_2PI = 0.5 * math.log(2.0 * math.pi)


@inner_strict_kernel
def _factor(theta: Floats, index: Ints, out: Floats) -> float:
    """Write one class's T to ``out``, (d, d), and return log |T|."""
    log_determinant = 0.0
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] = theta[index[a, b]] if index[a, b] >= 0 else 0.0
        log_determinant += out[a, a]
        out[a, a] = math.exp(out[a, a])
    return log_determinant


@inner_strict_kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for b in range(len(first)):
        total += first[b] * second[b]
    return total


@inner_strict_kernel
def _project_gaps(
    row: Floats, factor: Floats, gaps: Ints, basis: Floats, inverse: Floats
) -> tuple[int, float]:
    """Orthonormalise the m rows of T that belong to a row's gaps: basis = inverse · T[gaps].

    The first m entries of ``gaps``, and rows of ``basis`` and ``inverse``, are written. ``inverse``
    is then L⁻¹, where LL' is the precision of the gaps given the rest. Returns m and log |L|.
    """
    d = len(row)
    m = 0
    log_determinant = 0.0
    for a in range(d):
        if not math.isnan(row[a]):
            continue
        gaps[m] = a
        for b in range(d):
            basis[m, b] = factor[a, b]
            inverse[m, b] = 1.0 if b == m else 0.0
        # Gram-Schmidt: take off the row's projection on each earlier one. The last turn normalises
        # it in the same loop, by taking off the multiple of itself that leaves a length of 1.
        for earlier in range(m + 1):
            dot = 0.0
            for b in range(d):
                dot += basis[m, b] * basis[earlier, b]
            if earlier == m:
                log_determinant += 0.5 * math.log(dot)
                dot = 1.0 - 1.0 / math.sqrt(dot)
            for b in range(d):
                basis[m, b] -= dot * basis[earlier, b]
                inverse[m, b] -= dot * inverse[earlier, b]
        m += 1
    return m, log_determinant


@strict_kernel
def log_density(theta: Floats, index: Ints, y: Floats, order: Ints, starts: Ints) -> Floats:
    """Return the log density of each row's observed part under each class, (K, U).

    With zeros in the gaps, the residual r is whitened to T'r. Integrating the gaps out takes off
    its projection on their rows of T.
    """
    n_classes, _, d = index.shape
    out = np.empty((n_classes, len(y)))
    factor = np.empty((d, d))
    basis = np.empty((d, d))
    inverse = np.empty((d, d))
    gaps = np.empty(d, np.int64)
    white = np.empty(d)
    for k in range(n_classes):
        log_determinant = _factor(theta, index[k], factor)
        for run in range(len(starts) - 1):
            m, of_gaps = _project_gaps(y[order[starts[run]]], factor, gaps, basis, inverse)
            constant = log_determinant - of_gaps - (d - m) * LOG_ROOT_2PI
            for place in range(starts[run], starts[run + 1]):
                u = order[place]
                square = 0.0
                for b in range(d):
                    total = 0.0
                    for a in range(b, d):
                        if not math.isnan(y[u, a]):
                            total += (y[u, a] - theta[index[k, d, a]]) * factor[a, b]
                    white[b] = total
                    square += total * total
                for j in range(m):
                    total = 0.0
                    for b in range(d):
                        total += basis[j, b] * white[b]
                    square -= total * total
                out[k, u] = constant - 0.5 * square
    return out


@strict_kernel
def pulls(theta: Floats, index: Ints, y: Floats, order: Ints, starts: Ints) -> Floats:
    """Return the gradient of :func:`log_density` in the means, (K, d, U)."""
    n_classes, _, d = index.shape
    out = np.zeros((n_classes, d, len(y)))
    factor = np.empty((d, d))
    basis = np.empty((d, d))
    inverse = np.empty((d, d))
    gaps = np.empty(d, np.int64)
    precision = np.empty((d, d))  # of the observed responses, with the gaps integrated out
    for k in range(n_classes):
        _factor(theta, index[k], factor)
        for run in range(len(starts) - 1):
            m, _ = _project_gaps(y[order[starts[run]]], factor, gaps, basis, inverse)
            for a in range(d):
                for b in range(d):
                    precision[a, b] = _dot(factor[a], factor[b])
                    for j in range(m):
                        precision[a, b] -= _dot(factor[a], basis[j]) * _dot(factor[b], basis[j])
            for u in order[starts[run] : starts[run + 1]]:
                for b in range(d):
                    if math.isnan(y[u, b]):
                        continue
                    for a in range(d):
                        out[k, a, u] += precision[a, b] * (y[u, b] - theta[index[k, d, b]])
    return out


@strict_kernel
def moments(
    theta: Floats, index: Ints, y: Floats, order: Ints, starts: Ints, weight: Floats, noise: Floats
) -> Floats:
    """Return Σ_u weight_ku · (r, 1)(r, 1)' with r = y_u − μ_k, as (K, d + 1, d + 1).

    With empty ``noise`` this is the expectation over the gaps. Otherwise weights are counts, and
    each individual's gaps are drawn, using one standard normal of ``noise`` apiece.
    """
    n_classes, _, d = index.shape
    out = np.zeros((n_classes, d + 1, d + 1))
    factor = np.empty((d, d))
    basis = np.empty((d, d))
    inverse = np.empty((d, d))
    gaps = np.empty(d, np.int64)
    score = np.empty(d)
    r = np.ones(d + 1)
    used = 0
    for k in range(n_classes):
        _factor(theta, index[k], factor)
        for run in range(len(starts) - 1):
            m, _ = _project_gaps(y[order[starts[run]]], factor, gaps, basis, inverse)
            impute = m > 0 and len(noise) > 0
            run_weight = 0.0
            for place in range(starts[run], starts[run + 1]):
                u = order[place]
                w = weight[k, u]
                if w < 1e-30:
                    continue
                run_weight += w
                for a in range(d):
                    r[a] = 0.0 if math.isnan(y[u, a]) else y[u, a] - theta[index[k, d, a]]
                # Given the rest, the gaps' residuals are L'⁻¹(score + a standard normal).
                for j in range(m):
                    score[j] = 0.0
                    for a in range(d):
                        for b in range(a + 1):
                            score[j] -= basis[j, b] * factor[a, b] * r[a]
                n_copies = int(w) if impute else 1
                for _ in range(n_copies):
                    for j in range(m):
                        r[gaps[j]] = 0.0
                        value = score[j] + noise[used + j] if impute else score[j]
                        for earlier in range(j + 1):
                            r[gaps[earlier]] += inverse[j, earlier] * value
                    if impute:
                        used += m
                    for a in range(d + 1):
                        scaled = r[a] if impute else w * r[a]
                        for b in range(d + 1):
                            out[k, a, b] += scaled * r[b]
            if impute:
                continue
            # An expectation also takes in the gaps' covariance given the rest, L'⁻¹L⁻¹.
            for j in range(m):
                for a in range(j + 1):
                    for b in range(j + 1):
                        out[k, gaps[a], gaps[b]] += run_weight * inverse[j, a] * inverse[j, b]
    return out


@kernel
def dense_log_density(theta: Floats, index: Ints, columns: Floats, log_unit: float) -> Floats:
    """Return each row's log density under each class, less ``log_unit``, (K, U).

    The rows have no gaps, and are given as ``columns``, (d, U), so that loops over them vectorise.
    """
    n_classes, _, d = index.shape
    n = columns.shape[1]
    out = np.empty((n_classes, n))
    factor = np.empty((d, d))
    white = np.empty(n)
    for k in range(n_classes):
        density = out[k]
        constant = _factor(theta, index[k], factor) - d * LOG_ROOT_2PI
        for u in range(n):
            density[u] = constant - log_unit
        for b in range(d):
            for u in range(n):
                white[u] = 0.0
            for a in range(b, d):
                y = columns[a]
                mean = theta[index[k, d, a]]
                entry = factor[a, b]
                if entry == 0.0:
                    continue
                for u in range(n):
                    white[u] += (y[u] - mean) * entry
            for u in range(n):
                density[u] -= 0.5 * white[u] * white[u]
    return out


@kernel
def dense_moments(theta: Floats, index: Ints, columns: Floats, weight: Floats) -> Floats:
    """Return Σ_u weight_ku · (r, 1)(r, 1)' with r = y_u − μ_k, as (K, d + 1, d + 1).

    The rows have no gaps, and are given as ``columns``, (d, U).
    """
    n_classes, _, d = index.shape
    out = np.empty((n_classes, d + 1, d + 1))
    for k in range(n_classes):
        w = weight[k]
        for a in range(d):
            for b in range(a + 1):
                y_a = columns[a]
                y_b = columns[b]
                mean_a = theta[index[k, d, a]]
                mean_b = theta[index[k, d, b]]
                zeroth = first = second = 0.0
                for u in range(len(w)):
                    part = w[u] * (y_a[u] - mean_a)
                    zeroth += w[u]
                    first += part
                    second += part * (y_b[u] - mean_b)
                out[k, a, b] = out[k, b, a] = second
                out[k, a, d] = out[k, d, a] = first
                out[k, d, d] = zeroth
    return out


@strict_kernel
def complete_log_density(theta: Floats, index: Ints, sums: Floats) -> tuple[float, Floats]:
    """Return the log density of rows with no gaps, less a constant, and its gradient in ``theta``.

    It is Σ_k (n_k log |T_k| − tr(Λ_k S_k)/2).

    ``sums`` is the result of :func:`moments`: S_k is its leading block, and n_k its last entry.
    """
    n_classes, _, d = index.shape
    value = 0.0
    gradient = np.empty(len(theta))
    factor = np.empty((d, d))
    for j in range(len(theta)):  # compiles much sooner than np.zeros
        gradient[j] = 0.0
    for k in range(n_classes):
        value += sums[k, d, d] * _factor(theta, index[k], factor)
        for b in range(d):
            white = 0.0
            for c in range(b, d):
                white += factor[c, b] * sums[k, c, d]
            for a in range(b, d):
                if index[k, a, b] < 0:
                    continue
                gradient[index[k, d, a]] += factor[a, b] * white
                pull = 0.0
                for c in range(b, d):
                    pull += sums[k, a, c] * factor[c, b]
                value -= 0.5 * pull * factor[a, b]
                if a == b:  # stored as a logarithm
                    gradient[index[k, a, b]] += sums[k, d, d] - pull * factor[a, a]
                else:
                    gradient[index[k, a, b]] -= pull
    return value, gradient
