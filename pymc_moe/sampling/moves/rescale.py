"""Trade a spread against the effects that it multiplies, in the user's own model."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from pymc_moe.experts.custom import CustomExperts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.array_model import ArrayModel, State
from pymc_moe.sampling.moves.base import Move

# The proposal's correlation with the current point: nearly a reflection about the mode.
_RELAXATION = -0.9
_FEWEST_EFFECTS = 4


def _moved(theta: Floats, spread: int, effects: Ints, shift: float) -> Floats:
    moved = theta.copy()
    moved[spread] += shift
    moved[effects] *= math.exp(-shift)
    return moved


def _keeps_rows(family: CustomExperts, theta: Floats, moved: Floats) -> bool:
    before = list(map(np.array, family.functions.rows(theta)))
    return np.allclose(before, family.functions.rows(moved), 1e-11, 1e-11)


def _ridges(family: CustomExperts) -> Iterator[tuple[int, Ints]]:
    """Yield the places of each log spread and of effects, where rows read only their product."""
    graph, places = family.graph, family.to_values(np.arange(family.size)).values()  # type: ignore[arg-type]
    kinds = [getattr(transform, "name", None) for transform in graph.transforms]
    theta, own = family.trial_theta(0), list(zip(kinds, map(np.asarray, places), strict=True))
    for (first, spreads), (second, effects) in product(own, own):
        if first != "log" or second is not None or effects.size < _FEWEST_EFFECTS * spreads.size:
            continue
        axes = [axis for axis, n in enumerate(effects.shape) if n == spreads.size]
        for parts in [effects[None]] * (spreads.size == 1) + [
            np.moveaxis(effects, a, 0) for a in axes
        ]:
            for spread, part in zip(map(int, spreads.ravel()), parts, strict=True):
                if _keeps_rows(family, theta, _moved(theta, spread, part.ravel(), 0.3)):
                    yield spread, part.ravel()


class RescaleMove(Move):
    """Multiply a spread by e^ε, and divide its non-centred effects by that.

    No fixed mass matrix follows that curved ridge. Along it only the prior changes, and for n
    normal effects ε is nearly normal with variance 1/2n, which gives an overrelaxed proposal.
    """

    def __init__(self, arrays: ArrayModel) -> None:
        super().__init__(arrays)
        (family,) = arrays.experts
        assert isinstance(family, CustomExperts)
        self._family, self._ridges = family, list(_ridges(family))

    @staticmethod
    def applies(arrays: ArrayModel) -> bool:
        own = (f for f in arrays.experts if isinstance(f, CustomExperts) and f.differentiable)
        return any(any(_ridges(family)) for family in own)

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
            moved = _moved(theta, spread, effects, shift)
            after, backward = self._along(moved, spread, effects)
            change = after - before - len(effects) * shift
            change += ((shift - forward) ** 2 - (shift + backward) ** 2) / (2 * variance)
            if rng.standard_exponential() > -change and _keeps_rows(self._family, theta, moved):
                theta[:] = moved
        return ()
