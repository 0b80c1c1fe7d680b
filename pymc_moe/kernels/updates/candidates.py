"""Propose coefficients together with their variances, from a quadratic expansion of any target.

Each coefficient has M candidate variances: its current one, and the rest from the prior. Given that
set, its prior is an equal mixture of normals, and the proposal is this prior times the expansion.
"""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import exp_negative, inner_strict_kernel, strict_kernel

# A prior variance is in the slab, not the spike, above this share of the likelihood's variance.
_SLAB = 0.5


@inner_strict_kernel
def weigh_candidates(variance: Floats, linear: float, precision: float, out: Floats) -> float:
    """Weigh each v by ∫ N(b | 0, v) exp(linear·b − precision·b²/2) db; return the log total.

    ``out`` gets the weights, (M,), up to a common factor.
    """
    # The exponent grows with v, so the widest candidate has the largest.
    widest = 0.0
    for m in range(len(variance)):
        widest = max(widest, variance[m])
    top = 0.5 * linear * linear * (widest / (1.0 + precision * widest))
    for m in range(len(variance)):
        kept = 1.0 / (1.0 + precision * variance[m])
        below = 0.5 * linear * linear * (variance[m] * kept) - top
        out[m] = exp_negative(-abs(below)) * math.sqrt(kept)
    total = 0.0
    for m in range(len(variance)):
        total += out[m]
    return top + math.log(total)


@strict_kernel
def pick(weight: Floats, uniform: float) -> int:
    """Return the index that a uniform draw selects, in proportion to ``weight``."""
    total = 0.0
    for m in range(len(weight)):
        total += weight[m]
    m = 0
    left = uniform * total - weight[0]
    while left > 0.0 and m < len(weight) - 1:
        m += 1
        left -= weight[m]
    return m


@inner_strict_kernel
def _favour_crossing(
    weight: Floats, variance: Floats, edge: float, old: float, lean: float
) -> tuple[float, float]:
    """Change the candidates' ``weight``, (M,), so that a draw more often crosses ``edge``.

    ``edge`` is the variance that divides spike from slab, and ``old`` is the current variance. The
    draw stays reversible. At ``lean`` = 1 it is a Metropolis step between the two sides, which
    crosses more often than a fresh draw does (Liu 1996).

    Returns the factors that were put on the weights below and above the edge.
    """
    narrow = wide = 0.0
    for m in range(len(weight)):
        narrow += 0.0 if variance[m] > edge else weight[m]
        wide += weight[m] if variance[m] > edge else 0.0
    here = wide if old > edge else narrow
    there = narrow if old > edge else wide
    if not min(here, there) > 1e-9 * max(here, there):
        return 1.0, 1.0
    total = here + there
    cross = 1.0 - lean + lean * total / max(here, there)
    stay = 1.0 - lean + lean * total * max(here - there, 0.0) / (here * here)
    below = cross if old > edge else stay
    above = stay if old > edge else cross
    for m in range(len(weight)):
        weight[m] *= above if variance[m] > edge else below
    return below, above


@strict_kernel
def scan(
    start: Floats,
    end: Floats,
    candidates: Floats,
    gradient: Floats,
    information: Floats,
    noise: Floats,
    chosen: Ints,
    lean: float,
) -> float:
    """Propose B coefficients in turn, from ``start`` to ``end``, and return log(proposal / prior).

    Parameters
    ----------
    start, end : (B,)
    candidates : (B, M), each coefficient's variances, the current one first
    gradient, information : (B,) and (B, B), the expansion about ``start``
    noise : (B, 2), a standard normal and a uniform for each turn, with which ``end`` and ``chosen``
        are drawn. If it is empty they are read, and the turns are in reverse, which is the way
        back from a proposal.
    chosen : (B,), the candidate that each coefficient has after the proposal
    lean : from 0, at which each draw is fresh, to below 1. The higher it is, the likelier is a
        change between spike and slab. It is also the correlation of the coefficient's standard
        score before and after the draw.
    """
    n = len(start)
    log_ratio = 0.0
    weight = np.empty(candidates.shape[1])
    is_forward = len(noise) > 0
    for turn in range(n):
        j = turn if is_forward else n - 1 - turn
        variance = candidates[j]
        # Given those that have moved, the expansion in b is exp(linear · b − precision · b² / 2).
        precision = information[j, j]
        linear = gradient[j] + precision * start[j]
        earlier_turns = range(j) if is_forward else range(j + 1, n)
        for moved in earlier_turns:
            linear -= information[j, moved] * (end[moved] - start[moved])
        log_ratio -= weigh_candidates(variance, linear, precision, weight)

        old = variance[0 if is_forward else chosen[j]]
        edge = _SLAB / precision
        below = above = 1.0
        kept_score = 0.0
        if lean:
            below, above = _favour_crossing(weight, variance, edge, old, lean)
            # Under a prior variance v, b is normal with this variance and mean linear times it.
            posterior = old / (1.0 + precision * old)
            kept_score = lean * (start[j] - posterior * linear) / math.sqrt(posterior)
        if is_forward:
            chosen[j] = pick(weight, noise[j, 1])

        new = variance[chosen[j] if is_forward else 0]
        fresh = 1.0 - lean * lean
        posterior = new / (1.0 + precision * new)
        if is_forward:
            score = kept_score + math.sqrt(fresh) * noise[j, 0]
            end[j] = posterior * linear + math.sqrt(posterior) * score
        log_ratio += end[j] * (linear - 0.5 * precision * end[j])
        if lean:
            score = (end[j] - posterior * linear) / math.sqrt(posterior)
            log_ratio += 0.5 * (score * score - (score - kept_score) ** 2 / fresh)
            log_ratio += math.log(above if new > edge else below)
    return log_ratio
