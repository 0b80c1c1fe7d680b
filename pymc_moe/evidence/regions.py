"""Split the posterior into parts that a chain can cover.

Every point matches the classes of a pivot in exactly one way. The points that match them in order,
with class b as the baseline, are region b. Permuting the labels that the prior treats alike maps a
region onto others of equal mass, so the evidence is their number times the sum over b. No point is
counted twice, whether or not chains move between baselines, and nothing grows as K!.

A surplus class can sit in several places. A region whose draws show two such modes is cut in two by
a plane, and each side is measured alone, so the chains need not weigh the modes correctly.
"""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.gap import find_gap
from pymc_moe.kernels.matching import Pivot, assign, cluster_draws
from pymc_moe.model.array_model import ArrayModel, State
from pymc_moe.priors.base import Scales
from pymc_moe.results.draws import Draws
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.conditional import ExpertMove
from pymc_moe.sampling.moves.joint import InformedMove
from pymc_moe.sampling.moves.sweep import Sweep

_WARM_UP, _DEEPEST = 100, 3
# More draws than this add little to a bridge, and cost a likelihood each.
_MOST_DRAWS = 2000


@dataclass(eq=False)
class Region:
    """One region, and draws from the posterior confined to it, in the order of their chains."""

    arrays: ArrayModel
    pivot: Pivot
    start: State
    states: list[State]
    cuts: tuple[tuple[Floats, float], ...] = ()
    _sweep: Sweep | None = field(default=None, init=False)

    def contains(self, x: Floats) -> bool:
        """Return whether the experts in ``x`` match the pivot in order, and lie within the cuts."""
        experts = x[self.arrays.expert_index]
        order = self.pivot.match(experts)
        return bool((order[1:] > order[:-1]).all()) and all(
            normal @ experts.ravel() > offset for normal, offset in self.cuts
        )

    def halves(self) -> list["Region"]:
        """Return the two sides of a plane between two modes of the draws, or none if one mode."""
        x = np.array([state.x[self.arrays.expert_index].ravel() for state in self.states])
        if len(self.cuts) == _DEEPEST or (cut := find_gap(x)) is None:
            return []
        halves = []
        for normal, offset in (cut, (-cut[0], -cut[1])):
            states = list(compress(self.states, x @ normal > offset))
            cuts = (*self.cuts, (normal, offset))
            halves.append(replace(self, start=states[-1].copy(), states=states, cuts=cuts))
        return halves

    def ensure(self, n_draws: int, rng: np.random.Generator) -> None:
        """Run a chain inside the region until there are so many draws."""
        if len(self.states) >= n_draws:
            return
        if self._sweep is None:
            self._sweep = Sweep(self.arrays, permute=False)
            self._sweep.moves = [
                _Confined(move, self) if isinstance(move, ExpertMove | InformedMove) else move
                for move in self._sweep.moves
            ]
            for _ in range(_WARM_UP):
                self._sweep(self.start, rng, tune=True)
        while len(self.states) < n_draws:
            self._sweep(self.start, rng)
            self.states.append(replace(self.start.copy(), counts=None))


class _Confined(Move):
    """A reversible move whose steps out of a region are rejected, which keeps it exact there."""

    def __init__(self, move: Move, region: Region) -> None:
        super().__init__(move.arrays)
        self._move, self._contains = move, region.contains

    @staticmethod
    def applies(arrays: ArrayModel) -> bool:
        return True

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        before = state.x.copy(), state.scales
        stats = self._move(state, rng, tune)
        if not self._contains(state.x):
            state.x, state.scales = before
        return stats


def _in_order(
    arrays: ArrayModel, state: State, baseline: int | None, order: np.ndarray
) -> int | None:
    """Give class k all that belongs to class order[k], and return the baseline's new place."""
    state.x = state.x[arrays.places(order)]
    for s, shrinkage in enumerate(arrays.shrinkages):
        rows = order
        if shrinkage is arrays.gate_shrinkage and baseline is not None:
            rows = order[order != baseline]
            rows = rows - (rows > baseline)
        state.scales[s] = Scales(state.scales[s].local[rows], state.scales[s].hyper[rows])
    return None if baseline is None else int(np.argsort(order)[baseline])


def split(arrays: ArrayModel, draws: Draws) -> list[Region]:
    """Return the regions, each with the draws that fall in it; the most visited comes first."""
    features = draws.x[:, arrays.expert_index]
    pivot = cluster_draws(features, arrays.n_pinned)
    orders, _ = pivot.match_all(features)
    # Number the pivot's classes as the draws are numbered.
    usual = np.zeros((arrays.n_classes, arrays.n_classes))
    np.add.at(usual, (orders, np.arange(arrays.n_classes)), 1.0)
    names = assign(-usual, arrays.n_pinned)
    pivot = Pivot(pivot.centre[names], pivot.spread[names], arrays.n_pinned)
    orders = orders[:, names]

    can_change = arrays.baseline is not None and arrays.n_pinned == 0
    found: dict[int | None, list[State]] = {
        b: [] for b in (range(arrays.n_classes) if can_change else [arrays.baseline])
    }
    for s, order in enumerate(orders):
        state, baseline = draws.state(s), None if draws.baseline is None else int(draws.baseline[s])
        found[_in_order(arrays, state, baseline, order)].append(state)
    last = max(found.values(), key=len)[-1]
    regions = []
    for baseline, states in found.items():
        own = replace(arrays, baseline=baseline)
        start = states[-1].copy() if states else replace(own.start(), x=last.x.copy())
        if baseline is not None:
            own.beta(start.x)[:] -= own.beta(start.x)[baseline].copy()
        regions.append(Region(own, pivot, start, states[:: -(-len(states) // _MOST_DRAWS) or 1]))
    return sorted(regions, key=lambda region: -len(region.states))
