"""Trade a spread against the effects that it multiplies, in the user's own model."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.own_models.effects import keeps_rows, traded
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.sampling.moves.base import Move

# The proposal's correlation with the current point: nearly a reflection about the mode.
_RELAXATION = -0.9


class RescaleMove(Move):
    """Multiply a spread by e^ε, and divide its non-centred effects by that.

    No fixed mass matrix follows that curved ridge. Along it only the prior changes, and for n
    normal effects ε is nearly normal with variance 1/2n, which gives an overrelaxed proposal.
    """

    def __init__(self, arrays: Mixture) -> None:
        super().__init__(arrays)
        (family,) = arrays.experts
        assert isinstance(family, CustomExperts)
        self._family, self._ridges = family, family.ridges

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        own = (f for f in arrays.experts if isinstance(f, CustomExperts) and f.differentiable)
        return any(family.ridges for family in own)

    def _along(self, theta: Floats, spread: int, effects: Ints) -> tuple[float, float]:
        """Return the log prior, and the mean of the proposal for ε."""
        value, gradient = self._family.log_prior(theta)
        slope = gradient[spread] - gradient[effects] @ theta[effects] - len(effects)
        return value, float(np.clip((1.0 - _RELAXATION) * slope / (2 * len(effects)), -2.0, 2.0))

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        theta = state.x[self.arrays.slices[0]]
        for spread, effects in self._ridges:
            variance = (1.0 - _RELAXATION**2) / (2 * len(effects))
            before, forward = self._along(theta, spread, effects)
            shift = forward + math.sqrt(variance) * rng.standard_normal()
            moved = traded(theta, spread, effects, shift)
            after, backward = self._along(moved, spread, effects)
            change = after - before - len(effects) * shift
            change += ((shift - forward) ** 2 - (shift + backward) ** 2) / (2 * variance)
            rows = self._family.functions.rows
            if rng.standard_exponential() > -change and keeps_rows(rows, theta, moved):
                theta[:] = moved
        return ()
