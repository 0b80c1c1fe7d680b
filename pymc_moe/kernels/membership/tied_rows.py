"""Rows whose responses depend on covariates with gaps, so that each completion has a pattern."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership import logit
from pymc_moe.kernels.membership.completions import Completions
from pymc_moe.kernels.membership.rows import Rows


@dataclass(frozen=True, kw_only=True)
class TiedRows(Rows):
    """Rows in which a missing covariate acts on the responses as well as on the gate.

    The S rows with gaps have M completions: ways of filling those in. With the gate's probabilities
    π and the responses' densities f, such a row's likelihood is Σ_m chance_m Σ_k π_mk f_mk.

    Its gradient is that of its completions as complete rows, each weighted by its chance given the
    responses. The row's own ``pattern`` has the gaps at their means, and serves only to start.

    Attributes
    ----------
    patterns : (M,), each completion's response pattern
    """

    completions: Completions
    patterns: Ints

    @cached_property
    def completed_pattern(self) -> Ints:
        return self.patterns

    @cached_property
    def _n_patterns(self) -> int:
        return int(max(self.pattern.max(), self.patterns.max())) + 1

    def _given_responses(
        self, beta: Floats, log_f: Floats, offset: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return each row's log likelihood, (S,), and each completion's posterior chance, (M,)."""
        x, chance, starts, _ = self.completions
        log_likelihood = np.empty(len(chance))
        no_membership = np.empty((0, 0))
        logit.classify(beta, x, log_f, self.patterns, chance, no_membership, log_likelihood, offset)
        top = np.maximum.reduceat(log_likelihood, starts[:-1])
        joint = chance * np.exp(log_likelihood - top[self._whose]) + 1e-300
        total = np.add.reduceat(joint, starts[:-1])
        return top + np.log(total), joint / total[self._whose]

    def _classify_with_gaps(
        self, beta: Floats, log_f: Floats, offset: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        x, _, starts, _ = self.completions
        pointwise, chance = self._given_responses(beta, log_f, offset)
        weight = chance * self.weight[self.n_complete :][self._whose]
        membership = np.empty((len(beta), len(chance)))
        _, sizes = logit.classify(
            beta, x, log_f, self.patterns, weight, membership, np.empty(0), offset
        )
        return pointwise, sizes, np.add.reduceat(membership * chance, starts[:-1], axis=1)

    def _gradient_with_gaps(
        self, beta: Floats, log_f: Floats, offset: Floats | None
    ) -> tuple[float, Floats, Floats]:
        pointwise, chance = self._given_responses(beta, log_f, offset)
        row_weight = self.weight[self.n_complete :]
        weight = chance * row_weight[self._whose]
        _, gradient, counts = logit.likelihood_gradient(
            beta, self.completions.x, log_f, self.patterns, weight, 0, offset
        )
        return float(row_weight @ pointwise), gradient, counts
