"""The integral of the exact shrinkage prior times a Gaussian likelihood."""

import math

import numpy as np
from scipy.linalg import blas, cho_solve

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.sequential_variances import choose_variances
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.kernels.updates.shared_variance import choose_shared
from pymc_moe.model.mixture import Mixture
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.moves.spike import choose_candidates, draw_candidates


def definite(information: Floats) -> Floats:
    """Add a little to the diagonal of a semidefinite matrix, so that it can be factored."""
    return information + np.diag(1e-7 * information.diagonal() + 1e-10)


def covariance(information: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
    """Return (information + diag(precision))⁻¹, then ``factor_mass``'s scale and factor."""
    scale, factor = hamiltonian.factor_mass(information, precision)
    return cho_solve((factor, True), np.diag(scale)) * scale[:, None], scale, factor


def shrunk_places(arrays: Mixture) -> Ints:
    """Return the places of the coefficients whose prior has scales, prior after prior."""
    indices = [shrinkage.index.ravel() for shrinkage in arrays.shrinkages]
    return np.concatenate([np.empty(0, int), *indices])


class PriorIntegral:
    """∫ p(x) L̃(x) dx over the A active parameters, where L̃(x) = exp(linear'x − x'Ix / 2).

    Given the prior variances it has a closed form, so only those are simulated.

    Parameters
    ----------
    arrays
    information, linear : I, (A, A), and (A,)
    variance : (A,), each prior variance, or infinity where L̃ has the prior in it. A shrunk
        coefficient has a reference variance, near its posterior size, until its own is chosen.
    """

    def __init__(
        self, arrays: Mixture, information: Floats, linear: Floats, variance: Floats
    ) -> None:
        self._arrays = arrays
        self._information = information
        self._linear = linear
        self._shrunk = shrunk_places(arrays)
        shrunk = np.searchsorted(arrays.active, self._shrunk)  # their places among the active
        self._reference = variance[shrunk]

        # Under the reference variances: the shrunk coefficients' posterior, and the integral.
        cov, scale, factor = covariance(information, 1.0 / variance)
        mean = cov @ linear
        self._mean = mean[shrunk]
        self._cov = np.ascontiguousarray(cov[np.ix_(shrunk, shrunk)])
        has_normal_prior = np.isfinite(variance)
        twice_log_height = (
            mean @ linear
            - np.log(variance[has_normal_prior]).sum()
            + (~has_normal_prior).sum() * math.log(2 * math.pi)
        )
        self._log_reference = 0.5 * twice_log_height + np.log(scale / factor.diagonal()).sum()

    def marginal_likelihoods(self) -> tuple[Floats, Floats]:
        """Return the likelihood of each of the C shrunk coefficients, the others integrated out.

        For a coefficient b it is exp(h b − p b² / 2). The result is h and p, both (C,).
        """
        variance = self._cov.diagonal()
        return self._mean / variance, np.maximum(1.0 / variance - 1.0 / self._reference, 1e-12)

    def choose(
        self, scales: list[Scales], n_candidates: int, rng: np.random.Generator, keep: bool
    ) -> tuple[list[Scales], float]:
        """Choose each local variance, by L̃, among its current value and draws from its prior.

        Returns the new scales and their log weight. If the current values too are from the prior,
        the weight is an unbiased estimate of the integral given the global scales. With ``keep``
        every choice is the current value, so that the weight is that of the ``scales`` given.
        """
        log_weight = self._log_reference
        if not scales:
            return scales, log_weight
        shrinkages = self._arrays.shrinkages
        # Each prior has R rows of T terms, and a term has M candidates of L local variables. So its
        # candidates are (R, T, M, L), their variances (R, T, M), and its picks (R, T).
        candidates = []
        variances = []
        picks = []
        for shrinkage, current in zip(shrinkages, scales, strict=True):
            local = draw_candidates(shrinkage.prior, current, n_candidates, rng)
            variance = shrinkage.prior.variance_of(local)
            candidates.append(local)
            variances.append(np.broadcast_to(variance, (*variance.shape[:2], n_candidates)))
            picks.append(np.zeros(local.shape[:2], dtype=np.int64))

        # First the variances that several coefficients share.
        mean = self._mean
        cov = self._cov
        reference = self._reference
        if any(shrinkage.shared for shrinkage in shrinkages):
            mean = mean.copy()
            cov = cov.copy()
            is_single = np.ones(len(mean), dtype=bool)
            for shrinkage, variance, pick in zip(shrinkages, variances, picks, strict=True):
                for term, coefficients in shrinkage.shared:
                    places = np.searchsorted(self._shrunk, coefficients)
                    uniform = rng.random()
                    log_ratio, pick[term] = choose_shared(
                        mean, cov, places, reference, variance[term], 0.0 if keep else uniform
                    )
                    log_weight = log_weight + log_ratio
                    is_single[places] = False
            mean = mean[is_single]
            cov = cov[np.ix_(is_single, is_single)]
            reference = reference[is_single]

        # Then those of single coefficients, of all the priors in one pass.
        singles = np.vstack(
            [
                variance[:, shrinkage.sizes == 1].reshape(-1, n_candidates)
                for shrinkage, variance in zip(shrinkages, variances, strict=True)
            ]
        )
        uniforms = np.zeros(len(singles)) if keep else rng.random(len(singles))
        log_ratio, chosen = choose_variances(mean, cov, reference, singles, uniforms)

        new_scales = []
        for shrinkage, local, pick, old in zip(shrinkages, candidates, picks, scales, strict=True):
            of_block, chosen = np.split(chosen, [len(pick) * len(shrinkage.alone)])
            pick[:, shrinkage.sizes == 1] = of_block.reshape(len(pick), -1)
            # A prior with no local variables has only one candidate, whichever was picked.
            new_scales.append(Scales(choose_candidates(local, pick % local.shape[2]), old.hyper))
        return new_scales, log_weight + log_ratio

    def draw(self, scales: list[Scales], rng: np.random.Generator) -> Floats:
        """Draw the parameters, (D,), from the prior times L̃, which given the scales is normal."""
        arrays = self._arrays
        precision = 1.0 / arrays.variance(scales)[arrays.active]
        scale, factor = hamiltonian.factor_mass(self._information, precision)
        half = blas.dtrsv(factor, scale * self._linear, lower=1) + rng.standard_normal(len(scale))
        x = np.zeros(arrays.size)
        x[arrays.active] = scale * blas.dtrsv(factor, half, lower=1, trans=1)
        return x
