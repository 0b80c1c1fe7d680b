"""The same posterior, written as well as we can for NUTS: classes summed out, prior non-centred."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from pymc_moe.experts.gaussian import GaussianExperts
from pymc_moe.model.discovery import bound_model_of
from pymc_moe.priors.base import INTERCEPT_VARIANCE
from pymc_moe.sampling.search import find_modes
from pymc_moe.sampling.start import disperse


def _bernoulli(experts: Any, y: np.ndarray, theta: np.ndarray, start: dict[str, Any]) -> Any:
    start["p"] = expit(experts.by_class(theta))
    p = pm.Beta("p", experts.a, experts.b, shape=start["p"].shape)
    return y @ (pt.log(p) - pt.log1p(-p)).T + pt.log1p(-p).sum(axis=1)


def _bivariate_normal(experts: Any, y: np.ndarray, theta: np.ndarray, start: dict[str, Any]) -> Any:
    """With the 2 × 2 algebra written out, which is faster than batched Cholesky factors."""
    prior, y, n_classes = experts.prior, (y - experts.centre) / experts.unit, experts.n_classes
    mean, factor = prior.unpack(theta)
    root = prior.root[0, 0]
    start |= {
        "mean": mean,
        "squares": np.einsum("kii->ki", factor / root) ** 2,
        "below": factor[:, 1, 0] / root,
    }
    diagonal = root * pt.sqrt(
        pm.Gamma("squares", prior.chi_square_dof / 2, 0.5, shape=(n_classes, 2))
    )
    below, mu = root * pm.Normal("below", shape=n_classes), pm.Flat("mean", shape=(n_classes, 2))
    log_determinant = pt.log(diagonal).sum(axis=1)

    def square(first: Any, second: Any) -> Any:
        return (first * diagonal[:, 0] + second * below) ** 2 + (second * diagonal[:, 1]) ** 2

    pm.Potential("mean_prior", log_determinant - 0.5 * prior.weight * square(mu[:, 0], mu[:, 1]))
    return log_determinant - 0.5 * square(y[:, :1] - mu[:, 0], y[:, 1:] - mu[:, 1])


def marginal_model(model: pm.Model, seed: int) -> tuple[pm.Model, dict[str, Any]]:
    """Return the NUTS version of a normal-gamma model, and a start from our own search."""
    bound, rng = bound_model_of(model), np.random.default_rng(seed)
    arrays, prior, seen = bound.arrays, bound.arrays.prior, bound.arrays.observations
    state = disperse(arrays, find_modes(arrays, bound.baseline_rank, rng)[0], rng)
    x, first = arrays.rows.x[:, arrays.rows.of_individual], int(arrays.has_intercept)
    beta = arrays.beta(state.x)[1:]
    # λ = 2 and these gammas give every coefficient variance 1, as in our own start.
    start = {
        "lam": np.full(len(beta), 2.0),
        "gamma": np.full(beta[:, first:].shape, prior.theta),
        "raw": beta[:, first:],
    }
    with pm.Model() as marginal:
        lam = pm.Gamma("lam", prior.c0, prior.c1, shape=len(beta))
        gamma = pm.Gamma("gamma", prior.theta, 1.0, shape=start["raw"].shape)
        free = pm.Normal("raw", shape=start["raw"].shape) * pt.sqrt(
            2 * gamma / (prior.theta * lam[:, None])
        )
        if first:
            start["intercept"] = beta[:, :1]
            intercept = pm.Normal("intercept", 0, INTERCEPT_VARIANCE**0.5, shape=(len(beta), 1))
            free = pt.concatenate([intercept, free], axis=1)
        pm.Deterministic("beta", bound.design.scaling.to_user(free))
        logits = pt.concatenate(
            [np.zeros((x.shape[1], 1)), np.ascontiguousarray(x.T) @ free.T], axis=1
        )
        (experts,) = arrays.experts
        density = _bivariate_normal if isinstance(experts, GaussianExperts) else _bernoulli
        log_f = density(experts, seen.encoded[0][seen.pattern], state.x[arrays.slices[0]], start)
        pm.Potential(
            "y",
            (pm.math.logsumexp(logits + log_f, axis=1) - pm.math.logsumexp(logits, axis=1)).sum(),
        )
    return marginal, start
