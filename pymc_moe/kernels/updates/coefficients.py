"""The Gaussian full conditional of regression coefficients.

Shapes: P coefficients and N rows. ``sd``, (P,), holds the prior's standard deviations.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates.cross_products import normal_equations

# A Cholesky pivot this small, relative to its diagonal entry, has lost too many digits.
_SMALLEST_PIVOT = 1e-6


def _factor_plus_identity(matrix: Floats) -> Floats | None:
    """Return the Cholesky factor of I + ``matrix``, or None if rounding has spoilt it.

    ``matrix`` is overwritten.
    """
    diagonal = np.einsum("ii->i", matrix)  # a view, through which ``matrix`` changes
    diagonal += 1.0
    smallest = _SMALLEST_PIVOT * np.sqrt(diagonal)
    factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)
    if failed or not (factor.diagonal() > smallest).all():
        return None
    return factor


def _draw_tall(gram: Floats, h: Floats, sd: Floats, rng: np.random.Generator) -> Floats | None:
    """Draw through a P × P system. Return None if that is singular to rounding.

    ``gram``, (P, P), has X'WX in its lower triangle, and is overwritten. ``h`` is X'target, (P,).
    """
    gram *= sd
    gram *= sd[:, None]
    factor = _factor_plus_identity(gram)
    if factor is None:
        return None
    half = blas.dtrsv(factor, sd * h, lower=1) + rng.standard_normal(len(sd))
    return sd * blas.dtrsv(factor, half, lower=1, trans=1)


def _draw_wide(
    x: Floats, weight: Floats, target: Floats, sd: Floats, rng: np.random.Generator
) -> Floats | None:
    """Draw through an N × N system (Bhattacharya, Chakraborty and Mallick 2016).

    Return None if that is singular to rounding.
    """
    root = np.sqrt(weight)
    matrix = x * root * sd[:, None]
    factor = _factor_plus_identity(blas.dsyrk(1.0, matrix.T, lower=1))
    if factor is None:
        return None
    prior = rng.standard_normal(len(sd))
    residual = target / root - prior @ matrix - rng.standard_normal(len(root))
    return sd * (prior + matrix @ lapack.dpotrs(factor, residual, lower=1)[0])


def _draw_one_by_one(
    gram: Floats, h: Floats, sd: Floats, beta: Floats, rng: np.random.Generator
) -> Floats:
    """Return ``beta`` after one Gibbs draw of each coefficient given the others."""
    beta = beta.copy()
    for p, row in enumerate(gram):
        precision = row[p]
        variance = sd[p] ** 2 / (1.0 + sd[p] ** 2 * precision)
        mean = variance * (h[p] - row @ beta + precision * beta[p])
        beta[p] = mean + math.sqrt(variance) * rng.standard_normal()
    return beta


def draw_coefficients(
    x: Floats,
    weight: Floats,
    target: Floats,
    variance: Floats,
    current: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw β ~ N(V X'target, V), with V⁻¹ = X'WX + diag(1/v).

    With S = diag(√v) this factors I + S X'WX S, so it never divides by v. Where collinear columns
    meet huge variances that matrix is singular to rounding; ``current`` is then updated one
    coefficient at a time, which leaves the same distribution invariant.

    Parameters
    ----------
    x : (P, N), the model matrix
    weight, target : (N,), with positive weights
    variance, current : (P,)
    """
    sd = np.sqrt(variance)
    if x.shape[1] == 0:
        return sd * rng.standard_normal(len(sd))
    if x.shape[0] > x.shape[1]:
        beta = _draw_wide(x, weight, target, sd, rng)
    else:
        beta = _draw_tall(*normal_equations(x, weight, target), sd, rng)
    if beta is None:
        return _draw_one_by_one((x * weight) @ x.T, x @ target, sd, current, rng)
    return beta


def draw_given_products(
    gram: Floats, h: Floats, variance: Floats, current: Floats, rng: np.random.Generator
) -> Floats:
    """Draw β ~ N(V h, V), with V⁻¹ = gram + diag(1 / variance).

    This is :func:`draw_coefficients`, given ``gram`` = X'WX, (P, P), and ``h`` = X'target, (P,).
    """
    sd = np.sqrt(variance)
    beta = _draw_tall(gram.copy(order="F"), h, sd, rng)
    if beta is None:
        return _draw_one_by_one(gram, h, sd, current, rng)
    return beta
