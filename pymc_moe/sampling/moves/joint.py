"""Move the gate and the experts together, with the classes summed out."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.informed import InformedMove, InformedTuning, LogSteps
from pymc_moe.sampling.reach import Reach

# A trajectory's time: the size of its steps times their number. Under a normal posterior, π takes a
# point to its mirror image about the mean. A time near that offsets the other moves' positive
# autocorrelation, but hardly changes the distance from the mean. So the short time is used where no
# Gibbs step changes that distance.
_TIME = 0.85 * math.pi
_SHORT_TIME = 0.6 * math.pi
# A single step over so long a time is often rejected in the tails, where a chain then sticks.
_FEWEST_STEPS = 2
# The most leapfrog steps of a usual trajectory, and of one that ``Reach`` has lengthened.
_MOST_STEPS = 12
_MOST_LONG_STEPS = 32
# This share of trajectories have much shorter steps, to get through where the posterior is narrow.
_CAREFUL_SHARE = 0.1


def _has_gibbs_step(arrays: Mixture, expert_rate: float) -> bool:
    """Return whether most sweeps also draw afresh the parameters that the joint move covers."""
    if arrays.design.is_survey or arrays.needs_pymc:
        return False
    if arrays.experts and arrays.sampler_plan.moves_whole and not arrays.can_draw_experts:
        return False
    return expert_rate >= 0.5


class JointMove(InformedMove):
    """Hamiltonian Monte Carlo on all coefficients and expert parameters, given the scales.

    The mass matrix is the information plus the current prior precision. Past
    ``SamplerPlan.n_joint`` the parameters stay as they are.
    """

    stats = ("joint_acceptance", "joint_step_size")
    _acceptance = 0.88
    _log_steps = LogSteps(first=math.log(0.3), least=-7.0, greatest=0.0)

    def __init__(
        self, arrays: Mixture, target_accept: float | None = None, expert_rate: float | None = None
    ) -> None:
        """``expert_rate`` is the share of sweeps with an ``ExpertMove``; by default, the plan's."""
        super().__init__(arrays)
        self._acceptance = target_accept or self._acceptance
        self._has_gibbs_step = _has_gibbs_step(arrays, expert_rate or arrays.sampler_plan.draw_rate)
        # The experts' parameters set the reach. The gate's and the latent's coefficients are slow
        # while they wait in the prior's spike, which no longer trajectory would cure.
        self._watched = slice(arrays.layout.n_leading, arrays.sampler_plan.n_joint)

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        is_needed = (
            arrays.n_classes > 1
            or arrays.design.is_survey
            or arrays.sampler_plan.draw_rate < 1
            or any(shrinkage.shared for shrinkage in arrays.shrinkages)
        )
        return is_needed and arrays.sampler_plan.n_joint > 0

    def _first_tuning(self, state: State, rng: np.random.Generator) -> InformedTuning:
        tuning = super()._first_tuning(state, rng)
        n_rows = len(self.arrays.rows.weight)
        tuning.reach = Reach.at(state.x[self._watched], n_rows, self._has_gibbs_step)
        return tuning

    def _learn_from_draw(self, tuning: InformedTuning, x: Floats, rng: np.random.Generator) -> None:
        assert tuning.reach is not None
        tuning.reach.see(x[self._watched])
        super()._learn_from_draw(tuning, x, rng)

    def _draw_steps(self, step_size: float, rng: np.random.Generator) -> tuple[float, int]:
        """Return the size and the number of a trajectory's steps, given the tuned size."""
        assert self.tuning is not None
        assert self.tuning.reach is not None
        # Four uniform draws, each named for what it decides.
        for_size, for_care, for_length, for_rounding = rng.random(4).tolist()
        if for_care < _CAREFUL_SHARE:
            step_size *= 0.2 + 0.6 * for_size
        else:
            step_size *= 0.9 + 0.3 * for_size
        stretch = self.tuning.reach.stretch(for_length)
        time = stretch * (_TIME if self._has_gibbs_step else _SHORT_TIME)
        # The number of steps is rounded at random, so that the acceptance rate is smooth in it.
        n_steps = max(int(time / step_size + for_rounding), _FEWEST_STEPS)
        most_steps = min(round(stretch * _MOST_STEPS), _MOST_LONG_STEPS)
        if n_steps > most_steps:
            return step_size, most_steps
        return time / n_steps, n_steps

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        arrays = self.arrays
        active = arrays.active[: len(information)]
        x = state.x.copy()
        target = arrays.joint_target(x)
        precision = 1.0 / arrays.variance(state.scales)[active]
        mass = hamiltonian.Mass.of(information.dense, precision, information.rest)
        step_size, n_steps = self._draw_steps(step_size, rng)
        threshold = rng.random()
        x[active], acceptance = hamiltonian.trajectory(
            target, state.x[active], mass, step_size, n_steps, rng
        )
        if threshold < acceptance:
            state.x = x
        return acceptance
