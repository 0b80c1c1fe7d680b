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
    """Return at most so many states, evenly spaced."""
    return [states[s] for s in evenly(min(most, len(states)), len(states))]


def _definite(information: Floats) -> Floats:
    return information + np.diag(1e-7 * information.diagonal() + 1e-10)


class Surrogate:
    """The model with L̃(x) = exp(linear'x − x' information x / 2) in place of ``log_target``.

    L̃ has the posterior's mean gradient and mean curvature. Under it, x given the prior variances
    is normal, and the variances can be drawn with x integrated out. So unlike a mixture of stored
    conditionals, it covers a coefficient's spike and its slab alike.

    Attributes
    ----------
    information, linear : over ``arrays.active``
    """

    def __init__(self, arrays: Mixture, states: Sequence[State], n_curvatures: int) -> None:
        self.arrays, active = arrays, arrays.active
        curvature = sum(
            measure_curvature(arrays, state.x) for state in spaced(states, n_curvatures)
        )
        information = hamiltonian.make_semidefinite(
            np.asarray(curvature)[np.ix_(active, active)] / n_curvatures
        )
        self.information = _definite(information)
        x = np.array([state.x for state in spaced(states, 400)])
        gradient = np.mean([arrays.log_target(draw)[1] for draw in x], axis=0)
        self.linear = gradient[active] + self.information @ x.mean(axis=0)[active]
        self._hyper = HyperDensity(arrays, states)

        # Coefficients whose variance is still to be chosen stand in with their posterior size.
        self._shrunk = shrunk = np.concatenate(
            [np.empty(0, int), *(part.index.ravel() for part in arrays.shrinkages)]
        )
        at = np.searchsorted(active, shrunk)
        variance = arrays.variance(states[0].scales)[active]
        unit = 1.0 / self.information.diagonal()[at]
        variance[at] = self._reference = np.clip(
            (x[:, shrunk] ** 2).mean(axis=0), 0.02 * unit, 1e6 * unit
        )
        finite = np.isfinite(variance)
        self._cover(x[:, active], np.flatnonzero(~finite), 1.0 / variance)
        cov, scale, factor = self._covariance(1.0 / variance)
        mean = cov @ self.linear
        self._mean, self._cov = mean[at], np.ascontiguousarray(cov[np.ix_(at, at)])
        self._log_reference = (
            0.5
            * (
                mean @ self.linear
                - np.log(variance[finite]).sum()
                + (~finite).sum() * math.log(2 * math.pi)
            )
            + np.log(scale / factor.diagonal()).sum()
        )

    def _covariance(self, precision: Floats) -> tuple[Floats, Floats, Floats]:
        """Return (information + diag(precision))⁻¹, then ``factor_mass``'s scale and factor."""
        scale, factor = hamiltonian.factor_mass(self.information, precision)
        return cho_solve((factor, True), np.diag(scale)) * scale[:, None], scale, factor

    def _cover(self, x: Floats, own: Ints, precision: Floats) -> None:
        """Shift and stretch the parameters ``own`` where the draws ``x`` clearly lie otherwise.

        Curvature misleads along the ridges of surplus classes, and the gradient at a region's edge.
        Elsewhere both are far more precise than the draws' moments, and are left alone.
        """
        if len(own) == 0:
            return
        cov, scale, _ = self._covariance(precision)
        rows = cov[own]
        values, vectors = np.linalg.eigh(rows[:, own] / np.outer(scale[own], scale[own]))
        whiten = (vectors / np.sqrt(values.clip(1e-12))).T / scale[own]
        white = (x[:, own] - rows @ self.linear) @ whiten.T
        noise = len(own) / len(np.unique(x[:, own[0]]))
        shift = white.mean(axis=0)
        self.linear[own] += max(0.0, 1 - 8 * noise / float(shift @ shift + 1e-300)) * shift @ whiten
        # The limits are a little beyond Marchenko and Pastur's for independent draws.
        ratio, axes = np.linalg.eigh((white - shift).T @ (white - shift) / len(x))
        low, high = 0.3 * max(1 - noise**0.5, 0.0) ** 2, 1.5 * (1 + noise**0.5) ** 2
        # A chain that barely moved must not shrink the density to a point.
        ratio = np.where((ratio > high) | (np.abs(ratio) < low), ratio.clip(0.1, 1e4), 1.0)
        undo = np.eye(len(scale))
        undo[np.ix_(own, own)] = np.linalg.solve(whiten, axes / np.sqrt(ratio) @ axes.T @ whiten)
        centre = x.mean(axis=0)
        gradient = undo.T @ (self.linear - self.information @ centre)
        self.information = _definite(undo.T @ self.information @ undo)
        self.linear = gradient + self.information @ centre

    def log_likelihood(self, free: Floats) -> tuple[float, Floats]:
        """Return log L̃ and its gradient, at the active parameters."""
        gradient = self.linear - self.information @ free
        return 0.5 * float((self.linear + gradient) @ free), gradient

    def _choose(
        self, scales: list[Scales], n_candidates: int, keep: bool, rng: np.random.Generator
    ) -> tuple[list[Scales], float]:
        log_weight = self._log_reference + self._hyper.log_weight(scales)
        if not scales:
            return scales, log_weight
        parts = list(zip(self.arrays.shrinkages, scales, strict=True))
        candidates = [draw_candidates(part.prior, own, n_candidates, rng) for part, own in parts]
        variances = [
            part.prior.variance_of(own) for (part, _), own in zip(parts, candidates, strict=True)
        ]
        variances = [np.broadcast_to(v, (*v.shape[:2], n_candidates)) for v in variances]
        picks = [np.zeros(own.shape[:2], dtype=np.int64) for own in candidates]
        mean, cov, reference = self._mean, self._cov, self._reference
        if terms := [(s, *term) for s, (part, _) in enumerate(parts) for term in part.shared]:
            mean, cov, alone = mean.copy(), cov.copy(), np.ones(len(mean), dtype=bool)
            for s, cell, places in terms:
                at, uniform = np.searchsorted(self._shrunk, places), rng.random() * (not keep)
                log_ratio, picks[s][cell] = choose_shared(
                    mean, cov, at, reference, variances[s][cell], uniform
                )
                log_weight, alone[at] = log_weight + log_ratio, False
            mean, cov, reference = mean[alone], cov[np.ix_(alone, alone)], reference[alone]
        single = [v[:, part.sizes == 1] for (part, _), v in zip(parts, variances, strict=True)]
        stacked = np.vstack([own.reshape(-1, n_candidates) for own in single])
        uniforms = np.zeros(len(stacked)) if keep else rng.random(len(stacked))
        log_ratio, chosen = choose_variances(mean, cov, reference, stacked, uniforms)
        for (part, _), pick in zip(parts, picks, strict=True):
            found, chosen = np.split(chosen, [len(pick) * len(part.alone)])
            pick[:, part.sizes == 1] = found.reshape(len(pick), -1)
        return [
            Scales(choose_candidates(own, pick % own.shape[2]), old.hyper)
            for own, pick, old in zip(candidates, picks, scales, strict=True)
        ], log_weight + log_ratio

    def draw(self, n_candidates: int, rng: np.random.Generator) -> tuple[State, float]:
        """Draw a state, with a log weight that makes it count as one from prior × L̃."""
        arrays = self.arrays
        scales, log_weight = self._choose(self._hyper.draw(rng), n_candidates, False, rng)
        precision = 1.0 / arrays.variance(scales)[arrays.active]
        scale, factor = hamiltonian.factor_mass(self.information, precision)
        half = blas.dtrsv(factor, scale * self.linear, lower=1) + rng.standard_normal(len(scale))
        x = np.zeros(arrays.size)
        x[arrays.active] = scale * blas.dtrsv(factor, half, lower=1, trans=1)
        return State(x, scales), log_weight

    def log_weight(self, state: State, n_candidates: int, rng: np.random.Generator) -> float:
        """Return the log weight that :meth:`draw` would have given ``state``."""
        return self._choose(state.scales, n_candidates, True, rng)[1]
