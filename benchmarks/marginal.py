"""The same posterior, written as well as we can for NUTS: classes summed out, prior non-centred."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from pymc_moe.experts.protocols import is_by_unit, is_poisson
from pymc_moe.own_models.discovery import bound_model_of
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


def _ordinal(experts: Any, y: np.ndarray, theta: np.ndarray, start: dict[str, Any]) -> Any:
    """For items that all have four levels, through one table of log probabilities."""
    start |= {"location": experts.by_class(theta), "gap": np.exp(theta[-experts.n_shared :])}
    location = pm.Normal("location", 0, 3, shape=start["location"].shape)
    gap = pm.Gamma("gap", 2, 1, shape=experts.n_shared).reshape((-1, 2))
    below = pt.sigmoid(gap @ np.array([[-1.0, 0, 0], [0, 0, 1]]) - location[..., None])
    ends = np.ones((*start["location"].shape, 1))
    table = pt.diff(pt.concatenate([0 * ends, below, ends], axis=2)).reshape((len(ends), -1))
    pm.Deterministic("profile", table)
    return np.nan_to_num(experts.outcome_values(y)) @ pt.log(table).T


def _coefficients(experts: Any, theta: np.ndarray, start: dict[str, Any]) -> tuple[Any, Any]:
    """Under the default Ridge prior; and the precisions, if the likelihood has them."""
    (start["coef"], extras), own = experts.split(theta), experts.likelihood
    coef = pm.Normal("coef", 0, INTERCEPT_VARIANCE**0.5, shape=start["coef"].shape)
    if is_poisson(experts):
        return coef, None
    start["precision"] = np.exp(extras[:, 0])
    return coef, pm.Gamma("precision", own.shape, own.rate, shape=experts.n_classes)[:, None]


def _regression(experts: Any, y: np.ndarray, theta: np.ndarray, start: dict[str, Any]) -> Any:
    """Linear or Poisson."""
    (coef, precision), own = _coefficients(experts, theta, start), experts.likelihood
    predictor = np.ascontiguousarray(experts.columns(y)) @ coef.T
    shown = experts.matrix.scaling.to_user(coef)
    if is_poisson(experts):
        pm.Deterministic("profile", shown)
        return y[:, :1] * predictor - np.exp(own.centre) * pt.exp(predictor)
    pm.Deterministic("profile", pt.concatenate([shown, precision**-0.5], axis=1))
    residual = (y[:, :1] - own.centre) / own.unit - predictor
    return 0.5 * (pt.log(precision.T) - precision.T * residual**2)


def _growth(experts: Any, sums: Any, theta: np.ndarray, start: dict[str, Any]) -> Any:
    """A level and a slope, from the same sums for each unit, with the 2 × 2 algebra written out."""
    (coef, precision), raw = _coefficients(experts, theta, start), experts.spreads(theta)[0]
    start |= {"sd": np.exp(raw[:2] / 2), "chance": expit(raw[2])}
    sd, rho = pm.HalfNormal("sd", 1.0, shape=2), 2 * pm.Beta("chance", 2.0, 2.0) - 1
    factor = pt.stack([[sd[0], 0.0], [sd[1] * rho, sd[1] * pt.sqrt(1 - rho**2)]])
    shown = [experts.matrix.scaling.to_user(coef), precision**-0.5]
    shown += [own + 0 * precision for own in experts.covariance.shown(factor, 1.0).values()]
    pm.Deterministic("profile", pt.concatenate(shown, axis=1))
    (a, b), (c, d) = (
        (first * sd[0] + second * factor[1, 0], second * factor[1, 1])
        for first, second in sums.root
    )
    upper, lower, both = a**2 + b**2 + 1 / precision, c**2 + d**2 + 1 / precision, a * c + b * d
    coef = pt.concatenate([np.ones((experts.n_classes, 1)), coef], axis=1)
    s, t = (coef @ np.ascontiguousarray(sums.between[:, i]) for i in range(2))
    own, determinant = coef[:, sums.varying], upper * lower - both**2
    squares = (own[:, :, None] * own[:, None]).reshape((experts.n_classes, -1))
    within = precision * (squares @ sums.within.reshape(-1, len(sums.n)))
    between = (lower * s**2 - 2 * both * s * t + upper * t**2) / determinant
    return 0.5 * ((sums.n - 2) * pt.log(precision) - pt.log(determinant) - within - between).T


_DENSITIES = {
    "BernoulliExperts": _bernoulli,
    "GaussianExperts": _bivariate_normal,
    "OrdinalExperts": _ordinal,
    "RegressionExperts": _regression,
    "GrowthExperts": _growth,
}


def _shrunk(prefix: str, block: Any, values: np.ndarray, start: dict[str, Any]) -> Any:
    """Return coefficients under the normal-gamma prior, after any intercepts."""
    prior, first, rows = block.prior, values.shape[1] - len(block.owner), len(values)
    # λ = 2 and these gammas give every coefficient variance 1, as in our own start.
    own = {"lam": np.full(rows, 2.0), "gamma": np.full((rows, len(block.sizes)), prior.theta)}
    own |= {"raw": values[:, first:]} | ({"intercept": values[:, :1]} if first else {})
    start |= {prefix + name: value for name, value in own.items()}
    lam = pm.Gamma(prefix + "lam", prior.c0, prior.c1, shape=rows)
    gamma = pm.Gamma(prefix + "gamma", prior.theta, 1.0, shape=own["gamma"].shape)
    gamma = gamma[:, block.owner] if prior.by_term else gamma
    raw = pm.Normal(prefix + "raw", shape=own["raw"].shape)
    slopes = raw * pt.sqrt(2 * gamma / (prior.theta * lam[:, None]))
    if not first:
        return slopes
    intercept = pm.Normal(prefix + "intercept", 0, INTERCEPT_VARIANCE**0.5, shape=(rows, 1))
    return pt.concatenate([intercept, slopes], axis=1)


def _histories(bound: Any, log_f: Any, point: np.ndarray, start: dict[str, Any]) -> Any:
    """The recursion, unrolled, on probabilities, which these few waves cannot underflow."""
    chain, seen = bound.arrays.latent, bound.arrays.observations
    own, n = seen.histories, chain.n_classes
    (block,) = chain.declare(bound.arrays.gate.prior)
    moves = _shrunk("move_", block.shrinkage, chain.coefficients(point), start)
    pm.Deterministic("profile", bound.panel.matrix.scaling.to_user(moves))
    record = np.full((len(own.record), len(seen.pattern)), len(own.wave))
    record[own.wave, seen.owner] = np.arange(len(own.wave))
    f, later = pt.concatenate([pt.exp(log_f.T), np.ones((n, 1))], axis=1), np.ones((n, 1))
    others = np.nonzero(chain.is_move)[1].reshape(n, n - 1)
    for step, rows in zip(own.step[::-1, seen.pattern], record[:0:-1], strict=True):
        odds, ahead = pt.exp(moves @ np.ascontiguousarray(own.x[:, step])), f[:, rows] * later
        odds = odds.reshape((n, n - 1, -1))
        later = (ahead + (odds * ahead[others]).sum(axis=1)) / (1 + odds.sum(axis=1))
    return pt.log(f[:, record[0]] * later).T


def starting_point(model: pm.Model, seed: int) -> np.ndarray:
    """Return the parameters from which one of our own chains might start."""
    bound, rng = bound_model_of(model), np.random.default_rng(seed)
    return disperse(bound.arrays, find_modes(bound.arrays, bound.baseline_rank, rng)[0], rng).x


def marginal_model(model: pm.Model, seed: int) -> tuple[pm.Model, dict[str, Any]]:
    """Return the NUTS version of a normal-gamma model, and a start from our own search.

    Without waves, any units must have equally many rows, next to each other.
    """
    bound, point = bound_model_of(model), starting_point(model, seed)
    arrays, seen = bound.arrays, bound.arrays.observations
    x = arrays.rows.x[:, arrays.rows.of_individual]
    start: dict[str, Any] = {}
    with pm.Model() as marginal:
        free = _shrunk("", arrays.gate.shrinkage, arrays.gate.beta(point)[1:], start)
        pm.Deterministic("beta", bound.matrix.scaling.to_user(free))
        (experts,) = arrays.experts
        density = _DENSITIES[type(experts).__name__]
        y = seen.data[0].data if is_by_unit(experts) else seen.records[0]
        log_f = density(experts, y, point[arrays.slices[0]], start)
        if is_by_unit(experts):
            x = x[:, np.argsort(seen.pattern)]
        elif bound.panel:
            log_f = _histories(bound, log_f, point, start)
        elif bound.specification.unit:
            log_f = log_f.reshape((x.shape[1], -1, arrays.n_classes)).sum(axis=1)
        logits = pt.concatenate(
            [np.zeros((x.shape[1], 1)), np.ascontiguousarray(x.T) @ free.T], axis=1
        )
        pm.Potential(
            "y",
            (pm.math.logsumexp(logits + log_f, axis=1) - pm.math.logsumexp(logits, axis=1)).sum(),
        )
    return marginal, start
