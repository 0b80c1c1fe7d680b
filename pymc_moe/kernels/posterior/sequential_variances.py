"""Choose prior variances one after another, under a Gaussian likelihood."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import strict_kernel
from pymc_moe.kernels.updates.candidates import pick, weigh_candidates

# The size of a panel: the coefficients that are taken between two matrix products.
_PANEL = 24


@strict_kernel
def _choose_panel(
    mean: Floats,
    rows: Floats,
    reference: Floats,
    candidates: Floats,
    uniform: Floats,
    chosen: Ints,
    loss: Floats,
) -> float:
    """Choose the variances of the next B coefficients, and return their log weight.

    ``mean``, (R,), covers all R coefficients that are left, and ``rows``, (B, R), holds the next
    B's covariances with them. Both are updated in place, and ``chosen`` and ``loss``, (B,), are
    filled. Choice j takes loss[j] · rows[j] rows[j]' from the covariance; the caller applies that
    to the rows of later panels.
    """
    weight = np.empty(candidates.shape[1])
    log_weight = 0.0
    for j in range(len(rows)):
        cov = rows[j]
        # Coefficient j's marginal likelihood is exp(linear · b − precision · b² / 2).
        precision = max(1.0 / cov[j] - 1.0 / reference[j], 0.0)
        linear = mean[j] / cov[j]
        log_weight -= weigh_candidates(reference[j : j + 1], linear, precision, weight)
        log_weight += weigh_candidates(candidates[j], linear, precision, weight)
        chosen[j] = pick(weight, uniform[j])
        # Its posterior changes, and the other coefficients follow by their regressions on it.
        variance = candidates[j, chosen[j]] / (1.0 + precision * candidates[j, chosen[j]])
        shift = (variance * linear - mean[j]) / cov[j]
        loss[j] = (cov[j] - variance) / cov[j] ** 2
        for b in range(len(cov)):
            mean[b] += shift * cov[b]
        for a in range(j + 1, len(rows)):
            row = rows[a]
            factor = loss[j] * cov[a]
            for b in range(len(cov)):
                row[b] -= factor * cov[b]
    return log_weight


def choose_variances(
    mean: Floats, cov: Floats, reference: Floats, candidates: Floats, uniform: Floats
) -> tuple[float, Ints]:
    """Pick each coefficient's variance among its candidates, by its marginal likelihood.

    Earlier coefficients have their chosen variances, later ones ``reference``. If all candidates
    come from the prior, the product of their mean likelihood ratios is an unbiased estimate of
    E_v[Z(v)] / Z(reference), and a proper importance weight for the chosen variances. A uniform of
    zero picks the first candidate, which gives the weight of variances that came from elsewhere.

    Parameters
    ----------
    mean, cov : (C,) and (C, C), the coefficients' posterior under the variances ``reference``, (C,)
    candidates : (C, M)
    uniform : (C,)

    Returns
    -------
    The log of that product, and the chosen candidates, (C,).
    """
    n = len(mean)
    mean = mean.copy()
    done = np.empty((n, n))  # each coefficient's row of the covariance, as it was at its turn
    loss = np.empty(n)
    chosen = np.empty(n, np.int64)
    log_weight = -n * math.log(candidates.shape[1])
    # As in a blocked Cholesky factorisation, most of the work is then in matrix products.
    for first in range(0, n, _PANEL):
        panel = slice(first, first + _PANEL)
        rows = cov[panel, first:] - (done[:first, panel].T * loss[:first]) @ done[:first, first:]
        log_weight += _choose_panel(
            mean[first:],
            rows,
            reference[panel],
            candidates[panel],
            uniform[panel],
            chosen[panel],
            loss[panel],
        )
        done[panel, first:] = rows
    return log_weight, chosen
