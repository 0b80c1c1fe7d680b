"""The covariance of a weighted fit under its survey design, and a likelihood that has it.

Shapes: D parameters, of which the *active* are all but the baseline's zeros; K classes; G distinct
rows of individuals; and C replicates of the jackknife. A row's *score* is the gradient of its log
likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_moe import limits
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture
from pymc_moe.priors.base import INTERCEPT_VARIANCE

# A parameter is *weak* past this standard error, in log odds or the like. Its likelihood is then
# far from quadratic, as for an item's probability near 0 or 1, or a rare level.
_WEAK = 0.5


def mild_precision(arrays: Mixture) -> Floats:
    """Return a prior precision, (D,), that only keeps the coefficients finite."""
    is_coefficient = np.isfinite(arrays.variance(arrays.start().scales))
    return np.where(is_coefficient, 1.0 / INTERCEPT_VARIANCE / arrays.units**2, 0.0)


def row_scores(arrays: Mixture, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the rows' scores, (active, G), the shares, (K,), and their slopes, (active, K).

    The derivatives are finite differences.
    """
    active = arrays.active
    step = 1e-5 * arrays.units
    log_likelihoods = np.empty(len(arrays.rows.weight))
    _, share = arrays.classify(x, pointwise=log_likelihoods)
    scores = np.empty((len(active), len(log_likelihoods)))
    slopes = np.empty((len(active), arrays.n_classes))
    for place, j in enumerate(active):
        moved = x.copy()
        moved[j] += step[j]
        _, moved_share = arrays.classify(moved, pointwise=scores[place])
        scores[place] = (scores[place] - log_likelihoods) / step[j]
        slopes[place] = (moved_share - share) / step[j]
    return scores, share, slopes


def _prior_gradient(arrays: Mixture, x: Floats) -> Floats:
    """Return the gradient of the experts' own log prior, (D,)."""
    gradient = np.zeros(arrays.size)
    for family, places, _ in arrays.families():
        _, gradient[places] = family.log_prior(x[places])
    return gradient


def _power(matrix: Floats, power: float) -> Floats:
    """Return a power of a symmetric matrix, whose negative eigenvalues count as (nearly) zero."""
    values, vectors = np.linalg.eigh(matrix)
    least = 1e-12 if power < 0 else 0.0
    return (vectors * values.clip(least) ** power) @ vectors.T


def _correlation(cov: Floats) -> Floats:
    """Return the correlation matrix of a covariance matrix."""
    sd = np.sqrt(cov.diagonal()) + 1e-300
    return cov / sd / sd[:, None]


