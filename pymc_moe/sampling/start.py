"""Starting values: dispersed points around the best modes."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.array_model import UNKNOWN, ArrayModel, State
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.conditional import AllocationMove, PolyaGammaMove, draw_experts
from pymc_moe.sampling.search import find_modes


def disperse(arrays: ArrayModel, mode: Floats, rng: np.random.Generator) -> State:
    """Return a start near ``mode``, wider than the posterior.

    The experts are drawn given a random half of the individuals (but all of a small class, which
    would otherwise be lost), and the gate with little shrinkage and some noise.
    """
    state = replace(arrays.start(), x=mode.copy())
    allocate, seen = AllocationMove(arrays), arrays.observations
    allocate(state, rng, False)
    assert state.allocation is not None
    size = np.bincount(state.allocation)[state.allocation]
    half = rng.random(len(size)) < np.maximum(0.5, 30.0 / size)
    counts = np.zeros((arrays.n_classes, len(seen.label)))
    np.add.at(counts, (state.allocation[half], seen.pattern[half]), 1.0)
    draw_experts(arrays, state, counts, rng)
    if PolyaGammaMove.applies(arrays):
        draw_gate = PolyaGammaMove(arrays)
        for _ in range(5):
            draw_gate(state, rng, False)
        free = arrays.gate_index[arrays.free_classes]
        spread = min(4.0 / len(size) ** 0.5, 1.0 / free.shape[1] ** 0.5)
        state.x[free] += spread * arrays.units[free] * rng.standard_normal(free.shape)
    return state


class StartMove(Move):
    """Replace a first state in which nothing tells the classes apart with a dispersed start."""

    def __init__(
        self, arrays: ArrayModel, baseline_rank: int | None = 0, random_seed: Any = 0
    ) -> None:
        super().__init__(arrays)
        with one_blas_thread():
            self._modes = find_modes(arrays, baseline_rank, np.random.default_rng(random_seed))

    @staticmethod
    def applies(arrays: ArrayModel) -> bool:
        return arrays.n_classes > 1

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        is_first, self.tuning = self.tuning is None, True
        if not is_first:
            return ()
        assert state.allocation is not None
        seen, experts = self.arrays.observations, state.x[self.arrays.expert_index]
        latent = state.allocation[seen.label[seen.pattern] == UNKNOWN]
        if len(np.unique(latent)) > 1 or (not experts.size and state.x.any()):
            return ()
        if (experts == experts[0]).all():
            start = disperse(self.arrays, self._modes[rng.integers(len(self._modes))], rng)
            state.x, state.scales, state.allocation = start.x, start.scales, start.allocation
        else:
            # The user chose the experts; PyMC's default allocation would at once undo that.
            state.allocation = None
        return ()
