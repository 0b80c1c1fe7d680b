"""Carry coefficients into and out of the prior's spike."""

from collections.abc import Callable

import numpy as np

from pymc_moe.kernels import gate
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.spike import UNTEMPERED, Tempering, spike_sweep
from pymc_moe.kernels.stretch import N_TRIES, stretch_sweep
from pymc_moe.model.array_model import ArrayModel, State
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Prior, Scales
from pymc_moe.sampling.moves.base import Move

# With θ = 0.05 about one prior draw in six is wide enough to leave the spike.
N_CANDIDATES = 12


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
    spike only by a slow random walk. See :func:`pymc_moe.kernels.spike.spike_sweep`.
    """

    stats = ("spike_acceptance",)

    def __init__(self, arrays: ArrayModel) -> None:
        super().__init__(arrays)
        n_rows = len(arrays.rows.weight)
        self._eta, self._joint, self._log_f = np.empty((3, arrays.n_classes, n_rows))
        self._work, self._space = np.empty((2, n_rows)), np.empty((3, 4, n_rows))
        # One coefficient cannot take with it a variance that others share.
        first, part = int(arrays.has_intercept), arrays.gate_shrinkage
        self._columns = np.append(np.arange(first), first + part.alone if part else []).astype(int)
        self._sparse = arrays.rows.sparse_columns(arrays.has_intercept, self._columns)

    @staticmethod
    def applies(arrays: ArrayModel) -> bool:
        return arrays.n_classes > 1 and arrays.is_plain

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        return (self.sweep(state, rng, lambda k: UNTEMPERED),)

    def sweep(
        self,
        state: State,
        rng: np.random.Generator,
        tempering: Callable[[int], Tempering],
        backwards: bool = False,
    ) -> float:
        """Update each class k under ``tempering(k)``, and return the acceptance rate."""
        arrays, rows, free = self.arrays, self.arrays.rows, self.arrays.free_classes
        beta, first = arrays.beta(state.x), int(arrays.has_intercept)
        variance = np.full((len(free), len(rows.x), 1), INTERCEPT_VARIANCE)
        if part := arrays.gate_shrinkage:
            candidates = draw_candidates(arrays.prior, state.scales[0], N_CANDIDATES, rng)
            variance = variance.repeat(candidates.shape[2], axis=2)
            variance[:, first:] = part.variance(candidates)
        noise = rng.random((len(free), 3, len(rows.x)))
        noise[:, 0] = rng.standard_normal((len(free), len(rows.x)))
        chosen = np.zeros((len(free), len(rows.x)), dtype=np.int64)

        log_f = arrays.log_density(state.x).take(rows.pattern, axis=1, out=self._log_f, mode="clip")
        eta = np.matmul(beta, rows.x, out=self._eta)
        if (offset := arrays.row_offset(state.x)) is not None:
            eta += offset
        joint = np.add(eta, log_f, out=self._joint)
        odds, ratio = self._work
        accepted = 0
        order = list(enumerate(free))[:: -1 if backwards else 1]
        for r, k in order:
            np.subtract(gate.log_rivals(eta, k, odds), gate.log_rivals(joint, k, ratio), out=ratio)
            ratio += log_f[k]
            np.subtract(eta[k], odds, out=odds)
            own = tempering(k)
            if own is UNTEMPERED and len(self._sparse.rows):
                draws = (
                    rng.standard_normal((len(rows.x), N_TRIES)),
                    rng.random((len(rows.x), N_TRIES + 1)),
                )
                stretch_sweep(
                    beta[k], variance[r], self._sparse, odds, ratio, *draws, self._space, chosen[r]
                )
            accepted += spike_sweep(
                beta[k], variance[r], rows.x, rows.weight, self._sparse, odds, ratio, noise[r],
                self._space, chosen[r], self._columns, own,
            )  # fmt: skip
            if k != order[-1][1]:
                np.matmul(beta[k], rows.x, out=eta[k])
                if offset is not None:
                    eta[k] += offset[k]
                np.add(eta[k], log_f[k], out=joint[k])

        if part:
            local = choose_candidates(candidates, chosen[:, first + part.sizes.cumsum() - 1])
            state.scales[0] = Scales(local, state.scales[0].hyper)
        state.counts = None
        return accepted / max(len(free) * len(self._columns), 1)
