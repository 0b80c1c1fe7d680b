"""Let one covariate take over from another that can stand in for it."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.base import acceptance_probability
from pymc_moe.sampling.moves.informed import InformedMove, InformedTuning
from pymc_moe.sampling.moves.joint import JointMove
from pymc_moe.sampling.moves.rivals import Rivals, swappable_rows

# The leapfrog steps in which a rare event's pair is driven to its swapped values.
_N_STEPS = 20
# Those steps cost more than a joint move, and a class with little information is often not rare but
# only vague. So such a pair of the gate's coefficients gets only this share of its tries.
_SHARE_OF_GATE_TRIES = 0.2
# If the pairs' weights add up to less than this, a call tries a swap only now and then.
_LEAST_TOTAL_WEIGHT = 0.15


class SwapMove(InformedMove):
    """Exchange two coefficients together with their variances, which leaves their prior as it is.

    Where either of two covariates explains the same, a sparse prior has a mode for each, and the
    way between leads through a model with both. Warm-up learns which pairs are worth the cost.

    For a rare class or transition the two covariates explain different people, so other parameters
    must change too. The pair is then *driven*: it goes along a line to its swapped values, while
    the others follow by Hamiltonian dynamics.
    """

    # The pair that the current call tried, if any.
    _tried: int | None = None

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return JointMove.applies(arrays) and bool(swappable_rows(arrays))

    def _is_due(self, rng: np.random.Generator) -> bool:
        """Find the rivals again if the information is new, and return whether there is work."""
        tuning = self.tuning
        assert tuning is not None
        latest = tuning
        if self.leader and self.leader.tuning:
            latest = self.leader.tuning
        rivals = tuning.rivals
        if rivals is None or rivals.information is not latest.information:
            rivals = Rivals.find(self.arrays, latest.information, rivals)
            tuning.rivals = rivals
            tuning.information = latest.information
            tuning.pivot = latest.pivot
        # With no leader, the move must run in order to measure the information for itself.
        return not self.leader or len(rivals.correlation) > 0

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        assert self.tuning is not None
        arrays = self.arrays
        rivals = self.tuning.rivals
        self._tried = None
        if rivals is None:
            return 0.0

        # The rivals' places follow the order of classes that was learnt in warm-up, which the
        # state's may differ from. ``in_state`` maps them to places in the state's vector.
        in_state = arrays.places(self._order)
        pairs, weights = rivals.worth_trying(state.x[in_state])
        total_weight = max(float(weights.sum()), _LEAST_TOTAL_WEIGHT)
        pick = np.searchsorted(weights.cumsum(), total_weight * rng.random())
        if pick == len(pairs):
            # The draw fell beyond the pairs' own total, so this call tries none.
            return 0.0
        pair = pairs[pick]
        is_of_gate = rivals.places[0, pair] < arrays.gate.index.size
        if is_of_gate and rivals.is_rare(pair) and rng.random() > _SHARE_OF_GATE_TRIES:
            return 0.0
        self._tried = pair

        active = arrays.active[: len(information)]
        places = in_state[rivals.places[:, pair]]
        x = state.x.copy()
        x[places] = np.sign(rivals.correlation[pair]) * state.x[places[::-1]]
        log_ratio = 0.0
        acceptance = 1.0
        if rivals.is_rare(pair):
            x[active], acceptance = self._drive(state, places, x[places], information, rng)
        else:
            target = arrays.joint_target(state.x)
            with np.errstate(all="ignore"):
                log_ratio = target(x[active])[0] - target(state.x[active])[0]
        if acceptance:
            # Hastings's ratio: the reverse move picks the same pair with the same weight, but out
            # of another total.
            _, weights_after = rivals.worth_trying(x[in_state])
            total_after = max(float(weights_after.sum()), _LEAST_TOTAL_WEIGHT)
            log_ratio += math.log(total_weight / total_after)
            acceptance *= acceptance_probability(log_ratio)
        if rng.random() < acceptance:
            state.x = x
            state.scales = self._exchanged(state.scales, places)
        return acceptance

    def _drive(
        self,
        state: State,
        places: Ints,
        end: Floats,
        information: Information,
        rng: np.random.Generator,
    ) -> tuple[Floats, float]:
        """Take the coefficients at ``places``, (2,), to the values ``end``, while the rest follow.

        Return the active parameters there, and the probability of accepting the trajectory.
        """
        arrays = self.arrays
        active = arrays.active[: len(information)]
        target = arrays.joint_target(state.x)
        position = state.x[active]
        driven = np.searchsorted(active, places)
        following = np.delete(np.arange(len(active)), driven)
        line = iter(np.linspace(state.x[places], end, _N_STEPS + 1))

        def moving_target(values: Floats) -> tuple[float, Floats]:
            """Return the target of those that follow. Each call moves the pair one step on."""
            position[following] = values
            position[driven] = next(line)
            value, gradient = target(position)
            return value, gradient[following]

        of_following = information.take(following)
        prior_precision = 1.0 / arrays.variance(state.scales)[active[following]]
        mass = hamiltonian.Mass.of(of_following.dense, prior_precision, of_following.rest)
        step_size = 0.3
        if self.leader and self.leader.tuning:
            step_size = math.exp(self.leader.tuning.log_step)
        _, acceptance = hamiltonian.trajectory(
            moving_target, position[following], mass, step_size, _N_STEPS, rng
        )
        return position, acceptance

    def _exchanged(self, scales: list[Scales], places: Ints) -> list[Scales]:
        """Return new scales, in which the two coefficients at ``places`` have swapped variances."""
        exchanged = []
        for shrinkage, (local, hyper) in zip(self.arrays.shrinkages, scales, strict=True):
            rows, columns = np.isin(shrinkage.index, places).nonzero()
            sets = shrinkage.owner[columns]
            new_local = local.copy()
            new_local[rows, sets] = local[rows, sets[::-1]]
            exchanged.append(Scales(new_local, hyper))
        return exchanged

    def _learn(
        self, tuning: InformedTuning, state: State, acceptance: float, rng: np.random.Generator
    ) -> None:
        if tuning.rivals and self._tried is not None:
            tuning.rivals.record(self._tried, acceptance)
        super()._learn(tuning, state, acceptance, rng)
