"""Trade a spread against the effects that it multiplies, in the user's own model."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.own_models import user_part
from pymc_moe.own_models.effects import ScaledEffects
from pymc_moe.sampling.moves.base import Move

# The proposal's correlation with the current point: nearly a reflection about the mode.
_RELAXATION = -0.9


class RescaleMove(Move):
    """Multiply a spread by e^ε, and divide its non-centred effects by that.

    The likelihood reads only their products, so the posterior has a curved ridge, which no fixed
    mass matrix follows. Along it only the prior changes. For n normal effects ε is then nearly
    normal with variance 1/(2n), and the proposal overshoots that normal's mean (overrelaxation).
    """

    def __init__(self, arrays: Mixture) -> None:
        super().__init__(arrays)
        (self._family,) = arrays.experts
        self._scaled_effects = user_part.scaled_effects(arrays)

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return bool(user_part.scaled_effects(arrays))

    def _log_prior_and_drift(self, theta: Floats, scaled: ScaledEffects) -> tuple[float, float]:
        """Return the log prior at ``theta``, and the mean of the proposal for ε from there."""
        effects = scaled.effects
        n = len(effects)
        value, gradient = self._family.log_prior(theta)
        # The derivative in ε of the log prior plus the log Jacobian, which is −nε.
        slope = gradient[scaled.log_spread] - gradient[effects] @ theta[effects] - n
        return value, float(np.clip((1.0 - _RELAXATION) * slope / (2 * n), -2.0, 2.0))

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        theta = state.x[self.arrays.slices[0]]
        for scaled in self._scaled_effects:
            n = len(scaled.effects)
            variance = (1.0 - _RELAXATION**2) / (2 * n)
            log_prior, drift = self._log_prior_and_drift(theta, scaled)
            shift = drift + math.sqrt(variance) * rng.standard_normal()
            moved = scaled.rescaled(theta, shift)
            new_log_prior, drift_back = self._log_prior_and_drift(moved, scaled)
            log_ratio = new_log_prior - log_prior - n * shift
            log_ratio += ((shift - drift) ** 2 - (shift + drift_back) ** 2) / (2 * variance)
            # That the likelihood reads only the products was tested at one point and may fail at
            # others, so a move that changes the rows' densities is rejected.
            if rng.standard_exponential() > -log_ratio and scaled.keeps_rows(theta, moved):
                theta[:] = moved
        return ()
