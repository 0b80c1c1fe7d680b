"""The covariance of a weighted fit under its survey design, and a likelihood that has it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_moe import limits
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture
from pymc_moe.priors.base import INTERCEPT_VARIANCE

# Past this standard error, in log odds or the like, a likelihood is far from quadratic: an item's
# probability near 0 or 1, or a rare level.
_WEAK = 0.5


def mild_precision(arrays: Mixture) -> Floats:
    """Return a prior precision, (D,), that only keeps the coefficients finite."""
    return (
        np.isfinite(arrays.variance(arrays.start().scales)) / INTERCEPT_VARIANCE / arrays.units**2
    )


def row_scores(arrays: Mixture, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each row's scores, (active, G), by differences; the shares; and their slopes."""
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
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-12 if power < 0 else 0.0) ** power) @ vectors.T


def _correlation(cov: Floats) -> Floats:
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
    share_slopes : (active, K), of the log shares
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
        scores, share, slopes = row_scores(arrays, x)
        slopes /= share + 1e-12

        def curvature(target: hamiltonian.Target) -> Floats:
            return hamiltonian.curvature(target, x, step)[np.ix_(active, active)]

        # The priors' curvature stands in for both information and scores where the data have none.
        ridge = curvature(lambda x: (0.0, _prior_gradient(arrays, x))) + np.diag(
            mild_precision(arrays)[active] + 1e-6
        )
        ridge = hamiltonian.make_semidefinite(ridge)
        naive = np.linalg.inv(
            hamiltonian.make_semidefinite(curvature(arrays.log_likelihood)) + ridge
        )
        squares = np.bincount(rows.of_individual, design.weight**2)
        independent = naive @ ((scores * squares) @ scores.T + ridge) @ naive
        rank = max(arrays.n_classes - 1 + sum(len(f.outcomes) for f in arrays.experts), 1)
        replicates = design.jackknife(scores.T, rows.of_individual, ridge, rank) @ naive
        own = (rows.gate(arrays.gate.beta(x)).T - share) / (share + 1e-12) / rows.weight.sum()
        by_cluster = design.deviations(own, rows.of_individual)
        return cls(
            arrays,
            x,
            naive,
            independent,
            replicates,
            slopes,
            by_cluster,
            (own.T * rows.weight) @ own,
        )

    def _target(self) -> Floats:
        """Return the covariance that the likelihood should have.

        The jackknife's has rank df at most, so it is trusted by df / (df + parameters), and the
        rest of independent sampling's variances is a floor. Its correlations count for less still
        if noise explains how they differ from independent sampling's (Schäfer and Strimmer 2005):
        through noisy ones, shrinking some coefficients would make the others overconfident.
        """
        design, found = self.arrays.design, self.replicates.T @ self.replicates
        trust = design.df / (design.df + len(found))
        variance = np.maximum(
            found.diagonal(), design.unsampled * (1 - trust) * self.independent.diagonal()
        )
        floor = design.unsampled * np.mean(design.weight**2) * self.naive.diagonal()
        sd = design.widening * np.sqrt(np.maximum(variance, floor * self._is_weak))
        # Independent sampling's has the rank of the people at most, and is trusted likewise.
        doubt = len(found) / (np.count_nonzero(design.weight) + len(found))
        plain = (1 - doubt) * _correlation(self.independent) + doubt * _correlation(self.naive)
        gap = np.triu(_correlation(found) - plain, 1)
        noise = (np.triu(1.0 - plain**2, 1) ** 2).sum() / design.df
        correlation = plain + np.clip(1 - noise / ((gap**2).sum() + 1e-300), 0, trust) * (
            gap + gap.T
        )
        np.fill_diagonal(correlation, 1.0)
        return correlation * sd * sd[:, None]

    @property
    def _is_weak(self) -> np.ndarray:
        return np.sqrt(self.naive.diagonal()) > _WEAK * self.arrays.units[self.arrays.active]

    @cached_property
    def adjustment(self) -> Floats:
        """Return A, (D, D), such that ℓ(x + A(θ − x)) has the design's covariance.

        That is the curvature adjustment of Chandler and Bate (2007), with the A nearest to the
        identity. A weak parameter is only stretched, so that its long tail moves no other.
        """
        arrays, target, strong = self.arrays, self._target(), np.flatnonzero(~self._is_weak)
        own = np.diag(np.sqrt(self.naive.diagonal() / target.diagonal()))
        if len(strong):
            root = np.linalg.cholesky(self.naive[block := np.ix_(strong, strong)])
            whiten = np.linalg.inv(root)
            own[block] = root @ _power(whiten @ target[block] @ whiten.T, -0.5) @ whiten
        matrix = np.zeros((arrays.size, arrays.size))
        matrix[np.ix_(arrays.active, arrays.active)] = own
        # Only contrasts with the baseline count, in case it is not held at zero.
        by_class = arrays.gate.beta(matrix)
        by_class[:, arrays.gate.baseline] = -by_class.sum(axis=1)
        return matrix

    def start(self, mode: Floats, rng: np.random.Generator) -> Floats:
        """Return a point near where the adjustment puts ``mode``, wider than the posterior."""
        arrays, active, x = self.arrays, self.arrays.active, self.x.copy()
        noise = np.linalg.cholesky(self.naive) @ rng.standard_normal(len(active))
        limit, away = _WEAK * arrays.units[active], mode - self.x
        arrays.gate.rebase(away)
        away = away[active] + np.clip(1.5 * noise, -limit, limit)
        x[active] += np.linalg.solve(self.adjustment[np.ix_(active, active)], away)
        return x

    def vary_shares(self, share: Floats, rng: np.random.Generator) -> Floats:
        """Add to draws, (..., K), the error of averaging the gate over a sample of people."""
        fitted = self.replicates @ self.share_slopes
        whole = fitted + self.share_replicates
        root = self.arrays.design.widening * _power(whole.T @ whole - fitted.T @ fitted, 0.5)
        share = share * np.exp(np.clip(rng.standard_normal(share.shape) @ root, -5.0, 5.0))
        return share / share.sum(axis=-1, keepdims=True)

    def effects(self, slopes: Floats) -> Floats:
        """Return the design effects of quantities with these gradients, (active, Q)."""
        simple = np.einsum("aq,aq->q", slopes, self.naive @ slopes)
        return ((self.replicates @ slopes) ** 2).sum(axis=0) / np.where(simple > 0, simple, np.nan)

    def share_effects(self) -> Floats:
        """Return the design effects of the shares, (K,)."""
        simple = (
            self.share_slopes.T @ self.naive @ self.share_slopes + self.share_naive
        ).diagonal()
        whole = self.replicates @ self.share_slopes + self.share_replicates
        return (whole**2).sum(axis=0) / np.where(simple > 1e-20, simple, np.nan)
