"""The paper's Gibbs sweep: draws from full conditional distributions.

Shapes: K classes, G distinct rows of covariates and responses, and U patterns of responses alone.
"""

import math

import numpy as np

from pymc_moe.experts import updates
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.membership import logit
from pymc_moe.kernels.updates.coefficients import draw_coefficients
from pymc_moe.kernels.updates.polya_gamma import draw_polya_gamma
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.moves.base import Move, OccasionalMove

# While no class is small, a costly update of the experts runs in only this share of its turns.
_SHARE_WITHOUT_SMALL_CLASSES = 0.3


class PolyaGammaMove(OccasionalMove):
    """Draw each class's gate coefficients given the allocation.

    With C_ik = log Σ_{j≠k} exp(x_i'β_j) and κ_ik = [z_i = k] − ½,

        ω_ik ~ PG(1, x_i'β_k − C_ik),
        β_k ~ N(V X'(κ_k + Ω_k C_k), V),   V⁻¹ = X'Ω_k X + diag(1/v_k).

    Identical rows share one draw of their summed ω. An offset counts as part of −C.
    """

    def __init__(self, arrays: Mixture, rate: float = 1.0, thinning: float = 1.0) -> None:
        """Update each class with probability ``rate``; after warm-up, ``thinning`` times that."""
        super().__init__(arrays, rate)
        self._rate_after_warm_up = rate * thinning
        n_rows = len(arrays.rows.weight)
        self._eta = np.empty((arrays.n_classes, n_rows))
        self._work = np.empty((3, n_rows))
        self._half_weight = 0.5 * arrays.rows.weight

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return arrays.n_classes > 1 and arrays.is_plain

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        arrays = self.arrays
        rows = arrays.rows
        classes = arrays.gate.free_classes
        rate = self._rate if tune else self._rate_after_warm_up
        if rate < 1.0:
            classes = classes[rng.random(len(classes)) < rate]
        if len(classes) == 0:
            return ()
        assert state.counts is not None
        beta = arrays.gate.beta(state.x)
        variance = arrays.gate.beta(arrays.variance(state.scales))
        eta = np.matmul(beta, rows.x, out=self._eta)
        offset = arrays.gate.row_offset(state.x, arrays.observations)
        if offset is not None:
            eta += offset
        for k in classes:
            omega, target = self.augment(eta, state.counts, k, rng)
            if offset is not None:
                target -= omega * offset[k]
            beta[k] = draw_coefficients(rows.x, omega, target, variance[k], beta[k], rng)
            if k != classes[-1]:
                # The classes that are still to come need this one's new logits.
                np.matmul(beta[k], rows.x, out=eta[k])
                if offset is not None:
                    eta[k] += offset[k]
        return ()

    def augment(
        self, eta: Floats, counts: Floats, k: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw ω_k, and return it with κ_k + Ω_k C_k, both (G,).

        The logits ``eta`` and the ``counts`` are (K, G). The next call overwrites the results.
        """
        rivals, log_odds, omega = self._work
        # With an empty last argument the kernel reads no densities, so any array can stand in.
        logit.contrast(eta, eta, k, rivals, log_odds, omega[:0])
        draw_polya_gamma(self.arrays.rows.weight, log_odds, rng, omega)
        target = np.multiply(omega, rivals, out=rivals)
        target += counts[k]
        target -= self._half_weight
        return omega, target


class ScaleMove(Move):
    """Update the priors' local and global scales given the coefficients."""

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return any(shrinkage.prior.local_names for shrinkage in arrays.shrinkages)

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        state.scales = [
            shrinkage.update(state.x, scales, rng)
            for shrinkage, scales in zip(self.arrays.shrinkages, state.scales, strict=True)
        ]
        return ()


class ExpertMove(OccasionalMove):
    """Update every family's parameters given the allocation.

    Beside the joint move, an update that needs Newton steps mostly serves small classes, so it runs
    less often while there is none. That choice reads only the counts, which the move leaves alone.
    """

    def __init__(self, arrays: Mixture, rate: float = 1.0) -> None:
        super().__init__(arrays, rate)
        self._is_costly = rate < 1.0 and arrays.sampler_plan.draw_rate <= updates.SELDOM

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return arrays.can_draw_experts

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        assert state.counts is not None
        if not self._is_due(rng):
            return ()
        is_dispensable = self._is_costly and len(updates.small_classes(state.counts)) == 0
        if not is_dispensable or rng.random() < _SHARE_WITHOUT_SMALL_CLASSES:
            draw_experts(self.arrays, state, self.arrays.rows.by_pattern(state.counts), rng)
        return ()


def draw_experts(arrays: Mixture, state: State, counts: Floats, rng: np.random.Generator) -> None:
    """Update the experts given ``counts`` of individuals by class and response pattern, (K, U)."""
    variance = arrays.variance(state.scales)
    for family, places, data, family_counts in arrays.counted(counts, state.x, rng):
        theta = state.x[places]
        state.x[places] = updates.draw(family, theta, data, family_counts, variance[places], rng)


class AllocationMove(Move):
    """Count each row's individuals by class, with P(z_i = k) ∝ π_ik f_k(y_i)."""

    def __init__(self, arrays: Mixture) -> None:
        super().__init__(arrays)
        self._membership = np.empty((arrays.n_classes, len(arrays.rows.weight)))

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return True

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        state.log_likelihood, state.share = self.arrays.classify(state.x, self._membership)
        if not math.isfinite(state.log_likelihood):
            raise FloatingPointError("The log likelihood is not finite at the current draw.")
        state.counts = self.arrays.rows.draw_counts(self._membership, rng)
        return ()


class PermutationMove(OccasionalMove):
    """Shuffle the labels that the model treats alike, with all that belongs to them.

    The baseline keeps its label: the prior is not invariant to which class has β = 0.
    """

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        # The user's own priors may differ between classes, and NUTS's tuning would not follow.
        # A design's adjustment belongs to one labelling.
        return (
            len(arrays.gate.exchangeable) > 1
            and not arrays.needs_pymc
            and not arrays.design.is_survey
        )

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        if self._is_due(rng):
            exchangeable = self.arrays.gate.exchangeable
            order = np.arange(self.arrays.n_classes)
            order[exchangeable] = rng.permutation(exchangeable)
            self.arrays.reorder(state, order)
        return ()
