"""Hamiltonian Monte Carlo for a smooth target times independent normal priors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import kernel

# The log density at a point, (D,), and its gradient.
Target = Callable[[Floats], tuple[float, Floats]]


def curvature(target: Target, x: Floats, step: Floats, known: Floats | None = None) -> Floats:
    """Return minus the Hessian of ``target`` at ``x``, by differences of its gradient.

    ``step``, (n,), has the length of the difference in each of the first n parameters, and the
    result is (n, n). ``known`` is the result's leading block, if that is at hand: its parameters
    then take no differences.
    """
    size = len(step)
    out = np.empty((size, size))
    n_known = 0
    if known is not None:
        n_known = len(known)
        out[:n_known, :n_known] = known
    _, gradient = target(x)
    for j in range(n_known, size):
        moved = x.copy()
        moved[j] += step[j]
        _, moved_gradient = target(moved)
        out[j] = (gradient - moved_gradient)[:size] / step[j]
    out[:n_known, n_known:] = out[n_known:, :n_known].T
    return 0.5 * (out + out.T)


def make_semidefinite(matrix: Floats) -> Floats:
    """Return a symmetric matrix with the signs of its negative eigenvalues flipped.

    The eigenvalues are those of the matrix scaled to about a unit diagonal, which is then undone.
    """
    size = np.abs(matrix) + 1e-100
    # In an indefinite matrix a diagonal entry can be near zero while its row is not.
    root = np.sqrt(np.maximum(size.diagonal(), 1e-3 * size.max(axis=0) ** 2 / size.max()))
    values, vectors = np.linalg.eigh(matrix / root / root[:, None])
    vectors *= root[:, None]
    return (vectors * np.abs(values)) @ vectors.T


@kernel
def _unit_diagonal(information: Floats, scale: Floats, kept: Ints, jitter: float) -> Floats:
    """Return the upper triangle of S · information · S, with 1 + ``jitter`` on the diagonal.

    S is diag(``scale``). Only the rows and columns ``kept`` are taken.
    """
    out = np.empty((len(kept), len(kept)))
    s = np.empty(len(kept))
    for a in range(len(kept)):
        s[a] = scale[kept[a]]
    for a in range(len(kept)):
        row = information[kept[a]]
        for b in range(len(kept)):
            # An unsigned index spares numba its test for a negative one.
            out[a, b] = row[np.uint64(kept[b])] * s[a] * s[b] if b > a else 0.0
        out[a, a] = 1.0 + jitter
    return out


def _factor(information: Floats, scale: Floats, kept: Ints, jitter: float) -> Floats:
    """Return the lower Cholesky factor of :func:`_unit_diagonal`, or I if it has none."""
    mass = _unit_diagonal(information, scale, kept, jitter)
    # lower=1, clean=0 and overwrite_a=1.
    factor, failed = lapack.dpotrf(mass.T, 1, 0, 1)
    return np.eye(len(kept), order="F") if failed else factor


def factor_mass(information: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Return s, (D,), and L, (D, D), with S(information + diag(precision))S = LL' for S = diag(s).

    Scaled to a unit diagonal, the matrix stays well within range whatever the prior variances.
    """
    scale = 1.0 / np.sqrt(information.diagonal() + precision)
    return scale, _factor(np.ascontiguousarray(information), scale, np.arange(len(scale)), 0.0)


