"""Changes to a gate with groups that leave every row's probabilities as they are."""

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates.candidates import scan
from pymc_moe.kernels.updates.shared_variance import SharedVariance
from pymc_moe.model.gate.groups import GroupIntercepts
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Scales
from pymc_moe.priors.spread import SHAPE
from pymc_moe.sampling.moves.spike import choose_candidates, draw_candidates

_N_CANDIDATES = 32


def contrast_precision(variance: Floats) -> Floats:
    """Return that of a group's intercepts, (K, K), with their common part integrated out."""
    ties = np.outer(1.0 / variance, 1.0 / variance / (1.0 / variance).sum())
    np.fill_diagonal(ties, 0.0)
    return np.diag(ties.sum(axis=1)) - ties


class Recentring:
    """Only the prior changes along these, so each is an exact draw or costs nothing to test.

    A covariate of the group trades its coefficient against the intercepts, and may leave or enter
    the spike as it does. Two classes trade their variances. Both happen with the part integrated
    out that is common to a group's intercepts, which no response can show, and that is drawn last.
    """

    def __init__(self, arrays: Mixture, groups: GroupIntercepts) -> None:
        gate = arrays.gate
        self._groups = groups
        assert arrays.rows.group is not None
        x, _, row, _ = arrays.rows.unfolded()
        self._gate, self._w = gate, np.zeros((len(x), groups.n_groups))
        self._w[:, group := arrays.rows.group[row]] = x
        is_constant = np.array(
            [
                np.abs(own[group] - column).max() < 1e-12
                for own, column in zip(self._w, x, strict=True)
            ]
        )
        self._w *= is_constant[:, None]
        self._gram, first, part = self._w @ self._w.T, int(gate.has_intercept), gate.shrinkage
        alone = np.append(np.arange(first), first + part.alone if part else []).astype(int)
        self._alone = alone[is_constant[alone]]
        terms = ((cell, places % len(x)) for cell, places in (part.shared if part else ()))
        self._terms = [(cell, columns) for cell, columns in terms if is_constant[columns].all()]

    def __call__(self, state: State, variance: Floats, rng: np.random.Generator) -> None:
        """Change the state's vector and the intercepts' ``variance``, (K,), in place."""
        a = self._groups.intercepts(state.x)
        self._trade_coefficients(state, a, contrast_precision(variance), rng)
        self._trade_variances(a - a[0], variance, rng)
        total = (1.0 / variance).sum()
        a += rng.standard_normal(a.shape[1]) / total**0.5 - (1.0 / variance) @ a / total

    def _trade_coefficients(
        self, state: State, a: Floats, precision: Floats, rng: np.random.Generator
    ) -> None:
        gate, free, alone = self._gate, self._gate.free_classes, self._alone
        beta, first = gate.beta(state.x), int(gate.has_intercept)
        variance = np.full((len(free), gate.n_columns, 1), INTERCEPT_VARIANCE)
        if part := gate.shrinkage:
            candidates = draw_candidates(part.prior, state.scales[0], _N_CANDIDATES, rng)
            variance = variance.repeat(candidates.shape[2], axis=2)
            variance[:, first:] = part.variance(candidates)
            picks = np.zeros(candidates.shape[:2], dtype=np.int64)
        old = beta[np.ix_(free, alone)]
        new, chosen = np.empty(old.shape), np.empty(old.shape, dtype=np.int64)
        scan(
            old.ravel(),
            new.ravel(),
            np.ascontiguousarray(variance[:, alone]).reshape(old.size, variance.shape[2]),
            (precision[free] @ a @ self._w[alone].T).ravel(),
            np.kron(precision[np.ix_(free, free)], self._gram[np.ix_(alone, alone)]),
            np.column_stack([rng.standard_normal(old.size), rng.random(old.size)]),
            chosen.ravel(),
            0.0,
        )
        beta[np.ix_(free, alone)] = new
        a[free] -= (new - old) @ self._w[alone]
        if not part:
            return
        picks[:, part.owner[alone[first:] - first]] = chosen[:, first:]
        for (r, t), columns in self._terms:
            k, w = free[r], self._w[columns]
            own = precision[k, k] * self._gram[np.ix_(columns, columns)]
            density = SharedVariance(variance[r, columns[0]], *np.linalg.eigh(own))
            density.tilt(w @ (precision[k] @ a) + own @ beta[k, columns])
            picks[r, t], mean, root = density.choose(rng.random())
            drawn = mean + root @ rng.standard_normal(len(columns))
            a[k] -= (drawn - beta[k, columns]) @ w
            beta[k, columns] = drawn
        state.scales[0] = Scales(choose_candidates(candidates, picks), state.scales[0].hyper)

    @staticmethod
    def _trade_variances(contrasts: Floats, variance: Floats, rng: np.random.Generator) -> None:
        """Given two classes' sum, the prior shares it out as a Beta: propose from that."""
        squares, n_groups = contrasts @ contrasts.T, contrasts.shape[1]

        def log_density(own: Floats) -> float:
            size = np.log(own).sum() + np.log((1.0 / own).sum())
            return -0.5 * (np.vdot(contrast_precision(own), squares) + n_groups * size)

        for _ in range(len(variance) - 1):
            pair, moved = rng.permutation(len(variance))[:2], variance.copy()
            parts = rng.standard_gamma(SHAPE, 2)
            moved[pair] = variance[pair].sum() * parts / parts.sum()
            if log_density(moved) - log_density(variance) > -rng.standard_exponential():
                variance[:] = moved
