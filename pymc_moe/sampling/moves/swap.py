"""Let one covariate take over from another that can stand in for it."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.joint import InformedMove, JointMove, JointTuning

# A swap is tried if it takes a coefficient more standard errors than other moves do, unless a
# normal likelihood would lose very many log units by it.
_FAR, _HOPELESS = 3.0, 40.0
# Two coefficients are rivals if the information correlates them this much.
_ALIKE, _MOST_PAIRS = 0.6, 2000
# So are any two of a rare class or move: one with so little information a person, and in all.
_RARE, _LITTLE, _N_STEPS = 0.005, 50.0, 20
# Such a try costs more than a joint move, and a class is often only vague. So it gets fewer.
_CLASS_TRIES = 0.2
# Below this total promise, a call tries only now and then.
_WORTH = 0.15


@dataclass(eq=False)
class Rivals:
    """M pairs of coefficients that have one prior, and how their swaps have fared.

    Attributes
    ----------
    information : that from which they were found, whose labels they have
    at : (2, M), their places
    correlation : (M,), in the information, whose sign says how one replaces the other
    bounds : (2, M), between which the square of their difference must lie
    record : (2, M), the tries in warm-up, and the sum of their acceptance rates' roots
    """

    information: Information
    at: Ints
    correlation: Floats
    bounds: Floats
    record: Floats

    @classmethod
    def of(cls, arrays: Mixture, information: Information, old: "Rivals | None") -> "Rivals":
        """Find them, with the unshrunk parameters free to follow, and keep the ``old`` record."""
        dense, found = information.dense, [np.empty((5, 0))]
        free = np.setdiff1d(arrays.active, [p for s in arrays.shrinkages for p in s.index.flat])
        free = free[free < len(dense)]
        among = dense[np.ix_(free, free)]
        lean = np.linalg.solve(among + np.diag(0.1 + 1e-6 * among.diagonal()), dense[free])
        for at in _rows(arrays):
            own = dense[np.ix_(at, at)] - dense[np.ix_(at, free)] @ lean[:, at]
            size = np.abs(own.diagonal()) + 1e-12
            correlation = own / np.sqrt(np.outer(size, size))
            if size.max() < min(_RARE * arrays.rows.weight.sum(), _LITTLE):
                j, k = np.tile(np.triu_indices(len(at), 1), 2)
                alike, most = np.repeat([-_ALIKE, _ALIKE], len(j) // 2), np.full(len(j), np.inf)
            else:
                j, k = np.triu(np.abs(correlation) > _ALIKE, 1).nonzero()
                loss = np.maximum(0.5 * (size[j] + size[k]) - np.abs(own[j, k]), 1e-12)
                alike, most = correlation[j, k], _HOPELESS / loss
            least = _FAR**2 / np.maximum(size[j], size[k])
            found.append(np.array([at[j], at[k], alike, least, most]))
        table = np.hstack(found)
        table = table[:, np.argsort(-np.abs(table[2]), kind="stable")[:_MOST_PAIRS]]
        at = table[:2].astype(np.int64)
        new = cls(information, at, table[2], table[3:], np.zeros(at.shape))
        if old is not None:
            keys = (np.sign(own.correlation) * ([arrays.size, 1] @ own.at) for own in (new, old))
            _, ours, theirs = np.intersect1d(*keys, return_indices=True)
            new.record[:, ours] = old.record[:, theirs]
        return new

    def is_rare(self, pair: int) -> bool:
        """Return whether so few people inform it that a normal likelihood sets it no bound."""
        return math.isinf(self.bounds[1, pair])

    def promise(self, x: Floats) -> tuple[Ints, Floats]:
        """Return the pairs worth a try at ``x``, and how much. A swap does not change its own."""
        square = (x[self.at[0]] - np.sign(self.correlation) * x[self.at[1]]) ** 2
        (ripe,) = ((square > self.bounds[0]) & (square < self.bounds[1])).nonzero()
        tries, gains = self.record[:, ripe]
        return ripe, gains / (tries + 1.0) + self.correlation[ripe] ** 2 * 0.5**tries


def _rows(arrays: Mixture) -> list[Ints]:
    """Return the places of each row of coefficients that have a spike each."""
    parts = (p for p in arrays.shrinkages if p.prior.local_names and len(p.alone) > 1)
    return [at for p in parts for at in p.index[:, p.alone] if at[-1] < arrays.sampler_plan.n_dense]


class SwapMove(InformedMove):
    """Exchange two coefficients together with their variances, which leaves their prior as it is.

    Where either of two covariates explains the same, a sparse prior has a mode for each, and the
    way between leads through a model with both. Warm-up learns which pairs are worth the cost.

    For a rare event the two explain different people, and other parameters must change with them.
    So the pair is driven along a line, while those follow by Hamiltonian dynamics.
    """

    _acceptance, _log_steps = 0.0, (0.0, 0.0, 0.0)
    _tried: int | None = None

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return JointMove.applies(arrays) and bool(_rows(arrays))

    def _is_due(self, rng: np.random.Generator) -> bool:
        assert self.tuning is not None
        rivals, latest = self.tuning.own, (self.leader or self).tuning or self.tuning
        if rivals is None or rivals.information is not latest.information:
            self.tuning.information, self.tuning.pivot = latest.information, latest.pivot
            self.tuning.own = rivals = Rivals.of(self.arrays, latest.information, rivals)
        return not self.leader or len(rivals.correlation) > 0

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        assert self.tuning is not None
        arrays, rivals, self._tried = self.arrays, self.tuning.own, None
        if rivals is None:
            return 0.0
        places = arrays.places(self._order)
        ripe, promise = rivals.promise(state.x[places])
        total = max(promise.sum(), _WORTH)
        if (pick := np.searchsorted(promise.cumsum(), total * rng.random())) == len(ripe):
            return 0.0
        is_of_class = rivals.at[0, ripe[pick]] < arrays.gate.index.size
        if is_of_class and rivals.is_rare(ripe[pick]) and rng.random() > _CLASS_TRIES:
            return 0.0
        self._tried, active, x = ripe[pick], arrays.active[: len(information)], state.x.copy()
        two = places[rivals.at[:, self._tried]]
        x[two] = np.sign(rivals.correlation[self._tried]) * state.x[two[::-1]]
        change, acceptance = 0.0, 1.0
        if rivals.is_rare(self._tried):
            x[active], acceptance = self._drive(state, two, x[two], information, rng)
        else:
            target = arrays.joint_target(state.x)
            with np.errstate(all="ignore"):
                change = target(x[active])[0] - target(state.x[active])[0]
        if acceptance:
            change += math.log(total / max(rivals.promise(x[places])[1].sum(), _WORTH))
            acceptance *= math.exp(min(change, 0.0)) if math.isfinite(change) else 0.0
        if rng.random() < acceptance:
            state.x, state.scales = x, self._exchanged(state.scales, two)
        return acceptance

    def _drive(
        self,
        state: State,
        two: Ints,
        end: Floats,
        information: Information,
        rng: np.random.Generator,
    ) -> tuple[Floats, float]:
        """Take a pair to its ``end``. Return the active parameters and the acceptance rate."""
        arrays, active = self.arrays, self.arrays.active[: len(information)]
        target, free = arrays.joint_target(state.x), state.x[active]
        pair = np.searchsorted(active, two)
        line = iter(np.linspace(state.x[two], end, _N_STEPS + 1))
        rest = np.delete(np.arange(len(active)), pair)

        def moving(values: Floats) -> tuple[float, Floats]:
            free[rest], free[pair] = values, next(line)
            value, gradient = target(free)
            return value, gradient[rest]

        own, learnt = information.take(rest), self.leader and self.leader.tuning
        precision = 1.0 / arrays.variance(state.scales)[active[rest]]
        mass = hamiltonian.Mass.of(own.dense, precision, own.rest)
        step = math.exp(learnt.log_step) if learnt else 0.3
        return free, hamiltonian.trajectory(moving, free[rest], mass, step, _N_STEPS, rng)[1]

    def _exchanged(self, scales: list[Scales], two: Ints) -> list[Scales]:
        found = []
        for part, (local, hyper) in zip(self.arrays.shrinkages, scales, strict=True):
            row, column = np.isin(part.index, two).nonzero()
            local, sets = local.copy(), part.owner[column]
            local[row, sets] = local[row, sets[::-1]]
            found.append(Scales(local, hyper))
        return found

    def _learn(
        self, tuning: JointTuning, state: State, acceptance: float, rng: np.random.Generator
    ) -> None:
        if self._tried is not None:
            tuning.own.record[:, self._tried] += 1.0, math.sqrt(acceptance)
        super()._learn(tuning, state, acceptance, rng)
