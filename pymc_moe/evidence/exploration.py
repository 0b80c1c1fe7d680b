"""Look for the parts of the posterior that the chains may have missed.

A chain on separated classes keeps one class as its baseline, and a surplus class long stays with
the group that it shares. So short chains start from each other baseline, and with the surplus
classes beside each group. A surplus class can also sit on a few unusual people, where no chain may
come by chance, so further rounds scatter it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_moe.evidence.regions import WARM_UP, Region, experts_of
from pymc_moe.evidence.scatter import scattered_starts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.arrangements import Cells
from pymc_moe.kernels.posterior.signs import main_axis
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.results.draws import Draws
from pymc_moe.sampling.lending import delegate, spread
from pymc_moe.sampling.moves.sweep import Sweep

_PROBE, _FEWEST, _LEAST_GAIN, _N_SCATTERED, _STRETCHES = 160, 60, 5.0, 6, 4
# A class that shares a group is missed more than it would be, were the other fitted again.
_LENIENT = 4.0


def n_fixed(arrays: Mixture) -> int:
    """Return how many of the first classes keep their labels: the pinned ones, or the baseline."""
    return arrays.n_classes - len(arrays.gate.exchangeable)


def _with_baseline_first(arrays: Mixture, state: State, baseline: int) -> State:
    """Move a draw's baseline to the front. The gate's scales, which it lacks, keep their order."""
    order = np.append(baseline, np.delete(np.arange(arrays.n_classes), baseline))
    scales = [
        own if part is arrays.gate.shrinkage else part.reordered(own, order)
        for part, own in zip(arrays.shrinkages, state.scales, strict=True)
    ]
    return State(state.x[arrays.places(order)], scales)


def _roam_freely(arrays: Mixture, draws: Draws) -> bool:
    """Return whether every chain often had every class as its baseline, so that none is stuck."""
    if draws.baseline is None or arrays.gate.n_pinned:
        return False
    by_chain = draws.baseline.reshape(draws.groups["posterior"].sizes["chain"], -1, 1)
    return bool((by_chain == np.arange(arrays.n_classes)).mean(axis=1).min() > 0.1)


def _spare_classes(arrays: Mixture, x: Floats, patience: float = 1.0) -> list[int]:
    """Return the classes that the likelihood can do without, the least missed first."""
    weight, member = arrays.rows.weight, np.empty((arrays.n_classes, len(arrays.rows.weight)))
    arrays.classify(x, member)
    member, chance, spare = member + 1e-12, arrays.chance(x) + 1e-12, list[int]()
    # About what BIC charges for a class with a few coefficients.
    most = 0.5 * patience * (arrays.expert_index.shape[1] + 10) * math.log(weight.sum() + 1.0)
    while len(spare) < arrays.n_classes - max(arrays.gate.n_pinned, 1):
        lost = (
            np.log((1 - chance / chance.sum(axis=0)) / (1 - member / member.sum(axis=0))) @ weight
        )
        lost[[*range(arrays.gate.n_pinned), *spare]] = np.inf
        if not lost.min() < most:
            break
        spare.append(int(lost.argmin()))
        member[spare[-1]] = chance[spare[-1]] = 0.0
    return spare


def _baseline_can_change(arrays: Mixture) -> bool:
    return arrays.gate.baseline is not None and not arrays.gate.n_pinned


def _other_baselines(arrays: Mixture) -> list[Ints]:
    """Return, for each start, the class that each of its classes copies."""
    classes = np.arange(arrays.n_classes)
    others = classes[1:] if _baseline_can_change(arrays) else ()
    return [np.append(k, np.delete(classes, k)) for k in others]


def _seatings(arrays: Mixture, spare: list[int]) -> Iterator[Ints]:
    """Do the same for starts that have the spare classes beside each of the others."""
    classes = np.arange(arrays.n_classes)
    for k in np.delete(classes, spare) if spare else ():
        together = np.where(np.isin(classes, spare), k, classes)
        yield np.append(k, np.delete(together, k)) if _baseline_can_change(arrays) else together
        if free := [j for j in spare if j != arrays.gate.baseline]:
            yield np.where(classes == free[0], k, classes)


def _probe(arrays: Mixture, x: Floats, rng: np.random.Generator) -> list[State]:
    state, sweep, states = replace(arrays.start(), x=x), Sweep(arrays, permute=False), []
    for turn in range(WARM_UP + _PROBE):
        sweep(state, rng, turn < WARM_UP)
        states.append(replace(state.copy(), counts=None))
    return states[WARM_UP:]


class Exploration:
    """The chains' draws, and those of the short chains that each round adds.

    Attributes
    ----------
    has_spares : whether the likelihood can do without some classes
    """

    def __init__(self, arrays: Mixture, draws: Draws, rng: np.random.Generator) -> None:
        """Run the first round."""
        self._arrays, self._rng = arrays, rng
        self._n_chains = draws.groups["posterior"].sizes["chain"]
        states = [draws.state(s) for s in range(len(draws.x))]
        if draws.baseline is not None and not arrays.gate.n_pinned:
            pairs = zip(states, draws.baseline, strict=True)
            states = [_with_baseline_first(arrays, *own) for own in pairs]
        self._states, self._probes, self._latest = states, list[State](), set[int]()
        x = states[-1].x
        spare = _spare_classes(arrays, x)
        self.has_spares = bool(arrays.experts and _spare_classes(arrays, x, _LENIENT))
        self._has_moved_any = bool(spare)
        sources = [*_other_baselines(arrays), *_seatings(arrays, spare)]
        self._run([] if _roam_freely(arrays, draws) else self._copies(x, sources))

    def _copies(self, x: Floats, sources: list[Ints]) -> list[Floats]:
        distinct = map(np.array, dict.fromkeys(map(tuple, sources)))
        return [self._arrays.gate.rebase(x[self._arrays.places(own)]) for own in distinct]

    def _run(self, starts: list[Floats]) -> None:
        runs = spread([partial(_probe, self._arrays, x, *self._rng.spawn(1)) for x in starts])
        self._latest = {id(state) for run in runs for state in run}
        self._probes += [state for run in runs for state in run]

    def scatter(self, best: Region) -> None:
        """Run another round from the best region. Classes in new places need other baselines."""
        arrays, x = self._arrays, best.states[len(best.states) // 2].x
        is_elsewhere = self._has_moved_any and best.visits.sum() < _FEWEST
        starts = self._copies(x, _other_baselines(arrays)) if is_elsewhere else []
        self._has_moved_any = True
        if spare := _spare_classes(arrays, x) or _spare_classes(arrays, x, _LENIENT)[:1]:
            starts += delegate(partial(scattered_starts, arrays, x, spare, _N_SCATTERED), self._rng)
        self._run(starts)

    def regions(self) -> list[Region]:
        """Return the regions, each with the states that fall in it."""
        most = 3 * self._arrays.n_classes + len(self._latest) // _PROBE // 2
        return regions_of(self._arrays, self._states, self._n_chains, self._probes, most)

    def is_new(self, region: Region) -> bool:
        """Return whether hardly any but the latest round's chains came to an unmeasured region."""
        return sum(id(state) not in self._latest for state in region.states) < _FEWEST // 6


def regions_of(
    arrays: Mixture, states: list[State], n_chains: int, probes: list[State], most: int
) -> list[Region]:
    """Share the states of so many chains, and the probes', among at most so many regions."""
    seen = experts_of(arrays, states[:: -(-len(states) // 800)] + probes)
    cells, axis = Cells.of(seen, n_fixed(arrays), most, _FEWEST, _LEAST_GAIN), np.zeros(arrays.size)
    every, regions = probes + states, []
    if len(mirrored := arrays.mirrored):
        axis[mirrored] = main_axis(np.array([state.x[mirrored] for state in states]))
        for state in (state for state in every if state.x @ axis < 0):
            state.x[mirrored] *= -1.0
    cell, n = cells.locate(experts_of(arrays, every)), n_chains * _STRETCHES
    stretch = np.arange(len(states)) * n // len(states)
    for place in np.unique(cell).tolist():
        visits = np.bincount(stretch, cell[len(probes) :] == place, n).reshape(n_chains, -1)
        own = [every[s] for s in np.flatnonzero(cell == place)]
        regions.append(Region(arrays, cells, place, own, axis, visits * 1.0))
    return regions
