"""The optimal bridge sampling estimator of a normalising constant (Meng and Wong 1996)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.convergence import effective_size

# The log estimate when every draw from q has weight zero. Finite, so that differences are too.
NOTHING = -1e100


class Bridge(NamedTuple):
    """Estimates of log Z, the log of an unnormalised target density's integral.

    They come from two samples: one from the target, and one from an importance density q.

    Attributes
    ----------
    value, error : the bridge estimate and its standard error; with no overlap at all, the value is
        the importance sampling estimate, which is seldom much too high
    importance, reciprocal : the estimates from either sample alone
    overlap : about how many draws of the poorer sample lie where the other has mass
    ceiling : a bound that log Z is very unlikely to exceed, however poor the overlap
    converged : whether the iteration settled
    """

    value: float
    error: float
    importance: float
    reciprocal: float
    overlap: float
    ceiling: float
    converged: bool


def _log_mean(values: Floats) -> float:
    """Return log mean(exp(values))."""
    return float(logsumexp(values) - math.log(len(values)))


def _independent_draws(values: Floats) -> float:
    """Return the effective sample size of a series, (S,), at most its length."""
    # Weights that differ only by rounding error would seem perfectly correlated.
    values = np.round(values - np.median(values), 8)
    return min(float(effective_size(values[None, :, None], ranked=False)[0]), len(values))


def bridge(proposal: Floats, posterior: Floats) -> Bridge:
    """Estimate log Z from log weights, log(unnormalised target / q), of two samples.

    ``proposal`` is for independent draws from q, and may hold −inf. ``posterior`` is for draws from
    the target, in the order of their chains. The iteration is

        Z ← mean_q[w / (s₁w + s₂Z)] / mean_target[1 / (s₁w + s₂Z)],

    where s₁ and s₂ are the samples' shares of the effective draws. The standard error is that of
    Frühwirth-Schnatter (2004), which allows for the chains' autocorrelation.
    """
    proposal = np.nan_to_num(proposal, nan=-np.inf, neginf=-np.inf)
    posterior = np.nan_to_num(posterior, nan=1e100).clip(-1e100, 1e100)
    n_effective = _independent_draws(posterior)
    log_harmonic_mean = -_log_mean(-posterior)
    # The target's mean log weight is at least log Z (Jensen), and its mean of 1/w exceeds e³/Z less
    # than once in twenty (Markov).
    ceiling = min(
        float(posterior.mean() + 3.0 * posterior.std() / math.sqrt(n_effective)),
        3.0 + log_harmonic_mean,
    )
    is_inside = np.isfinite(proposal)
    if not is_inside.any():
        return Bridge(
            value=NOTHING,
            error=math.inf,
            importance=NOTHING,
            reciprocal=log_harmonic_mean,
            overlap=0.0,
            ceiling=ceiling,
            converged=False,
        )
    importance = _log_mean(proposal)
    # The harmonic mean estimates Z over the share of q that lies in the target's support.
    reciprocal = math.log(is_inside.mean()) + log_harmonic_mean

    log_odds = math.log(n_effective / len(proposal))
    value = 0.5 * (importance + reciprocal)
    converged = False
    for _ in range(1000):
        # Each draw's log probability of having come from the other sample.
        log_numerator = log_expit(proposal - value + log_odds)
        log_denominator = log_expit(value - posterior - log_odds)
        change = _log_mean(log_numerator) - _log_mean(log_denominator) - log_odds
        # Half steps: where the samples do not overlap, whole ones swing between two values for
        # ever.
        value += 0.5 * change
        converged = abs(change) < 1e-8
        if converged:
            break

    # The terms of the iteration's two means, each over its mean.
    numerator = np.exp(log_numerator - _log_mean(log_numerator))
    denominator = np.exp(log_denominator - _log_mean(log_denominator))
    error = math.sqrt(
        numerator.var() / len(numerator) + denominator.var() / _independent_draws(denominator)
    )
    overlap = len(proposal) * math.exp(_log_mean(log_numerator))
    if overlap < 1.0:
        # The iteration then ends midway between the samples, which can be far too high.
        value = min(value, importance)
    elif overlap > 1.5:
        ceiling = min(ceiling, value + 1.0 + 2.0 * error)
    return Bridge(value, error, importance, reciprocal, overlap, ceiling, converged)


def log_permanent(matrices: Floats) -> Floats:
    """Return log Σ_ρ exp(Σ_k m[k, ρ(k)]) over all permutations, for matrices (..., K, K).

    A sum over subsets of columns takes K·2^K steps, where the permutations number K!.

    >>> float(np.exp(log_permanent(np.log([[1.0, 2.0], [3.0, 4.0]]))).round(9))
    10.0
    """
    n = matrices.shape[-1]
    # A subset of j columns is the bits of a number. Its entry sums over all ways to give those
    # columns to the first j rows.
    by_subset = [np.zeros(matrices.shape[:-2])]
    for subset in range(1, 2**n):
        row = subset.bit_count() - 1
        columns = [j for j in range(n) if subset & (1 << j)]
        terms = [by_subset[subset - (1 << j)] + matrices[..., row, j] for j in columns]
        by_subset.append(np.logaddexp.reduce(terms))
    return by_subset[-1]
