"""Carry a whole term into and out of the prior's spike."""

import math
from typing import Any

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates.hamiltonian import Target
from pymc_moe.kernels.updates.shared_variance import SharedVariance
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.joint import InformedMove, JointMove

# Few variances suit many coefficients at once, and a candidate costs little beside a gradient.
_N_CANDIDATES = 32
# Each term costs a gradient. Where there are more, a call takes so many, or a third.
_MOST_TERMS = 4


class Terms:
    """The terms of several columns, among the active parameters that ``information`` covers."""

    def __init__(self, arrays: Mixture, information: Information) -> None:
        self._arrays, self.information = arrays, information
        terms = ((s, *own) for s, p in enumerate(arrays.shrinkages) for own in p.shared)
        self._terms = [own for own in terms if own[2][-1] <= arrays.active[len(information) - 1]]
        self._blocks: dict[int, tuple[Ints, Floats, Any]] = {}

    def _block(self, t: int) -> tuple[Ints, Floats, Any]:
        if t not in self._blocks:
            at = np.searchsorted(self._arrays.active, self._terms[t][2])
            own = self.information.block(at)
            self._blocks[t] = at, own, np.linalg.eigh(own)
        return self._blocks[t]

    def move(self, state: State, target: Target, rng: np.random.Generator) -> float:
        """Redraw some terms with their variances, and return the acceptance rate.

        The proposal is that of :func:`candidates.scan`, in several dimensions.
        Terms come in random order, so the whole is reversible.
        """
        arrays, n, rates = self._arrays, len(self._terms), []
        state.scales = [Scales(local.copy(), hyper) for local, hyper in state.scales]
        value, gradient = target(free := state.x[arrays.active])
        for t in rng.permutation(n)[: max(_MOST_TERMS, n // 3)].tolist():
            (s, cell, _), (at, own, eigen), moved = self._terms[t], self._block(t), free.copy()
            prior, (local, hyper) = arrays.shrinkages[s].prior, state.scales[s]
            candidates = prior.draw_local(hyper[cell[0], None], _N_CANDIDATES, rng)[0]
            candidates[0] = local[cell]
            proposal = SharedVariance(prior.variance_of(candidates), *eigen)
            chosen, mean, root = proposal.tilt(gradient[at] + own @ free[at]).choose(rng.random())
            moved[at] = new = mean + root @ rng.standard_normal(len(at))
            with np.errstate(all="ignore"):
                found, slope = target(moved)
                change = found - value - proposal.log_ratio(new)
                change += proposal.tilt(slope[at] + own @ new).log_ratio(free[at])
            rates.append(math.exp(min(change, 0.0)) if math.isfinite(change) else 0.0)
            if rng.random() < rates[-1]:
                free, value, gradient, local[cell] = moved, found, slope, candidates[chosen]
        state.x = state.x.copy()
        state.x[arrays.active] = free
        return sum(rates) / len(rates)


class TermMove(InformedMove):
    """The spike move for coefficients that share a variance. It has no step size."""

    stats = ("term_acceptance",)
    _acceptance, _log_steps = 0.0, (0.0, 0.0, 0.0)
    _terms: Terms | None = None

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        parts = arrays.without_random_terms().shrinkages
        return JointMove.applies(arrays) and any(part.shared for part in parts)

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        if self._terms is None or self._terms.information is not information:
            self._terms = Terms(self.arrays, information)
        return self._terms.move(state, self.arrays.active_target, rng)
