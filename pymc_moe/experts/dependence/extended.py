"""Built-in experts with pairs or direct effects added."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.base import Data
from pymc_moe.experts.composite import Composite
from pymc_moe.experts.dependence.covariates import DirectColumns
from pymc_moe.experts.dependence.terms import PAIR, Effects
from pymc_moe.experts.parameters import Parameter, Profile, Variable
from pymc_moe.experts.protocols import AddedTerms, Containers, Monitored, containers
from pymc_moe.experts.updates import (
    SELDOM,
    OwnUpdate,
    climbs,
    draw,
    draws_each_individual,
)
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.priors.shrinkage import Shrinkage


@dataclass(frozen=True, eq=False)
class Extended(Composite[Data], OwnUpdate[Data], AddedTerms, Containers, Monitored):
    """The hosts, and the terms that act on their responses.

    An encoded row is the hosts', and then the Q columns of the covariates.

    Attributes
    ----------
    effects : the terms of each kind that there is
    columns : how the covariates are coded
    n_scores : R, the number of *scores*, which the terms act on. An item has the columns of
        ``terms.item_scores``, and any other response has one.
    """

    effects: tuple[Effects, ...]
    columns: DirectColumns
    n_scores: int

    # Layout

    @property
    def added_parameters(self) -> list[Parameter]:
        return [effects.parameter for effects in self.effects]

    @cached_property
    def added_terms(self) -> Sequence[tuple[Effects, Ints]]:
        return [(effects, self.declared[effects.parameter.name].places) for effects in self.effects]

    @cached_property
    def _direct(self) -> list[tuple[Effects, Ints]]:
        """The direct effects among :attr:`added_terms`."""
        return [(effects, places) for effects, places in self.added_terms if effects.kind != PAIR]

    @cached_property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        blocks = []
        for host, places in self.parts:
            blocks += [block.within(places) for block in host.shrinkages]
        blocks += [effects.shrinkage(places) for effects, places in self.added_terms]
        return tuple(blocks)

    def coords(self) -> dict[str, list[str]]:
        coords = super().coords()
        for effects in self.effects:
            coords |= effects.coords()
        return coords

    def report(self, theta: Floats) -> dict[str, Variable]:
        variables = super().report(theta)
        for effects, places in self.added_terms:
            shown = theta[..., places] @ effects.to_user
            variables[effects.named()] = Variable(effects.dims, shown)
        return variables

    def monitored(self, theta: Floats) -> tuple[list[str], Floats]:
        names = []
        parts = []
        for effects, places in self.added_terms:
            n_copies = self.n_classes if effects.is_by_class else 1
            terms = effects.coords()[effects.dims[-1]]
            names += [f"the term {term!r}" for term in terms] * n_copies
            parts.append((theta[:, places] @ effects.to_user).reshape(len(theta), -1))
        return names, np.hstack(parts)

    # Data

    @cached_property
    def direct_matrices(self) -> Sequence[ModelMatrix]:
        return list(self.columns.matrices.values())

    def direct_columns(self, frame: pd.DataFrame) -> Floats:
        return self.columns.of(frame)

    def encode(self, frame: pd.DataFrame) -> Floats:
        return np.hstack([super().encode(frame), self.direct_columns(frame)])

    def split(self, encoded: Floats) -> tuple[Floats, Floats]:
        """Return the hosts' columns, (N, any), and the covariates', (Q, N).

        A missing covariate is put at zero, which is the mean of a standardised column.
        """
        of_hosts, covariates = np.split(encoded, [encoded.shape[1] - self.n_direct], axis=1)
        return of_hosts, np.ascontiguousarray(np.nan_to_num(covariates.T))

    # The direct effects as a table

    @cached_property
    def _n_slope_tables(self) -> int:
        """K if any direct effect is by class, and otherwise 1."""
        return self.n_classes if any(effects.is_by_class for effects in self.effects) else 1

    def slopes(self, theta: Floats) -> Floats:
        """Return each covariate's effect on each score, (..., 1 or K, R, Q)."""
        table = np.zeros((*theta.shape[:-1], self._n_slope_tables, self.n_scores, self.n_direct))
        for effects, places in self._direct:
            score, column = effects.cells
            table[..., score, column] = theta[..., np.atleast_2d(places)]
        return table

    def pull_back_slopes(self, by_slope: Floats, gradient: Floats) -> None:
        """Write a gradient in :meth:`slopes`, (1 or K, R, Q), into the ``gradient`` in theta."""
        for effects, places in self._direct:
            score, column = effects.cells
            by_class = by_slope[:, score, column]
            gradient[places] = by_class if effects.is_by_class else by_class.sum(axis=0)

    def row_shifts(self, theta: Floats, x: Floats, allocation: Ints) -> Floats:
        """Return what covariates ``x``, (Q, N), add to each row's scores in its class, (N, R)."""
        # Each row's table of slopes: its class's, or table 0 if there is only one.
        table = allocation % self._n_slope_tables
        return (self.slopes(theta) @ x)[table, :, np.arange(len(allocation))]

    # The update given the classes

    @property
    def draw_rate(self) -> float:
        return SELDOM

    @property
    def climbs(self) -> bool:
        return any(climbs(host) for host in self.hosts)

    @abstractmethod
    def host_data(self, data: Data) -> list[Any]:
        """Return each host's data, as if there were no terms."""

    @abstractmethod
    def host_counts(self, data: Data, counts: Floats) -> Floats:
        """Turn ``counts`` by class of the rows of ``data`` into those of :meth:`host_data`."""

    @cached_property
    def touched(self) -> Flags:
        """Which entries of ``theta`` belong to responses that may have terms."""
        return np.ones(self.size, dtype=bool)

    def draws_each_individual(self, data: Data) -> bool:
        return any(map(draws_each_individual, self.hosts, self.host_data(data)))

    def draw(
        self, theta: Floats, data: Data, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Propose the hosts' own draws, and accept them by what the terms add to the likelihood.

        That moves small classes, and responses with no terms. The joint move does the rest.
        """
        hosts_with_data = list(zip(self.parts, self.host_data(data), strict=True))
        host_counts = self.host_counts(data, counts)
        proposal = theta.copy()
        for (host, places), rows in hosts_with_data:
            proposal[places] = draw(host, theta[places], rows, host_counts, variance[places], rng)
        if not theta[self.term_places].any():
            return proposal

        def added_by_terms(point: Floats) -> Floats:
            """Return each class's log likelihood less what it would be with no terms, (K,)."""
            without = sum(
                np.vecdot(host_counts, host.log_density(point[places], rows))
                for (host, places), rows in hosts_with_data
            )
            return np.vecdot(counts, self.log_density(point, data)) - without

        # For a response with no terms, the proposal is an exact update.
        new = np.where(self.touched, theta, proposal)
        with np.errstate(all="ignore"):
            log_ratio = added_by_terms(proposal) - added_by_terms(new)
        # In these Metropolis tests, minus an exponential draw is the log of a uniform one.
        if any(host.n_shared for host in self.hosts):
            # Shared parameters tie the classes together, so they are all accepted or none is.
            return proposal if -rng.exponential() < log_ratio.sum() else new
        is_accepted = -rng.exponential(size=self.n_classes) < log_ratio
        self.by_class(new)[is_accepted] = self.by_class(proposal)[is_accepted]
        return new

    def profile(self, theta: Floats) -> Profile:
        """Return the profile of someone whose covariates are at their means."""
        average = np.zeros((1, len(self.outcomes) + self.n_direct))
        return self.profile_among(theta, average, np.ones((self.n_classes, 1)))

    # The PyMC model

    @property
    def _design_name(self) -> str:
        """The name of the covariates' container, if there are direct effects."""
        effects, _ = self._direct[0]
        return effects.named("_design")

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        of_hosts, x = self.split(encoded)
        by_name: dict[str, Floats] = {}
        for host in self.hosts:
            by_name |= containers(host, of_hosts)
        if self._direct:
            by_name[self._design_name] = x.T
        return by_name

    def add_terms(
        self, encoded: Floats, allocation: pt.TensorVariable
    ) -> tuple[pt.TensorVariable | None, pt.TensorVariable | None]:
        """Add the terms to the current model.

        Return the pairs' coefficients, (T,), and each row's shifts, (N, R). Either is None if
        there are no such terms.
        """
        pairs = None
        slopes = pt.zeros((self.n_classes, self.n_scores, self.n_direct))
        for effects, places in self.added_terms:
            coefficients = effects.add_variables(effects.shrinkage(places))
            if effects.kind == PAIR:
                pairs = coefficients
            else:
                score, column = effects.cells
                slopes = slopes[:, score, column].set(coefficients)
        if not self._direct:
            return pairs, None
        _, x = self.split(encoded)
        design = pm.Data(self._design_name, x.T)
        return pairs, (slopes[allocation] * design[:, None]).sum(axis=2)
