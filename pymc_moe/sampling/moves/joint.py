"""Move the gate and the experts together, with the classes summed out."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.matching import Pivot
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.base import OccasionalMove
from pymc_moe.sampling.reach import Reach

# Near half a normal posterior's period, a trajectory ends on the far side of the mean, which
# offsets the other moves' positive autocorrelation. But it hardly changes the distance from the
# mean, so it is shorter where no Gibbs step does that.
_TIME = 0.85 * math.pi
_SHORT_TIME = 0.6 * math.pi
# The most leapfrog steps of a usual trajectory, and of one that a long reach has lengthened.
_MOST_STEPS = 12
_MOST_LONG_STEPS = 32


def pivot_at(arrays: Mixture, x: Floats, information: Information) -> Pivot:
    """Return classes centred on the experts in ``x``, as widely spread as ``information`` says."""
    known = np.append(information.diagonal(), np.ones(arrays.size - len(information)))
    precision = known[arrays.identity_index]
    return Pivot(x[arrays.identity_index], 1.0 / np.sqrt(precision + 1e-8), arrays.gate.n_pinned)


@dataclass(eq=False)
class JointTuning:
    """What a move has learnt, with classes in the order of ``pivot``.

    Attributes
    ----------
    curvature : over the first ``n_joint`` parameters, a running average in warm-up
    information : its definite version
    latest : the statistics of the last call that did any work
    own : whatever else one kind of move learns
    """

    curvature: Information
    information: Information
    pivot: Pivot
    log_step: float
    reach: Reach
    iteration: int = 0
    n_measured: int = 1
    last_measured: int = 0
    latest: tuple[float, ...] = ()
    own: Any = None


class InformedMove(OccasionalMove):
    """A move shaped by the likelihood's information, which it learns in warm-up with a step size.

    The information follows the labels: each call matches the state's classes to the learnt ones,
    and rejects an end point that would match differently, which keeps the move reversible.
    A move with a ``leader`` takes what that one measures.
    """

    tuning: JointTuning | None
    leader: "InformedMove | None" = None
    _latest: tuple[Information, bytes, Information] | None = None
    # The state's class that each learnt one is, in the current call.
    _order: Ints
    # The acceptance rate to aim at; and the first, the least and the greatest log step.
    _acceptance: float
    _log_steps: ClassVar[tuple[float, float, float]]

    @abstractmethod
    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        """Replace the state's fields by a reversible step, and return its acceptance rate."""

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        arrays = self.arrays
        if self.tuning is not None and not self._is_due(rng):
            return self.tuning.latest
        if self.tuning is None and self.leader:
            if learnt := self.leader.tuning:
                self.tuning = replace(learnt, log_step=self._log_steps[0], latest=self._idle)
            return self._idle
        if self.tuning is None:
            curvature = Information.measure(arrays, state.x, rng)
            information = curvature.definite()
            pivot = pivot_at(arrays, state.x, information)
            reach = Reach.at(self._past_gate(state.x), len(arrays.rows.weight))
            self.tuning = JointTuning(curvature, information, pivot, self._log_steps[0], reach)
        tuning = self.tuning
        self._order = order = self._match(state)
        information = self._in_order(tuning.information, order)
        step_size = math.exp(tuning.log_step)
        x_before = state.x
        scales_before = state.scales
        acceptance = self._step(state, information, step_size, rng)
        if state.x is not x_before and self._match(state).tobytes() != order.tobytes():
            state.x = x_before
            state.scales = scales_before
        state.counts = None
        if tune:
            self._learn(tuning, state, acceptance, rng)
        tuning.latest = (acceptance, step_size)[: len(self.stats)]
        return tuning.latest

    @property
    def _idle(self) -> tuple[float, ...]:
        return (0.0,) * len(self.stats)

    def _past_gate(self, x: Floats) -> Floats:
        """Return the parameters that move jointly, other than the gate's coefficients."""
        return x[self.arrays.gate.index.size : self.arrays.sampler_plan.n_joint]

    def _match(self, state: State) -> Ints:
        assert self.tuning is not None
        return self.tuning.pivot.match(state.x[self.arrays.identity_index])

    def _in_order(self, information: Information, order: Ints) -> Information:
        """Return the information over its active parameters, under the state's labels."""
        if (
            self._latest is None
            or self._latest[0] is not information
            or self._latest[1] != order.tobytes()
        ):
            learnt = self.arrays.places(np.argsort(order))[self.arrays.active]
            learnt = learnt[learnt < len(information)]
            self._latest = information, order.tobytes(), information.take(learnt)
        return self._latest[2]

    def _learn(
        self, tuning: JointTuning, state: State, acceptance: float, rng: np.random.Generator
    ) -> None:
        """Adapt the step size and the reach, and at ever longer intervals the information."""
        tuning.iteration += 1
        gain = 1.0 / (tuning.iteration + 5) ** 0.6
        log_step = tuning.log_step + gain * (acceptance - self._acceptance)
        _, least, greatest = self._log_steps
        tuning.log_step = min(max(log_step, least), greatest)
        if self.leader and (learnt := self.leader.tuning):
            tuning.information = learnt.information
            tuning.pivot = learnt.pivot
            return
        x = state.x[self.arrays.places(self._order)]
        pivot = tuning.pivot
        tuning.reach.see(self._past_gate(x))
        centre = pivot.centre + 0.05 * (x[self.arrays.identity_index] - pivot.centre)
        if tuning.iteration >= 1.25 * tuning.last_measured + 8:
            tuning.n_measured += 1
            tuning.last_measured = tuning.iteration
            # Later measurements count for more, as the early ones may precede convergence.
            weight = 2.0 / (tuning.n_measured + 1)
            measured = Information.measure(self.arrays, x, rng)
            tuning.curvature = tuning.curvature.towards(measured, weight)
            # The eigenvalues of a large matrix cost more than its measurement.
            if len(measured) < 200 or tuning.n_measured % 2 == 0:
                tuning.information = tuning.curvature.definite()
                pivot = pivot_at(self.arrays, x, tuning.information)
        tuning.pivot = Pivot(centre, pivot.spread, pivot.n_pinned)


