"""The default importance density: the exact shrinkage prior times a Gaussian likelihood."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, cho_solve

from pymc_moe.evidence.hyper import HyperDensity
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.kernels.posterior.sequential_variances import choose_variances
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.kernels.updates.shared_variance import choose_shared
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.curvature import measure_curvature
from pymc_moe.sampling.moves.spike import choose_candidates, draw_candidates


def spaced(states: Sequence[State], most: int) -> list[State]:
    """Return at most ``most`` of the states, evenly spaced."""
    return [states[s] for s in evenly(min(most, len(states)), len(states))]


def _definite(information: Floats) -> Floats:
    """Add a trace to the diagonal of a semidefinite matrix, so that it can be factored."""
    return information + np.diag(1e-7 * information.diagonal() + 1e-10)


def _covariance(information: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
    """Return (information + diag(precision))⁻¹, then ``factor_mass``'s scale and factor."""
    scale, factor = hamiltonian.factor_mass(information, precision)
    return cho_solve((factor, True), np.diag(scale)) * scale[:, None], scale, factor


class Surrogate:
    """The model with L̃(x) = exp(linear'x − x' information x / 2) in place of ``log_target``.

    L̃ has the posterior's mean gradient and mean curvature. Under it, x given the prior variances
    is normal, and the variances can be drawn with x integrated out. So unlike a mixture of stored
    conditionals, it covers a coefficient's spike and its slab alike.

    Attributes
    ----------
    information, linear : (A, A) and (A,), over the A parameters in ``arrays.active``
    """

    def __init__(self, arrays: Mixture, states: Sequence[State], n_curvatures: int) -> None:
        self.arrays = arrays
        active = arrays.active
        total_curvature = sum(
            measure_curvature(arrays, state.x) for state in spaced(states, n_curvatures)
        )
        curvature = np.asarray(total_curvature)[np.ix_(active, active)] / n_curvatures
        self.information = _definite(hamiltonian.make_semidefinite(curvature))
        x = np.array([state.x for state in spaced(states, 400)])
        gradient = np.mean([arrays.log_target(draw)[1] for draw in x], axis=0)
        self.linear = gradient[active] + self.information @ x.mean(axis=0)[active]
        self._hyper = HyperDensity(arrays, states)

        # Coefficients whose variance is still to be chosen stand in with their posterior size, the
        # reference variance.
        indices = [shrinkage.index.ravel() for shrinkage in arrays.shrinkages]
        self._shrunk = np.concatenate([np.empty(0, int), *indices])
        shrunk = np.searchsorted(active, self._shrunk)  # their places among the active
        unit = 1.0 / self.information.diagonal()[shrunk]
        mean_square = (x[:, self._shrunk] ** 2).mean(axis=0)
        self._reference = np.clip(mean_square, 0.02 * unit, 1e6 * unit)
        variance = arrays.variance(states[0].scales)[active]
        variance[shrunk] = self._reference
        # The other parameters' priors are part of ``log_target``.
        has_normal_prior = np.isfinite(variance)
        self._cover(x[:, active], np.flatnonzero(~has_normal_prior), 1.0 / variance)

        # Under the reference variances: the shrunk coefficients' posterior, and log ∫ prior × L̃.
        cov, scale, factor = _covariance(self.information, 1.0 / variance)
        mean = cov @ self.linear
        self._mean = mean[shrunk]
        self._cov = np.ascontiguousarray(cov[np.ix_(shrunk, shrunk)])
        twice_log_height = (
            mean @ self.linear
            - np.log(variance[has_normal_prior]).sum()
            + (~has_normal_prior).sum() * math.log(2 * math.pi)
        )
        self._log_reference = 0.5 * twice_log_height + np.log(scale / factor.diagonal()).sum()

    def _cover(self, x: Floats, places: Ints, precision: Floats) -> None:
        """Shift and stretch the parameters at ``places``, where the draws clearly lie otherwise.

        ``x``, (S, A), holds the draws, and ``precision``, (A,), is the prior's.

        Curvature misleads along the ridges of surplus classes, and the gradient at a region's edge.
        Elsewhere both are far more precise than the draws' moments, and are left alone.
        """
        if len(places) == 0:
            return
        # If the surrogate were right, the whitened draws would be standard normal.
        cov, scale, _ = _covariance(self.information, precision)
        rows = cov[places]
        values, vectors = np.linalg.eigh(rows[:, places] / np.outer(scale[places], scale[places]))
        whiten = (vectors / np.sqrt(values.clip(1e-12))).T / scale[places]
        white = (x[:, places] - rows @ self.linear) @ whiten.T
        # The squared length that their mean would then have by chance: dimensions over draws.
        noise = len(places) / len(np.unique(x[:, places[0]]))

        shift = white.mean(axis=0)
        beyond_chance = max(0.0, 1 - 8 * noise / float(shift @ shift + 1e-300))
        self.linear[places] += beyond_chance * shift @ whiten

        ratio, axes = np.linalg.eigh((white - shift).T @ (white - shift) / len(x))
        # The limits are a little beyond Marchenko and Pastur's for independent draws.
        low = 0.3 * max(1 - noise**0.5, 0.0) ** 2
        high = 1.5 * (1 + noise**0.5) ** 2
        # A chain that barely moved must not shrink the density to a point.
        ratio = np.where((ratio > high) | (np.abs(ratio) < low), ratio.clip(0.1, 1e4), 1.0)
        # L̃(x) becomes L̃(centre + unstretch · (x − centre)), up to a constant.
        unstretch = np.eye(len(scale))
        unstretch[np.ix_(places, places)] = np.linalg.solve(
            whiten, axes / np.sqrt(ratio) @ axes.T @ whiten
        )
        centre = x.mean(axis=0)
        gradient = unstretch.T @ (self.linear - self.information @ centre)
        self.information = _definite(unstretch.T @ self.information @ unstretch)
        self.linear = gradient + self.information @ centre

    def log_likelihood(self, free: Floats) -> tuple[float, Floats]:
        """Return log L̃ and its gradient, at the active parameters."""
        gradient = self.linear - self.information @ free
        return 0.5 * float((self.linear + gradient) @ free), gradient

    def _choose(
        self, scales: list[Scales], n_candidates: int, rng: np.random.Generator, keep: bool
    ) -> tuple[list[Scales], float]:
        """Choose each local variance, by L̃, among its current value and draws from its prior.

        Returns the new scales and their log weight. With ``keep`` every choice is the current
        value, so that the weight is that of the ``scales`` given.
        """
        log_weight = self._log_reference + self._hyper.log_weight(scales)
        if not scales:
            return scales, log_weight
        shrinkages = self.arrays.shrinkages
        # For each block, with R rows of T terms: (R, T, M, L), (R, T, M), and the choices, (R, T).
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

        # Then those of single coefficients, of all blocks in one pass.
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

    def draw(self, n_candidates: int, rng: np.random.Generator) -> tuple[State, float]:
        """Draw a state, with a log weight that makes it count as one from prior × L̃."""
        arrays = self.arrays
        scales, log_weight = self._choose(self._hyper.draw(rng), n_candidates, rng, keep=False)
        # Given the variances, x is normal with precision information + diag(precision).
        precision = 1.0 / arrays.variance(scales)[arrays.active]
        scale, factor = hamiltonian.factor_mass(self.information, precision)
        half = blas.dtrsv(factor, scale * self.linear, lower=1) + rng.standard_normal(len(scale))
        x = np.zeros(arrays.size)
        x[arrays.active] = scale * blas.dtrsv(factor, half, lower=1, trans=1)
        return State(x, scales), log_weight

    def log_weight(self, state: State, n_candidates: int, rng: np.random.Generator) -> float:
        """Return the log weight that :meth:`draw` would have given ``state``."""
        _, log_weight = self._choose(state.scales, n_candidates, rng, keep=True)
        return log_weight
