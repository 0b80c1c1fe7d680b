"""Built-in experts with terms added."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.experts.composite import Composite
from pymc_moe.experts.dependence.covariates import DirectColumns
from pymc_moe.experts.dependence.terms import BY_CLASS, PAIR, Effects
from pymc_moe.experts.parameters import Parameter, Profile, Variable
from pymc_moe.experts.protocols import AddedTerms, Containers, containers
from pymc_moe.experts.updates import SELDOM, OwnUpdate
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.priors.shrinkage import Shrinkage


@dataclass(frozen=True, eq=False)
class Extended(Composite, OwnUpdate, AddedTerms, Containers):
    """The hosts, and the ``effects`` on their responses.

    An encoded row is the hosts', and then the covariates' ``columns``.

    Attributes
    ----------
    n_scores : how many columns the responses' sides have in all, R
    """

    draw_rate = SELDOM
    climbs = property(lambda self: any(host.climbs for host in self.hosts))  # type: ignore[assignment]

    effects: tuple[Effects, ...]
    columns: DirectColumns
    n_scores: int

    # Layout

    @property
    def own_parameters(self) -> list[Parameter]:
        return [own.parameter for own in self.effects]

    @cached_property
    def terms(self) -> list[tuple[Effects, Ints]]:
        """Each kind of effect, with its places in ``theta``: (T,), or by class (K, T)."""
        return [(own, self.declared[own.parameter.name].places) for own in self.effects]

    @cached_property
    def term_places(self) -> Ints:
        return np.concatenate([at.ravel() for _, at in self.terms])

    @cached_property
    def n_direct(self) -> int:
        return len(self.columns)

    @cached_property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        theirs = (own.within(at) for host, at in self.plain_parts for own in host.shrinkages)
        return (*theirs, *(own.shrinkage(at) for own, at in self.terms))

    def coords(self) -> dict[str, list[str]]:
        return super().coords() | {d: v for own in self.effects for d, v in own.coords().items()}

    def report(self, theta: Floats) -> dict[str, Variable]:
        shown = {e.named(): Variable(e.dims, theta[..., at] @ e.to_user) for e, at in self.terms}
        return super().report(theta) | shown

    # Data

    def encode(self, frame: pd.DataFrame) -> Floats:
        return np.hstack([super().encode(frame), self.columns.of(frame)])

    def split(self, encoded: Floats) -> tuple[Floats, Floats]:
        """Return the hosts' columns, (N, any), and the covariates', (Q, N), a gap at its mean."""
        own, x = np.split(encoded, [encoded.shape[1] - self.n_direct], axis=1)
        return own, np.ascontiguousarray(np.nan_to_num(x.T))

    # Mathematics

    @cached_property
    def _direct(self) -> list[tuple[Effects, Ints]]:
        return [(own, at) for own, at in self.terms if own.kind != PAIR]

    @cached_property
    def _n_slopes(self) -> int:
        return self.n_classes if any(own.kind == BY_CLASS for own in self.effects) else 1

    def slopes(self, theta: Floats) -> Floats:
        """Return each covariate's effect on each score, (..., 1 or K, R, Q)."""
        out = np.zeros((*theta.shape[:-1], self._n_slopes, self.n_scores, self.n_direct))
        for own, at in self._direct:
            out[..., *own.cells] = theta[..., np.atleast_2d(at)]
        return out

    def from_slopes(self, by_slope: Floats, gradient: Floats) -> None:
        """Put a gradient in :meth:`slopes` into one in ``theta``."""
        for own, at in self._direct:
            found = by_slope[:, *own.cells]
            gradient[at] = found if own.kind == BY_CLASS else found.sum(axis=0)

    @abstractmethod
    def plain(self, data: Any, counts: Floats) -> list[tuple[Any, Floats]]:
        """Return each host's data and counts, as if there were no terms."""

    @cached_property
    def touched(self) -> Flags:
        """Which entries of ``theta`` belong to responses that may have terms."""
        return np.ones(self.size, dtype=bool)

    def draws_each_individual(self, data: Any) -> bool:
        own = zip(self.hosts, self.plain(data, np.zeros((0, len(data.x.T)))), strict=True)
        return any(host.draws_each_individual(rows) for host, (rows, _) in own)

    def draw(
        self, theta: Floats, data: Any, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Propose the hosts' own draws, and accept them by what the terms add to the likelihood.

        That moves small classes, and responses with no terms. The joint move does the rest.
        """
        new, given = (
            theta.copy(),
            list(zip(self.plain_parts, self.plain(data, counts), strict=True)),
        )
        for (host, at), own in given:
            new[at] = host.draw(theta[at], *own, variance[at], rng)
        if not theta[self.term_places].any():
            return new

        def excess(point: Floats) -> Floats:
            own = (
                np.vecdot(n, host.log_density(point[at], rows)) for (host, at), (rows, n) in given
            )
            return np.vecdot(counts, self.log_density(point, data)) - sum(own)

        kept = np.where(self.touched, theta, new)
        with np.errstate(all="ignore"):
            gain = excess(new) - excess(kept)
        if any(host.n_shared for host in self.hosts):
            return new if -rng.exponential() < gain.sum() else kept
        accepted = -rng.exponential(size=len(gain)) < gain
        self.by_class(kept)[accepted] = self.by_class(new)[accepted]
        return kept

    def profile(self, theta: Floats) -> Profile:
        """Return that at the covariates' means."""
        average = np.zeros((1, len(self.outcomes) + self.n_direct))
        return self.profile_among(theta, average, np.ones((self.n_classes, 1)))

    # The PyMC model

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        own, x = self.split(encoded)
        found = {n: values for host in self.hosts for n, values in containers(host, own).items()}
        return found | {own.named("_design"): x.T for own, _ in self._direct[:1]}

    def add_terms(self, encoded: Floats, allocation: Any) -> tuple[Any, Any]:
        """Add the terms to the current model. Return the pairs', and each row's shifts, (N, R)."""
        own_parts, pairs = self.shrinkages[-len(self.effects) :], None
        slopes = pt.zeros((self.n_classes, self.n_scores, self.n_direct))
        for own, part in zip(self.effects, own_parts, strict=True):
            raw = own.add_variables(part)
            pairs, slopes = (
                (raw, slopes) if own.kind == PAIR else (pairs, slopes[:, *own.cells].set(raw))
            )
        if not self._direct:
            return pairs, None
        x = pm.Data(self._direct[0][0].named("_design"), self.split(encoded)[1].T)
        return pairs, (slopes[allocation] * x[:, None]).sum(axis=2)
