"""The evidence from the modes alone, against closed forms and sums over the prior."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pymc_moe as moe
from pymc_moe.evidence.laplace import approximate
from pymc_moe.fitting.maxima import find_maxima
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, build_quietly, survey


def approximation_of(model):
    bound = bound_model_of(model)
    maxima, _ = find_maxima({1: bound}, entropy=0)
    modes = [mode.x for mode in maxima[1].modes]
    return approximate(bound.arrays, modes, np.random.default_rng(0))


def test_one_tiny_normal_class_is_exact():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), columns=list("abc"))
    model = build_quietly(data, moe.Gaussian(list("abc")), "1", 1)
    ((family, _, rows),) = bound_model_of(model).arrays.families()
    exact = family.log_marginal(rows, np.ones((1, 6)))
    assert approximation_of(model).value == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    "prior", [moe.NormalGamma(0.1, 1.0, 1.0), moe.Horseshoe(), moe.SSVS(), moe.Ridge(1.0)]
)
def test_null_covariates_cost_what_their_prior_charges(prior):
    """With known classes the evidence is a logit's likelihood, averaged over draws of the prior."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal((200, 3))
    z = rng.random(200) < 1 / (1 + np.exp(-0.6 * x[:, 0]))
    data = pd.DataFrame(x, columns=list("uvw")).assign(z=z.astype(int))
    model = build_quietly(data, [], "u + v + w", 2, labels="z", prior=prior)

    n_draws = 40_000
    hyper = np.empty((n_draws, 0))
    if isinstance(prior, moe.NormalGamma):
        hyper = rng.gamma(1.0, 1.0, (n_draws, 1))
    elif isinstance(prior, moe.Horseshoe):
        hyper = prior.scale * np.abs(rng.standard_cauchy((n_draws, 1)))
    slopes = prior.variance_of(prior.draw_local(hyper, 3, rng)) ** 0.5 * rng.normal(
        size=(n_draws, 3)
    )
    # The intercept is drawn from a narrower normal than its prior, and weighted.
    intercept = rng.normal(0.0, 0.3, n_draws)
    log_weight = 0.5 * (intercept**2 * (1 / 0.09 - 1 / 10) + np.log(0.09 / 10))
    logits = intercept[:, None] + slopes @ ((x - x.mean(axis=0)) / x.std(axis=0)).T
    log_likelihood = -np.logaddexp(0.0, np.where(z, -logits, logits)).sum(axis=1)
    exact = logsumexp(log_likelihood + log_weight) - np.log(n_draws)

    approximation = approximation_of(model)
    assert approximation.value == pytest.approx(exact, abs=0.6)
    assert exact < approximation.ceiling < exact + 4


@pytest.mark.thorough
@pytest.mark.parametrize("baseline", ["largest", None])
def test_every_labelling_and_baseline_is_counted(baseline):
    model = build_quietly(survey(400), moe.Bernoulli(ITEMS), "x + w", 2, baseline=baseline)
    idata = moe.sample(model, 500, tune=200, chains=2, cores=1, random_seed=1, progressbar=False)
    exact = moe.bridge_sampling(model, idata, random_seed=1).log_evidence
    assert approximation_of(model).value == pytest.approx(exact, abs=0.5)


@pytest.mark.thorough
def test_there_is_no_ceiling_where_a_wide_prior_lets_covariates_separate_the_classes():
    data = moe.datasets.simulate_mixture("overlapping", 300, 2)
    options = {"prior": moe.Ridge(10.0), "standardize": False}
    model = build_quietly(data, moe.Gaussian(["y1", "y2"]), data.attrs["gate"], 5, **options)
    assert approximation_of(model).ceiling == np.inf
