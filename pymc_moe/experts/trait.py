"""A continuous trait within the classes (Qu, Tan and Kutner 1996).

Each individual has u ~ N(0, 1), which adds λ_j u to the log odds of a yes, or of any higher rating.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csr_array, eye_array

from pymc_moe.data.wording import listed
from pymc_moe.experts.base import Experts
from pymc_moe.experts.bernoulli import BernoulliExperts
from pymc_moe.experts.composite import JoinedItems
from pymc_moe.experts.observed import GAP
from pymc_moe.experts.ordinal import OrdinalExperts
from pymc_moe.experts.parameters import Parameter, Profile
from pymc_moe.experts.protocols import Mirrored
from pymc_moe.experts.unit_effects import OnGrid, Prepared
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.priors.base import log_normal

LOADING, LOADING_SD = "loading", 2.0


def takes_trait(family: Experts) -> bool:
    """Return whether a plain family's own parameters are each item's log odds or location."""
    return isinstance(family, BernoulliExperts | OrdinalExperts)


def with_trait(experts: Sequence[Experts], has_repeats: bool) -> tuple[Experts, ...]:
    """Return the families, those of yes/no and ordinal items as one, in the first one's place."""
    hosts = tuple(filter(takes_trait, experts))
    items = list(dict.fromkeys(own.response for host in hosts for own in host.outcomes))
    if len(items) < (1 if has_repeats else 3):
        raise ValueError(
            "trait=True needs at least three items of Bernoulli or Ordinal, or repeated answers, "
            f"and the model has {listed(items) or 'none'}. Continuous responses are correlated "
            "within one Gaussian family."
        )
    trait, others = Trait(hosts[0].n_classes, "", hosts), hosts[1:]
    return tuple(trait if own is hosts[0] else own for own in experts if own not in others)