class JointMove(InformedMove):
    """Hamiltonian Monte Carlo on all coefficients and expert parameters, given the scales.

    The mass matrix is the information plus the current prior precision. Past
    ``SamplerPlan.n_joint`` the parameters stay as they are.
    """

    stats = ("joint_acceptance", "joint_step_size")
    _acceptance = 0.88
    _log_steps = (math.log(0.3), -7.0, 0.0)

    def __init__(self, arrays: Mixture, target_accept: float | None = None) -> None:
        super().__init__(arrays)
        self._acceptance = target_accept or self._acceptance
        is_alone = arrays.design.is_survey or arrays.sampler_plan.draw_rate < 1.0
        self._time = _SHORT_TIME if is_alone else _TIME

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        is_needed = (
            arrays.n_classes > 1
            or arrays.design.is_survey
            or arrays.sampler_plan.draw_rate < 1
            or any(shrinkage.shared for shrinkage in arrays.shrinkages)
        )
        return is_needed and arrays.sampler_plan.n_joint > 0

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        arrays = self.arrays
        active = arrays.active[: len(information)]
        x = state.x.copy()
        target = arrays.joint_target(x)
        precision = 1.0 / arrays.variance(state.scales)[active]
        mass = hamiltonian.Mass.of(information.dense, precision, information.rest)
        size, narrow, length, rounding, accept = rng.random(5).tolist()
        # Now and then a much shorter step gets through where the posterior is narrow.
        step = step_size * (0.2 + 0.6 * size if narrow < 0.1 else 0.9 + 0.3 * size)
        # A long trajectory of fixed time could come back to its start.
        assert self.tuning is not None
        reach = 1.0 + 2.0 * (self.tuning.reach.factor - 1.0) * length
        time = reach * self._time
        # The number of steps is rounded at random, so that the acceptance rate is smooth in it.
        n_steps = max(int(time / step + rounding), 1)
        most_steps = min(round(reach * _MOST_STEPS), _MOST_LONG_STEPS)
        if n_steps > most_steps:
            n_steps = most_steps
            time = most_steps * step
        x[active], acceptance = hamiltonian.trajectory(
            target, state.x[active], mass, time / n_steps, n_steps, rng
        )
        if accept < acceptance:
            state.x = x
        return acceptance
