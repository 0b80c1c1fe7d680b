"""Move each coefficient of one class together with its prior variance, with classes summed out.

Given the other classes, a row's likelihood is (e^(a+d) + 1) / (e^a + 1) times a constant, where a
is the gate's log odds of this class and d the log ratio of its density to its rivals'.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import exp_negative, inner_kernel, strict_kernel, weighted_log_sum
from pymc_moe.kernels.gate import BLOCK
from pymc_moe.kernels.rows import SparseColumns


class Tempering(NamedTuple):
    """A target with the likelihood to the power ``heat``, times a Gaussian factor.

    ``pull``, (P,), is the factor's log gradient at the current coefficients, and ``stiffness``,
    (P, P), its precision; both are empty where there is none. ``backwards`` reverses the sweep.
    """

    heat: float
    pull: Floats
    stiffness: Floats
    backwards: bool


UNTEMPERED = Tempering(1.0, np.empty(0), np.empty((0, 0)), False)


@inner_kernel
def evaluate(
    odds: Floats, ratio: Floats, column: Floats, shift: float, weight: Floats, out: Floats
) -> float:
    """Return the log likelihood at a = odds + shift · column; ``out`` gets a, ℓ' and −ℓ''."""
    value, factor = 0.0, out[3]
    for start in range(0, len(weight), BLOCK):
        n, w = min(BLOCK, len(weight) - start), weight[start:]
        old, d, x = odds[start:], ratio[start:], column[start:]
        new, slope, curvature = out[0, start:], out[1, start:], out[2, start:]
        linear = 0.0
        for i in range(n):
            a = old[i] + shift * x[i]
            c = a + d[i]
            e_gate, e_member = exp_negative(-abs(a)), exp_negative(-abs(c))
            both = 1.0 / ((1.0 + e_gate) * (1.0 + e_member))
            gate, member = both * (1.0 + e_member), both * (1.0 + e_gate)
            # max(a + d, 0) less the constant max(d, 0), which is huge where a label is known.
            inside = a + (d[i] if d[i] < 0.0 else 0.0)
            outside = -d[i] if d[i] > 0.0 else 0.0
            linear += w[i] * ((inside if inside > outside else outside) - (a if a > 0.0 else 0.0))
            factor[i] = (1.0 + e_member) * gate
            new[i] = a
            slope[i] = (member if c > 0.0 else e_member * member) - (
                gate if a > 0.0 else e_gate * gate
            )
            curvature[i] = e_gate * gate * gate - e_member * member * member
        value += linear + weighted_log_sum(factor, w, n)
    return value


@inner_kernel
def _derivatives(rows: Floats, column: Floats, weight: Floats) -> tuple[float, float]:
    """Return ℓ' along ``column`` and a positive stand-in for −ℓ''."""
    gradient = hessian = squares = 0.0
    slope, curvature = rows[1], rows[2]
    for i in range(len(weight)):
        score = slope[i] * column[i]
        gradient += weight[i] * score
        squares += weight[i] * score * score
        hessian += weight[i] * curvature[i] * column[i] * column[i]
    # A mixture's likelihood need not be concave; the squared scores are never negative.
    return gradient, max(hessian, 0.5 * squares)


@strict_kernel
def weigh_candidates(variance: Floats, linear: float, precision: float, out: Floats) -> float:
    """Weigh each v by ∫ N(b | 0, v) exp(linear·b − precision·b²/2) db; return the log total."""
    top = 0.0
    for m in range(len(variance)):
        out[m] = 0.5 * linear * linear * (variance[m] / (1.0 + precision * variance[m]))
        top = max(top, out[m])
    total = 0.0
    for m in range(len(variance)):
        out[m] = math.exp(out[m] - top) / math.sqrt(1.0 + precision * variance[m])
        total += out[m]
    for m in range(len(variance)):
        out[m] /= total
    return top + math.log(total)


@strict_kernel
def pick(probability: Floats, uniform: float) -> int:
    """Return the index that a uniform draw selects."""
    m, left = 0, uniform - probability[0]
    while left > 0.0 and m < len(probability) - 1:
        m += 1
        left -= probability[m]
    return m


