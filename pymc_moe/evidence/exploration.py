"""Look for the parts of the posterior that the chains may have missed.

If the classes are well separated, a chain keeps one of them as the gate's baseline. A *surplus*
class, which the likelihood can do without, often splits a group of people with another class, and
stays long with that group. So short chains, or *probes*, start from each other baseline, and with
the surplus classes beside each group.

A surplus class can also sit on a few unusual people, where a chain may never come by chance, so
further rounds of probes start it in such places.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_moe.evidence.regions import (
    WARM_UP,
    Chain,
    Region,
    baseline_can_change,
    baseline_orders,
    experts_of,
    n_fixed,
)
from pymc_moe.evidence.surplus_starts import surplus_classes, surplus_starts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.arrangements import Cells
from pymc_moe.kernels.posterior.signs import main_axis
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.results.draws import Draws
from pymc_moe.sampling.moves.sweep import Sweep
from pymc_moe.sampling.parallel import offload_with_rng, parallel_map

# The draws that a short chain, or probe, keeps.
_PROBE_DRAWS = 160
# A region needs about this many draws.
_FEWEST_DRAWS = 60
# A new region's pivot must fit its draws better by this many log units each.
_LEAST_GAIN = 5.0
# The fit's draws are thinned to at most this many when the regions are marked out.
_MOST_STATES = 800
# The starts in each further round that put a surplus class elsewhere.
_N_SURPLUS_STARTS = 6
# A chain's visits to a region are counted in so many stretches.
_STRETCHES = 4
# The ``leniency`` of a second, looser test for surplus classes. The test drops a class without
# fitting the others again, which overstates the loss of one that shares its group with another.
_LENIENT = 4.0


def _with_baseline_first(arrays: Mixture, state: State, baseline: int) -> State:
    """Return a draw with its ``baseline`` class moved to the front."""
    order = np.append(baseline, np.delete(np.arange(arrays.n_classes), baseline))
    new_scales = []
    for shrinkage, scales in zip(arrays.shrinkages, state.scales, strict=True):
        if shrinkage is arrays.gate.shrinkage:
            # The gate has no scales for the baseline, and the other classes keep their order.
            new_scales.append(scales)
        else:
            new_scales.append(shrinkage.reordered(scales, order))
    return State(state.x[arrays.places(order)], new_scales)


def _chains_roam_freely(arrays: Mixture, draws: Draws) -> bool:
    """Return whether every chain often had every class as its baseline, so that none is stuck."""
    if draws.baseline is None or arrays.gate.n_pinned:
        return False
    by_chain = draws.baseline.reshape(draws.groups["posterior"].sizes["chain"], -1, 1)
    return bool((by_chain == np.arange(arrays.n_classes)).mean(axis=1).min() > 0.1)


def _surplus_beside_each(arrays: Mixture, surplus: list[int]) -> Iterator[Ints]:
    """Yield starts in which all ``surplus`` classes, or just one, copy each needed class in turn.

    A start is given as the class that each of its classes copies, (K,).
    """
    if not surplus:
        return
    classes = np.arange(arrays.n_classes)
    movable = [k for k in surplus if k != arrays.gate.baseline]
    for needed in np.delete(classes, surplus):
        together = np.where(np.isin(classes, surplus), needed, classes)
        if baseline_can_change(arrays):
            yield np.append(needed, np.delete(together, needed))
        else:
            yield together
        if movable:
            yield np.where(classes == movable[0], needed, classes)


def _probe(arrays: Mixture, x: Floats, rng: np.random.Generator) -> list[State]:
    """Run a short chain from ``x``, and return its draws."""
    state = replace(arrays.start(), x=x)
    sweep = Sweep(arrays, permute=False)
    for _ in range(WARM_UP):
        sweep(state, rng, tune=True)
    states = []
    for _ in range(_PROBE_DRAWS):
        sweep(state, rng)
        states.append(replace(state.copy(), counts=None))
    return states


class Exploration:
    """The chains' draws, and those of the short chains that each round adds.

    Attributes
    ----------
    has_surplus : whether the likelihood can do without some classes
    """

    def __init__(self, arrays: Mixture, draws: Draws, rng: np.random.Generator) -> None:
        """Run the first round."""
        self._arrays = arrays
        self._rng = rng
        self._n_chains = draws.groups["posterior"].sizes["chain"]
        self._states = [draws.state(s) for s in range(len(draws.x))]
        if draws.baseline is not None and not arrays.gate.n_pinned:
            self._states = [
                _with_baseline_first(arrays, state, baseline)
                for state, baseline in zip(self._states, draws.baseline, strict=True)
            ]
        self._probes: list[State] = []
        # The ``id`` of each draw of the latest round.
        self._latest_ids: set[int] = set()

        x = self._states[-1].x
        surplus = surplus_classes(arrays, x)
        self.has_surplus = bool(arrays.experts and surplus_classes(arrays, x, _LENIENT))
        self._has_moved_surplus = bool(surplus)
        starts = []
        if not _chains_roam_freely(arrays, draws):
            sources = [*baseline_orders(arrays)[1:], *_surplus_beside_each(arrays, surplus)]
            starts = self._copies(x, sources)
        self._run_probes(starts)

    def _copies(self, x: Floats, sources: list[Ints]) -> list[Floats]:
        """Return a start for each distinct one of the ``sources``, which are (K,) each.

        In the start for a source, class k has the parameters of class ``source[k]`` in ``x``.
        """
        arrays = self._arrays
        distinct = dict.fromkeys(tuple(source) for source in sources)
        return [arrays.gate.rebase(x[arrays.places(np.array(source))]) for source in distinct]

    def _run_probes(self, starts: list[Floats]) -> None:
        """Run a round: one short chain from each start."""
        runs = parallel_map(
            [partial(_probe, self._arrays, x, self._rng.spawn(1)[0]) for x in starts]
        )
        states = [state for run in runs for state in run]
        self._latest_ids = {id(state) for state in states}
        self._probes += states

    def move_surplus(self, best: Region) -> None:
        """Run another round, which starts from the best region with a surplus class elsewhere."""
        arrays = self._arrays
        x = best.states[len(best.states) // 2].x
        starts = []
        # If the best region is a place that the chains missed, its other baselines are untried.
        if self._has_moved_surplus and best.visits.sum() < _FEWEST_DRAWS:
            starts += self._copies(x, baseline_orders(arrays)[1:])
        self._has_moved_surplus = True
        surplus = surplus_classes(arrays, x) or surplus_classes(arrays, x, _LENIENT)[:1]
        if surplus:
            search = partial(surplus_starts, arrays, x, surplus, _N_SURPLUS_STARTS)
            starts += offload_with_rng(search, self._rng)
        self._run_probes(starts)

    def regions(self) -> list[Region]:
        """Return the regions, each with the states that fall in it."""
        n_latest_probes = len(self._latest_ids) // _PROBE_DRAWS
        most_regions = 3 * self._arrays.n_classes + n_latest_probes // 2
        return regions_of(self._arrays, self._states, self._n_chains, self._probes, most_regions)

    def is_new(self, region: Region) -> bool:
        """Return whether nearly all of a region's draws are from the latest round's probes.

        Call this before the region is estimated, since that adds draws to it.
        """
        n_earlier = sum(id(state) not in self._latest_ids for state in region.states)
        return n_earlier < _FEWEST_DRAWS // 6


def regions_of(
    arrays: Mixture, states: list[State], n_chains: int, probes: list[State], most_regions: int
) -> list[Region]:
    """Divide the fit's ``states``, of ``n_chains`` chains, and the ``probes`` among regions.

    A model with loadings has a mirror image, in which all their signs are changed. The regions
    cover one side of that, so states on the other are reflected in place.
    """
    thinned = states[:: math.ceil(len(states) / _MOST_STATES)]
    features = experts_of(arrays, thinned + probes)
    cells = Cells.of(features, n_fixed(arrays), most_regions, _FEWEST_DRAWS, _LEAST_GAIN)

    every_state = probes + states
    mirrored = arrays.mirrored
    mirror_axis = np.zeros(arrays.size)
    if len(mirrored):
        mirror_axis[mirrored] = main_axis(np.array([state.x[mirrored] for state in states]))
        for state in every_state:
            if state.x @ mirror_axis < 0:
                state.x[mirrored] *= -1.0

    cell_of = cells.locate(experts_of(arrays, every_state))
    n_stretches = n_chains * _STRETCHES
    stretch = np.arange(len(states)) * n_stretches // len(states)
    regions = []
    for cell in np.unique(cell_of).tolist():
        is_inside = cell_of == cell
        visits = np.bincount(stretch, weights=is_inside[len(probes) :], minlength=n_stretches)
        chain = Chain([every_state[s] for s in np.flatnonzero(is_inside)])
        by_chain = visits.reshape(n_chains, -1).astype(float)
        regions.append(Region(arrays, cells, cell, chain, mirror_axis, by_chain))
    return regions
