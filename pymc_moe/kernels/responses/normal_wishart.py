"""The conjugate prior of normal classes.

The precision Λ is Wishart, with inverse scale matrix ``scale``, and μ | Λ ~ N(0, (weight · Λ)⁻¹).
There are K classes and d responses. The flat vector ``theta`` holds each μ and each factor T, where
Λ = TT'. ``index``, (K, d + 1, d), gives their places, as :mod:`normal` describes.
"""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import strict_kernel
from pymc_moe.kernels.responses.normal import complete_log_density


@strict_kernel
def log_density(
    theta: Floats, index: Ints, scale: Floats, weight: float, power: Floats
) -> tuple[float, Floats]:
    """Return the log prior up to a constant, and its gradient.

    The prior has the form of the density of one made-up observation at zero in each class, with
    ``scale`` added to its scatter, times exp(power'theta). That factor gives the powers of T's
    diagonal, which ``theta`` holds as logarithms.
    """
    n_classes, _, d = index.shape
    sums = np.empty((n_classes, d + 1, d + 1))
    for k in range(n_classes):
        sums[k, d, d] = 1.0
        for a in range(d):
            mean = theta[index[k, d, a]]
            sums[k, a, d] = sums[k, d, a] = -weight * mean
            for b in range(d):
                sums[k, a, b] = scale[a, b] + weight * mean * theta[index[k, d, b]]
    value, gradient = complete_log_density(theta, index, sums)
    for j in range(len(theta)):
        value += power[j] * theta[j]
        gradient[j] += power[j]
    return value, gradient


@strict_kernel
def update(
    theta: Floats, index: Ints, sums: Floats, weight: float, means: Floats, scales: Floats
) -> None:
    """Write the posterior's ``means``, (K, d), and add the scatter to ``scales``, (K or 1, d, d).

    ``sums``, (K, d + 1, d + 1), are the data's :func:`normal.moments` about the means in ``theta``.
    """
    n_classes, _, d = index.shape
    for k in range(n_classes):
        total = weight + sums[k, d, d]
        scale = scales[k % len(scales)]
        for a in range(d):
            mean_a = theta[index[k, d, a]]
            shift = (sums[k, a, d] - weight * mean_a) / total
            means[k, a] = mean_a + shift
            for b in range(d):
                mean_b = theta[index[k, d, b]]
                if index[k, max(a, b), min(a, b)] >= 0:
                    scale[a, b] += sums[k, a, b] + weight * mean_a * mean_b
                    scale[a, b] -= shift * (sums[k, b, d] - weight * mean_b)


@strict_kernel
def draw(
    index: Ints,
    means: Floats,
    weights: Floats,
    scales: Floats,
    log_gamma: Floats,
    normal: Floats,
    theta: Floats,
) -> None:
    """Write a draw to ``theta``, by Bartlett's decomposition. ``scales`` is overwritten.

    With scale = UU' for an upper triangular U, the factor T solves U'T = A. The diagonal of A is
    √(2 exp(``log_gamma``)), (K or 1, d); ``normal``, (K, d + 1, d), gives the rest, and then μ.
    """
    n_classes, _, d = index.shape
    factor = np.empty((d, d))
    white = np.empty(d)
    for k in range(n_classes):
        # Classes that share a covariance keep the first one's factor.
        if k < len(scales):
            # Overwrite the scale with U, by Cholesky's method from the last column back.
            upper = scales[k]
            for b in range(d - 1, -1, -1):
                for a in range(b, -1, -1):
                    for c in range(b + 1, d):
                        upper[a, b] -= upper[a, c] * upper[b, c]
                    upper[a, b] = math.sqrt(upper[a, b]) if a == b else upper[a, b] / upper[b, b]
            # Solve U'T = A, row by row.
            for a in range(d):
                for b in range(a):
                    factor[a, b] = normal[k, a, b] if index[k, a, b] >= 0 else 0.0
                    for c in range(b, a):
                        factor[a, b] -= upper[c, a] * factor[c, b]
                    factor[a, b] /= upper[a, a]
                    if index[k, a, b] >= 0:
                        theta[index[k, a, b]] = factor[a, b]
                theta[index[k, a, a]] = 0.5 * (log_gamma[k, a] + math.log(2.0 / upper[a, a] ** 2))
                factor[a, a] = math.exp(theta[index[k, a, a]])
        # μ is its mean, plus T'⁻¹ times standard normals over √weight.
        for a in range(d - 1, -1, -1):
            white[a] = normal[k, d, a]
            for c in range(a + 1, d):
                white[a] -= factor[c, a] * white[c]
            white[a] /= factor[a, a]
            theta[index[k, d, a]] = means[k, a] + white[a] / math.sqrt(weights[k])
