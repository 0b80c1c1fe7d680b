"""Estimate one region's part of the evidence, with as much effort as it turns out to need.

Bridge sampling has two samples: draws from an importance density, and from the posterior. Each
alone gives an estimate, ``importance`` and ``reciprocal``. The *gap* is the second less the first.
A *run* is one draw, with any tempered steps that carry it towards the other density.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import compress, dropwhile
from typing import NamedTuple

import numpy as np

from pymc_moe.evidence.conditionals import Conditionals
from pymc_moe.evidence.patches import Patches
from pymc_moe.evidence.regions import Chain, Region
from pymc_moe.evidence.surrogate import spaced
from pymc_moe.kernels.posterior.bridge import NOTHING, Bridge, bridge
from pymc_moe.sampling.parallel import parallel_map

# Below this many draws in the overlap, the standard error itself cannot be trusted.
LEAST_OVERLAP = 5.0
# Only tempering closes a gap of this many log units between the two samples.
_FAR_APART = 15.0
# If this many tempered runs each way leave a gap this wide, more runs would not overlap either.
_PILOT_RUNS = 12
_PILOT_GAP = 8.0
# The draws are cut into so many stretches, which in turn fit the density and are held out.
_STRETCHES = 12
_UNMEASURED = Bridge(
    value=NOTHING,
    error=math.inf,
    importance=NOTHING,
    reciprocal=NOTHING,
    overlap=0.0,
    ceiling=math.inf,
    converged=False,
)


class Effort(NamedTuple):
    """How much work one estimate gets.

    Attributes
    ----------
    n_draws : the posterior draws that the region must have
    n_runs : the runs from the importance density, and the most from the posterior
    n_steps : the tempered steps in a run
    n_candidates : the variances among which each coefficient's is chosen
    """

    n_draws: int
    n_runs: int
    n_steps: int
    n_candidates: int


# In the order in which they are tried.
_EFFORTS = (
    Effort(160, 100, 0, 64),
    Effort(1000, 500, 0, 64),
    Effort(3000, 1000, 0, 128),
    Effort(3000, 100, 12, 128),
    Effort(6000, 100, 50, 256),
    Effort(12000, 100, 200, 512),
    Effort(24000, 100, 800, 512),
)


def _estimate(region: Region, method: str, effort: Effort, rng: np.random.Generator) -> Bridge:
    """Fit the density to every other stretch of the draws, and bridge it with the rest.

    A tempered estimate stops at a few pilot runs if they are far from overlapping, since only a
    longer path can help then.
    """
    states = region.states
    stretch = np.arange(len(states)) * _STRETCHES // len(states)
    is_fitted = stretch % 2 == 0
    fitted = list(compress(states, is_fitted))
    held_out = spaced(list(compress(states, ~is_fitted)), effort.n_runs)
    if method == "conditionals":
        density = Conditionals(region, fitted, rng)
        forward = [density.forward(rng) for _ in range(effort.n_runs)]
        backward = [density.backward(state) for state in held_out]
        return bridge(np.array(forward), np.array(backward))
    patches = Patches(region, fitted, n_curvatures=4 if effort.n_draws < 400 else 16)
    if effort.n_steps > 0:
        patches.tune(rng)
        starts = spaced(held_out, _PILOT_RUNS)
        pilot = patches.estimate(_PILOT_RUNS, starts, effort.n_steps, effort.n_candidates, rng)
        if pilot.reciprocal - pilot.importance > _PILOT_GAP and pilot.importance > NOTHING:
            return pilot
    return patches.estimate(effort.n_runs, held_out, effort.n_steps, effort.n_candidates, rng)


def _extend_and_estimate(
    region: Region, method: str, effort: Effort, rng: np.random.Generator
) -> tuple[Bridge, Chain]:
    """Return an estimate, and the region's longer chain.

    A worker has only a copy of the region. It sends back the chain, but not its copy of the data.
    """
    region.ensure(effort.n_draws, rng)
    # A density's far draws may overflow on their way to a weight of zero.
    with np.errstate(all="ignore"):
        return _estimate(region, method, effort, rng), region.chain


class RegionEvidence:
    """The current estimate of the log of the unnormalised posterior's integral over one region.

    Attributes
    ----------
    region, method
    efforts : those that are still to try
    bridged : the estimate from the region's own bridge
    n_steps : the tempered steps in that bridge's runs
    by_visits : a better estimate, if any, from how often the chains came here and elsewhere
    """

    def __init__(self, region: Region, method: str, max_steps: int) -> None:
        self.region = region
        self.method = method
        most_steps = 0 if method == "conditionals" else max_steps
        self.efforts = [effort for effort in _EFFORTS if effort.n_steps <= most_steps]
        # A region with so many draws already skips the least effort.
        if region.n_draws >= 800:
            self.efforts = self.efforts[1:]
        self.bridged = _UNMEASURED
        self.n_steps = 0
        self.by_visits: Bridge | None = None

    def keep_least_effort(self) -> None:
        """Allow only the least effort."""
        self.efforts = [_EFFORTS[0]]

    @property
    def estimate(self) -> Bridge:
        """The estimate from the chains' visits if there is one, and else the bridge's."""
        return self.bridged if self.by_visits is None else self.by_visits

    @property
    def can_refine(self) -> bool:
        """Whether any greater effort is left."""
        return bool(self.efforts)

    @property
    def is_sound(self) -> bool:
        """Whether the two samples overlap enough for the standard error to hold."""
        bridged = self.bridged
        # The reciprocal estimate tends to be the higher, unless the chain missed much.
        is_covered = bridged.reciprocal > bridged.importance - 5.0
        return bridged.converged and bridged.overlap >= LEAST_OVERLAP and is_covered

    def skip_futile(self, wanted_error: float) -> None:
        """Drop efforts from the front of the list, up to the first that could help."""
        bridged = self.bridged
        futile = set()
        # Twice the runs, with no tempering, help only an estimate that is nearly good enough.
        if not self.is_sound or bridged.error > 1.8 * wanted_error:
            futile.add(_EFFORTS[2])
        if bridged.reciprocal - bridged.importance > _FAR_APART:
            futile.add(_EFFORTS[1])
        self.efforts = list(dropwhile(lambda effort: effort in futile, self.efforts))


def refine(regions: Sequence[RegionEvidence], rng: np.random.Generator) -> None:
    """Estimate each region again, with its next effort if it has one, and with fresh runs.

    A sound estimate stays if the new one has a larger error.
    """
    efforts = {evidence: evidence.efforts.pop(0) for evidence in regions if evidence.can_refine}
    results = parallel_map(
        partial(_extend_and_estimate, evidence.region, evidence.method, effort, rng.spawn(1)[0])
        for evidence, effort in efforts.items()
    )
    for (evidence, effort), (estimate, chain) in zip(efforts.items(), results, strict=True):
        evidence.region.chain = chain
        if not (evidence.is_sound and evidence.bridged.error < estimate.error):
            evidence.bridged = estimate
            evidence.n_steps = effort.n_steps
