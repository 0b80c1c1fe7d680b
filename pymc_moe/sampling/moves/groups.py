"""Update the gate's random intercepts, at a cost that is linear in their number."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.membership.rows import sum_by
from pymc_moe.model.gate.groups import groups_in
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales, bounded
from pymc_moe.priors.spread import SHAPE
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.recentre import Recentring

_N_STEPS, _STEP = 3, 0.6


class GroupMove(Move):
    """Three steps, with the classes summed out.

    Each group's intercepts take a trajectory of their own. Each class's are then stretched with
    their spread, which mixes where groups are small; and last :class:`Recentring` holds the logits
    still, which mixes where they are large (Yu and Meng 2011).
    """

    stats = ("group_acceptance",)

    def __init__(self, arrays: Mixture) -> None:
        super().__init__(arrays)
        groups = groups_in(arrays.gate)
        assert groups is not None
        assert arrays.rows.group is not None
        self._gate = arrays.gate
        self._groups = groups
        self._group = arrays.rows.group
        self._size = np.bincount(self._group, arrays.rows.weight, groups.n_groups)
        self._recentre = Recentring(arrays, groups)

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return groups_in(arrays.gate) is not None

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        x, variance = state.x.copy(), state.scales[-1].local.ravel().copy()
        log_f = self.arrays.log_density(x)
        mix, size = self._composition(x, log_f)
        value, acceptance = self._trajectories(x, log_f, variance[:, None], mix, size, rng)
        self._stretch(x, log_f, variance, value, size * mix * (1.0 - mix), rng)
        state.x, state.scales, state.counts = x, list(state.scales), None
        self._recentre(state, variance, rng)
        state.scales[-1] = Scales(bounded(variance)[:, None, None], state.scales[-1].hyper)
        return (acceptance,)

    def _composition(self, x: Floats, log_f: Floats) -> tuple[Floats, Floats]:
        """Return each group's rough shares s, (K, G), and the n that makes n(diag s − ss') about
        its information. Neither depends on the intercepts."""
        rows, member = self.arrays.rows, np.empty((len(log_f), len(self._group)))
        share = rows.classify(self._gate.beta(x), log_f, member)[1]
        mix = sum_by(member * rows.weight, self._group, len(self._size)) + share[:, None] + 1e-9
        mix /= mix.sum(axis=0)
        doubt = (member * (1.0 - member)).sum(axis=0) @ rows.weight
        kept = 1.0 - doubt / ((mix * (1.0 - mix)).sum(axis=0) @ self._size)
        return mix, max(float(kept), 0.1) * self._size

    def _by_group(self, x: Floats, log_f: Floats) -> Floats:
        """Return each group's log likelihood, (G,)."""
        seen, each = self.arrays.observations, np.empty(len(self._group))
        self._gate.classify(x, seen, log_f, None, each)
        return np.asarray(np.bincount(self._group, each * seen.rows.weight, len(self._size)), float)

    def _trajectories(
        self,
        x: Floats,
        log_f: Floats,
        variance: Floats,
        mix: Floats,
        size: Floats,
        rng: np.random.Generator,
    ) -> tuple[float, float]:
        """Move the intercepts in ``x``. Return the log likelihood, and the acceptance rate."""
        a, diagonal = self._groups.intercepts(x), size * mix + 1.0 / variance
        along, rest = mix / diagonal, (mix / diagonal / variance).sum(axis=0)

        def velocity(momentum: Floats) -> Floats:
            """The mass is the information plus the prior's precision: diagonal less rank one."""
            return momentum / diagonal + along * (size * (along * momentum).sum(axis=0) / rest)

        def force() -> Floats:
            slope = np.empty(len(x))
            self._gate.log_likelihood(x, self.arrays.observations, log_f, slope)
            return self._groups.intercepts(slope) - a / variance

        def energy() -> Floats:
            return 0.5 * (a**2 / variance + momentum * velocity(momentum)).sum(axis=0)

        noise, start = rng.standard_normal((2, *a.shape)), a.copy()
        own = np.sqrt(size * mix) * noise[0]
        momentum = own - mix * own.sum(axis=0) + noise[1] / np.sqrt(variance)
        step = _STEP * np.exp(rng.uniform(-0.7, 0.4, len(size)))
        before, change = self._by_group(x, log_f), energy()
        for turn in range(_N_STEPS + 1):
            momentum += step * (1.0 if 0 < turn < _N_STEPS else 0.5) * force()
            if turn < _N_STEPS:
                a += step * velocity(momentum)
        change += (after := self._by_group(x, log_f)) - before - energy()
        accepted = change > -rng.standard_exponential(len(size))
        a[:, ~accepted] = start[:, ~accepted]
        return float(np.where(accepted, after, before).sum()), float(accepted.mean())

    def _stretch(
        self,
        x: Floats,
        log_f: Floats,
        variance: Floats,
        value: float,
        information: Floats,
        rng: np.random.Generator,
    ) -> None:
        """Multiply each class's intercepts and spread by e^ε, by a Metropolis step in ε."""
        for k, own in enumerate(self._groups.intercepts(x)):
            firm, start = float(information[k] @ own**2), own.copy()
            forward = (firm + 1.0) / 4.0
            shift = rng.standard_normal() / math.sqrt(forward)
            own *= (factor := math.exp(shift))
            backward = (firm * factor**2 + 1.0) / 4.0
            found = self._gate.classify(x, self.arrays.observations, log_f, None, None)[0]
            change = found - value + 2.0 * SHAPE * shift - 0.5 * variance[k] * (factor**2 - 1.0)
            change += 0.5 * (math.log(backward / forward) - (backward - forward) * shift**2)
            if change > -rng.standard_exponential():
                value, variance[k] = found, variance[k] * factor**2
            else:
                own[:] = start
