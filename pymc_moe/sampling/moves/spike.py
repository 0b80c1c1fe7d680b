"""Carry coefficients into and out of the prior's spike, in which their variance is tiny.

A prior's local variables are (R, C, L): R rows, such as the gate's free classes; C variances in
each row; and the L variables that make one variance.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership import logit
from pymc_moe.kernels.updates.spare_variances import N_SETS, Pool
from pymc_moe.kernels.updates.spike import UNTEMPERED, Blocks, Tempering, spike_sweep
from pymc_moe.kernels.updates.stretch import N_TRIES, stretch_sweep
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Prior, Scales
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.reach import MANY_ROWS

# The variances that a coefficient chooses among. Under NormalGamma with θ = 0.05, about one draw in
# six from the prior is wide enough to leave the spike.
N_CANDIDATES = 12
# A column is rare if at most this share of the rows differ from its usual value. It is then cheaper
# to update alone, on those rows, than in a block.
_RARE = 0.1
# The acceptance rate that the size of a block is tuned to.
_ACCEPTANCE = 0.8
# The correlation of a coefficient's standard score before and after a draw: ``lean`` in ``scan``.
# The joint move usefully carries a coefficient past its mean, and a fresh draw would undo that.
_LEAN = 0.75


def draw_candidates(prior: Prior, scales: Scales, n: int, rng: np.random.Generator) -> Floats:
    """Return n candidates for the local variables ``scales.local``, (R, C, L), as (R, C, n, L).

    The first is the current one, and the others are draws from the prior. A prior with no local
    variables has only the first.
    """
    n_rows, n_columns, n_local = scales.local.shape
    n_fresh = n - 1 if n_local else 0
    fresh = prior.draw_local(scales.hyper, n_columns * n_fresh, rng)
    fresh = fresh.reshape(n_rows, n_columns, n_fresh, n_local)
    return np.concatenate([scales.local[:, :, None], fresh], axis=2)


def choose_candidates(candidates: Floats, chosen: Ints) -> Floats:
    """Return the local variables, (R, C, L), that ``chosen``, (R, C), picks from ``candidates``."""
    n_rows, n_columns = chosen.shape
    return candidates[np.arange(n_rows)[:, None], np.arange(n_columns), chosen]


class SpikeMove(Move):
    """Redraw every gate coefficient together with its variance, with the classes summed out.

    Given a tiny variance a coefficient stays tiny, and the reverse, so the Gibbs sweep leaves the
    spike only by a slow random walk. See :func:`spike.spike_sweep`.

    Its ``tuning`` is the size of a block: how many columns share one Metropolis test. That is tuned
    for the class with the lowest acceptance rate.
    """

    stats = ("spike_acceptance",)
    tuning: float | None

    def __init__(self, arrays: Mixture) -> None:
        super().__init__(arrays)
        n_rows = len(arrays.rows.weight)
        has_joint_move = arrays.sampler_plan.n_joint > 0
        self._lean = _LEAN if has_joint_move else 0.0
        # Many rows leave few coefficients in doubt, and the time is better spent on the joint move.
        self._skips_a_class = n_rows >= MANY_ROWS and arrays.n_classes > 3 and has_joint_move

        # Scratch space, so that a call allocates nothing as long as the data.
        self._eta = np.empty((arrays.n_classes, n_rows))
        self._log_f = np.empty((arrays.n_classes, n_rows))
        self._ratio = np.empty(n_rows)
        self._rivals = np.empty(n_rows)
        self._space = np.empty((3, 4, n_rows))

        # The columns to visit. ``_term`` has each column's place in a Pool; −1 for the intercept.
        n_unshrunk = int(arrays.gate.has_intercept)
        columns = np.arange(n_unshrunk)
        self._term = np.full(n_unshrunk, -1)
        if shrinkage := arrays.gate.shrinkage:
            # One coefficient cannot take with it a variance that others share.
            columns = np.append(columns, n_unshrunk + shrinkage.alone)
            self._term = np.append(self._term, shrinkage.owner)
        self._sparse = arrays.rows.sparse_columns(arrays.gate.has_intercept, columns)
        n_unusual_rows = np.diff(self._sparse.starts)[columns]
        is_rare = (n_unusual_rows > 0) & (n_unusual_rows <= _RARE * n_rows)
        self._common = columns[~is_rare]
        self._rare = columns[is_rare]
        self._blocks_by_size: dict[int, Blocks] = {}

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return arrays.n_classes > 1 and arrays.is_plain

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        rates = self.sweep(state, rng)
        n_common_blocks = rates.shape[1] - len(self._rare)
        if tune and n_common_blocks:
            lowest_rate = min(map(sum, rates[:, :n_common_blocks].tolist())) / n_common_blocks
            block_size = (self.tuning or N_SETS) * math.exp(0.2 * (lowest_rate - _ACCEPTANCE))
            self.tuning = min(max(block_size, 1.0), N_SETS)
        return (float(rates.sum()) / max(rates.size, 1),)

    def _blocks(self) -> Blocks:
        """Return the common columns in even blocks of the tuned size, then each rare one alone."""
        size = round(self.tuning or N_SETS)
        if size not in self._blocks_by_size:
            n_common = len(self._common)
            n_blocks = math.ceil(n_common / size)
            columns = np.append(self._common, self._rare)
            common_starts = np.arange(n_blocks) * n_common // max(n_blocks, 1)
            starts = np.append(common_starts, range(n_common, len(columns) + 1))
            self._blocks_by_size[size] = Blocks(columns, starts, n_blocks)
        return self._blocks_by_size[size]

    def sweep(
        self,
        state: State,
        rng: np.random.Generator,
        tempering_of: Callable[[int], Tempering] | None = None,
        backwards: bool = False,
    ) -> Floats:
        """Update the free classes in turn, and return the acceptance rates, (classes, blocks).

        The last two arguments serve the estimate of the evidence. ``tempering_of(k)`` returns a
        tempered target for class k, and ``backwards`` takes the classes in reverse.
        """
        arrays = self.arrays
        rows = arrays.rows
        free_classes = arrays.gate.free_classes
        shrinkage = arrays.gate.shrinkage
        n_columns = len(rows.x)
        beta = arrays.gate.beta(state.x)
        blocks = self._blocks()

        # Each class's pool of variances: its current ones, and then spares from the prior.
        n_candidates = 1
        variance: Floats = np.empty((len(free_classes), 0))
        if shrinkage:
            local, hyper = state.scales[0]
            n_candidates = N_CANDIDATES if local.size else 1
            spares = shrinkage.prior.draw_local(hyper, N_SETS * (n_candidates - 1), rng)
            pooled_local = np.concatenate([local, spares], axis=1)
            variance = shrinkage.prior.variance_of(pooled_local)
        # The kernels leave the variances where they are, and shuffle these indices of them.
        held = np.arange(variance.size).reshape(variance.shape)
        variance = variance.ravel()

        # For each coefficient, a standard normal and three uniforms.
        noise = rng.random((len(free_classes), n_columns, 4))
        noise[..., 0] = rng.standard_normal(noise.shape[:2])
        # Each turn is a row of the prior, and its class.
        turns = list(enumerate(free_classes.tolist()))
        if backwards:
            turns.reverse()
        if self._skips_a_class and not tempering_of:
            del turns[rng.integers(len(turns))]
        rates = np.empty((len(turns), len(blocks.starts) - 1))

        log_f = arrays.log_density(state.x).take(rows.pattern, axis=1, out=self._log_f, mode="clip")
        eta = np.matmul(beta, rows.x, out=self._eta)
        offset = arrays.gate.row_offset(state.x, arrays.observations)
        if offset is not None:
            eta += offset
        sparse = self._sparse
        space = self._space
        ratio = self._ratio
        for turn, (r, k) in enumerate(turns):
            logit.contrast(eta, log_f, k, self._rivals, space[0, 0], ratio)
            pool = Pool(variance, held[r], self._term, INTERCEPT_VARIANCE, n_candidates)
            if tempering_of:
                tempering = tempering_of(k)
                lean = 0.0
            else:
                tempering = UNTEMPERED
                lean = self._lean
                if len(sparse.rows):
                    normal = rng.standard_normal((n_columns, N_TRIES))
                    uniform = rng.random((n_columns, N_TRIES + 1))
                    stretch_sweep(beta[k], pool, sparse, ratio, normal, uniform, space)
            latest = spike_sweep(
                beta[k], pool, rows.x, rows.weight, sparse, blocks, ratio, noise[r], space,
                tempering, lean, rates[turn],
            )  # fmt: skip
            # The class's new logits are its new log odds plus the log of its rivals' total.
            np.add(self._rivals, space[latest, 0], out=eta[k])

        if shrinkage and local.size:
            held_by_terms = held[:, : len(shrinkage.sizes)]
            new_local = pooled_local.reshape(len(variance), -1).take(held_by_terms, axis=0)
            state.scales[0] = Scales(new_local, hyper)
        state.counts = None
        return rates
