"""R-hat and effective sample size (Vehtari et al. 2021), for many quantities at once.

They agree with ArviZ's, which take longer to import and to loop than a small model takes to fit.
Draws are (chains, draws, quantities).
"""

import numpy as np
from scipy.special import ndtri

from pymc_moe.kernels.arrays import Floats


def _split(draws: Floats) -> Floats:
    """Treat each half of each chain as a chain."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Replace each draw by Φ⁻¹((r − 3/8) / (n + 1/4)), where r is its rank among all n draws."""
    pooled = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    n = pooled.shape[1]
    sorted_scores = ndtri((np.arange(n) + 0.625) / (n + 0.25))
    scores = np.empty_like(pooled)
    np.put_along_axis(scores, pooled.argsort(axis=1), sorted_scores, axis=1)
    return scores.T.reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Return the variance within chains, and the estimate of the whole posterior's."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    between = draws.mean(axis=1).var(axis=0, ddof=1)
    return within, within * (1 - 1 / draws.shape[1]) + between


def _ranked_rhat(draws: Floats) -> Floats:
    """Return √(whole variance / variance within chains) of the draws' normal scores."""
    within, whole = _variances(_normal_scores(draws))
    return np.sqrt(whole / within)


def rhat(draws: Floats) -> Floats:
    """Return the larger of the rank-normalised split R-hats of the draws and of their spread."""
    draws = _split(draws)
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    return np.maximum(_ranked_rhat(draws), _ranked_rhat(folded))


def effective_size(draws: Floats, ranked: bool = True) -> Floats:
    """Return the bulk effective sample size or, if not ``ranked``, that of the mean."""
    draws = _split(draws)
    if ranked:
        draws = _normal_scores(draws)
    n_chains, n, _ = draws.shape
    within, whole = _variances(draws)
    # Padding to twice the length keeps the transform from wrapping around.
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * n, axis=1)
    autocovariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), axis=0)[:n] / n
    correlation = 1.0 - (within - autocovariance) / np.where(whole > 0, whole, 1.0)
    correlation[0] = 1.0
    correlation[1:, whole == 0] = 0.0
    # Geyer's initial monotone sequence: sums of neighbouring lags, while positive and falling.
    pairs = correlation[0 : n - 1 : 2] + correlation[1:n:2]
    autocorrelation_time = 2.0 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum(axis=0) - 1.0
    return n_chains * n / np.maximum(autocorrelation_time, 1.0 / np.log10(n_chains * n))


def tail_size(draws: Floats) -> Floats:
    """Return the smaller of the effective sample sizes of the 5% and the 95% quantile."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.minimum(
        effective_size((draws <= low).astype(float), ranked=False),
        effective_size((draws <= high).astype(float), ranked=False),
    )


def bulk_and_tail_size(draws: Floats) -> Floats:
    """Return the smaller of the bulk and the tail effective sample size.

    The joint move's draws alternate about the mean, so the bulk alone flatters an interval's ends.
    """
    return np.minimum(effective_size(draws), tail_size(draws))
