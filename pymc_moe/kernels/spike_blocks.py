"""Propose several coefficients with their variances, from a quadratic expansion of any target."""

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import strict_kernel
from pymc_moe.kernels.spike import propose, weigh_candidates


@strict_kernel
def draw_block(
    old: Floats, candidates: Floats, gradient: Floats, information: Floats, noise: Floats
) -> tuple[Floats, Ints, float]:
    """Draw B coefficients in turn, each from the expansion about ``old`` times its prior.

    As in :func:`pymc_moe.kernels.spike.spike_sweep`, that prior is an equal mixture over
    ``candidates``, (B, M). ``noise``, (2, B), is standard normal, then uniform. Returns the
    coefficients, their candidates, and log(proposal / prior).
    """
    new, chosen, total = np.empty(len(old)), np.empty(len(old), np.int64), 0.0
    slope, space = gradient.copy(), np.empty(candidates.shape[1])
    for j in range(len(old)):
        chosen[j], new[j], log_ratio = propose(
            old[j], candidates[j], slope[j], information[j, j], noise[0, j], noise[1, j], space
        )
        total += log_ratio
        for later in range(j + 1, len(old)):
            slope[later] -= information[j, later] * (new[j] - old[j])
    return new, chosen, total


@strict_kernel
def log_return(
    old: Floats, new: Floats, candidates: Floats, gradient: Floats, information: Floats
) -> float:
    """Return log(proposal / prior) of ``old``, drawn backwards from the expansion at ``new``."""
    slope, space, total = gradient.copy(), np.empty(candidates.shape[1]), 0.0
    for j in range(len(old) - 1, -1, -1):
        linear = slope[j] + information[j, j] * new[j]
        total += old[j] * (linear - 0.5 * information[j, j] * old[j])
        total -= weigh_candidates(candidates[j], linear, information[j, j], space)
        for earlier in range(j):
            slope[earlier] -= information[j, earlier] * (old[j] - new[j])
    return total
