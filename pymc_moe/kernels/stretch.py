"""Rescale large coefficients of sparse columns, with classes summed out.

If a class almost never has some level, the likelihood only says that its coefficient is very
negative, and the posterior has the prior's long tail. Proposals from a quadratic expansion cross
such a tail by a slow random walk; proposals that multiply the coefficient cross it in a few steps.
"""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import strict_kernel
from pymc_moe.kernels.rows import SparseColumns
from pymc_moe.kernels.spike import evaluate, pick

N_TRIES = 4
_LARGE, _SPREAD = 1.0, 0.6


@strict_kernel
def _log_mixture(value: float, variance: Floats, out: Floats) -> float:
    """Return log Σ_m N(value | 0, v_m) up to a constant; ``out`` gets each term's share."""
    top, total = -0.5 * value * value / variance.max(), 0.0
    for m in range(len(variance)):
        out[m] = math.exp(-0.5 * value * value / variance[m] - top) / math.sqrt(variance[m])
        total += out[m]
    for m in range(len(variance)):
        out[m] /= total
    return float(top) + math.log(total)


@strict_kernel
def stretch_sweep(
    beta: Floats,
    candidates: Floats,
    sparse: SparseColumns,
    odds: Floats,
    ratio: Floats,
    normal: Floats,
    uniform: Floats,
    space: Floats,
    chosen: Ints,
) -> None:
    """Take Metropolis steps in log |β|, and update ``beta``, ``odds`` and ``chosen`` in place.

    The arguments are those of :func:`pymc_moe.kernels.spike.spike_sweep`, with standard ``normal``
    draws, (P, N_TRIES), and ``uniform`` ones, (P, N_TRIES + 1).
    """
    a, d, trial, probability = space[0, 0], space[0, 1], space[1], np.empty(candidates.shape[1])
    for p in range(len(beta)):
        first, last = sparse.starts[p], sparse.starts[p + 1]
        if first == last or abs(beta[p]) <= _LARGE:
            continue
        rows, column = sparse.rows[first:last], sparse.values[first:last]
        w = sparse.weight[first:last]
        for i in range(len(rows)):
            a[i], d[i] = odds[rows[i]], ratio[rows[i]]
        now, current = beta[p], 0.0
        for attempt in range(-1, N_TRIES):
            new = now if attempt < 0 else now * math.exp(_SPREAD * normal[p, attempt])
            if abs(new) <= _LARGE:
                continue
            intercept = beta[0] - (new - beta[p]) * sparse.usual[p]
            value = evaluate(a, d, column, new - beta[p], w, trial) + math.log(abs(new))
            value += (
                _log_mixture(new, candidates[p], probability)
                - 0.5 * intercept**2 / candidates[0, 0]
            )
            if attempt < 0 or uniform[p, attempt] < math.exp(value - current):
                now, current = new, value
        shift = now - beta[p]
        for i in range(len(rows)):
            odds[rows[i]] += shift * column[i]
        beta[p] = now
        beta[0] -= shift * sparse.usual[p]
        _log_mixture(now, candidates[p], probability)
        chosen[p] = pick(probability, uniform[p, N_TRIES])
