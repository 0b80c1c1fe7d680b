"""Changes to a gate with random intercepts that leave every row's probabilities as they are.

Shapes: K classes, J groups, and P columns of the gate's model matrix.
"""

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
    """Return the precision of a group's intercepts, (K, K), their common part integrated out.

    With p = 1 / ``variance``, (K,), that is diag(p) − pp' / Σp.
    """
    # Each row sums to zero, which gives the diagonal without a difference that could lose digits.
    ties = np.outer(1.0 / variance, 1.0 / variance / (1.0 / variance).sum())
    np.fill_diagonal(ties, 0.0)
    return np.diag(ties.sum(axis=1)) - ties


class Recentring:
    """Updates along which only the prior changes, so that none needs the likelihood.

    A covariate of the group trades its coefficient against the intercepts, and may leave or enter
    the spike as it does. Two classes trade their variances. No response can show the part that is
    common to all of a group's intercepts, so both trades integrate it out, and it is drawn last.
    """

    def __init__(self, arrays: Mixture, groups: GroupIntercepts) -> None:
        assert arrays.rows.group is not None
        self._gate = arrays.gate
        self._groups = groups
        unfolded = arrays.rows.unfolded()
        columns = unfolded.x
        group = arrays.rows.group[unfolded.row]
        # Each group's value of each column, (P, J); zero where that varies within groups.
        self._by_group = np.zeros((len(columns), groups.n_groups))
        self._by_group[:, group] = columns
        is_constant = np.array(
            [
                np.abs(values[group] - column).max() < 1e-12
                for values, column in zip(self._by_group, columns, strict=True)
            ]
        )
        self._by_group *= is_constant[:, None]
        self._gram = self._by_group @ self._by_group.T

        # The coefficients of the columns that are constant within groups are drawn one at a time
        # (``_single``), or together where they share a prior variance (``_shared_terms``).
        n_unshrunk = int(self._gate.has_intercept)
        single = np.arange(n_unshrunk)
        self._shared_terms = []
        if shrinkage := self._gate.shrinkage:
            single = np.append(single, n_unshrunk + shrinkage.alone)
            for cell, places in shrinkage.shared:
                shared_columns = places % len(columns)
                if is_constant[shared_columns].all():
                    self._shared_terms.append((cell, shared_columns))
        self._single = single[is_constant[single]]

    def __call__(self, state: State, variance: Floats, rng: np.random.Generator) -> None:
        """Change the state's vector and the intercepts' ``variance``, (K,), in place."""
        intercepts = self._groups.intercepts(state.x)
        self._trade_coefficients(state, intercepts, contrast_precision(variance), rng)
        self._trade_variances(intercepts - intercepts[0], variance, rng)
        # Draw each group's common part afresh.
        total_precision = (1.0 / variance).sum()
        common = (1.0 / variance) @ intercepts / total_precision
        intercepts += rng.standard_normal(intercepts.shape[1]) / total_precision**0.5 - common

    def _trade_coefficients(
        self, state: State, intercepts: Floats, precision: Floats, rng: np.random.Generator
    ) -> None:
        """Redraw the coefficients of group-level covariates; the intercepts take up the change.

        ``intercepts`` is (K, J), and ``precision`` is their :func:`contrast_precision`. Each
        coefficient also chooses its prior variance from some candidates.
        """
        gate = self._gate
        shrinkage = gate.shrinkage
        free = gate.free_classes
        single = self._single
        beta = gate.beta(state.x)
        n_unshrunk = int(gate.has_intercept)
        # The candidate variances, as (free classes, P, candidates).
        variance = np.full((len(free), gate.n_columns, 1), INTERCEPT_VARIANCE)
        if shrinkage:
            candidates = draw_candidates(shrinkage.prior, state.scales[0], _N_CANDIDATES, rng)
            variance = variance.repeat(candidates.shape[2], axis=2)
            variance[:, n_unshrunk:] = shrinkage.variance(candidates)

        old = beta[np.ix_(free, single)]
        new = np.empty(old.shape)
        chosen = np.empty(old.shape, dtype=np.int64)
        offered = np.ascontiguousarray(variance[:, single]).reshape(old.size, variance.shape[2])
        # The intercepts' log prior is quadratic in these coefficients, so the scan makes exact
        # Gibbs draws, and needs no Metropolis test.
        gradient = (precision[free] @ intercepts @ self._by_group[single].T).ravel()
        information = np.kron(precision[np.ix_(free, free)], self._gram[np.ix_(single, single)])
        noise = np.column_stack([rng.standard_normal(old.size), rng.random(old.size)])
        scan(old.ravel(), new.ravel(), offered, gradient, information, noise, chosen.ravel(), 0.0)
        beta[np.ix_(free, single)] = new
        intercepts[free] -= (new - old) @ self._by_group[single]
        if not shrinkage:
            return

        # Note the variances that were chosen so far, and then draw the terms that share one.
        picks = np.zeros(candidates.shape[:2], dtype=np.int64)
        picks[:, shrinkage.owner[single[n_unshrunk:] - n_unshrunk]] = chosen[:, n_unshrunk:]
        for (row, variance_set), columns in self._shared_terms:
            k = free[row]
            values = self._by_group[columns]
            information = precision[k, k] * self._gram[np.ix_(columns, columns)]
            density = SharedVariance(variance[row, columns[0]], *np.linalg.eigh(information))
            density.tilt(values @ (precision[k] @ intercepts) + information @ beta[k, columns])
            picks[row, variance_set], mean, root = density.choose(rng.random())
            drawn = mean + root @ rng.standard_normal(len(columns))
            intercepts[k] -= (drawn - beta[k, columns]) @ values
            beta[k, columns] = drawn
        state.scales[0] = Scales(choose_candidates(candidates, picks), state.scales[0].hyper)

    @staticmethod
    def _trade_variances(contrasts: Floats, variance: Floats, rng: np.random.Generator) -> None:
        """Share out afresh the sum of two classes' ``variance``, by Metropolis steps.

        Under their gamma priors, one class's part of the sum is Beta, which is the proposal.
        ``contrasts``, (K, J), are the intercepts less those of the first class.
        """
        squares = contrasts @ contrasts.T
        n_groups = contrasts.shape[1]

        def log_density(variance: Floats) -> float:
            """Return the log density of the contrasts under these variances, less a constant."""
            log_determinant = np.log(variance).sum() + np.log((1.0 / variance).sum())
            return -0.5 * (
                np.vdot(contrast_precision(variance), squares) + n_groups * log_determinant
            )

        for _ in range(len(variance) - 1):
            pair = rng.permutation(len(variance))[:2]
            parts = rng.standard_gamma(SHAPE, 2)
            proposed = variance.copy()
            proposed[pair] = variance[pair].sum() * parts / parts.sum()
            if log_density(proposed) - log_density(variance) > -rng.standard_exponential():
                variance[:] = proposed
