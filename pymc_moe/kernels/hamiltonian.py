"""Hamiltonian Monte Carlo for a smooth target times independent normal priors."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from pymc_moe.kernels.arrays import Floats

Target = Callable[[Floats], tuple[float, Floats]]


def curvature(target: Target, x: Floats, step: Floats, known: Floats | None = None) -> Floats:
    """Return minus the Hessian of ``target`` at ``x``, (D, D), by differences of its gradient.

    ``known`` is its first block, which then takes no differences.
    """
    gradient, n = target(x)[1], 0 if known is None else len(known)
    out = np.empty((len(x), len(x)))
    for j in range(n, len(x)):
        moved = x.copy()
        moved[j] += step[j]
        out[j] = (gradient - target(moved)[1]) / step[j]
    out[:n, :n], out[:n, n:] = 0.0 if known is None else known, out[n:, :n].T
    return 0.5 * (out + out.T)


def make_semidefinite(matrix: Floats) -> Floats:
    """Flip the negative eigenvalues of a symmetric matrix, scaled to a unit diagonal."""
    size = np.abs(matrix) + 1e-100
    # In an indefinite matrix a diagonal entry can be near zero while its row is not.
    root = np.sqrt(np.maximum(size.diagonal(), 1e-3 * size.max(axis=0) ** 2 / size.max()))
    values, vectors = np.linalg.eigh(matrix / root / root[:, None])
    vectors *= root[:, None]
    return (vectors * np.abs(values)) @ vectors.T


def factor_mass(
    information: Floats, precision: Floats, jitter: float = 1e-9
) -> tuple[Floats, Floats]:
    """Return s, (D,), and L, (D, D), with S(information + diag(precision))S = LL' for S = diag(s).

    Scaled to a unit diagonal, the matrix stays well within range whatever the prior variances.
    """
    scale = 1.0 / np.sqrt(information.diagonal() + precision + jitter)
    mass = information * scale
    mass *= scale[:, None]
    np.fill_diagonal(mass, 1.0 + jitter)
    factor, failed = lapack.dpotrf(mass.T, lower=1, overwrite_a=1, clean=0)
    return scale, np.eye(len(scale), order="F") if failed else factor


class Mass:
    """The information plus the prior precision, as a mass matrix.

    A coefficient in the prior's spike is all but independent of the rest, so it gets only its
    diagonal entry. Under a sparse prior that leaves a much smaller matrix to factor.
    """

    def __init__(self, information: Floats, precision: Floats) -> None:
        diagonal = information.diagonal()
        self._scale = 1.0 / np.sqrt(diagonal + precision + 1e-9)
        dense = np.flatnonzero(diagonal >= 0.1 * precision)
        self._dense = dense if 0 < len(dense) < len(diagonal) - 20 else slice(None)
        own = information[self._dense][:, self._dense]
        self._factor = factor_mass(own, precision[self._dense])[1]

    def whiten(self, gradient: Floats) -> Floats:
        """Return the force in coordinates in which the mass is the identity."""
        force = self._scale * gradient
        force[self._dense] = blas.dtrsv(self._factor, force[self._dense], lower=1)
        return force

    def velocity(self, momentum: Floats) -> Floats:
        """Return the velocity, given a momentum in those coordinates."""
        own = momentum.copy()
        own[self._dense] = blas.dtrsv(self._factor, own[self._dense], lower=1, trans=1)
        return self._scale * own


def trajectory(
    target: Target,
    x: Floats,
    precision: Floats,
    mass: Mass,
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Run leapfrog steps on exp(target(x)) N(x | 0, 1/precision).

    Returns the end point and the probability with which to accept it.
    """

    def evaluate(x: Floats) -> tuple[float, Floats]:
        value, gradient = target(x)
        pull = precision * x
        return value - 0.5 * float(pull @ x), mass.whiten(gradient - pull)

    momentum = rng.standard_normal(len(x))
    value, force = evaluate(x)
    start = value - 0.5 * (momentum @ momentum)
    # A diverging trajectory may overflow on its way to being rejected.
    with np.errstate(all="ignore"):
        for step in range(n_steps):
            momentum += (step_size if step else 0.5 * step_size) * force
            x = x + step_size * mass.velocity(momentum)
            value, force = evaluate(x)
            if not math.isfinite(value):
                return x, 0.0
        momentum += 0.5 * step_size * force
        change = float(value - 0.5 * (momentum @ momentum) - start)
    return x, math.exp(min(change, 0.0)) if math.isfinite(change) else 0.0
