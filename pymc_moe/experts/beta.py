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
    def _prior_trials(self) -> Floats:
        """The prior as each class's successes and failures, (K, 2J)."""
        return np.tile(np.append(self.a, self.b), (self.n_classes, 1))

    @cached_property
    def _log_normaliser(self) -> float:
        """The logarithm of the prior's normalising constant, K Σ_j log B(a_j, b_j)."""
        return self.n_classes * float(betaln(self.a, self.b).sum())

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        value, gradient = trials.log_density(theta, self._prior_trials)
        return value - self._log_normaliser, gradient

    def draw(
        self,
        theta: Floats,
        data: Floats,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw the logit of p_kj ~ Beta(a + successes, b + failures).

        It is the difference of two log gammas, which stays finite where p would round to 0 or 1.
        """
        log_gammas = draw_log_gamma(self._prior_trials + counts @ data, rng)
        return (log_gammas[:, : self.width] - log_gammas[:, self.width :]).ravel()

    def log_marginal(self, data: Floats, counts: Floats) -> float | None:
        successes, failures = np.hsplit(self._prior_trials + counts @ data, 2)
        return float(betaln(successes, failures).sum()) - self._log_normaliser

    def gradient(self, theta: Floats, data: Floats, weight: Floats) -> Floats:
        _, gradient = trials.log_density(theta, weight.dot(data))
        return gradient
