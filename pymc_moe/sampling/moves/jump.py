"""Carry coefficients into and out of the spike in blocks, under any smooth likelihood."""

import math

import numpy as np

from pymc_moe.kernels.updates.candidates import scan
from pymc_moe.kernels.updates.hamiltonian import Target
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.joint import InformedMove
from pymc_moe.sampling.moves.spike import N_CANDIDATES, choose_candidates, draw_candidates

# Each block costs a gradient. Where more would be needed, a call takes some of the coefficients.
_MOST_BLOCKS = 6


def _jumping(arrays: Mixture) -> list[tuple[int, Shrinkage]]:
    """Return the blocks that have a spike, but for a gate that has the spike move."""
    spared = arrays.gate.shrinkage if arrays.is_plain else None
    parts = (own for own in enumerate(arrays.shrinkages) if own[1] is not spared)
    return [(s, part) for s, part in parts if part.prior.local_names and len(part.alone)]


def jump(
    arrays: Mixture,
    state: State,
    target: Target,
    information: Information,
    fraction: float,
    rng: np.random.Generator,
) -> float:
    """Redraw shrunk coefficients with their variances, and return the acceptance rate.

    ``target`` and ``information`` are over the active parameters. A block holds ``fraction`` of
    the coefficients. Blocks and their members come in random order, so the whole is reversible.
    """
    parts = _jumping(arrays)
    candidates = [draw_candidates(p.prior, state.scales[s], N_CANDIDATES, rng) for s, p in parts]
    variances = [p.variance(own)[:, p.alone] for (_, p), own in zip(parts, candidates, strict=True)]
    variance = np.vstack([own.reshape(-1, N_CANDIDATES) for own in variances])
    index = np.concatenate([p.index[:, p.alone].ravel() for _, p in parts])
    places = np.searchsorted(arrays.active, index)
    # The number of blocks is rounded at random, so that the acceptance rate is smooth in it.
    n_blocks = min(int(1.0 / fraction + rng.random()), len(places))
    blocks = np.array_split(rng.permutation(len(places)), n_blocks)
    free, chosen, rates = state.x[arrays.active], np.zeros(len(places), dtype=np.int64), []
    value, gradient = target(free)
    for block in (blocks[b] for b in rng.permutation(n_blocks)[:_MOST_BLOCKS]):
        at, moved = places[block], free.copy()
        own = information.block(at)
        noise = np.column_stack([rng.standard_normal(len(at)), rng.random(len(at))])
        old, new, picks = free[at], np.empty(len(at)), np.empty_like(at)
        forward = scan(old, new, variance[block], gradient[at], own, noise, picks, 0.0)
        moved[at] = new
        with np.errstate(all="ignore"):
            found, slope = target(moved)
        change = found - value - forward
        change += scan(new, old, variance[block], slope[at], own, noise[:0], picks, 0.0)
        rates.append(math.exp(min(change, 0.0)) if math.isfinite(change) else 0.0)
        if rng.random() < rates[-1]:
            free, value, gradient, chosen[block] = moved, found, slope, picks
    state.x, state.scales = state.x.copy(), list(state.scales)
    state.x[arrays.active] = free
    for (s, part), own in zip(parts, candidates, strict=True):
        picks = np.zeros(own.shape[:2], dtype=np.int64)
        taken, chosen = np.split(chosen, [len(picks) * len(part.alone)])
        picks[:, part.sizes == 1] = taken.reshape(len(picks), -1)
        state.scales[s] = Scales(choose_candidates(own, picks), state.scales[s].hyper)
    return sum(rates) / len(rates)


class JumpMove(InformedMove):
    """The spike move wherever one coefficient's change is not cheap: all but a plain gate."""

    stats = ("jump_acceptance", "jump_fraction")
    _acceptance, _log_steps = 0.65, (-1.0, -6.0, 0.0)

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return bool(_jumping(arrays)) and arrays.sampler_plan.n_joint > 0

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        return jump(self.arrays, state, self.arrays.active_target, information, step_size, rng)
