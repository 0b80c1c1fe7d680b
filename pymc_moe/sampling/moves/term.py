"""Carry a whole term, such as a factor's coefficients, into and out of the prior's spike."""

from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates.hamiltonian import Target
from pymc_moe.kernels.updates.shared_variance import SharedVariance
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.base import acceptance_probability
from pymc_moe.sampling.moves.informed import InformedMove
from pymc_moe.sampling.moves.joint import JointMove

# The variances that a term chooses among. There are many because few draws from the prior suit all
# of a term's coefficients at once, and a candidate costs little beside a gradient.
_N_CANDIDATES = 32
# Each term costs a gradient, so a call takes this many, or a third of them all if that is more.
_MOST_TERMS = 4


class _Term(NamedTuple):
    """B coefficients that share one prior variance.

    Attributes
    ----------
    shrinkage : which of ``Mixture.shrinkages`` is their prior
    row, variance_set : where their variance lies among that prior's local variables
    places : (B,), their places in the parameter vector
    """

    shrinkage: int
    row: int
    variance_set: int
    places: Ints


class _TermInformation(NamedTuple):
    """A term's B places among the active parameters, and its (B, B) block of the information."""

    places: Ints
    matrix: Floats
    eigenvalues: Floats
    eigenvectors: Floats


class Terms:
    """Every term whose columns share a prior variance, and which ``information`` covers."""

    def __init__(self, arrays: Mixture, information: Information) -> None:
        self._arrays = arrays
        self.information = information
        last_covered = arrays.active[len(information) - 1]
        self._terms = []
        for s, shrinkage in enumerate(arrays.shrinkages):
            for (row, variance_set), places in shrinkage.shared:
                if places[-1] <= last_covered:
                    self._terms.append(_Term(s, row, variance_set, places))
        self._decomposed: dict[int, _TermInformation] = {}

    def _information_of(self, t: int) -> _TermInformation:
        """Return term t's block of the information, which is decomposed when first needed."""
        if t not in self._decomposed:
            places = np.searchsorted(self._arrays.active, self._terms[t].places)
            matrix = self.information.block(places)
            self._decomposed[t] = _TermInformation(places, matrix, *np.linalg.eigh(matrix))
        return self._decomposed[t]

    def move(self, state: State, target: Target, rng: np.random.Generator) -> float:
        """Redraw some terms with their variances, and return the acceptance rate.

        The proposal is a quadratic expansion of ``target`` about the current point, times an equal
        mixture of normal priors: the current variance's, and those of fresh draws from its prior.
        Terms come in random order, so the whole is reversible.
        """
        arrays = self._arrays
        n_terms = len(self._terms)
        # The state's fields are replaced, not changed in place, so the caller can undo the move.
        state.scales = [Scales(local.copy(), hyper) for local, hyper in state.scales]
        current = state.x[arrays.active]
        value, gradient = target(current)
        rates = []
        for t in rng.permutation(n_terms)[: max(_MOST_TERMS, n_terms // 3)].tolist():
            term = self._terms[t]
            places, curvature, eigenvalues, eigenvectors = self._information_of(t)
            prior = arrays.shrinkages[term.shrinkage].prior
            local, hyper = state.scales[term.shrinkage]
            candidates = prior.draw_local(hyper[term.row, None], _N_CANDIDATES, rng)[0]
            candidates[0] = local[term.row, term.variance_set]

            old = current[places]
            proposal = SharedVariance(prior.variance_of(candidates), eigenvalues, eigenvectors)
            # The expansion's linear term, once it is written about zero rather than about ``old``.
            proposal.tilt(gradient[places] + curvature @ old)
            chosen, mean, root = proposal.choose(rng.random())
            new = mean + root @ rng.standard_normal(len(places))
            proposed = current.copy()
            proposed[places] = new

            with np.errstate(all="ignore"):
                new_value, new_gradient = target(proposed)
                log_ratio = new_value - value - proposal.log_ratio(new)
                # The way back is proposed from the expansion about the new point.
                proposal.tilt(new_gradient[places] + curvature @ new)
                log_ratio += proposal.log_ratio(old)
            rates.append(acceptance_probability(log_ratio))
            if rng.random() < rates[-1]:
                current = proposed
                value = new_value
                gradient = new_gradient
                local[term.row, term.variance_set] = candidates[chosen]
        state.x = state.x.copy()
        state.x[arrays.active] = current
        return sum(rates) / len(rates)


class TermMove(InformedMove):
    """Redraw the coefficients that share a variance, together with it. It has no step size."""

    stats = ("term_acceptance",)
    _terms: Terms | None = None

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        shrinkages = arrays.without_random_terms().shrinkages
        return JointMove.applies(arrays) and any(shrinkage.shared for shrinkage in shrinkages)

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        if self._terms is None or self._terms.information is not information:
            self._terms = Terms(self.arrays, information)
        return self._terms.move(state, self.arrays.active_target, rng)
