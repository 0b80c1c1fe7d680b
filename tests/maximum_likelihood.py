"""Mixtures of regressions by plain optimisation, with nothing from the package."""

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp


def poisson(y, x, own):
    return stats.poisson.logpmf(y, np.exp(x @ own))


def normal(y, x, own):
    return stats.norm.logpdf(y, x @ own[:-1], np.exp(own[-1]))


def maximise(density, y, x, unit, gate, start, n_starts=6):
    """Return two classes' parameters, the larger class first, and its rival's gate coefficients.

    ``unit`` numbers the rows' units, and ``gate`` has a row for each of those.
    """
    n, rng = len(start), np.random.default_rng(0)

    def joint(p):
        log_f = [np.bincount(unit, density(y, x, own)) for own in p[: 2 * n].reshape(2, n)]
        return log_f + log_softmax([0 * gate[:, 0], gate @ p[2 * n :]], axis=0)

    centre = np.concatenate([start, start, np.zeros(gate.shape[1])])
    with np.errstate(all="ignore"):
        runs = [
            minimize(lambda p: -logsumexp(joint(p), axis=0).sum(), centre + shift)
            for shift in rng.normal(0, 0.1, (n_starts, len(centre)))
        ]
    best = min(runs, key=lambda run: np.nan_to_num(run.fun, nan=np.inf)).x
    experts, beta = best[: 2 * n].reshape(2, n), best[2 * n :]
    is_swapped = (1 / (1 + np.exp(-gate @ beta))).mean() > 0.5
    return (experts[::-1], -beta) if is_swapped else (experts, beta)


def gaps(draws, expected):
    """Return the posterior means' distances from ``expected``, in posterior sds."""
    return np.abs(draws.mean(("chain", "draw")) - expected) / draws.std(("chain", "draw"))
