"""Means, covariances and logits, for the model of covariates with gaps."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership.rows import distinct

_MOST_ITERATIONS = 200
# EM ends once no covariance changes by more than this, on the scale of correlations.
_TOLERANCE = 1e-4


def standardised(values: Floats) -> Floats:
    """Scale each column of ``values``, (N, F), to mean 0 and variance 1, and turn NaN into 0."""
    masked = np.ma.masked_invalid(values)
    return np.ma.filled((masked - masked.mean(axis=0)) / masked.std(axis=0), 0.0)


def principal_components(values: Floats, most: int) -> Floats:
    """Return the :func:`standardised` columns, or their first ``most`` principal components.

    The components are taken only if ``values``, (N, F), has more than ``most`` columns.
    """
    values = standardised(values)
    if values.shape[1] <= most:
        return values
    # The eigenvalues rise, so the leading axes come last.
    _, axes = np.linalg.eigh(values.T @ values)
    return standardised(values @ axes[:, -most:])


def _patterns_of_gaps(is_gap: Flags) -> list[tuple[Ints, Ints]]:
    """Return, for each distinct set of missing columns in (N, F), its rows and those columns."""
    first, kind = distinct(is_gap[:, is_gap.any(axis=0)].T.astype(float))
    rows_by_kind = np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1])
    return [
        (rows, np.flatnonzero(is_missing))
        for rows, is_missing in zip(rows_by_kind, is_gap[first], strict=True)
        if is_missing.any()
    ]


def with_gaps(values: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean and covariance of rows, (N, F), with NaN missing at random, by normal EM.

    Also returns the rows with their gaps' expectations. A few made-up rows of independent columns
    keep the covariance definite.
    """
    is_gap = np.isnan(values)
    share = weight / weight.sum()
    share_observed = share @ ~is_gap
    mean = share @ np.nan_to_num(values) / share_observed
    filled = np.where(is_gap, mean, values)
    variance = share @ (filled - mean) ** 2 / share_observed
    variance = np.where(variance > 0, variance, 1.0)
    independent = np.diag(variance)
    share_made_up = (1.0 + values.shape[1] / 10) / len(values)
    patterns = _patterns_of_gaps(is_gap)
    cov = independent
    for _ in range(_MOST_ITERATIONS):
        # The E step: each gap's mean given the rest of its row, and the covariance that is left.
        precision = np.linalg.inv(cov)
        cov_of_gaps = np.zeros(cov.shape)
        for rows, missing in patterns:
            conditional_cov = np.linalg.inv(precision[np.ix_(missing, missing)])
            correction = (filled[rows] - mean) @ precision[:, missing] @ conditional_cov
            filled[np.ix_(rows, missing)] -= correction
            cov_of_gaps[np.ix_(missing, missing)] += share[rows].sum() * conditional_cov
        # The M step.
        mean = share @ filled
        scaled = (filled - mean) * np.sqrt(share)[:, None]
        previous = cov
        cov = (scaled.T @ scaled + cov_of_gaps + share_made_up * independent) / (
            1.0 + share_made_up
        )
        change = np.abs((cov - previous) / np.sqrt(np.outer(variance, variance)))
        if change.max() < _TOLERANCE:
            break
    return mean, cov, filled


def calibrate(scores: Floats, shares: Floats, weight: Floats) -> tuple[float, Floats]:
    """Return the number a and the intercepts b, (L,), so that softmax(a · scores + b) fits best.

    ``scores`` and the ``shares`` to fit are (N, L), for N rows and L levels of a covariate.
    """
    target = shares.clip(0.0) * weight[:, None]
    # Half a row of each level keeps one that the rows lack possible.
    target += 0.5 * weight.mean() / len(weight)
    target /= target.sum()
    size = target.sum(axis=1, keepdims=True)
    # With centred scores, a and b hardly depend on each other.
    centre = scores.mean(axis=0)

    def loss(point: Floats) -> tuple[float, Floats]:
        """Return the cross-entropy at (a, b), and its gradient."""
        log_fitted = log_softmax(point[0] * (scores - centre) + point[1:], axis=1)
        residual = size * np.exp(log_fitted) - target
        slope = (residual * (scores - centre)).sum()
        return -(target * log_fitted).sum(), np.append(slope, residual.sum(axis=0))

    start = np.append(1.0, np.log(target.sum(axis=0)))
    best = minimize(loss, start, jac=True, method="L-BFGS-B").x
    return best[0], best[1:] - best[0] * centre
