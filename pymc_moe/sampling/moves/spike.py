"""Carry coefficients into and out of the prior's spike."""

import math
from collections.abc import Callable

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.membership import logit
from pymc_moe.kernels.updates.spare_variances import N_SETS, Pool
from pymc_moe.kernels.updates.spike import UNTEMPERED, Blocks, Tempering, spike_sweep
from pymc_moe.kernels.updates.stretch import N_TRIES, stretch_sweep
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Prior, Scales
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.reach import MANY_ROWS

# With θ = 0.05 about one prior draw in six is wide enough to leave the spike.
N_CANDIDATES = 12
# A column that is unusual in at most this share of the rows is cheaper alone than in a block.
_RARE = 0.1
_ACCEPTANCE = 0.8
# The joint move carries a coefficient past its mean, and a fresh draw would undo that.
_LEAN = 0.75


def draw_candidates(prior: Prior, scales: Scales, n: int, rng: np.random.Generator) -> Floats:
    """Return n sets of local variables, (R, C, n, L): the current one, then prior draws."""
    n_rows, n_columns, n_local = scales.local.shape
    n_fresh = n - 1 if n_local else 0
    fresh = prior.draw_local(scales.hyper, n_columns * n_fresh, rng)
    fresh = fresh.reshape(n_rows, n_columns, n_fresh, n_local)
    return np.concatenate([scales.local[:, :, None], fresh], axis=2)


def choose_candidates(candidates: Floats, chosen: np.ndarray) -> Floats:
    """Return the local variables, (R, C, L), that ``chosen``, (R, C), picks from ``candidates``."""
    n_rows, n_columns = chosen.shape
    return candidates[np.arange(n_rows)[:, None], np.arange(n_columns), chosen]


class SpikeMove(Move):
    """Redraw every gate coefficient together with its variance, with the classes summed out.

    Given a tiny variance a coefficient stays tiny, and the reverse, so the Gibbs sweep leaves the
    spike only by a slow random walk. See :func:`spike.spike_sweep`.

    Its ``tuning`` is how many columns share a Metropolis test, which suits the hardest class.
    """

    stats = ("spike_acceptance",)
    tuning: float | None

    def __init__(self, arrays: Mixture) -> None:
        super().__init__(arrays)
        n_rows = len(arrays.rows.weight)
        self._eta, self._log_f = np.empty((2, arrays.n_classes, n_rows))
        (self._ratio, self._rivals), self._space = np.empty((2, n_rows)), np.empty((3, 4, n_rows))
        self._lean = _LEAN if arrays.sampler_plan.n_joint else 0.0
        # Many rows leave few coefficients in doubt, and the time is better spent on the joint move.
        self._leaves_one_out = (
            n_rows >= MANY_ROWS and arrays.n_classes > 3 and arrays.sampler_plan.n_joint > 0
        )
        # One coefficient cannot take with it a variance that others share.
        first, part = int(arrays.gate.has_intercept), arrays.gate.shrinkage
        columns = np.append(np.arange(first), first + part.alone if part else []).astype(int)
        self._term = np.append([-1] * first, part.owner if part else []).astype(int)
        self._sparse = arrays.rows.sparse_columns(arrays.gate.has_intercept, columns)
        n_others = np.diff(self._sparse.starts)[columns]
        is_rare = (n_others > 0) & (n_others <= _RARE * n_rows)
        self._common, self._rare = columns[~is_rare], columns[is_rare]
        self._blocks: dict[int, Blocks] = {}

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return arrays.n_classes > 1 and arrays.is_plain

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        rates = self.sweep(state, rng)
        if tune and (n_common := rates.shape[1] - len(self._rare)):
            gain = math.exp(0.2 * (rates[:, :n_common].mean(axis=1).min() - _ACCEPTANCE))
            self.tuning = min(max((self.tuning or N_SETS) * gain, 1.0), N_SETS)
        return (float(rates.sum()) / max(rates.size, 1),)

    def _in_blocks(self) -> Blocks:
        size, n = round(self.tuning or N_SETS), len(self._common)
        if size not in self._blocks:
            n_common, columns = -(-n // size), np.append(self._common, self._rare)
            starts = np.append(
                np.arange(n_common) * n // max(n_common, 1), range(n, len(columns) + 1)
            )
            self._blocks[size] = Blocks(columns, starts, n_common)
        return self._blocks[size]

    def sweep(
        self,
        state: State,
        rng: np.random.Generator,
        tempering: Callable[[int], Tempering] | None = None,
        backwards: bool = False,
    ) -> Floats:
        """Update classes k, under any ``tempering(k)``; return the rates by turn and block."""
        arrays, rows, free = self.arrays, self.arrays.rows, self.arrays.gate.free_classes
        beta, blocks, n_candidates = arrays.gate.beta(state.x), self._in_blocks(), 1
        variance: Floats = np.empty((len(free), 0))
        if part := arrays.gate.shrinkage:
            local, hyper = state.scales[0]
            n_candidates = N_CANDIDATES if local.size else 1
            spares = part.prior.draw_local(hyper, N_SETS * (n_candidates - 1), rng)
            local = np.concatenate([local, spares], axis=1)
            variance = part.prior.variance_of(local)
        held = np.arange(variance.size).reshape(variance.shape)
        variance = variance.ravel()
        noise = rng.random((len(free), len(rows.x), 4))
        noise[..., 0] = rng.standard_normal(noise.shape[:2])
        order = list(enumerate(free.tolist()))[:: -1 if backwards else 1]
        if self._leaves_one_out and not tempering:
            del order[rng.integers(len(order))]
        rates = np.empty((len(order), len(blocks.starts) - 1))

        log_f = arrays.log_density(state.x).take(rows.pattern, axis=1, out=self._log_f, mode="clip")
        eta, space = np.matmul(beta, rows.x, out=self._eta), self._space
        if (offset := arrays.gate.row_offset(state.x, arrays.observations)) is not None:
            eta += offset
        odds, ratio, rivals = space[0, 0], self._ratio, self._rivals
        for turn, (r, k) in enumerate(order):
            logit.contrast(eta, log_f, k, rivals, odds, ratio)
            own, lean = (tempering(k), 0.0) if tempering else (UNTEMPERED, self._lean)
            pool = Pool(variance, held[r], self._term, INTERCEPT_VARIANCE, n_candidates)
            if not tempering and len(self._sparse.rows):
                draws = (
                    rng.standard_normal((len(rows.x), N_TRIES)),
                    rng.random((len(rows.x), N_TRIES + 1)),
                )
                stretch_sweep(beta[k], pool, self._sparse, ratio, *draws, space)
            last = spike_sweep(
                beta[k], pool, rows.x, rows.weight, self._sparse, blocks, ratio, noise[r], space,
                own, lean, rates[turn],
            )  # fmt: skip
            np.add(rivals, space[last, 0], out=eta[k])

        if part and local.size:
            taken = local.reshape(len(variance), -1).take(held[:, : len(part.sizes)], axis=0)
            state.scales[0] = Scales(taken, hyper)
        state.counts = None
        return rates