@strict_kernel
def propose(
    old: float,
    variance: Floats,
    gradient: float,
    precision: float,
    normal: float,
    uniform: float,
    space: Floats,
) -> tuple[int, float, float]:
    """Draw a candidate and a coefficient; also return log(proposal / prior)."""
    linear = gradient + precision * old
    log_total = weigh_candidates(variance, linear, precision, space)
    m = pick(space, uniform)
    spread = variance[m] / (1.0 + precision * variance[m])
    new = spread * linear + math.sqrt(spread) * normal
    return m, new, new * (linear - 0.5 * precision * new) - log_total


@strict_kernel
def spike_sweep(
    beta: Floats,
    candidates: Floats,
    x: Floats,
    weight: Floats,
    sparse: SparseColumns,
    odds: Floats,
    ratio: Floats,
    noise: Floats,
    space: Floats,
    chosen: Ints,
    columns: Ints,
    tempering: Tempering,
) -> int:
    """Update one class's coefficients in place, and return how many proposals were accepted.

    Each coefficient has M candidate variances: its current one, and the rest fresh from the
    prior. Given that set, its prior is an equal mixture of normals. The proposal is this prior
    times a quadratic expansion of the log likelihood, and a Metropolis test makes it exact.

    With a sparse column the intercept moves too, so that only the column's few rows change. That is
    cheap, and it is the one direction in which a level that a class never has can roam.

    Parameters
    ----------
    beta : (P,)
    candidates : (P, M)
    x, weight : as in :mod:`pymc_moe.kernels.gate`
    sparse
    odds, ratio : (G,), a and d
    noise : (3, P), one standard normal row and two uniform ones
    space : (3, 4, G), scratch
    chosen : (P,), the index of each coefficient's variance, updated in place
    columns : those to visit
    tempering
    """
    heat, pull, stiffness, backwards = tempering
    current, trial, gathered = space[0], space[1], space[2]
    whole = evaluate(odds, ratio, x[0], 0.0, weight, current)
    probability, accepted = np.empty(candidates.shape[1]), 0
    for turn in range(len(columns)):
        p = columns[len(columns) - 1 - turn if backwards else turn]
        first, last = sparse.starts[p], sparse.starts[p + 1]
        rows = sparse.rows[first:last]
        if len(rows):
            column, w = sparse.values[first:last], sparse.weight[first:last]
            a, d = gathered[0], gathered[1]
            for i in range(len(rows)):
                a[i], d[i] = current[0, np.uint64(rows[i])], ratio[np.uint64(rows[i])]
            value = evaluate(a, d, column, 0.0, w, trial)
            gradient, precision = _derivatives(trial, column, w)
        else:
            column, w, a, d, value = x[p], weight, current[0], ratio, whole
            gradient, precision = _derivatives(current, column, w)
        old, usual, slope, bend = beta[p], sparse.usual[p], 0.0, 0.0
        if len(pull):
            slope = pull[p] - usual * pull[0]
            bend = stiffness[p, p] - usual * (2.0 * stiffness[0, p] - usual * stiffness[0, 0])
        gradient, precision = heat * gradient + slope, heat * precision + bend
        m, new, forward = propose(
            old, candidates[p], gradient, precision, noise[0, p], noise[1, p], probability
        )

        change = evaluate(a, d, column, new - old, w, trial) - value
        gradient, precision = _derivatives(trial, column, w)
        shift = new - old
        gradient, precision = heat * gradient + slope - bend * shift, heat * precision + bend
        linear = gradient + precision * new
        backward = old * (linear - 0.5 * precision * old)
        backward -= weigh_candidates(candidates[p], linear, precision, probability)
        lift = -shift * usual
        others = (
            shift * (slope - 0.5 * bend * shift) - lift * (beta[0] + 0.5 * lift) / candidates[0, 0]
        )

        if noise[2, p] < math.exp(heat * change + others + backward - forward):
            beta[p], chosen[p] = new, m
            beta[0] += lift
            whole += change
            accepted += 1
            for j in range(len(pull)):
                pull[j] -= shift * stiffness[p, j] + lift * stiffness[0, j]
            if len(rows):
                for part in range(3):
                    into, found = current[part], trial[part]
                    for i in range(len(rows)):
                        into[np.uint64(rows[i])] = found[i]
            else:
                current, trial = trial, current
    return accepted
