"""The moves of one iteration, in order."""

from typing import Any, NamedTuple

import numpy as np

from pymc_moe.experts import updates
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.conditional import (
    AllocationMove,
    ExpertMove,
    PermutationMove,
    PolyaGammaMove,
    ScaleMove,
)
from pymc_moe.sampling.moves.groups import GroupMove
from pymc_moe.sampling.moves.informed import InformedMove
from pymc_moe.sampling.moves.joint import JointMove
from pymc_moe.sampling.moves.jump import JumpMove
from pymc_moe.sampling.moves.rescale import RescaleMove
from pymc_moe.sampling.moves.spike import SpikeMove
from pymc_moe.sampling.moves.swap import SwapMove
from pymc_moe.sampling.moves.term import TermMove


class PlannedMove(NamedTuple):
    """A kind of move, and the keywords with which to make it."""

    move_class: type[Move]
    options: dict[str, Any]


def affordable_rate(arrays: Mixture) -> float:
    """Return the share of sweeps in which to run a move that makes a draw for every individual.

    Where many individuals have the same row, that keeps a sweep's mean cost in proportion to the
    number of distinct rows.
    """
    return min(1.0, (1.5 * len(arrays.rows.weight) + 500) / arrays.design.n)


def plan(arrays: Mixture, fast: bool, target_accept: float | None = None) -> list[PlannedMove]:
    """Return the moves that suit a model, each with its options.

    Those that condition on the allocation come first, and those that sum it out just before it is
    redrawn.
    """
    if not fast and (arrays.climbs or arrays.layout.trailing or not arrays.is_plain):
        raise ValueError(
            "fast=False is the paper's sweep of closed-form conditionals, which has no step for "
            "survey, impute, pairs, direct effects, random effects, groups, a trait, time, common, "
            "equal_sigma or a CustomFamily."
        )
    expert_rate = 1.0
    polya_gamma_options: dict[str, Any] = {}
    if fast and JointMove.applies(arrays):
        rate = affordable_rate(arrays)
        expert_rate = arrays.sampler_plan.draw_rate
        is_costly = any(
            updates.draws_each_individual(family, data) for family, _, data in arrays.families()
        )
        if is_costly and arrays.sampler_plan.moves_whole:
            expert_rate *= rate
        # Pólya-Gamma draws add little to the joint move, but work however far off a chain is.
        # After warm-up they are made a quarter as often.
        polya_gamma_options = {"rate": 0.04 * rate, "thinning": 0.25}
    moves: list[tuple[type[Move], dict[str, Any]]] = [
        (ExpertMove, {"rate": expert_rate}),
        (PolyaGammaMove, polya_gamma_options),
        (ScaleMove, {}),
    ]
    if fast:
        shrinkage = arrays.gate.shrinkage
        gate_needs_jumps = shrinkage is not None and not arrays.is_plain
        gate_shares_variances = shrinkage is not None and bool(shrinkage.shared)
        moves += [
            (RescaleMove, {}),
            (GroupMove, {}),
            (SpikeMove, {}),
            (JumpMove, _rate_of_jumps(arrays, serves_gate=gate_needs_jumps)),
            (SwapMove, {}),
            (TermMove, _rate_of_jumps(arrays, serves_gate=gate_shares_variances)),
            (JointMove, {"target_accept": target_accept, "expert_rate": expert_rate}),
        ]
    moves += [(AllocationMove, {}), (PermutationMove, {"rate": 0.05 if fast else 1.0})]
    return [PlannedMove(move, options) for move, options in moves if move.applies(arrays)]


def _rate_of_jumps(arrays: Mixture, serves_gate: bool) -> dict[str, Any]:
    """Return the options of a move that takes coefficients into and out of the prior's spike."""
    # Added terms make the gradient dear, and most of them lie far from the spike.
    return {"rate": 0.25} if len(arrays.added) and not serves_gate else {}


class Sweep:
    """One iteration of the sampler. It can serve many chains, if each keeps its ``tuning``."""

    def __init__(
        self,
        arrays: Mixture,
        fast: bool = True,
        permute: bool = True,
        target_accept: float | None = None,
    ) -> None:
        self.arrays = arrays
        self.moves = [
            move_class(arrays, **options)
            for move_class, options in plan(arrays, fast, target_accept)
            if permute or move_class is not PermutationMove
        ]
        self.stats = ("log_likelihood_total", *(name for move in self.moves for name in move.stats))
        # The last informed move measures the information, and the others take it from there.
        informed = [move for move in self.moves if isinstance(move, InformedMove)]
        for move in informed[:-1]:
            move.leader = informed[-1]
        self._allocate = next(move for move in self.moves if isinstance(move, AllocationMove))

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        """Like a move, a sweep can serve as a step, and it suits every model."""
        return True

    @property
    def tuning(self) -> list[Any]:
        """What each move has learnt."""
        return [move.tuning for move in self.moves]

    @tuning.setter
    def tuning(self, values: list[Any] | None) -> None:
        for place, move in enumerate(self.moves):
            move.tuning = None if values is None else values[place]

    def __call__(self, state: State, rng: np.random.Generator, tune: bool = False) -> list[float]:
        """Advance ``state``, and return the values of ``stats``."""
        if state.counts is None:
            self._allocate(state, rng, tune)
        stats: list[float] = []
        for move in self.moves:
            stats += move(state, rng, tune)
        return [state.log_likelihood, *stats]
