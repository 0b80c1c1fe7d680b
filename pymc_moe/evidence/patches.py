"""The default importance density of a region: one surrogate for each patch of it.

A surplus class roams, and no one Gaussian covers where. So the region's draws are divided into
cells again. A patch holds the points of one such cell whose labels are in its pivot's order.
Permuting the labels that the prior treats alike maps the patches onto the rest of the region, with
equal mass each time, so nothing grows as K!.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_moe.evidence.exploration import n_fixed
from pymc_moe.evidence.path import Path
from pymc_moe.evidence.regions import Region, experts_of
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.arrangements import Cells
from pymc_moe.kernels.posterior.bridge import Bridge, bridge
from pymc_moe.model.mixture import State

_MOST, _FEWEST, _LEAST_GAIN = 8, 100, 2.0


class Patches:
    """Tempered paths from surrogates that are fitted to ``states``, each confined to its patch."""

    def __init__(self, region: Region, states: Sequence[State], n_curvatures: int) -> None:
        self._region, arrays = region, region.arrays
        self._cells = Cells.of(
            experts_of(arrays, states), n_fixed(arrays), _MOST, _FEWEST, _LEAST_GAIN
        )
        placed = self._place(states)
        members = [[s for cell, s in placed if cell == c] for c in range(len(self._cells.pivots))]
        self._share = np.array([len(own) for own in members]) / len(states)
        self._paths = [
            Path(arrays, partial(self._contains, c), own, n_curvatures)
            for c, own in enumerate(members)
        ]

    def _place(self, states: Sequence[State]) -> list[tuple[int, State]]:
        """Return each state's patch, and a copy with its labels in that patch's order."""
        arrays, features = self._region.arrays, experts_of(self._region.arrays, states)
        placed = list(
            zip(self._cells.locate(features).tolist(), map(State.copy, states), strict=True)
        )
        for (cell, state), own in zip(placed, features, strict=True):
            arrays.reorder(state, self._cells.pivots[cell].match(own))
        return placed

    def _contains(self, cell: int, x: Floats) -> bool:
        experts = x[self._region.arrays.identity_index]
        order = self._cells.pivots[cell].match(experts)
        is_ordered = bool((order[1:] > order[:-1]).all())
        return is_ordered and self._cells.holds(cell, experts) and self._region.contains(x)

    def tune(self, rng: np.random.Generator) -> None:
        """Prepare for tempered runs."""
        for path in self._paths:
            path.tune(rng)

    def estimate(
        self,
        n_runs: int,
        starts: Sequence[State],
        n_steps: int,
        n_candidates: int,
        rng: np.random.Generator,
    ) -> Bridge:
        """Bridge so many runs from the surrogates with one from each posterior draw given."""
        forward = [
            self._paths[c].forward(n_steps, n_candidates, rng) - math.log(self._share[c])
            for c in rng.choice(len(self._share), n_runs, p=self._share)
        ]
        backward = [
            self._paths[c].backward(state, n_steps, n_candidates, rng) - math.log(self._share[c])
            for c, state in self._place(starts)
        ]
        return bridge(np.array(forward), np.array(backward))
