"""The paper's importance density: a mixture of stored full conditionals.

Each term is averaged over all permutations of the exchangeable labels (Frühwirth-Schnatter 2019).
The local scales are integrated out of the target, and the global ones have a fitted density.

A point's *weight* is the unnormalised posterior there, the target, over this density.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from pymc_moe.data.wording import listed
from pymc_moe.evidence.hyper import HyperDensity
from pymc_moe.evidence.regions import Region
from pymc_moe.evidence.surrogate import spaced
from pymc_moe.experts.protocols import log_marginal
from pymc_moe.kernels.posterior.bridge import log_permanent
from pymc_moe.kernels.responses.normal import LOG_ROOT_2PI
from pymc_moe.kernels.updates.cross_products import normal_equations
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import INTERCEPT_VARIANCE, log_normal
from pymc_moe.sampling.moves.conditional import AllocationMove, PolyaGammaMove, draw_experts

# The most stored sweeps in the mixture.
_N_TERMS = 100


def check_closed_forms(arrays: Mixture) -> None:
    """Raise unless the prior and every family have the closed forms that this density needs."""
    if not arrays.is_plain:
        raise ValueError("method='conditionals' cannot take impute=True. Use the default method.")
    if arrays.layout.trailing or arrays.latent.size:
        raise ValueError(
            "method='conditionals' cannot take groups or time. Use the default method."
        )
    no_counts = np.zeros((arrays.n_classes, len(arrays.observations.label)))
    for family, _, data, counts in arrays.emissions.with_counts(no_counts):
        if log_marginal(family, data, counts) is None:
            responses = listed(dict.fromkeys(outcome.response for outcome in family.outcomes))
            raise ValueError(
                f"method='conditionals' needs a closed form that the model of {responses} lacks. "
                "Only Bernoulli, Categorical, Poisson, and Gaussian with no gaps have one, and "
                "only with nothing added to them. Use the default method."
            )
    if shrinkage := arrays.gate.shrinkage:
        prior = shrinkage.prior
        if prior.log_marginal(np.ones(shrinkage.index.shape), shrinkage.start().hyper) is None:
            raise ValueError(
                f"method='conditionals' needs a closed form that {type(prior).__name__} lacks. "
                "Use the default method."
            )


class Conditionals:
    """A mixture over stored sweeps of Π_k N(β_k | allocation, ω, v) p(experts | allocation)."""

    def __init__(self, region: Region, states: Sequence[State], rng: np.random.Generator) -> None:
        arrays = region.arrays
        rows = arrays.rows
        free = arrays.gate.free_classes
        self._arrays = arrays
        self._contains = region.contains
        self._hyper = HyperDensity(arrays, states)
        states = [state.copy() for state in spaced(states, _N_TERMS)]
        # For each term of the mixture: the counts by class and pattern of responses, and each free
        # class's normal conditional for β, whose precision is root · root'.
        self._counts = np.empty((len(states), arrays.n_classes, len(arrays.observations.label)))
        self._mean = np.empty((len(states), len(free), len(rows.x)))
        self._root = np.empty((*self._mean.shape, len(rows.x)))
        self._log_constant = np.empty(len(states))

        allocate = AllocationMove(arrays)
        polya_gamma = PolyaGammaMove(arrays)
        for s, state in enumerate(states):
            allocate(state, rng, tune=False)
            assert state.counts is not None
            self._counts[s] = rows.by_pattern(state.counts)
            eta = arrays.gate.beta(state.x) @ rows.x
            sd = np.sqrt(arrays.gate.beta(arrays.variance(state.scales)))
            for r, k in enumerate(free):
                omega, target = polya_gamma.augment(eta, state.counts, k, rng)
                gram, h = normal_equations(rows.x, omega, target)
                factor = np.linalg.cholesky(np.eye(len(h)) + gram * sd[k] * sd[k, :, None])
                half = solve_triangular(factor, sd[k] * h, lower=True)
                self._mean[s, r] = sd[k] * solve_triangular(factor, half, lower=True, trans="T")
                self._root[s, r] = factor / sd[k, :, None]
            log_responses = sum(
                log_marginal(family, data, counts) or 0.0
                for family, _, data, counts in arrays.emissions.with_counts(self._counts[s])
            )
            log_roots = np.log(np.einsum("rpp->rp", self._root[s])) - LOG_ROOT_2PI
            self._log_constant[s] = log_roots.sum() - log_responses

    def forward(self, rng: np.random.Generator) -> float:
        """Return the log weight of one draw from the mixture."""
        arrays = self._arrays
        s = rng.integers(len(self._counts))
        state = State(arrays.start().x, self._hyper.draw(rng))
        draw_experts(arrays, state, self._counts[s], rng)
        for r, k in enumerate(arrays.gate.free_classes):
            noise = rng.standard_normal(len(arrays.rows.x))
            deviation = solve_triangular(self._root[s, r], noise, lower=True, trans="T")
            arrays.gate.beta(state.x)[k] = self._mean[s, r] + deviation
        return self.backward(state) if self._contains(state.x) else -math.inf

    def backward(self, state: State) -> float:
        """Return the log weight of a point in the region, such as a draw from the posterior.

        The experts' prior is a factor of the target and of every term, so both leave it out.
        """
        arrays = self._arrays
        free = arrays.gate.free_classes
        exchangeable = arrays.gate.exchangeable
        beta = arrays.gate.beta(state.x)[free]

        log_target = arrays.classify(state.x)[0] + self._hyper.log_weight(state.scales)
        if arrays.gate.has_intercept:
            log_target += float(log_normal(beta[:, :1], INTERCEPT_VARIANCE).sum())
        if shrinkage := arrays.gate.shrinkage:
            log_prior = shrinkage.prior.log_marginal(
                state.x[shrinkage.index], state.scales[0].hyper
            )
            log_target += float(np.asarray(log_prior).sum())

        # fit[s, k, j]: the log density of the point's class j under term s's conditional for k.
        fit = self._counts @ arrays.log_density(state.x).T
        white = (beta - self._mean[:, :, None]) @ self._root
        fit[:, free[:, None], free] -= 0.5 * np.einsum("skjp,skjp->skj", white, white)
        # Classes with fixed labels match themselves. The permanent sums over the others' orders.
        of_fixed = np.delete(np.einsum("skk->sk", fit), exchangeable, axis=1).sum(axis=1)
        of_exchangeable = log_permanent(fit[:, exchangeable[:, None], exchangeable])
        terms = self._log_constant + of_fixed + of_exchangeable
        return float(log_target - logsumexp(terms) + math.log(len(terms)))