@dataclass(frozen=True, eq=False)
class DesignVariance:
    """Large-sample covariances about one point, of the parameters other than a baseline's zeros.

    Attributes
    ----------
    arrays : the model, with a baseline
    x : the point, (D,)
    naive : the covariance if the weights were counts: that of a simple random sample
    independent : that with these weights and no clusters or strata
    replicates : (C, active), whose cross-product is the jackknife's covariance
    share_slopes : (active, K), the derivatives of the classes' log shares
    share_replicates : (C, K), the log shares' deviations from the covariates' own sampling
    share_naive : (K, K), the covariance of those in a simple random sample
    """

    arrays: Mixture
    x: Floats
    naive: Floats
    independent: Floats
    replicates: Floats
    share_slopes: Floats
    share_replicates: Floats
    share_naive: Floats

    @classmethod
    def at(cls, arrays: Mixture, x: Floats) -> "DesignVariance":
        """Measure the scores and the curvature at ``x``, by differences."""
        arrays = arrays.with_gate(baseline=arrays.gate.baseline or 0)
        x = arrays.gate.rebase(x.copy())
        rows = arrays.rows
        active = arrays.active
        design = arrays.design
        n_rows = len(rows.weight)
        step = 1e-5 * arrays.units
        limits.check_memory(
            4.0 * len(active) * design.df + 2.0 * len(active) * n_rows,
            "The design's variances",
            "Use fewer classes or covariates.",
        )
        scores, share, share_slopes = row_scores(arrays, x)

        def curvature(target: hamiltonian.Target) -> Floats:
            return hamiltonian.curvature(target, x, step)[np.ix_(active, active)]

        # The priors' curvature stands in for both information and scores where the data have none.
        of_experts_prior = curvature(lambda x: (0.0, _prior_gradient(arrays, x)))
        of_coefficients_prior = np.diag(mild_precision(arrays)[active] + 1e-6)
        ridge = hamiltonian.make_semidefinite(of_experts_prior + of_coefficients_prior)
        information = hamiltonian.make_semidefinite(curvature(arrays.log_likelihood))
        naive = np.linalg.inv(information + ridge)

        # The sandwich H⁻¹ J H⁻¹, where J = Σ_i w_i² s_i s_i' for independent individuals.
        squared_weights = np.bincount(rows.of_individual, design.weight**2)
        independent = naive @ ((scores * squared_weights) @ scores.T + ridge) @ naive
        # In about so many directions can one individual's responses move the fit.
        n_outcomes = sum(len(family.outcomes) for family in arrays.experts)
        rank = max(arrays.n_classes - 1 + n_outcomes, 1)
        replicates = design.jackknife(scores.T, rows.of_individual, ridge, rank) @ naive

        # What one individual of each row adds to the log shares by their covariates, (G, K).
        chance = rows.gate(arrays.gate.beta(x)).T
        influence = (chance - share) / (share + 1e-12) / rows.weight.sum()
        return cls(
            arrays=arrays,
            x=x,
            naive=naive,
            independent=independent,
            replicates=replicates,
            share_slopes=share_slopes / (share + 1e-12),
            share_replicates=design.deviations(influence, rows.of_individual),
            share_naive=(influence.T * rows.weight) @ influence,
        )

    def _target(self) -> Floats:
        """Return the covariance that the likelihood should have, (active, active).

        The jackknife's covariance has rank df at most, so it gets trust = df / (df + parameters).
        Its variances are kept above (1 − trust) times those of independent sampling.

        Its correlations are shrunk towards independent sampling's. They keep at most ``trust`` of
        the difference, and less if noise explains it (Schäfer and Strimmer 2005). Through noisy
        correlations, shrinking some coefficients would make the others overconfident.
        """
        design = self.arrays.design
        jackknife = self.replicates.T @ self.replicates
        trust = design.df / (design.df + len(jackknife))

        floor = design.unsampled * (1 - trust) * self.independent.diagonal()
        variance = np.maximum(jackknife.diagonal(), floor)
        # A weak parameter's scores are near zero, so it keeps the variance that the weights imply.
        by_weights = design.unsampled * np.mean(design.weight**2) * self.naive.diagonal()
        variance = np.where(self._is_weak, np.maximum(variance, by_weights), variance)
        sd = design.widening * np.sqrt(variance)

        base = self._correlation_without_clusters()
        difference = np.triu(_correlation(jackknife) - base, 1)
        # A sample correlation has a variance of about (1 − ρ²)² / df.
        noise = (np.triu(1.0 - base**2, 1) ** 2).sum() / design.df
        share_kept = np.clip(1 - noise / ((difference**2).sum() + 1e-300), 0, trust)
        correlation = base + share_kept * (difference + difference.T)
        np.fill_diagonal(correlation, 1.0)
        return correlation * sd * sd[:, None]

    def _correlation_without_clusters(self) -> Floats:
        """Return the correlations under independent sampling, shrunk towards the naive ones.

        Their rank is at most the number of individuals, n, so they count by n / (n + parameters).
        """
        n_parameters = len(self.naive)
        doubt = n_parameters / (np.count_nonzero(self.arrays.design.weight) + n_parameters)
        return (1 - doubt) * _correlation(self.independent) + doubt * _correlation(self.naive)

    @property
    def _is_weak(self) -> Flags:
        """Whether the data say so little of each active parameter that it is far from normal."""
        return np.sqrt(self.naive.diagonal()) > _WEAK * self.arrays.units[self.arrays.active]

    @cached_property
    def adjustment(self) -> Floats:
        """The matrix A, (D, D), such that ℓ(x + A(θ − x)) has the design's covariance.

        That is the curvature adjustment of Chandler and Bate (2007), with the A nearest to the
        identity. A weak parameter is only stretched, so that its long tail moves no other.
        """
        arrays = self.arrays
        target = self._target()
        of_active = np.diag(np.sqrt(self.naive.diagonal() / target.diagonal()))
        strong = np.flatnonzero(~self._is_weak)
        if len(strong):
            # With the naive covariance LL' and the target V, A = L (L⁻¹ V L⁻ᵀ)^(−½) L⁻¹.
            block = np.ix_(strong, strong)
            root = np.linalg.cholesky(self.naive[block])
            whiten = np.linalg.inv(root)
            of_active[block] = root @ _power(whiten @ target[block] @ whiten.T, -0.5) @ whiten
        matrix = np.zeros((arrays.size, arrays.size))
        matrix[np.ix_(arrays.active, arrays.active)] = of_active
        # Only contrasts with the baseline count, in case it is not held at zero.
        by_class = arrays.gate.beta(matrix)
        by_class[:, arrays.gate.baseline] = -by_class.sum(axis=1)
        return matrix

    def start(self, mode: Floats, rng: np.random.Generator) -> Floats:
        """Return a point near where the adjustment puts ``mode``, wider than the posterior."""
        arrays = self.arrays
        active = arrays.active
        noise = np.linalg.cholesky(self.naive) @ rng.standard_normal(len(active))
        limit = _WEAK * arrays.units[active]
        to_mode = arrays.gate.rebase(mode - self.x)
        shift = to_mode[active] + np.clip(1.5 * noise, -limit, limit)
        x = self.x.copy()
        x[active] += np.linalg.solve(self.adjustment[np.ix_(active, active)], shift)
        return x

    def vary_shares(self, share: Floats, rng: np.random.Generator) -> Floats:
        """Add to draws, (..., K), the error of averaging the gate over a sample of people."""
        # The draws already have the part of the log shares' error that comes from the parameters.
        from_parameters = self.replicates @ self.share_slopes
        whole = from_parameters + self.share_replicates
        missing_cov = whole.T @ whole - from_parameters.T @ from_parameters
        root = self.arrays.design.widening * _power(missing_cov, 0.5)
        share = share * np.exp(np.clip(rng.standard_normal(share.shape) @ root, -5.0, 5.0))
        return share / share.sum(axis=-1, keepdims=True)

    def effects(self, slopes: Floats) -> Floats:
        """Return the design effects, (Q,), of quantities with these gradients, (active, Q)."""
        naive_variance = np.einsum("aq,aq->q", slopes, self.naive @ slopes)
        variance = ((self.replicates @ slopes) ** 2).sum(axis=0)
        return variance / np.where(naive_variance > 0, naive_variance, np.nan)

    def share_effects(self) -> Floats:
        """Return the design effects of the shares, (K,)."""
        naive_cov = self.share_slopes.T @ self.naive @ self.share_slopes + self.share_naive
        naive_variance = naive_cov.diagonal()
        deviations = self.replicates @ self.share_slopes + self.share_replicates
        variance = (deviations**2).sum(axis=0)
        return variance / np.where(naive_variance > 1e-20, naive_variance, np.nan)
