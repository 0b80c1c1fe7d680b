"""The default importance density of a region: one surrogate for each patch of it.

A surrogate has a Gaussian likelihood, and one Gaussian cannot cover all the places to which a
surplus class roams. So the region's draws are divided into smaller cells, each around a pivot: a
centre and a spread for each class. A *patch* holds the points of one such cell whose classes are in
the same order as its pivot's.

Permuting the labels that the prior treats alike maps the patches onto the rest of the region, and
each such copy has the same probability. So one order is enough, and no work grows as K!.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_moe.evidence.path import Path
from pymc_moe.evidence.regions import Region, experts_of, n_fixed
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.arrangements import Cells
from pymc_moe.kernels.posterior.bridge import Bridge, bridge
from pymc_moe.model.mixture import State

_MOST_PATCHES = 8
# A patch needs about this many draws.
_FEWEST_DRAWS = 100
# A new patch's pivot must fit its draws better by this many log units each.
_LEAST_GAIN = 2.0


class Patches:
    """Tempered paths from surrogates that are fitted to ``states``, each confined to its patch."""

    def __init__(self, region: Region, states: Sequence[State], n_curvatures: int) -> None:
        arrays = region.arrays
        self._region = region
        features = experts_of(arrays, states)
        self._cells = Cells.of(features, n_fixed(arrays), _MOST_PATCHES, _FEWEST_DRAWS, _LEAST_GAIN)
        members: list[list[State]] = [[] for _ in self._cells.pivots]
        for patch, state in self._place(states):
            members[patch].append(state)
        self._share = np.array([len(inside) for inside in members]) / len(states)
        self._paths = [
            Path(arrays, partial(self._contains, patch), inside, n_curvatures)
            for patch, inside in enumerate(members)
        ]

    def _place(self, states: Sequence[State]) -> list[tuple[int, State]]:
        """Return each state's patch, and a copy with its labels in that patch's order."""
        arrays = self._region.arrays
        features = experts_of(arrays, states)
        patches = self._cells.locate(features).tolist()
        placed = []
        for patch, state, experts in zip(patches, states, features, strict=True):
            ordered = state.copy()
            arrays.reorder(ordered, self._cells.pivots[patch].match(experts))
            placed.append((patch, ordered))
        return placed

    def _contains(self, patch: int, x: Floats) -> bool:
        """Return whether the parameter vector ``x`` lies in a patch."""
        experts = x[self._region.arrays.identity_index]
        order = self._cells.pivots[patch].match(experts)
        is_ordered = bool((order[1:] > order[:-1]).all())
        return is_ordered and self._cells.holds(patch, experts) and self._region.contains(x)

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
        """Return the bridge estimate from tempered runs of ``n_steps`` steps, in both directions.

        ``n_runs`` of them begin at the importance density, which is the mixture of the patches'
        surrogates by their shares. One more begins at each of the posterior draws ``starts``.
        """
        forward = []
        for patch in rng.choice(len(self._share), n_runs, p=self._share):
            log_weight = self._paths[patch].forward(n_steps, n_candidates, rng)
            forward.append(log_weight - math.log(self._share[patch]))
        backward = []
        for patch, state in self._place(starts):
            log_weight = self._paths[patch].backward(state, n_steps, n_candidates, rng)
            backward.append(log_weight - math.log(self._share[patch]))
        return bridge(np.array(forward), np.array(backward))
