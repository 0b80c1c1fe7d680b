"""A part of the posterior that a chain can cover.

The regions are the cells of :mod:`arrangements`. Each is measured alone, so no chain need
weigh one against another, and no point is counted twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.arrangements import Cells
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.conditional import ExpertMove
from pymc_moe.sampling.moves.joint import InformedMove
from pymc_moe.sampling.moves.sweep import Sweep

WARM_UP = 100
# More draws than this add little to a bridge, so a longer chain is thinned.
_MOST_DRAWS = 3000


def experts_of(arrays: Mixture, states: Sequence[State]) -> Floats:
    """Return the experts' parameters by class, (S, K, F)."""
    return np.array([state.x[arrays.identity_index] for state in states])


@dataclass(eq=False)
class Region:
    """One cell, and draws from the posterior confined to it, in the order of their chains.

    Attributes
    ----------
    states : one in ``stride`` of the draws
    axis : (D,), on whose positive side it lies, if the model has a mirror image; otherwise zeros
    visits : (chains, stretches), how many of the fit's own draws lie in it
    tuning : what its own chain has learnt
    """

    arrays: Mixture
    cells: Cells
    place: int
    states: list[State]
    axis: Floats
    visits: Floats
    stride: int = 1
    tuning: list[Any] | None = None

    @property
    def n_draws(self) -> int:
        """How many draws the states stand for."""
        return len(self.states) * self.stride

    @property
    def is_frequented(self) -> bool:
        """Whether every chain of the fit came to it, and in most stretches."""
        came = self.visits > 0
        return bool(len(came) > 1 and came.any(axis=1).all() and came.mean() > 0.6)

    def contains(self, x: Floats) -> bool:
        """Return whether the experts in ``x`` lie in the cell."""
        return not x @ self.axis < 0 and self.cells.holds(self.place, x[self.arrays.identity_index])

    def ensure(self, n_draws: int, rng: np.random.Generator) -> None:
        """Run a chain inside the region until there are so many draws."""
        while max(n_draws, self.n_draws) > _MOST_DRAWS * self.stride:
            self.states, self.stride = self.states[::2], 2 * self.stride
        if self.n_draws >= n_draws:
            return
        state, sweep = self.states[-1].copy(), Sweep(self.arrays, permute=False)
        moves, sweep.tuning = sweep.moves, self.tuning
        sweep.moves = [
            _Confined(move, self) if isinstance(move, ExpertMove | InformedMove) else move
            for move in moves
        ]
        for _ in range(WARM_UP if self.tuning is None else 0):
            sweep(state, rng, tune=True)
        while self.n_draws < n_draws:
            for _ in range(self.stride):
                sweep(state, rng)
            self.states.append(replace(state.copy(), counts=None))
        self.tuning = [move.tuning for move in moves]


class _Confined(Move):
    """A reversible move whose steps out of a region are rejected, which keeps it exact there."""

    def __init__(self, move: Move, region: Region) -> None:
        super().__init__(move.arrays)
        self._move, self._contains = move, region.contains

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return True

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        before = state.x.copy(), state.scales
        stats = self._move(state, rng, tune)
        if not self._contains(state.x):
            state.x, state.scales = before
        return stats
