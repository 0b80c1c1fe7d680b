"""A part of the posterior that a chain can cover.

A region holds the points whose classes lie in one arrangement, whatever their labels: it is a cell
of :mod:`arrangements`. Each region's evidence is estimated alone, so no chain need pass from one to
another, and no point is counted twice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.arrangements import Cells
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.conditional import ExpertMove
from pymc_moe.sampling.moves.informed import InformedMove
from pymc_moe.sampling.moves.sweep import Sweep

# The sweeps with which a chain is tuned before its draws count.
WARM_UP = 100
# More draws than this add little to a bridge, so a longer chain is thinned.
_MOST_DRAWS = 3000


def experts_of(arrays: Mixture, states: Sequence[State]) -> Floats:
    """Return the F parameters that identify each of K classes in S states, (S, K, F)."""
    return np.array([state.x[arrays.identity_index] for state in states])


def n_fixed(arrays: Mixture) -> int:
    """Return how many of the first classes keep their labels: the pinned ones, or the baseline.

    A class is pinned if the model tells it from the others, as by its known members.
    """
    return arrays.n_classes - len(arrays.gate.exchangeable)


def baseline_can_change(arrays: Mixture) -> bool:
    """Return whether the model has a baseline, and any class may be it."""
    return arrays.gate.baseline is not None and not arrays.gate.n_pinned


def baseline_orders(arrays: Mixture) -> list[Ints]:
    """Return one order of the classes, (K,), for each possible baseline, with that class first.

    The first of them leaves the classes as they are.
    """
    classes = np.arange(arrays.n_classes)
    if not baseline_can_change(arrays):
        return [classes]
    return [np.append(k, np.delete(classes, k)) for k in classes]


def log_copies(arrays: Mixture) -> float:
    """Return the log of how many copies of each region the posterior has.

    There is one for each order of the exchangeable labels. There are twice as many if the model has
    a mirror image: loadings whose signs can all change at once.
    """
    log_copies = math.lgamma(len(arrays.gate.exchangeable) + 1)
    if len(arrays.mirrored):
        log_copies += math.log(2.0)
    return log_copies


@dataclass(eq=False)
class Chain:
    """Draws from the posterior confined to a region, in the order of their chains.

    Attributes
    ----------
    states : one in ``stride`` of the draws
    stride
    tuning : what each move has learnt, once the region has run a chain of its own
    """

    states: list[State]
    stride: int = 1
    tuning: list[object] | None = None


@dataclass(eq=False)
class Region:
    """One cell of the parameter space, and the draws in it.

    Attributes
    ----------
    arrays
    cells, cell : the partition, and which of its cells this is
    chain
    mirror_axis : (D,), on whose positive side the region lies, if the model has a mirror image;
        otherwise zeros
    visits : (chains, stretches), how many draws lie in the region, in each consecutive stretch of
        each of the fit's own chains
    """

    arrays: Mixture
    cells: Cells
    cell: int
    chain: Chain
    mirror_axis: Floats
    visits: Floats

    @property
    def states(self) -> list[State]:
        """The draws that are kept."""
        return self.chain.states

    @property
    def n_draws(self) -> int:
        """How many draws the states stand for."""
        return len(self.chain.states) * self.chain.stride

    @property
    def is_frequented(self) -> bool:
        """Whether every chain of the fit came to it, and in most stretches."""
        came = self.visits > 0
        return bool(len(came) > 1 and came.any(axis=1).all() and came.mean() > 0.6)

    def contains(self, x: Floats) -> bool:
        """Return whether the parameter vector ``x`` lies in the region."""
        if x @ self.mirror_axis < 0:
            return False
        return self.cells.holds(self.cell, x[self.arrays.identity_index])

    def ensure(self, n_draws: int, rng: np.random.Generator) -> None:
        """Run a chain inside the region until there are ``n_draws`` draws."""
        chain = self.chain
        while max(n_draws, self.n_draws) > _MOST_DRAWS * chain.stride:
            chain.states = chain.states[::2]
            chain.stride *= 2
        if self.n_draws >= n_draws:
            return
        state = chain.states[-1].copy()
        sweep = Sweep(self.arrays, permute=False)
        sweep.tuning = chain.tuning
        moves = sweep.moves
        # Only the moves that change the parameters by which classes are known can leave the region.
        sweep.moves = [
            _Confined(move, self) if isinstance(move, ExpertMove | InformedMove) else move
            for move in moves
        ]
        if chain.tuning is None:
            for _ in range(WARM_UP):
                sweep(state, rng, tune=True)
        while self.n_draws < n_draws:
            for _ in range(chain.stride):
                sweep(state, rng)
            chain.states.append(replace(state.copy(), counts=None))
        chain.tuning = [move.tuning for move in moves]


class _Confined(Move):
    """A reversible move whose steps out of a region are rejected, which keeps it exact there."""

    def __init__(self, move: Move, region: Region) -> None:
        super().__init__(move.arrays)
        self._move = move
        self._contains = region.contains

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return True

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        x = state.x.copy()
        scales = state.scales
        stats = self._move(state, rng, tune)
        if not self._contains(state.x):
            state.x = x
            state.scales = scales
        return stats
