"""Update the gate's random intercepts, at a cost that is linear in their number."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.membership.rows import sum_by
from pymc_moe.model.gate.groups import INTERCEPT, GroupIntercepts
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales, bounded
from pymc_moe.priors.spread import SHAPE
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.recentre import Recentring

# The leapfrog steps of a trajectory, and their typical length.
_N_STEPS = 3
_STEP = 0.6


class GroupMove(Move):
    """Update the intercepts a_kj and their variances τ_k², with the classes summed out.

    There are three steps (Yu and Meng 2011). Shapes: K classes and J groups.

    1. Each group's intercepts take a Hamiltonian trajectory of their own.
    2. Each class's intercepts are stretched together with τ_k, which mixes where groups are small.
    3. :class:`Recentring` changes what leaves the logits as they are, which mixes where groups
       are large.
    """

    stats = ("group_acceptance",)

    def __init__(self, arrays: Mixture) -> None:
        super().__init__(arrays)
        groups = arrays.gate.term_of(GroupIntercepts)
        assert arrays.rows.group is not None
        prior = arrays.layout.prior_of(INTERCEPT)
        assert prior is not None
        self._prior_place = prior
        self._gate = arrays.gate
        self._groups = groups
        self._group_of_row = arrays.rows.group
        self._group_size = np.bincount(self._group_of_row, arrays.rows.weight, groups.n_groups)
        self._recentre = Recentring(arrays, groups)

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return arrays.gate.has_term(GroupIntercepts)

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        x = state.x.copy()
        variance = state.scales[self._prior_place].local.ravel().copy()
        # The responses' log densities by class, which no step here changes.
        log_f = self.arrays.log_density(x)
        shares, size = self._composition(x, log_f)
        log_likelihood, acceptance = self._trajectories(
            x, log_f, variance[:, None], shares, size, rng
        )
        information = size * shares * (1.0 - shares)
        self._stretch(x, log_f, variance, log_likelihood, information, rng)
        state.x = x
        state.scales = list(state.scales)
        state.counts = None
        self._recentre(state, variance, rng)
        hyper = state.scales[self._prior_place].hyper
        state.scales[self._prior_place] = Scales(bounded(variance)[:, None, None], hyper)
        return (acceptance,)

    def _composition(self, x: Floats, log_f: Floats) -> tuple[Floats, Floats]:
        """Return each group's rough shares of the classes s, (K, J), and effective size n, (J,).

        The information of a group's intercepts is about n(diag s − ss'). Neither s nor n depends
        on the intercepts, so they may shape a proposal for those.
        """
        rows = self.arrays.rows
        membership = np.empty((len(log_f), len(self._group_of_row)))
        _, overall = rows.classify(self._gate.beta(x), log_f, membership)
        shares = sum_by(membership * rows.weight, self._group_of_row, self._groups.n_groups)
        # One more individual, with the overall shares, keeps a small group's away from zero.
        shares = shares + overall[:, None] + 1e-9
        shares /= shares.sum(axis=0)
        # Doubt of the individuals' classes takes away a part of the information.
        doubt = (membership * (1.0 - membership)).sum(axis=0) @ rows.weight
        if_classes_known = (shares * (1.0 - shares)).sum(axis=0) @ self._group_size
        part_kept = 1.0 - doubt / if_classes_known
        return shares, max(float(part_kept), 0.1) * self._group_size

    def _log_likelihoods(self, x: Floats, log_f: Floats) -> Floats:
        """Return each group's log likelihood, (J,)."""
        by_row = np.empty(len(self._group_of_row))
        self._gate.classify(x, self.arrays.observations, log_f, pointwise=by_row)
        weighted = by_row * self.arrays.rows.weight
        return np.asarray(np.bincount(self._group_of_row, weighted, self._groups.n_groups), float)

    def _trajectories(
        self,
        x: Floats,
        log_f: Floats,
        variance: Floats,
        shares: Floats,
        size: Floats,
        rng: np.random.Generator,
    ) -> tuple[float, float]:
        """Move the intercepts in ``x`` by Hamiltonian steps, which each group accepts for itself.

        ``variance`` is τ², (K, 1). ``shares`` and ``size`` are from :meth:`_composition`. Return
        the log likelihood, and the acceptance rate.
        """
        intercepts = self._groups.intercepts(x)
        # The mass is the information plus the prior's precision: a diagonal less a matrix of rank
        # one, which the Sherman-Morrison formula inverts.
        diagonal = size * shares + 1.0 / variance
        direction = shares / diagonal
        denominator = (direction / variance).sum(axis=0)

        def velocity(momentum: Floats) -> Floats:
            along = size * (direction * momentum).sum(axis=0) / denominator
            return momentum / diagonal + direction * along

        def force() -> Floats:
            gradient = np.empty(len(x))
            self._gate.log_likelihood(x, self.arrays.observations, log_f, gradient)
            return self._groups.intercepts(gradient) - intercepts / variance

        def energy(momentum: Floats) -> Floats:
            """Return each group's kinetic energy, less its intercepts' log prior, (J,)."""
            return 0.5 * (intercepts**2 / variance + momentum * velocity(momentum)).sum(axis=0)

        start = intercepts.copy()
        # The momentum's covariance must be the mass. So it is the sum of two draws, whose
        # covariances are the information and the prior's precision.
        data_noise, prior_noise = rng.standard_normal((2, *intercepts.shape))
        data_noise *= np.sqrt(size * shares)
        momentum = data_noise - shares * data_noise.sum(axis=0) + prior_noise / np.sqrt(variance)
        step = _STEP * np.exp(rng.uniform(-0.7, 0.4, len(size)))
        before = self._log_likelihoods(x, log_f)
        energy_before = energy(momentum)
        momentum += 0.5 * step * force()
        for _ in range(_N_STEPS - 1):
            intercepts += step * velocity(momentum)
            momentum += step * force()
        intercepts += step * velocity(momentum)
        momentum += 0.5 * step * force()
        after = self._log_likelihoods(x, log_f)
        log_ratio = energy_before + (after - before - energy(momentum))
        accepted = log_ratio > -rng.standard_exponential(len(size))
        intercepts[:, ~accepted] = start[:, ~accepted]
        return float(np.where(accepted, after, before).sum()), float(accepted.mean())

    def _stretch(
        self,
        x: Floats,
        log_f: Floats,
        variance: Floats,
        log_likelihood: float,
        information: Floats,
        rng: np.random.Generator,
    ) -> None:
        """Multiply each class's intercepts and spread by e^ε, by a Metropolis step in ε.

        The proposal is normal, and narrower the greater the intercepts' ``information``, (K, J).
        ``log_likelihood`` is that at ``x``. Both ``x`` and ``variance``, (K,), change in place.
        """
        for k, intercepts in enumerate(self._groups.intercepts(x)):
            start = intercepts.copy()
            curvature = float(information[k] @ intercepts**2)
            forward_precision = (curvature + 1.0) / 4.0
            shift = rng.standard_normal() / math.sqrt(forward_precision)
            factor = math.exp(shift)
            intercepts *= factor
            backward_precision = (curvature * factor**2 + 1.0) / 4.0
            proposed, _ = self._gate.classify(x, self.arrays.observations, log_f)
            # The intercepts' prior cancels their Jacobian, which leaves the gamma prior of τ².
            log_prior_ratio = 2.0 * SHAPE * shift - 0.5 * variance[k] * (factor**2 - 1.0)
            log_proposal_ratio = 0.5 * (
                math.log(backward_precision / forward_precision)
                - (backward_precision - forward_precision) * shift**2
            )
            log_ratio = proposed - log_likelihood + log_prior_ratio + log_proposal_ratio
            if log_ratio > -rng.standard_exponential():
                log_likelihood = proposed
                variance[k] *= factor**2
            else:
                intercepts[:] = start
