"""The normal-gamma prior with one variance for each term of the formula."""

from dataclasses import dataclass

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates.gig import draw_log_gig
from pymc_moe.priors.base import Scales, log_square
from pymc_moe.priors.normal_gamma import NormalGamma


@dataclass(frozen=True)
class GroupNormalGamma(NormalGamma):
    """Keep or drop each factor, spline or interaction as a whole.

    The m coefficients of a term t share one variance,

        β_kt ~ N(0, v_kt I),   v_kt ~ G(θ, θλ_k/2),   λ_k ~ G(c0, c1),

    over contrasts that treat all levels alike, so nothing depends on a factor's reference level.
    ``beta`` is still in the formula's own coding. The parameters are those of :class:`NormalGamma`,
    and ``variance`` has an entry for each term.
    """

    title = ("normal-gamma", "one variance for each term; Griffin and Brown 2010")
    by_term = True

    def update_terms(
        self, beta: Floats, sizes: Ints, scales: Scales, rng: np.random.Generator
    ) -> Scales:
        """Draw v_kt ~ GIG(θ − m/2, ‖β_kt‖², θλ_k), then λ_k as :class:`NormalGamma` does."""
        first_columns = sizes.cumsum() - sizes
        log_chi = np.logaddexp.reduceat(log_square(beta), first_columns, axis=1)
        theta = self._theta(scales.hyper)
        order = theta[:, None] - sizes / 2
        log_psi = np.log(theta * scales.hyper[:, 0])
        # draw_log_gig takes one order for each row, so each class's terms get a row each.
        log_variance = draw_log_gig(
            order.ravel(), log_chi.reshape(-1, 1), log_psi.repeat(len(sizes)), rng
        )
        return self._update_hyper(log_variance.reshape(order.shape), theta, rng)

    def log_marginal(self, beta: Floats, hyper: Floats) -> None:
        """Return None: a term's coefficients are dependent, so have no density one by one."""
        return None
