"""Rescale large coefficients of sparse columns, with classes summed out.

If a class almost never has some level, the likelihood only says that its coefficient is very
negative, and the posterior has the prior's long tail. Proposals from a quadratic expansion cross
such a tail by a slow random walk; proposals that multiply the coefficient cross it in a few steps.
"""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.compiled import inner_strict_kernel, strict_kernel
from pymc_moe.kernels.membership.rows import SparseColumns
from pymc_moe.kernels.updates.candidates import pick
from pymc_moe.kernels.updates.spare_variances import Pool, offer, take
from pymc_moe.kernels.updates.spike import evaluate

N_TRIES = 4
# Only coefficients beyond this size move, and only to beyond it.
_LARGE = 1.0
# The standard deviation of a step in log |β|.
_STEP_SD = 0.6


@inner_strict_kernel
def _log_mixture(value: float, variance: Floats, out: Floats) -> float:
    """Return log Σ_m N(value | 0, v_m) up to a constant; ``out`` gets each term, scaled."""
    top = -math.inf
    total = 0.0
    for m in range(len(variance)):
        top = max(top, -0.5 * value * value / variance[m])
    for m in range(len(variance)):
        out[m] = math.exp(-0.5 * value * value / variance[m] - top) / math.sqrt(variance[m])
        total += out[m]
    return top + math.log(total)


@strict_kernel
def stretch_sweep(
    beta: Floats,
    pool: Pool,
    sparse: SparseColumns,
    ratio: Floats,
    normal: Floats,
    uniform: Floats,
    space: Floats,
) -> None:
    """Take Metropolis steps in log |β|, and update ``beta``, ``pool`` and the log odds in place.

    The arguments are those of :func:`spike.spike_sweep`, with standard ``normal``
    draws, (P, N_TRIES), and ``uniform`` ones, (P, N_TRIES + 1).
    """
    odds = space[0, 0]
    trial = space[1]
    # The log odds and the log density ratios of one column's rows, side by side.
    a = space[2, 0]
    d = space[2, 1]
    candidates = np.empty(pool.n_candidates)
    chance = np.empty(pool.n_candidates)
    for p in range(len(beta)):
        first = sparse.starts[p]
        stop = sparse.starts[p + 1]
        if first == stop or abs(beta[p]) <= _LARGE:
            continue
        rows = sparse.rows[first:stop]
        column = sparse.values[first:stop]
        w = sparse.weight[first:stop]
        for i in range(len(rows)):
            a[i] = odds[rows[i]]
            d[i] = ratio[rows[i]]
        # The columns take their turns in order, so column p's turn is p.
        offer(pool, p, p, candidates)
        current = beta[p]
        current_density = 0.0
        # Attempt −1 only takes the log density of the current coefficient.
        for attempt in range(-1, N_TRIES):
            new = current if attempt < 0 else current * math.exp(_STEP_SD * normal[p, attempt])
            if abs(new) <= _LARGE:
                continue
            # The intercept moves too, so that rows with the column's usual value do not change.
            intercept = beta[0] - (new - beta[p]) * sparse.usual[p]
            for i in range(len(rows)):
                trial[0, i] = a[i] + (new - beta[p]) * column[i]
            # log |β| is the Jacobian of stepping on the log scale.
            density = evaluate(trial, d, w) + math.log(abs(new))
            density += (
                _log_mixture(new, candidates, chance) - 0.5 * intercept**2 / pool.intercept_variance
            )
            if attempt < 0 or uniform[p, attempt] < math.exp(density - current_density):
                current = new
                current_density = density
        shift = current - beta[p]
        for i in range(len(rows)):
            odds[rows[i]] += shift * column[i]
        beta[p] = current
        beta[0] -= shift * sparse.usual[p]
        # The variance was summed out, so it is drawn again given the coefficient.
        _log_mixture(current, candidates, chance)
        take(pool, p, p, pick(chance, uniform[p, N_TRIES]))
