"""Successes and failures of J trials in each of K classes, given their log odds, (K · J,)."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.compiled import strict_kernel


@strict_kernel
def log_chances(log_odds: Floats, n_classes: int) -> Floats:
    """Return log p, then log(1 − p), (K, 2J)."""
    n = len(log_odds) // n_classes
    out = np.empty((n_classes, 2 * n))
    for k in range(n_classes):
        for j in range(n):
            logit = log_odds[k * n + j]
            # The log chance of the likelier outcome, in a form that cannot overflow.
            log_likelier = -math.log1p(math.exp(-abs(logit)))
            out[k, j] = log_likelier + min(logit, 0.0)
            out[k, n + j] = log_likelier - max(logit, 0.0)
    return out


@strict_kernel
def log_density(log_odds: Floats, totals: Floats) -> tuple[float, Floats]:
    """Return Σ [successes · log p + failures · log(1 − p)], and its gradient in the log odds.

    ``totals``, (K, 2J), holds each class's successes, then its failures.
    """
    logs = log_chances(log_odds, len(totals))
    n = totals.shape[1] // 2
    value = 0.0
    gradient = np.empty(len(log_odds))
    for k in range(len(totals)):
        for j in range(n):
            successes = totals[k, j]
            failures = totals[k, n + j]
            value += successes * logs[k, j] + failures * logs[k, n + j]
            gradient[k * n + j] = successes - (successes + failures) * math.exp(logs[k, j])
    return value, gradient
