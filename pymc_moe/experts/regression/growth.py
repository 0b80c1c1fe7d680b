"""Growth mixtures: a unit's responses are N(Xβ, ZDZ' + σ²I)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array

from pymc_moe.experts.dependence.residuals import Records
from pymc_moe.experts.regression.covariance import VARIANCE
from pymc_moe.experts.regression.mixed import MixedExperts
from pymc_moe.experts.regression.unit_sums import UnitSums
from pymc_moe.experts.unit_effects import Prepared
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.responses import growth
from pymc_moe.kernels.responses.normal import LOG_ROOT_2PI


@dataclass(frozen=True, eq=False)
class GrowthExperts(MixedExperts):
    """The density needs only :class:`UnitSums`, so its cost does not grow with a unit's rows."""

    @cached_property
    def _n_matrices(self) -> int:
        """C: one if the classes share D and σ."""
        return 1 if {VARIANCE, "precision_raw"} <= set(self.shared) else self.n_classes

    def start(self) -> Floats:
        full = self.in_full(theta := np.zeros(self.size))
        full[:, len(self.matrix.names) + 1 :][:, : len(self.covariance.turn)] = -1.5
        theta[self.places] = full
        return theta

    def prepare_units(self, encoded: Floats, members: csr_array) -> Prepared:
        y = self.likelihood.linked(encoded[:, 0], encoded[:, -1])
        columns = np.column_stack([y, -self.columns(encoded)])
        return Prepared(UnitSums.of(columns, self.effect_columns(encoded), members))

    def evaluate(self, theta: Floats, data: UnitSums) -> tuple[Floats, Any]:
        constant = LOG_ROOT_2PI + math.log(self.likelihood.unit)
        full = np.ascontiguousarray(self.in_full(theta))
        out, *kept = growth.density(full, self._n_matrices, constant, *data)
        return out, kept

    def gradient(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        full, weight = (np.ascontiguousarray(own, float) for own in (self.in_full(theta), weight))
        return self.gathered(growth.gradient(full, weight, *self.kept(theta, data), *data.data))

    @staticmethod
    def _regressed(factor: Floats, sums: UnitSums, pull: Floats) -> Floats:
        """Return the effects' mean D R'S⁻¹t, (K, q, U), given ``pull``, S⁻¹t of residuals t."""
        return factor @ factor.mT @ np.einsum("iau,kiu->kau", sums.root, pull)

    def effects_given(
        self, theta: Floats, data: Prepared, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """A draw from the prior is corrected by the gap between its residuals and the data's."""
        factor, inverse, pull = self.kept(theta, data)
        _, log_precision = self.split(theta)
        noise = rng.standard_normal((2, *pull.shape))
        prior = factor @ noise[0]
        residuals = np.einsum("iau,kau->kiu", data.data.root, prior)
        residuals += noise[1] / np.sqrt(np.exp(log_precision)[..., None])
        mean = self._regressed(factor, data.data, pull)
        change = self._regressed(factor, data.data, (inverse * residuals[:, None]).sum(axis=2))
        return mean.mT, (mean + prior - change).mT

    def mean_slopes(self, theta: Floats, records: Records) -> Floats:
        """The slope (y − x'β − z'b) / σ² is linear in the effects b, so their mean serves."""
        factor, _, pull = self.kept(theta, records.data)
        effects = self._regressed(factor, records.data.data, pull)[..., records.pattern]
        rows = records.encoded[records.record]
        coefficients, log_precision = self.split(theta)
        eta = coefficients @ self.columns(rows).T
        eta += np.einsum("kaf,fa->kf", effects, self.effect_columns(rows))
        y = self.likelihood.linked(rows[:, 0], rows[:, -1])
        return np.where(np.isnan(y), 0.0, (y - eta) * np.exp(log_precision))

    def outcome_variances(self, theta: Floats) -> Floats:
        """Return the mean over the training rows, whose columns z are orthonormal."""
        own = self.likelihood.unit**2 * (self.factors(theta) ** 2).sum(axis=(-2, -1))
        return super().outcome_variances(theta) + own[..., None]  # type: ignore[operator]

    def unit_logp(
        self, value: Any, has: Any, owner: Ints, loading: Any, given: Callable[[Any], Any]
    ) -> Any:
        """By Woodbury's identity."""
        (_, mean, sigma), q, n = given(0.0), len(self.covariance.turn), int(owner.max()) + 1
        residual, loading = has * (value - mean) / sigma, loading * (has / sigma)[:, None]
        inner = pt.zeros((n, q, q))[owner].inc(loading[:, :, None] * loading[:, None]) + np.eye(q)
        root = pt.linalg.cholesky(inner)
        total = pt.zeros((n, q))[owner].inc(loading * residual[:, None])
        white = pt.linalg.solve_triangular(root, total, lower=True, b_ndim=1)
        rows = -0.5 * residual**2 - has * (pt.log(sigma) + LOG_ROOT_2PI)
        log_determinant = pt.log(root[:, np.arange(q), np.arange(q)]).sum(axis=1)
        return pt.zeros(n)[owner].inc(rows) + 0.5 * (white**2).sum(axis=1) - log_determinant