class Mass(NamedTuple):
    """The information plus the prior precision, as a mass matrix.

    A coefficient in the prior's spike is all but independent of the rest, so it gets only its
    diagonal entry. Under a sparse prior that leaves a much smaller matrix to factor.

    Attributes
    ----------
    precision : (D,), the prior's
    scale : (D,), s, one over the root of the mass's diagonal
    dense : (n,), the parameters outside the spike
    upper : (n, n), L', where LL' is their block of the mass, scaled by s to a unit diagonal
    """

    precision: Floats
    scale: Floats
    dense: Ints
    upper: Floats

    @classmethod
    def of(cls, information: Floats, precision: Floats, rest: Floats | None = None) -> "Mass":
        """Factor the mass matrix.

        ``information`` may cover only the leading parameters. ``rest`` is then the diagonal of the
        others' information.
        """
        diagonal = information.diagonal()
        whole = diagonal
        if rest is not None and len(rest) > 0:
            whole = np.append(diagonal, rest)
        scale = (whole + precision + 1e-9) ** -0.5
        (dense,) = (diagonal >= 0.1 * precision[: len(diagonal)]).nonzero()
        n_in_spike = len(diagonal) - len(dense)
        # If few are in the spike, or all, the whole matrix is factored.
        if len(dense) == 0 or n_in_spike <= 20:
            dense = np.arange(len(diagonal))
        upper = _factor(information, scale, dense, 1e-9).T if len(dense) else information
        return cls(precision, scale, dense, upper)


@kernel
def leap(
    precision: Floats,
    scale: Floats,
    dense: Ints,
    upper: Floats,
    x: Floats,
    momentum: Floats,
    gradient: Floats,
    kick: float,
    drift: float,
) -> Floats:
    """Kick ``momentum`` in place, and return where ``x`` then drifts, under a :class:`Mass`.

    The first four arguments are the mass's fields. The momentum p is in coordinates in which the
    mass is the identity:

        p ← p + kick · L⁻¹S (gradient − precision · x),    x ← x + drift · S L'⁻¹p.
    """
    n = len(dense)
    out = np.empty(len(x))
    packed = np.empty(len(dense))  # the dense parameters' entries, side by side
    for j in range(len(x)):
        out[j] = scale[j] * (gradient[j] - precision[j] * x[j])
    # Multiply by L⁻¹, by forward substitution.
    for a in range(n):
        packed[a] = out[dense[a]]
    for a in range(n):
        force = packed[a] / upper[a, a]
        out[dense[a]] = force
        row = upper[a, a + 1 :]
        rest = packed[a + 1 :]
        for b in range(len(row)):
            rest[b] -= force * row[b]
    for j in range(len(x)):
        out[j] = momentum[j] = momentum[j] + kick * out[j]
    # Multiply by L'⁻¹, by back substitution.
    for a in range(n - 1, -1, -1):
        row = upper[a, a + 1 :]
        rest = packed[a + 1 :]
        total = 0.0
        for b in range(len(row)):
            total += row[b] * rest[b]
        out[dense[a]] = packed[a] = (out[dense[a]] - total) / upper[a, a]
    for j in range(len(x)):
        out[j] = x[j] + drift * scale[j] * out[j]
    return out


def trajectory(
    target: Target, x: Floats, mass: Mass, step_size: float, n_steps: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Run leapfrog steps on exp(target(x)) N(x | 0, 1 / mass.precision).

    Under a normal whose precision is the mass, exact dynamics rotate position and momentum. Kicks
    of 2 tan(ε/2) and drifts of sin ε make each step such a rotation, by the angle ε = step_size.
    So only the departure from that normal causes an error. Coefficients in the spike cause none.

    Returns the end point and the probability with which to accept it.
    """
    half_kick = math.tan(0.5 * step_size)
    drift = math.sin(step_size)
    momentum = rng.standard_normal(len(x))
    value, gradient = target(x)
    log_start = value - 0.5 * (momentum.dot(momentum) + x.dot(mass.precision * x))
    # A diverging trajectory may overflow on its way to being rejected.
    with np.errstate(all="ignore"):
        for step in range(n_steps):
            kick = half_kick if step == 0 else 2.0 * half_kick
            x = leap(*mass, x, momentum, gradient, kick, drift)
            value, gradient = target(x)
            if not math.isfinite(value):
                return x, 0.0
        leap(*mass, x, momentum, gradient, half_kick, 0.0)
        log_end = value - 0.5 * (momentum.dot(momentum) + x.dot(mass.precision * x))
        log_ratio = log_end - log_start
    if not math.isfinite(log_ratio):
        return x, 0.0
    return x, math.exp(min(log_ratio, 0.0))
