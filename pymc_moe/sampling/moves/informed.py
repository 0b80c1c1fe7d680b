"""What the moves share that are shaped by the likelihood's information."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.matching import Pivot
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.base import OccasionalMove
from pymc_moe.sampling.moves.rivals import Rivals
from pymc_moe.sampling.reach import Reach

# In warm-up, the pivot's centre moves this part of the way to each draw.
_PIVOT_GAIN = 0.05
# From this size, making a matrix definite costs more than measuring it, so that is done after
# only every second measurement.
_LARGE_MATRIX = 200


class LogSteps(NamedTuple):
    """The logs of a move's first step size, and of the least and the greatest that it may learn."""

    first: float
    least: float
    greatest: float


@dataclass(eq=False)
class InformedTuning:
    """What a move has learnt of one chain, with classes in the order of ``pivot``.

    Attributes
    ----------
    curvature : over the first ``n_joint`` parameters, a running average in warm-up
    information : its definite version
    pivot : where each class's parameters lie, by which a state's classes are recognised
    log_step : the log of the step size
    iteration : how many calls of warm-up have done any work
    n_measured : how often the curvature was measured
    last_measured : the ``iteration`` at which it was last measured
    latest : the statistics of the last call that did any work
    reach : for the joint move, how long its trajectories are
    rivals : for the swap move, the pairs that it tries
    """

    curvature: Information
    information: Information
    pivot: Pivot
    log_step: float
    iteration: int = 0
    n_measured: int = 1
    last_measured: int = 0
    latest: tuple[float, ...] = ()
    reach: Reach | None = None
    rivals: Rivals | None = None


class _Relabelled(NamedTuple):
    """A result of ``InformedMove._under_current_labels``, with what it was computed from.

    Attributes
    ----------
    learnt : the information under the learnt labels
    order : the bytes of the state's class that each learnt one was
    active : the information over the active parameters, under the state's labels
    """

    learnt: Information
    order: bytes
    active: Information


def _pivot_at(arrays: Mixture, x: Floats, information: Information) -> Pivot:
    """Return classes centred on the experts in ``x``, as widely spread as ``information`` says."""
    diagonal = np.append(information.diagonal(), np.ones(arrays.size - len(information)))
    precision = diagonal[arrays.identity_index]
    return Pivot(x[arrays.identity_index], 1.0 / np.sqrt(precision + 1e-8), arrays.gate.n_pinned)


class InformedMove(OccasionalMove):
    """A move shaped by the likelihood's information, which it learns in warm-up with a step size.

    The information follows the labels: each call matches the state's classes to the learnt ones,
    and rejects an end point that would match differently, which keeps the move reversible.
    A move with a ``leader`` takes what that one measures.
    """

    tuning: InformedTuning | None
    leader: "InformedMove | None" = None
    # The acceptance rate to aim at, and the step sizes. By default a move has no step to tune.
    _acceptance: float = 0.0
    _log_steps: ClassVar[LogSteps] = LogSteps(0.0, 0.0, 0.0)
    # The state's class that each learnt one is, in the current call.
    _order: Ints
    # The labels seldom change from one call to the next, so the last reordering is kept.
    _relabelled: _Relabelled | None = None

    @abstractmethod
    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        """Replace the state's fields by a reversible step, and return its acceptance rate."""

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        if self.tuning is None:
            if self.leader:
                return self._follow(self.leader.tuning)
            self.tuning = self._first_tuning(state, rng)
        elif not self._is_due(rng):
            return self.tuning.latest

        tuning = self.tuning
        self._order = self._match(tuning, state)
        information = self._under_current_labels(tuning.information)
        step_size = math.exp(tuning.log_step)
        x_before = state.x
        scales_before = state.scales
        acceptance = self._step(state, information, step_size, rng)
        has_moved = state.x is not x_before
        if has_moved and self._match(tuning, state).tobytes() != self._order.tobytes():
            state.x = x_before
            state.scales = scales_before
        state.counts = None
        if tune:
            self._learn(tuning, state, acceptance, rng)
        # A move reports only as many of these as it names in ``stats``.
        tuning.latest = (acceptance, step_size)[: len(self.stats)]
        return tuning.latest

    def _follow(self, of_leader: InformedTuning | None) -> tuple[float, ...]:
        """Begin from the leader's tuning, once it has any. Return the statistics of no work."""
        idle = (0.0,) * len(self.stats)
        if of_leader:
            first_step = self._log_steps.first
            self.tuning = replace(of_leader, log_step=first_step, latest=idle, reach=None)
        return idle

    def _first_tuning(self, state: State, rng: np.random.Generator) -> InformedTuning:
        """Measure the information at the chain's start."""
        curvature = Information.measure(self.arrays, state.x, rng)
        information = curvature.definite()
        pivot = _pivot_at(self.arrays, state.x, information)
        return InformedTuning(curvature, information, pivot, self._log_steps.first)

    def _match(self, tuning: InformedTuning, state: State) -> Ints:
        """Return the state's class that each learnt one is, (K,)."""
        return tuning.pivot.match(state.x[self.arrays.identity_index])

    def _under_current_labels(self, learnt: Information) -> Information:
        """Return the information over its active parameters, under the state's labels."""
        order = self._order.tobytes()
        kept = self._relabelled
        if kept is None or kept.learnt is not learnt or kept.order != order:
            places = self.arrays.places(np.argsort(self._order))[self.arrays.active]
            kept = _Relabelled(learnt, order, learnt.take(places[places < len(learnt)]))
            self._relabelled = kept
        return kept.active

    def _learn(
        self, tuning: InformedTuning, state: State, acceptance: float, rng: np.random.Generator
    ) -> None:
        """Adapt the step size, and take the leader's information or else measure it."""
        tuning.iteration += 1
        gain = 1.0 / (tuning.iteration + 5) ** 0.6
        log_step = tuning.log_step + gain * (acceptance - self._acceptance)
        tuning.log_step = min(max(log_step, self._log_steps.least), self._log_steps.greatest)
        if self.leader and self.leader.tuning:
            tuning.information = self.leader.tuning.information
            tuning.pivot = self.leader.tuning.pivot
        else:
            self._learn_from_draw(tuning, state.x[self.arrays.places(self._order)], rng)

    def _learn_from_draw(self, tuning: InformedTuning, x: Floats, rng: np.random.Generator) -> None:
        """Move the pivot towards ``x``, and at ever longer intervals measure the information there.

        ``x`` has the learnt labels.
        """
        pivot = tuning.pivot
        centre = pivot.centre + _PIVOT_GAIN * (x[self.arrays.identity_index] - pivot.centre)
        if tuning.iteration >= 1.25 * tuning.last_measured + 8:
            tuning.n_measured += 1
            tuning.last_measured = tuning.iteration
            # Later measurements count for more, as the early ones may precede convergence.
            weight = 2.0 / (tuning.n_measured + 1)
            measured = Information.measure(self.arrays, x, rng)
            tuning.curvature = tuning.curvature.towards(measured, weight)
            if len(measured) < _LARGE_MATRIX or tuning.n_measured % 2 == 0:
                tuning.information = tuning.curvature.definite()
                pivot = _pivot_at(self.arrays, x, tuning.information)
        tuning.pivot = Pivot(centre, pivot.spread, pivot.n_pinned)
