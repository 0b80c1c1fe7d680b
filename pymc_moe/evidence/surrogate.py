"""The default importance density: the exact shrinkage prior times a Gaussian likelihood."""

from collections.abc import Sequence

import numpy as np

from pymc_moe.evidence.hyper import HyperDensity
from pymc_moe.evidence.prior_integral import PriorIntegral, covariance, definite, shrunk_places
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.curvature import measure_curvature


def spaced(states: Sequence[State], most: int) -> list[State]:
    """Return at most ``most`` of the states, evenly spaced."""
    return [states[s] for s in evenly(min(most, len(states)), len(states))]


class Surrogate:
    """The model with L̃(x) = exp(linear'x − x' information x / 2) in place of ``log_target``.

    ``log_target`` is the log likelihood plus the experts' log prior. log L̃ has the same mean
    gradient and mean curvature over the posterior's draws. Under L̃, x given the prior variances
    is normal, and the variances can be drawn with x integrated out. So unlike a mixture of stored
    conditionals, it covers a coefficient's spike and its slab alike.

    Attributes
    ----------
    information, linear : (A, A) and (A,), over the A parameters in ``arrays.active``
    """

    def __init__(self, arrays: Mixture, states: Sequence[State], n_curvatures: int) -> None:
        self.arrays = arrays
        active = arrays.active
        total_curvature = sum(
            measure_curvature(arrays, state.x) for state in spaced(states, n_curvatures)
        )
        curvature = np.asarray(total_curvature)[np.ix_(active, active)] / n_curvatures
        self.information = definite(hamiltonian.make_semidefinite(curvature))
        x = np.array([state.x for state in spaced(states, 400)])
        gradient = np.mean([arrays.log_target(draw)[1] for draw in x], axis=0)
        self.linear = gradient[active] + self.information @ x.mean(axis=0)[active]
        self._hyper = HyperDensity(arrays, states)

        # The integral needs a reference variance for each shrunk coefficient, to use until its own
        # is chosen. That is its mean square in the draws.
        shrunk = np.searchsorted(active, shrunk_places(arrays))
        unit = 1.0 / self.information.diagonal()[shrunk]
        mean_square = (x[:, active[shrunk]] ** 2).mean(axis=0)
        variance = arrays.variance(states[0].scales)[active]
        variance[shrunk] = np.clip(mean_square, 0.02 * unit, 1e6 * unit)
        # An infinite variance marks the parameters whose priors are part of ``log_target``.
        self._cover(x[:, active], np.flatnonzero(np.isinf(variance)), 1.0 / variance)
        self._integral = PriorIntegral(arrays, self.information, self.linear, variance)

    def _cover(self, x: Floats, places: Ints, precision: Floats) -> None:
        """Shift and stretch L̃ in the parameters at ``places``, if it clearly misses the draws.

        ``x``, (S, A), holds the draws, and ``precision``, (A,), is the prior's.

        Curvature misleads along the ridges of surplus classes, and the gradient at a region's edge.
        Elsewhere both are far more precise than the draws' moments, and are left alone.
        """
        if len(places) == 0:
            return
        # If the surrogate were right, the whitened draws would be standard normal.
        cov, scale, _ = covariance(self.information, precision)
        rows = cov[places]
        values, vectors = np.linalg.eigh(rows[:, places] / np.outer(scale[places], scale[places]))
        whiten = (vectors / np.sqrt(values.clip(1e-12))).T / scale[places]
        white = (x[:, places] - rows @ self.linear) @ whiten.T
        # The squared length that their mean would then have by chance: dimensions over draws.
        noise = len(places) / len(np.unique(x[:, places[0]]))

        shift = white.mean(axis=0)
        beyond_chance = max(0.0, 1 - 8 * noise / float(shift @ shift + 1e-300))
        self.linear[places] += beyond_chance * shift @ whiten

        ratio, axes = np.linalg.eigh((white - shift).T @ (white - shift) / len(x))
        # By chance, independent draws give eigenvalues between (1 ± √noise)² (Marchenko and
        # Pastur). The limits are somewhat beyond those.
        low = 0.3 * max(1 - noise**0.5, 0.0) ** 2
        high = 1.5 * (1 + noise**0.5) ** 2
        # A chain that barely moved must not shrink the density to a point.
        ratio = np.where((ratio > high) | (np.abs(ratio) < low), ratio.clip(0.1, 1e4), 1.0)
        # L̃(x) becomes L̃(centre + unstretch · (x − centre)), up to a constant.
        unstretch = np.eye(len(scale))
        unstretch[np.ix_(places, places)] = np.linalg.solve(
            whiten, axes / np.sqrt(ratio) @ axes.T @ whiten
        )
        centre = x.mean(axis=0)
        gradient = unstretch.T @ (self.linear - self.information @ centre)
        self.information = definite(unstretch.T @ self.information @ unstretch)
        self.linear = gradient + self.information @ centre

    def log_likelihood(self, free: Floats) -> tuple[float, Floats]:
        """Return log L̃ and its gradient, at the active parameters."""
        gradient = self.linear - self.information @ free
        return 0.5 * float((self.linear + gradient) @ free), gradient

    def _choose(
        self, scales: list[Scales], n_candidates: int, rng: np.random.Generator, keep: bool
    ) -> tuple[list[Scales], float]:
        """Choose the local variances. Return the scales, and the log weight of local and global."""
        chosen, log_weight = self._integral.choose(scales, n_candidates, rng, keep)
        return chosen, log_weight + self._hyper.log_weight(scales)

    def draw(self, n_candidates: int, rng: np.random.Generator) -> tuple[State, float]:
        """Draw a state, with a log weight that makes it count as one from prior × L̃."""
        scales, log_weight = self._choose(self._hyper.draw(rng), n_candidates, rng, keep=False)
        return State(self._integral.draw(scales, rng), scales), log_weight

    def log_weight(self, state: State, n_candidates: int, rng: np.random.Generator) -> float:
        """Return the log weight that :meth:`draw` would have given ``state``."""
        _, log_weight = self._choose(state.scales, n_candidates, rng, keep=True)
        return log_weight
