"""A covariance's Cholesky factor, from q log variances and the logits of partial correlations.

``raw`` holds the log variances, and then the lower triangle's logits row by row. A logit u stands
for the partial correlation tanh(u / 2).
"""

import math

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.compiled import inner_kernel


@inner_kernel
def fill_factor(raw: Floats, out: Floats) -> None:
    """Write the lower triangular factor F to ``out``, (q, q)."""
    q = len(out)
    place = q
    for i in range(q):
        # Row i's length is the standard deviation. Each entry takes its part of what is left.
        left = math.exp(0.5 * raw[i])
        for j in range(i):
            logit = raw[place]
            out[i, j] = left * math.tanh(0.5 * logit)
            out[j, i] = 0.0
            left = left / math.cosh(0.5 * logit)
            place += 1
        out[i, i] = left


@inner_kernel
def fill_gradient(raw: Floats, factor: Floats, by_covariance: Floats, out: Floats) -> None:
    """Write the gradient in ``raw`` to ``out``, given twice the gradient in F F', (q, q)."""
    q = len(factor)
    for i in range(q):
        # What lies to the right of an entry: its part of the gradient, and its squared length.
        later = square = 0.0
        for j in range(i, -1, -1):
            slope = 0.0
            for a in range(j, q):
                slope += by_covariance[i, a] * factor[a, j]
            square += factor[i, j] ** 2
            if j < i:
                place = q + i * (i - 1) // 2 + j
                partial = math.tanh(0.5 * raw[place])
                out[place] = 0.5 * (
                    slope * math.sqrt(square) * (1.0 - partial**2) - partial * later
                )
            later += slope * factor[i, j]
        out[i] = 0.5 * later
