"""A linear mixed model's density, from each unit's cross-products.

A *unit* is an individual with n rows, and q random effects whose model columns are Z, (n, q). In
the span of Z it has q residuals t ~ N(0, S), with S = R F F' R' + σ²I, where R'R = Z'Z and F F' is
the effects' covariance. Its other n − q residuals are independent, with variance σ².

The U units are the last axis, so that every loop over them vectorises. There are C matrices S for
each unit: one, or one for each of the K classes.

Each row of ``full`` is a class's parameters: m − 1 coefficients, its log precision −log σ², and
the parameters of F. The data are m columns, the response first, summed up as in ``UnitSums``:

- ``n``, (U,), and ``root``, which is R, (q, q, U);
- ``between``, (m, q, U), the columns' coordinates in the span of Z;
- ``varying``, (v,), the columns that Z does not explain;
- ``within``, (v, v, U), the cross-products of what Z leaves of those.
"""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import inner_kernel, kernel, log_positive
from pymc_moe.kernels.responses.cholesky import fill_factor, fill_gradient

# Units that are worked on at a time.
BLOCK = 256


@inner_kernel
def _add_product(out: Floats, sign: float, first: Floats, second: Floats, n: int) -> None:
    for u in range(n):
        out[u] += sign * first[u] * second[u]


@inner_kernel
def _add_multiple(out: Floats, multiple: float, values: Floats) -> None:
    for u in range(len(out)):
        out[u] += multiple * values[u]


@inner_kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for u in range(len(first)):
        total += first[u] * second[u]
    return total


@inner_kernel
def _fill(out: Floats, value: float, n: int) -> None:
    for u in range(n):
        out[u] = value


@inner_kernel
def _scale(root: Floats, factor: Floats, start: int, n: int, out: Floats) -> None:
    """Write R F, for a lower triangular F, of the n units from ``start`` on."""
    for i in range(len(factor)):
        for j in range(len(factor)):
            product = out[i, j]
            _fill(product, 0.0, n)
            for a in range(j, len(factor)):
                row = root[i, a, start:]
                entry = factor[a, j]
                for u in range(n):
                    product[u] += entry * row[u]


@inner_kernel
def _between_density(
    root: Floats,
    factor: Floats,
    variance: Floats,
    residual: Floats,
    space: Floats,
    precision: Floats,
    pull: Floats,
    out: Floats,
) -> None:
    """Add −(t'S⁻¹t + log |S|) / 2 to ``out``, (K, U).

    Parameters
    ----------
    root : (q, q, U), R
    factor, variance : (C, q, q) and (C,), F and σ²
    residual : (K, q, U), t
    space : (q + 2, q, BLOCK), scratch
    precision, pull : (C, q, q, U) and (K, q, U), which get S⁻¹ and S⁻¹t for the gradient
    """
    q = len(root)
    n_sharing = len(out) // len(factor)
    column = space[q]
    half_log = space[q + 1, 0]
    pivot = space[0, 0]
    for c in range(len(factor)):
        for start in range(0, out.shape[1], BLOCK):
            n = min(BLOCK, out.shape[1] - start)
            matrix = precision[c]
            # S = (R F)(R F)' + σ²I.
            _scale(root, factor[c], start, n, space)
            for i in range(q):
                for j in range(q):
                    _fill(matrix[i, j, start:], variance[c] if i == j else 0.0, n)
                    for a in range(q):
                        _add_product(matrix[i, j, start:], 1.0, space[i, a], space[j, a], n)
            # Gauss and Jordan's inversion in place. The pivots multiply to |S|.
            _fill(half_log, 0.0, n)
            for p in range(q):
                diagonal = matrix[p, p, start:]
                for u in range(n):
                    pivot[u] = 1.0 / diagonal[u] if diagonal[u] > 0.0 else np.nan
                    # log_positive turns NaN into a number; 0.0 times it lets it show.
                    half_log[u] += 0.5 * log_positive(diagonal[u]) + 0.0 * pivot[u] * diagonal[u]
                for i in range(q):
                    entry = matrix[i, p, start:]
                    kept = column[i]
                    for u in range(n):
                        kept[u] = entry[u]
                        entry[u] = 1.0 if i == p else 0.0
                for j in range(q):
                    row = matrix[p, j, start:]
                    for u in range(n):
                        row[u] *= pivot[u]
                    for i in range(q):
                        if i != p:
                            _add_product(matrix[i, j, start:], -1.0, column[i], row, n)
            for k in range(c * n_sharing, (c + 1) * n_sharing):
                total = out[k, start:]
                for u in range(n):
                    total[u] -= half_log[u]
                for i in range(q):
                    solved = pull[k, i, start:]
                    _fill(solved, 0.0, n)
                    for j in range(q):
                        _add_product(solved, 1.0, matrix[i, j, start:], residual[k, j, start:], n)
                    _add_product(total, -0.5, solved, residual[k, i, start:], n)


