"""Carry a whole term into and out of the prior's spike."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.hamiltonian import Target
from pymc_moe.kernels.shared_variance import SharedVariance
from pymc_moe.model.array_model import ArrayModel, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.moves.joint import InformedMove, JointMove
from pymc_moe.sampling.moves.spike import draw_candidates

# Few variances suit many coefficients at once, and a candidate costs little beside a gradient.
_N_CANDIDATES = 48
# Each term costs a gradient. Where there are more, a call takes so many, or a third.
_MOST_TERMS = 4


def move_terms(
    arrays: ArrayModel, state: State, target: Target, information: Floats, rng: np.random.Generator
) -> float:
    """Redraw terms of several columns with their variances, and return the acceptance rate.

    The proposal is that of :func:`pymc_moe.kernels.spike.spike_sweep`, in several dimensions.
    Terms come in random order, so the whole is reversible.
    """
    parts, free, rates = arrays.shrinkages, state.x[arrays.active], []
    terms = [(s, *term) for s, part in enumerate(parts) for term in part.shared]
    candidates = {
        s: draw_candidates(part.prior, state.scales[s], _N_CANDIDATES, rng)
        for s, part in enumerate(parts)
        if part.shared
    }
    state.scales = [Scales(local.copy(), hyper) for local, hyper in state.scales]
    value, gradient = target(free)
    for s, cell, places in (
        terms[t] for t in rng.permutation(len(terms))[: max(_MOST_TERMS, len(terms) // 3)]
    ):
        at, moved = np.searchsorted(arrays.active, places), free.copy()
        own = information.take(at, axis=0).take(at, axis=1)
        proposal = SharedVariance(parts[s].prior.variance_of(candidates[s][cell]), own)
        chosen, mean, root = proposal.tilt(gradient[at] + own @ free[at]).choose(rng.random())
        moved[at] = mean + root @ rng.standard_normal(len(at))
        with np.errstate(all="ignore"):
            found, slope = target(moved)
            change = found - value - proposal.log_ratio(moved[at])
            change += proposal.tilt(slope[at] + own @ moved[at]).log_ratio(free[at])
        rates.append(math.exp(min(change, 0.0)) if math.isfinite(change) else 0.0)
        if rng.random() < rates[-1]:
            free, value, gradient = moved, found, slope
            state.scales[s].local[cell] = candidates[s][cell][chosen]
    state.x = state.x.copy()
    state.x[arrays.active] = free
    return sum(rates) / len(rates)


class TermMove(InformedMove):
    """The spike move for coefficients that share a variance. It has no step size."""

    stats = ("term_acceptance",)
    _acceptance, _log_steps = 0.0, (0.0, 0.0, 0.0)

    @staticmethod
    def applies(arrays: ArrayModel) -> bool:
        return JointMove.applies(arrays) and any(part.shared for part in arrays.shrinkages)

    def _step(
        self, state: State, information: Floats, step_size: float, rng: np.random.Generator
    ) -> float:
        return move_terms(self.arrays, state, self.arrays.active_target, information, rng)
