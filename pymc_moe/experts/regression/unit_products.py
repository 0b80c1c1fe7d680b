"""A linear regression on whole units, whose records all have one class.

With w = (y, −x) and c = (1, b), a record's residual is w'c. So a unit's sum of squared residuals is
c'Wc, where W sums ww' over its records, and no cost grows with the number of records.

Shapes: K classes, U units, V records, Q model columns, and m = Q + 1. The ``parameters``,
(K, Q + 1), are each class's coefficients b, and then its log precision, log τ.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pymc_moe.experts.regression.gaussian import Normal
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses.normal import LOG_ROOT_2PI
from pymc_moe.kernels.updates.coefficients import draw_given_products


@dataclass(frozen=True, eq=False)
class UnitProducts:
    """All that a normal likelihood needs of each unit.

    Attributes
    ----------
    likelihood
    table : (m² + 1, U), the entries of W, and last the number of records that have a response
    """

    likelihood: Normal
    table: Floats

    @classmethod
    def of(
        cls, likelihood: Normal, y: Floats, x: Floats, present: Floats, members: csr_array
    ) -> "UnitProducts":
        """Sum the records of each unit in ``members``, (U, V).

        ``y``, (V,), is standardised; ``x`` is (Q, V); ``present``, (V,), is 0 in a gap, and else 1.
        """
        w = np.column_stack([y, -x.T]) * present[:, None]
        products = [members @ (column[:, None] * w) for column in w.T]
        table = np.column_stack([*products, members @ present])
        return cls(likelihood, np.ascontiguousarray(table.T))

    def log_density(self, parameters: Floats) -> Floats:
        """Return n (log τ − log 2π) / 2 − τ c'Wc / 2, in the response's units, (K, U)."""
        log_precision = parameters[:, -1]
        c = _residual_weights(parameters)
        factors = np.empty((len(c), len(self.table)))
        scaled = c * (-0.5 * np.exp(log_precision))[:, None]
        factors[:, :-1] = (scaled[:, :, None] * c[:, None]).reshape(len(c), -1)
        factors[:, -1] = 0.5 * log_precision - (LOG_ROOT_2PI + math.log(self.likelihood.unit))
        return factors @ self.table

    def _totals(self, weight: Floats) -> tuple[Floats, Floats]:
        """Return each class's sums of W, (K, m, m), and of n, (K,), under ``weight``, (K, U)."""
        totals = weight @ self.table.T
        m = math.isqrt(len(self.table))
        return totals[:, :-1].reshape(-1, m, m), totals[:, -1]

    def gradient(self, parameters: Floats, weight: Floats) -> Floats:
        """Return the gradient of Σ weight · :meth:`log_density` in the parameters, (K, Q + 1)."""
        products, n = self._totals(weight)
        c = _residual_weights(parameters)
        slope = np.vecdot(products, c[:, None]) * -np.exp(parameters[:, -1:])  # −τWc
        gradient = np.empty(parameters.shape)
        gradient[:, :-1] = slope[:, 1:]
        gradient[:, -1] = 0.5 * (n + np.vecdot(slope, c))
        return gradient

    def draw(
        self, parameters: Floats, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the parameters in place, given ``counts``, (K, U), and b's prior variances, (K, Q).

        τ is drawn before and after b, which makes the move reversible.
        """
        products, n = self._totals(counts)

        def draw_precision() -> None:
            c = _residual_weights(parameters)
            # Rounding can take a perfect fit's sum of squares below zero.
            squares = np.maximum(np.vecdot(np.vecdot(products, c[:, None]), c), 0.0)
            parameters[:, -1] = self.likelihood.draw_log_precision(n, squares, rng)

        draw_precision()
        weighted = products * np.exp(parameters[:, -1])[:, None, None]
        for k, b in enumerate(parameters[:, :-1]):
            b[:] = draw_given_products(
                weighted[k, 1:, 1:], -weighted[k, 0, 1:], variance[k], b, rng
            )
        draw_precision()


def _residual_weights(parameters: Floats) -> Floats:
    """Return c = (1, b) for each class, (K, m)."""
    c = np.empty(parameters.shape)
    c[:, 0] = 1.0
    c[:, 1:] = parameters[:, :-1]
    return c