@dataclass(frozen=True, eq=False)
class Trait(OnGrid, JoinedItems, Mirrored):
    """At the nodes the hosts are themselves, with K × Q classes. The loadings end ``theta``."""

    stem, effect_names = "trait", property(lambda self: ["trait"])  # type: ignore[assignment]

    @property
    def own_parameters(self) -> list[Parameter]:
        return [Parameter(LOADING, {"trait_item": self.items}, shared=True)]

    @cached_property
    def mirrored(self) -> Ints:
        return np.arange(self.size - self.width, self.size)

    def with_classes(self, n_classes: int) -> Self:
        hosts = tuple(replace(host, n_classes=n_classes) for host in self.hosts)
        return replace(self, n_classes=n_classes, hosts=hosts)

    @cached_property
    def _wide(self) -> "Trait":
        return self.with_classes(self.n_classes * self.n_nodes)

    def _widened(self, theta: Floats) -> list[tuple[Any, Floats]]:
        """Return each host with K × Q classes, and its ``theta``."""
        shift = self.nodes[:, None] * theta[..., None, None, self.mirrored]
        own = (self.by_class(theta)[..., None, :] + shift).reshape(*theta.shape[:-1], -1)
        wide = np.concatenate([own, theta[..., self.size - self.n_shared :]], axis=-1)
        return [(host, wide[..., at]) for host, at in self._wide.plain_parts]

    def start(self) -> Floats:
        """Loadings of zero would be a saddle."""
        theta = super().start()
        theta[self.mirrored] = 0.5
        return theta

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        (value, gradient), loading = super().log_prior(theta), theta[self.mirrored]
        gradient[self.mirrored] = -loading / LOADING_SD**2
        return value + float(log_normal(loading, LOADING_SD**2).sum()), gradient

    def prepare(self, encoded: Floats) -> Prepared:
        return self.prepare_units(encoded, eye_array(len(encoded), format="csr"))

    def prepare_units(self, encoded: Floats, members: csr_array) -> Prepared:
        """The hosts' data count answers, so a unit's are the sum of its rows'."""
        each = (members @ host.prepare(own) for host, own in self.by_host(encoded))
        return Prepared([np.asfortranarray(own) for own in each])

    def at_nodes(self, theta: Floats, data: list[Floats]) -> Floats:
        first, *others = (
            host.log_density(own, rows)
            for (host, own), rows in zip(self._widened(theta), data, strict=True)
        )
        return np.ascontiguousarray(sum(others, first))

    def gradient(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        return self.gradient_at_nodes(theta, data.data, self.node_weights(theta, data, weight))

    def gradient_at_nodes(self, theta: Floats, data: list[Floats], weight: Floats) -> Floats:
        """Return that of Σ weight · :meth:`at_nodes`."""
        wide = np.zeros(self._wide.size)
        parts = zip(self._widened(theta), self._wide.plain_parts, data, strict=True)
        for (host, own), (_, at), rows in parts:
            wide[at] = host.gradient(own, rows, weight)
        by_node = self._wide.by_class(wide).reshape(self.n_classes, self.n_nodes, -1)
        gradient = np.append(by_node.sum(axis=1), wide[-self.n_shared :])
        gradient[self.mirrored] = self.nodes @ by_node.sum(axis=0)
        return gradient

    # Prediction

    def profile(self, theta: Floats) -> Profile:
        """Return the probabilities averaged over the trait."""
        draws, found = theta.reshape(-1, self.size), []
        for some in np.array_split(draws, 1 + len(draws) * self._wide.size // 500_000):
            each = np.concatenate([f.profile(own).values for f, own in self._widened(some)], -1)
            each = each.reshape(len(some), self.n_classes, self.n_nodes, -1)
            found.append(np.exp(self.log_weights) @ each)
        values = np.concatenate(found).reshape(*theta.shape[:-1], self.n_classes, -1)
        return Profile([outcome.name for outcome in self.outcomes], values)

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        return self.profile(theta).values[:, None]

    def simulate(
        self, theta: Floats, encoded: Floats, allocation: Ints, owner: Ints, rng: Any
    ) -> Floats:
        node = rng.choice(self.n_nodes, owner.max() + 1, p=np.exp(self.log_weights))[owner]
        parts = zip(self._widened(theta), self.by_host(encoded), strict=True)
        place = allocation * self.n_nodes + node
        return np.hstack(
            [f.simulate(own, rows, place, owner, rng) for (f, own), (_, rows) in parts]
        )

    # The PyMC model

    def add_variables(self, encoded: Floats, allocation: Any, owner: Ints) -> None:
        sizes, has_units = np.array(self.answers_per_item)[:, None], owner.max() + 1 < len(owner)
        level, item = np.arange(sizes.max()), np.arange(len(sizes))
        chance = pt.concatenate([host.add_probability() for host in self.hosts], axis=1)
        table = chance[:, sizes.cumsum(axis=0) - sizes + level % sizes] * (level < sizes)
        loading = self.add_parameter(LOADING, pm.Normal, 0.0, np.float64(LOADING_SD))

        def shifted(table: Any, shift: Any) -> Any:
            """Return the levels' probabilities, (..., L), once every cumulative logit has moved."""
            under, over = (table @ own(np.ones((len(level),) * 2)) for own in (np.triu, np.tril))
            odds = pt.exp(shift)[..., None]
            return (
                table / (under + (over - table) * odds) / (over + (under - table) / odds + 1e-300)
            )

        def dist(table: Any, loading: Any, size: Any) -> Any:
            trait = pm.Normal.dist(shape=(table.shape[0], 1))
            return pm.Categorical.dist(
                shifted(table, (trait[owner] if has_units else trait) * loading)
            )

        def logp(value: Any, table: Any, loading: Any) -> Any:
            each = shifted(table[..., None, :], loading[:, None] * self.nodes)
            each = pt.log(each[pt.arange(value.shape[0])[:, None], item, :, pt.maximum(value, 0)])
            rows = pt.switch(pt.eq(value, GAP)[..., None], 0.0, each).sum(axis=1)
            total = (
                pt.zeros((owner.max() + 1, self.n_nodes))[owner].inc(rows) if has_units else rows
            )
            return pt.logsumexp(total + self.log_weights, axis=1).sum()

        given, (name, dims) = np.nan_to_num(encoded, nan=GAP).astype(np.int64), self.observed
        options = {"signature": "(n,j,l),(j)->(n,j)", "observed": given, "dtype": "int64"}
        found = pm.CustomDist(
            name, table[allocation], loading, dist=dist, logp=logp, dims=dims, **options
        )
        found.tag.has_coded_gaps = True
