"""Starting values: dispersed points around the best modes."""

from dataclasses import replace

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.climbing import climb
from pymc_moe.model.design_variance import DesignVariance, mild_precision
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.model.short_runs import approach_experts
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.conditional import AllocationMove, PolyaGammaMove
from pymc_moe.sampling.moves.sweep import affordable_rate
from pymc_moe.sampling.search import find_modes


def disperse(arrays: Mixture, mode: Floats, rng: np.random.Generator) -> State:
    """Return a random start near ``mode``. Such starts spread more widely than the posterior.

    The experts are drawn given a random half of the individuals (but all of a small class, which
    would otherwise be lost), and the gate with little shrinkage and some noise.
    """
    state = replace(arrays.start(), x=mode.copy())
    AllocationMove(arrays)(state, rng, False)
    assert state.counts is not None
    counts = arrays.rows.by_pattern(state.counts).astype(np.int64)
    class_sizes = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    share_kept = np.clip(30.0 / class_sizes, 0.5, 1.0)
    approach_experts(arrays, state, rng.binomial(counts, share_kept).astype(float), rng)
    # About twice the standard error of the log odds of two even classes.
    noise_sd = 4.0 / counts.sum() ** 0.5
    # The pairs and direct effects.
    state.x[arrays.added] += min(noise_sd, 0.5) * rng.standard_normal(len(arrays.added))
    if arrays.n_classes > 1:
        # These draws take time for each individual, which is too long for a large table of counts.
        if affordable_rate(arrays) > 0.02:
            # A start need not be exact, so here a row with gaps has its mean covariates.
            draw_gate = PolyaGammaMove(arrays)
            for _ in range(5):
                draw_gate(state, rng, False)
        free = arrays.gate.index[arrays.gate.free_classes]
        # The noise of all the columns adds up in the logits, where it should stay near 1 at most.
        sd = min(noise_sd, 1.0 / free.shape[1] ** 0.5)
        state.x[free] += sd * arrays.units[free] * rng.standard_normal(free.shape)
        # The latent's parameters follow the gate's, and any random intercepts come last of all.
        layout = arrays.layout
        latent = np.arange(arrays.gate.index.size, layout.n_leading)
        state.x[latent] += sd * arrays.units[latent] * rng.standard_normal(len(latent))
        state.x[layout.experts.stop :] = 0.5 * rng.standard_normal(layout.n_trailing)
    return state


def measure_design(arrays: Mixture, mode: Floats, rng: np.random.Generator) -> DesignVariance:
    """Return the variance of the estimates under a survey design.

    It is taken at the weighted fit, which is climbed to from ``mode`` under only a mild prior.
    """
    if arrays.n_classes == 1:
        mode = disperse(arrays, mode, rng).x
    top = climb(arrays, mode, mild_precision(arrays), 1.0, 2000)[0]
    return DesignVariance.at(arrays, top)


class StartMove(Move):
    """Replace a first state in which nothing tells the classes apart with a dispersed start.

    It acts only in a chain's first call, and leaves alone a start that the user chose.

    Parameters
    ----------
    arrays
    baseline_rank : which class becomes the baseline, by size; 0 is the largest
    random_seed : for the search for modes, which runs once, when the move is made
    first : the state in which chains begin, if other steps change it before this move
    refusal : if not empty, the message of an error to raise instead of replacing a state
    """

    def __init__(
        self,
        arrays: Mixture,
        baseline_rank: int | None = 0,
        random_seed: int | np.random.Generator | None = 0,
        first: State | None = None,
        refusal: str = "",
    ) -> None:
        super().__init__(arrays)
        self._first = first
        self._refusal = refusal
        with one_blas_thread():
            self._modes = find_modes(arrays, baseline_rank, np.random.default_rng(random_seed))

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return arrays.n_classes > 1

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        if self.tuning is not None:
            return ()
        # There is nothing to tune: this only marks that the chain has had its first call.
        self.tuning = True
        arrays = self.arrays
        first = self._first or state
        assert first.counts is not None
        is_unlabelled = arrays.observations.label[arrays.rows.pattern] == UNKNOWN
        if np.count_nonzero(first.counts @ is_unlabelled) > 1:
            # PyMC's default puts all the unlabelled in one class, so the user chose the allocation.
            return ()
        # Under priors that differ by class, the classes differ even at the default start.
        are_all_pinned = arrays.gate.n_pinned == arrays.n_classes
        is_default = are_all_pinned and np.allclose(first.x, arrays.start().x)
        experts = first.x[arrays.expert_index]
        if not experts.size and first.x.any() and not is_default:
            # There are no experts by class, and the user chose the gate.
            return ()
        if is_default or (experts == experts[0]).all():
            if self._refusal:
                raise ValueError(self._refusal)
            start = disperse(arrays, self._modes[rng.integers(len(self._modes))], rng)
            state.x = start.x
            state.scales = start.scales
            state.counts = start.counts
        else:
            # The user chose the experts; PyMC's default allocation would at once undo that.
            state.counts = None
        return ()
