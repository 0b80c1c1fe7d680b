"""A multinomial logit on the covariates, averaged over the ways to fill in any that are missing.

A *row* stands for the individuals who have the same covariates and the same responses, or
*pattern*. Shapes: K classes, P model columns, G rows and U patterns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from pymc_moe.data.scaling import Scaling
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import Rows
from pymc_moe.model.coefficients import Coefficients, UserUnits
from pymc_moe.model.gate.term import Term
from pymc_moe.model.observations import Observations
from pymc_moe.priors.base import Prior
from pymc_moe.priors.shrinkage import Shrinkage

_ALL_ROWS = slice(None)
Kind = TypeVar("Kind", bound=Term)


@dataclass(frozen=True, eq=False)
class Logit:
    """Row i is in class k with probability π_ki ∝ exp(x_i'β_k + o_ki). The terms give o.

    The K × P coefficients β lead the parameter vector ``x``, with zeros in the baseline's row.
    Below, ``log_f``, (K, U), is the log density of each response pattern given the class.

    Attributes
    ----------
    prior
    n_classes
    scaling : that of the P model columns
    has_intercept : whether the first model column is an intercept, which is not shrunk
    baseline : the class whose coefficients are zero, or None
    n_pinned : how many classes are named by the user's labels. They come first.
    term_sizes : if the prior goes by the formula's terms, how many shrunk columns each has
    terms : what adds to the logits
    """

    prior: Prior
    n_classes: int
    scaling: Scaling
    has_intercept: bool
    baseline: int | None
    n_pinned: int
    term_sizes: tuple[int, ...]
    terms: tuple[Term, ...] = ()

    @property
    def n_columns(self) -> int:
        """The number of model columns, P."""
        return len(self.scaling.factor)

    @cached_property
    def index(self) -> Ints:
        """The places of β in ``x``, (K, P)."""
        return np.arange(self.n_classes * self.n_columns).reshape(self.n_classes, -1)

    @cached_property
    def free_classes(self) -> Ints:
        """The classes that have coefficients of their own: all but the baseline."""
        return np.array([k for k in range(self.n_classes) if k != self.baseline], dtype=np.int64)

    @cached_property
    def exchangeable(self) -> Ints:
        """The classes whose labels the model treats alike."""
        return self.free_classes[self.free_classes >= self.n_pinned]

    @cached_property
    def shrinkage(self) -> Shrinkage | None:
        """The prior of the free classes' slopes, if there are any."""
        slopes = self.index[self.free_classes, int(self.has_intercept) :]
        if slopes.size == 0:
            return None
        return Shrinkage(
            self.prior,
            prefix="",
            dims=("free_component", "shrunk_covariate"),
            classes=self.free_classes,
            index=slopes,
            sizes=np.array(self.term_sizes if self.prior.by_term else [1] * slopes.shape[1]),
        )

    def declare(self) -> Coefficients:
        """Return β as a block of parameters."""
        is_free = np.isin(np.arange(self.n_classes), self.free_classes)
        return Coefficients(
            "beta_raw",
            ("free_component", "covariate"),
            self.index[self.free_classes],
            all_places=self.index,
            shrinkage=self.shrinkage,
            user_units=UserUnits("beta", ("component", "covariate"), is_free, self.scaling),
        )

    @property
    def has_offset(self) -> bool:
        """Whether the experts' parameters add to the logits too."""
        return any(term.reads_experts for term in self.terms)

    @property
    def random_terms(self) -> list[Term]:
        """The terms that have parameters, which a maximised likelihood would need integrated."""
        return [term for term in self.terms if term.declare()]

    def clusters(self, rows: Rows) -> Ints | None:
        """Return each distinct row's cluster, (G,), if a term ties individuals together."""
        for term in self.terms:
            cluster = term.clusters(rows)
            if cluster is not None:
                return cluster
        return None

    def has_term(self, kind: type[Term]) -> bool:
        """Return whether it has a term of this kind, for the code that serves only that kind."""
        return any(isinstance(term, kind) for term in self.terms)

    def term_of(self, kind: type[Kind]) -> Kind:
        """Return its one term of this kind, for the code that serves only that kind."""
        (term,) = (term for term in self.terms if isinstance(term, kind))
        return term

    def for_new_rows(self) -> "Logit":
        """Return the gate for rows that were not fitted. Use it with ``Draws.for_new_rows``."""
        if not self.terms:
            return self
        return replace(self, terms=tuple(term.for_new_rows() for term in self.terms))

    def beta(self, x: Floats) -> Floats:
        """Return a view of the coefficients in ``x``, (..., K, P)."""
        if x.ndim == 1:
            # Every gradient asks for this, and it takes half the time.
            return x[: self.index.size].reshape(self.n_classes, -1)
        return x[..., : self.index.size].reshape(*x.shape[:-1], self.n_classes, -1)

    def rebase(self, x: Floats) -> Floats:
        """Make the coefficients in ``x`` contrasts with the baseline, if any, and return ``x``."""
        if self.baseline is not None:
            beta = self.beta(x)
            beta -= beta[self.baseline].copy()
        return x

    def row_offset(
        self, x: Floats, observations: Observations, rows: slice = _ALL_ROWS
    ) -> Floats | None:
        """Return a new array of the terms' sum for a run of rows, (K, rows); None with no terms."""
        total = None
        for term in self.terms:
            offset = term.offset(x, self.beta(x), observations, rows)
            total = offset if total is None else total + offset
        return total

    def chance(self, x: Floats, observations: Observations, rows: slice) -> Floats:
        """Return the class probabilities π of a run of rows, (K, rows), before their responses."""
        return observations.rows.gate(self.beta(x), rows, self.row_offset(x, observations, rows))

    def classify(
        self,
        x: Floats,
        observations: Observations,
        log_f: Floats,
        membership: Floats | None = None,
        pointwise: Floats | None = None,
    ) -> tuple[float, Floats]:
        """Return the log likelihood Σ_i w_i log Σ_k π_ki f_ki, and the classes' shares, (K,).

        Where they are given, fill ``membership``, (K, G), with each row's class probabilities given
        its responses, and ``pointwise``, (G,), with each row's log likelihood.
        """
        offset = self.row_offset(x, observations)
        return observations.rows.classify(self.beta(x), log_f, membership, pointwise, offset)

    def log_likelihood(
        self, x: Floats, observations: Observations, log_f: Floats, gradient: Floats
    ) -> tuple[float, Floats]:
        """Return the log likelihood, and its gradient in ``log_f``: the patterns' expected counts.

        Write the gradient in β and in the terms' parameters into their places in ``gradient``.
        """
        rows = observations.rows
        offset = self.row_offset(x, observations)
        value, beta_gradient, counts = rows.likelihood_gradient(self.beta(x), log_f, offset)
        gradient[: beta_gradient.size] = beta_gradient.ravel()
        if offset is not None:
            # The kernel has overwritten the offset with the gradient in it.
            for term in self.terms:
                counts = term.pull_back(rows, offset, counts, gradient)
        return value, counts
