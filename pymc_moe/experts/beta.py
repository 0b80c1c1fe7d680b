"""Experts whose parameters are independent probabilities with Beta priors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln, expit, log_expit

from pymc_moe.experts.base import Experts
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.gig import draw_log_gamma


@dataclass(frozen=True, eq=False)
class BetaExperts(Experts):
    """Each row is a set of successes and failures of J trials, with p_kj ~ Beta(a_j, b_j).

    ``theta`` holds logit p. ``data`` is (U, 2J): which trials succeeded, then which failed.
    """

    a: Floats
    b: Floats

    def log_chances(self, theta: Floats) -> Floats:
        """Return log p, then log(1 − p), (..., K, 2J)."""
        odds = self.by_class(theta)
        return log_expit(np.concatenate([odds, -odds], axis=-1))

    def log_density(self, theta: Floats, data: Floats) -> Floats:
        return self.log_chances(theta) @ data.T

    @cached_property
    def _prior(self) -> tuple[Floats, Floats, float]:
        a, b = np.tile(self.a, self.n_classes), np.tile(self.b, self.n_classes)
        return a, b, float(betaln(a, b).sum())

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        a, b, constant = self._prior
        return (a + b) @ log_expit(theta) - b @ theta - constant, a - (a + b) * expit(theta)

    def _totals(self, data: Floats, weight: Floats) -> tuple[Floats, Floats]:
        totals = weight @ data
        return totals[:, : self.width], totals[:, self.width :]

    def draw(
        self,
        theta: Floats,
        data: Floats,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw p_kj ~ Beta(a + successes, b + failures), as gammas, whose ratio is never 0 or ∞."""
        successes, failures = self._totals(data, counts)
        return (
            draw_log_gamma(self.a + successes, rng) - draw_log_gamma(self.b + failures, rng)
        ).ravel()

    def log_marginal(self, data: Floats, counts: Floats) -> float | None:
        successes, failures = self._totals(data, counts)
        return float(betaln(self.a + successes, self.b + failures).sum()) - self._prior[2]

    def gradient(self, theta: Floats, data: Floats, weight: Floats) -> Floats:
        successes, failures = self._totals(data, weight)
        return (successes - (successes + failures) * expit(self.by_class(theta))).ravel()
