"""The moves of one iteration, in order."""

from typing import Any

import numpy as np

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
from pymc_moe.sampling.moves.joint import InformedMove, JointMove
from pymc_moe.sampling.moves.jump import JumpMove
from pymc_moe.sampling.moves.rescale import RescaleMove
from pymc_moe.sampling.moves.spike import SpikeMove
from pymc_moe.sampling.moves.swap import SwapMove
from pymc_moe.sampling.moves.term import TermMove


def affordable_rate(arrays: Mixture) -> float:
    """Return how often a move may draw for each individual, if a sweep is to cost by the row."""
    return min(1.0, (1.5 * len(arrays.rows.weight) + 500) / arrays.design.n)


def plan(
    arrays: Mixture, fast: bool, target_accept: float | None = None
) -> list[tuple[type[Move], dict[str, Any]]]:
    """Return the moves that suit a model, each with its options.

    Those that condition on the allocation come first, and those that sum it out just before it is
    redrawn.
    """
    if not fast and (arrays.climbs or arrays.layout.trailing or not arrays.is_plain):
        raise ValueError(
            "fast=False is the paper's sweep, which takes neither survey nor impute, nor pairs, "
            "direct effects, random effects, groups, a trait, time, common or equal_sigma."
        )
    extra: list[type[Move]] = (
        [RescaleMove, GroupMove, SpikeMove, JumpMove, SwapMove, TermMove, JointMove] if fast else []
    )
    has_joint = fast and JointMove.applies(arrays)
    rate = affordable_rate(arrays) if has_joint else 1.0
    is_costly = arrays.sampler_plan.moves_whole and any(
        family.draws_each_individual(data) for family, _, data in arrays.families()
    )
    options: dict[type[Move], dict[str, Any]] = {JointMove: {"target_accept": target_accept}}
    # Added terms make the gradient dear, and most of them lie far from the spike.
    gate = arrays.gate.shrinkage
    for move, serves_gate in (JumpMove, not arrays.is_plain), (TermMove, gate and gate.shared):
        options[move] = {"rate": 0.25} if len(arrays.added) and not (gate and serves_gate) else {}
    moves: list[tuple[type[Move], dict[str, Any]]] = [
        (
            ExpertMove,
            {
                "rate": (rate if is_costly else 1.0)
                * (arrays.sampler_plan.draw_rate if has_joint else 1.0)
            },
        ),
        # It adds little beside the joint move, but it works however far off a chain is.
        (PolyaGammaMove, {"rate": 0.04 * rate, "later": 0.25} if has_joint else {}),
        (ScaleMove, {}),
        *((move, options.get(move, {})) for move in extra),
        (AllocationMove, {}),
        (PermutationMove, {"rate": 0.05 if fast else 1.0}),
    ]
    return [(move, own) for move, own in moves if move.applies(arrays)]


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
            move(arrays, **options)
            for move, options in plan(arrays, fast, target_accept)
            if permute or move is not PermutationMove
        ]
        self.stats = ("log_likelihood_total", *(name for move in self.moves for name in move.stats))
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
        stats = [value for move in self.moves for value in move(state, rng, tune)]
        return [state.log_likelihood, *stats]
