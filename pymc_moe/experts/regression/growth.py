"""Growth mixtures: a unit's responses are N(Xβ, ZDZ' + σ²I).

With Z = BR for an orthonormal B, only the q residuals t = B'(y − Xβ) bear on the unit's q effects.
They are N(0, S), with S = RDR' + σ²I. For its gradient the density keeps D's Cholesky ``factor``,
the ``inverse`` S⁻¹, and the ``pull`` S⁻¹t.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.sparse import csr_array

from pymc_moe.experts.dependence.residuals import Records
from pymc_moe.experts.regression.covariance import VARIANCE
from pymc_moe.experts.regression.gaussian import PRECISION
from pymc_moe.experts.regression.mixed import GivenShift, MixedExperts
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
        """How many distinct covariance matrices a unit has: one if the classes share D and σ."""
        return 1 if {VARIANCE, PRECISION} <= set(self.shared) else self.n_classes

    def start(self) -> Floats:
        """Each effect begins with about a fifth of the response's variance."""
        theta = np.zeros(self.size)
        theta[self.declared[self.named(VARIANCE)].places] = -1.5
        return theta

    def prepare_units(self, encoded: Floats, members: csr_array) -> Prepared:
        y = self.likelihood.linked(encoded[:, 0], encoded[:, -1])
        columns = np.column_stack([y, -self.columns(encoded)])
        return Prepared(UnitSums.of(columns, self.effect_columns(encoded), members))

    def evaluate(self, theta: Floats, data: UnitSums) -> tuple[Floats, list[Floats]]:
        constant = LOG_ROOT_2PI + math.log(self.likelihood.unit)
        full = np.ascontiguousarray(self.in_full(theta))
        log_density, *kept = growth.density(full, self._n_matrices, constant, *data)
        return log_density, kept

    def gradient(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        full = np.ascontiguousarray(self.in_full(theta), float)
        weight = np.ascontiguousarray(weight, float)
        return self.gathered(growth.gradient(full, weight, *self.kept(theta, data), *data.data))

    @staticmethod
    def _regressed(factor: Floats, sums: UnitSums, pull: Floats) -> Floats:
        """Return the effects' mean D R'S⁻¹t, (K, q, U), given ``pull``, S⁻¹t of residuals t."""
        return factor @ factor.mT @ np.einsum("iau,kiu->kau", sums.root, pull)

    def effects_given(
        self, theta: Floats, data: Prepared, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the effects' mean and a draw, (K, U, q), given each class and the responses.

        Effects and residuals are drawn together from the prior. Those effects, less their
        regression on those residuals, are distributed as the posterior's deviation from its mean.
        """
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
        """Return σ² + z'Dz, averaged over the training rows, (..., K, 1).

        The columns z are orthonormal over those rows, so the mean of z'Dz is the trace of D.
        """
        of_residuals = self.shown_extras(theta)["sigma"] ** 2
        of_effects = self.likelihood.unit**2 * (self.factors(theta) ** 2).sum(axis=(-2, -1))
        return (of_residuals + of_effects)[..., None]

    def unit_logp(
        self,
        value: TensorVariable,
        has: TensorVariable,
        owner: Ints,
        loading: TensorVariable,
        given: GivenShift,
    ) -> TensorVariable:
        """Use Woodbury's identity, so that only a q × q matrix is factored for each unit.

        With residuals r and loadings A in units of σ, and LL' = I + A'A, the log density is that
        of independent rows, plus |L⁻¹A'r|² / 2 − log det L.
        """
        mean, sigma = given(0.0).parameters
        q = len(self.effect_names)
        n_units = int(owner.max()) + 1
        residual = pt.switch(has, (value - mean) / sigma, 0.0)
        loading = loading * pt.switch(has, 1 / sigma, 0.0)[:, None]
        gram = pt.zeros((n_units, q, q))[owner].inc(loading[:, :, None] * loading[:, None])
        root = pt.linalg.cholesky(gram + np.eye(q))
        projected = pt.zeros((n_units, q))[owner].inc(loading * residual[:, None])
        whitened = pt.linalg.solve_triangular(root, projected, lower=True, b_ndim=1)
        by_row = -0.5 * residual**2 - pt.switch(has, pt.log(sigma) + LOG_ROOT_2PI, 0.0)
        independent = pt.zeros(n_units)[owner].inc(by_row)
        log_determinant = pt.log(root[:, np.arange(q), np.arange(q)]).sum(axis=1)
        return independent + 0.5 * (whitened**2).sum(axis=1) - log_determinant