@inner_kernel
def _between_gradient(
    root: Floats,
    precision: Floats,
    pull: Floats,
    weight: Floats,
    space: Floats,
    by_covariance: Floats,
    by_variance: Floats,
) -> None:
    """Add twice the gradients of Σ weight · density: in F F', (C, q, q), and in σ², (C,).

    With M = Σ_k weight (S⁻¹t t'S⁻¹ − S⁻¹), they are the sums of R'M R and of M's trace.
    """
    q = len(root)
    n_sharing = len(weight) // len(precision)
    n_units = weight.shape[1]
    middle = space[q]  # row i of M
    turned = space[q + 1, 0]  # entry (i, b) of M R
    for c in range(len(precision)):
        for start in range(0, n_units, BLOCK):
            n = min(BLOCK, n_units - start)
            for i in range(q):
                for j in range(q):
                    entry = middle[j]
                    inverse = precision[c, i, j, start:]
                    _fill(entry, 0.0, n)
                    for k in range(c * n_sharing, (c + 1) * n_sharing):
                        w = weight[k, start:]
                        first = pull[k, i, start:]
                        second = pull[k, j, start:]
                        for u in range(n):
                            entry[u] += w[u] * (first[u] * second[u] - inverse[u])
                total = 0.0
                entry = middle[i]
                for u in range(n):
                    total += entry[u]
                by_variance[c] += total
                for b in range(q):
                    _fill(turned, 0.0, n)
                    for j in range(q):
                        _add_product(turned, 1.0, middle[j], root[j, b, start:], n)
                    for a in range(q):
                        by_covariance[c, a, b] += _dot(turned[:n], root[i, a, start:])


@kernel
def density(
    full: Floats,
    n_matrices: int,
    log_constant: float,
    n: Floats,
    root: Floats,
    between: Floats,
    varying: Ints,
    within: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each unit's log density in each class, and what :func:`gradient` needs.

    ``n_matrices`` is C, and ``log_constant`` is taken off once for each of a unit's rows.

    Returns
    -------
    The log density, (K, U); F, (C, q, q); S⁻¹, (C, q, q, U); and S⁻¹t, (K, q, U).
    """
    m, q, n_units = between.shape
    n_classes = len(full)
    out = np.empty((n_classes, n_units))
    residual = np.empty((n_classes, q, n_units))
    factor = np.empty((n_matrices, q, q))
    variance = np.empty(n_matrices)
    b = np.empty(m)  # the residual is the m columns times (1, the coefficients)
    for k in range(n_classes):
        log_precision = full[k, m - 1]
        total = out[k]
        if k < n_matrices:
            fill_factor(full[k, m:], factor[k])
            variance[k] = math.exp(-log_precision)
        for j in range(m):
            b[j] = full[k, j - 1] if j > 0 else 1.0
        # The n − q independent residuals.
        _fill(total, -0.5 * q * log_precision, n_units)
        _add_multiple(total, 0.5 * log_precision - log_constant, n)
        for i in range(len(varying)):
            for j in range(i + 1):
                both = b[varying[i]] * b[varying[j]] * (0.5 if i == j else 1.0)
                _add_multiple(total, -math.exp(log_precision) * both, within[i, j])
        # The q residuals in the span of the random effects.
        for i in range(q):
            _fill(residual[k, i], 0.0, n_units)
            for j in range(m):
                _add_multiple(residual[k, i], b[j], between[j, i])
    inverse = np.empty((n_matrices, q, q, n_units))
    pull = np.empty(residual.shape)
    space = np.empty((q + 2, q, BLOCK))
    _between_density(root, factor, variance, residual, space, inverse, pull, out)
    return out, factor, inverse, pull


@kernel
def gradient(
    full: Floats,
    weight: Floats,
    factor: Floats,
    inverse: Floats,
    pull: Floats,
    n: Floats,
    root: Floats,
    between: Floats,
    varying: Ints,
    within: Floats,
) -> Floats:
    """Return the gradient of Σ weight · log density in ``full``, for ``weight`` of (K, U).

    ``factor``, ``inverse`` and ``pull`` are what :func:`density` returned. If the classes share S,
    the gradient through it is in the first class's row.
    """
    m, q, n_units = between.shape
    by_covariance = np.zeros(factor.shape)
    by_variance = np.zeros(len(factor))
    space = np.empty((q + 2, q, BLOCK))
    weighted = np.empty(n_units)
    _between_gradient(root, inverse, pull, weight, space, by_covariance, by_variance)
    out = np.zeros(full.shape)
    for k in range(len(full)):
        theta = full[k]
        slope = out[k]
        precision = math.exp(full[k, m - 1])
        w = weight[k]
        for u in range(n_units):
            slope[m - 1] += 0.5 * w[u] * (n[u] - q)
        for i in range(q):
            _fill(weighted, 0.0, n_units)
            _add_product(weighted, 1.0, w, pull[k, i], n_units)
            for j in range(1, m):
                slope[j - 1] -= _dot(weighted, between[j, i])
        for i in range(len(varying)):
            for j in range(i + 1):
                total = precision * _dot(w, within[i, j]) * (0.5 if i == j else 1.0)
                # The first varying column is the response, whose coefficient is fixed at 1.
                first = theta[varying[i] - 1] if i > 0 else 1.0
                second = theta[varying[j] - 1] if j > 0 else 1.0
                slope[m - 1] -= total * first * second
                slope[varying[i] - 1] -= total * second if i > 0 else 0.0
                slope[varying[j] - 1] -= total * first if j > 0 else 0.0
        if k < len(factor):
            slope[m - 1] -= 0.5 * by_variance[k] / precision
            fill_gradient(theta[m:], factor[k], by_covariance[k], slope[m:])
    return out
