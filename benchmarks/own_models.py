"""Models that a user writes around ``Gate``, each also in the best form that we know for NUTS."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

import pymc_moe as moe
from benchmarks.problems import reference
from pymc_moe.priors.base import INTERCEPT_VARIANCE

# Firmer than the default, under which NUTS diverges too often to be a reference.
PRIOR = moe.NormalGamma(0.5, 2.0, 2.0)
ITEMS = ["ECIGT", "ECIGAR", "ESLT", "EELCIGT", "EHOOKAH"]


def _covariates(n: int, width: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.standard_normal((n, width))).add_prefix("x")


def _summed_out_logits(x: pd.DataFrame, n_classes: int, prior: Any) -> Any:
    """Add the gate, non-centred, and return its logits."""
    shape = n_classes - 1, x.shape[1]
    lam = pm.Gamma("lam", prior.c0, prior.c1, shape=shape[0])
    variance = 2 * pm.Gamma("gamma", prior.theta, 1.0, shape=shape) / (prior.theta * lam[:, None])
    slopes = pm.Normal("raw", shape=shape) * pt.sqrt(variance)
    intercept = pm.Normal("intercept", 0, INTERCEPT_VARIANCE**0.5, shape=(shape[0], 1))
    beta = pt.concatenate(
        [np.zeros((1, shape[1] + 1)), pt.concatenate([intercept, slopes], axis=1)]
    )
    pm.Deterministic("beta", beta)
    return np.column_stack([np.ones(len(x)), x]) @ beta.T


def _mix(logits: Any, log_f: Any) -> None:
    pm.Potential("y", (pt.logsumexp(logits + log_f, axis=1) - pt.logsumexp(logits, axis=1)).sum())


def _gate(x: pd.DataFrame, prior: Any, **options: Any) -> Any:
    return moe.Gate("z", x, list(x), prior=prior, standardize=False, **options)


def schools(summed_out: bool, prior: Any = PRIOR) -> pm.Model:
    """Two classes of tobacco use, with school intercepts; 2 real and 18 simulated covariates."""
    data = reference("nyts.csv")
    x = _covariates(len(data), 18, np.random.default_rng(1))
    x = x.assign(male=(data["SEX"] == "Male") - 0.5, high=(data["SCH_LEV"] == "High School") - 0.5)
    school, names = pd.factorize(data["SCH_ID"])
    yes, no = ((data[ITEMS] == answer).to_numpy(float) for answer in ("Yes", "No"))
    with pm.Model(coords={"component": range(2), "school": names, "item": ITEMS}) as model:
        spread, u = pm.HalfNormal("spread", 1), pm.Normal("u", dims=("component", "school"))
        p, offset = pm.Beta("p", 1, 1, dims=("component", "item")), (spread * u).T[school]
        if summed_out:
            _mix(_summed_out_logits(x, 2, prior) + offset, yes @ pt.log(p).T + no @ pt.log1p(-p).T)
        else:
            z, answered = _gate(x, prior, offset=offset), np.nonzero(yes + no)
            pm.Bernoulli("y", p[z][answered], observed=yes[answered])
    return model


def two_responses(summed_out: bool, prior: Any = PRIOR) -> pm.Model:
    """A Student-t response and a count in three classes; 500 simulated rows, 20 covariates."""
    rng = np.random.default_rng(2)
    x = _covariates(500, 20, rng)
    logits = np.column_stack([0 * x["x0"], x["x0"] - x["x1"] - 0.7, 1.2 * x["x2"] - 1.3])
    z = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    y, n = np.array([0, 4, -3])[z] + rng.standard_t(5, 500), rng.poisson(np.array([2, 5, 9])[z])
    with pm.Model(coords={"component": range(3)}) as model:
        mu, sigma = pm.Normal("mu", 0, 5, dims="component"), pm.HalfNormal("sigma", 2)
        rate = pm.Gamma("rate", 2, 0.4, dims="component")
        if summed_out:
            log_f = pm.logp(pm.StudentT.dist(5, mu=mu, sigma=sigma), y[:, None])
            _mix(
                _summed_out_logits(x, 3, prior), log_f + pm.logp(pm.Poisson.dist(rate), n[:, None])
            )
        else:
            z = _gate(x, prior)
            pm.StudentT("y", 5, mu=mu[z], sigma=sigma, observed=y)
            pm.Poisson("n", rate[z], observed=n)
    return model


def logistic(summed_out: bool, prior: Any = PRIOR) -> pm.Model:
    """A logistic regression with 50 covariates; 1,000 simulated rows in 25 groups."""
    rng = np.random.default_rng(3)
    x, group = _covariates(1000, 50, rng), np.arange(1000) % 25
    odds = x.to_numpy()[:, :4] @ [1.0, -0.8, 0.5, 0.3] + rng.normal(-0.5, 0.8, 25)[group]
    y = (rng.random(1000) < expit(odds)).astype(int)
    with pm.Model(coords={"component": range(2), "group": range(25)}) as model:
        u = (pm.HalfNormal("spread", 1) * pm.Normal("u", dims="group"))[group]
        if summed_out:
            pm.Bernoulli("y", logit_p=_summed_out_logits(x, 2, prior)[:, 1] + u, observed=y)
        else:
            _gate(x, prior, offset=pt.stack([0 * u, u], axis=1), observed=y, baseline=0)
    return model


MODELS: dict[str, Callable[..., pm.Model]] = {
    model.__name__: model for model in (schools, two_responses, logistic)
}
# NUTS starts in the labelling that we find.
STARTS: dict[str, dict[str, Any]] = {
    "schools": {"p": np.repeat([[0.05], [0.6]], 5, axis=1), "intercept": np.array([[-1.5]])},
    "two_responses": {"mu": np.array([0.0, 4, -3]), "rate": np.array([2.0, 5, 9])},
    "logistic": {},
}


def reported(idata: Any) -> np.ndarray:
    """Return the draws, (chain, draw, Q), of the free coefficients and the user's variables."""
    posterior = idata.posterior
    own = (name for name in ("spread", "u", "p", "mu", "sigma", "rate") if name in posterior)
    parts = [posterior["beta"].to_numpy()[:, :, 1:], *(posterior[name].to_numpy() for name in own)]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
