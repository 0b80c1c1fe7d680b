"""Experts whose parameters are independent probabilities with Beta priors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln

from pymc_moe.experts.base import Experts
from pymc_moe.experts.protocols import ClosedMarginal
from pymc_moe.experts.updates import OwnUpdate
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses import trials
from pymc_moe.kernels.updates.gig import draw_log_gamma


@dataclass(frozen=True, eq=False)
class BetaExperts(Experts[Floats], OwnUpdate[Floats], ClosedMarginal[Floats]):
    """Each row is a set of successes and failures of J trials, with p_kj ~ Beta(a_j, b_j).

    ``theta`` holds logit p. ``data`` is (U, 2J): which trials succeeded, then which failed.
    """

    a: Floats
    b: Floats

    def log_density(self, theta: Floats, data: Floats) -> Floats:
        return trials.log_chances(theta, self.n_classes).dot(data.T)

    @cached_property
    def _prior(self) -> tuple[Floats, float]:
        """The prior as successes and failures, (K, 2J), and its log normalising constant."""
        totals = np.tile(np.append(self.a, self.b), (self.n_classes, 1))
        return totals, self.n_classes * float(betaln(self.a, self.b).sum())

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        totals, constant = self._prior
        value, gradient = trials.log_density(theta, totals)
        return value - constant, gradient

    def draw(
        self,
        theta: Floats,
        data: Floats,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw p_kj ~ Beta(a + successes, b + failures), as gammas, whose ratio is never 0 or ∞."""
        gammas = draw_log_gamma(self._prior[0] + counts @ data, rng)
        return (gammas[:, : self.width] - gammas[:, self.width :]).ravel()

    def log_marginal(self, data: Floats, counts: Floats) -> float | None:
        return float(betaln(*np.hsplit(self._prior[0] + counts @ data, 2)).sum()) - self._prior[1]

    def gradient(self, theta: Floats, data: Floats, weight: Floats) -> Floats:
        return trials.log_density(theta, weight.dot(data))[1]
