"""A continuous trait within the classes (Qu, Tan and Kutner 1996).

Each individual has u ~ N(0, 1), which adds λ_j u to the log odds of a yes, or of any higher rating.
On a grid of Q values of u, that makes a model of the same items with K × Q classes. So the trait
needs to know nothing of pairs or direct effects: the items' own family evaluates them at each node.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csr_array, eye_array

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.wording import listed
from pymc_moe.experts.base import Experts, Observed
from pymc_moe.experts.bernoulli import BernoulliExperts
from pymc_moe.experts.composite import Composite
from pymc_moe.experts.dependence.residuals import OwnResiduals, Records, Residual, residuals
from pymc_moe.experts.dependence.terms import Effects
from pymc_moe.experts.dependence.tilted import Tilted
from pymc_moe.experts.joined_items import IndependentItems
from pymc_moe.experts.ordinal import OrdinalExperts
from pymc_moe.experts.parameters import Parameter, Profile
from pymc_moe.experts.protocols import (
    AddedTerms,
    Containers,
    Items,
    Mirrored,
    Monitored,
    OpenNodes,
    UnitLogDensity,
    added_terms,
    containers,
    direct_columns,
    direct_matrices,
    monitored,
    plain_parts,
    profile_among,
)
from pymc_moe.experts.trait_graph import AnswersGivenTrait, level_table
from pymc_moe.experts.unit_effects import OnGrid, Prepared
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.priors.base import log_normal
from pymc_moe.priors.shrinkage import Shrinkage

LOADING = "loading"
LOADING_SD = 2.0
# Predictions at the nodes are made in parts of about so many numbers.
_CHUNK = 500_000


def takes_trait(family: Experts) -> bool:
    """Return whether a plain family's own parameters are each item's log odds or location."""
    return isinstance(family, BernoulliExperts | OrdinalExperts)


def loaded_items(experts: Sequence[Experts]) -> list[str]:
    """Return the items of these families that have, or would have, a loading on a trait."""
    hosts = [host for family in experts for host, _ in plain_parts(family) if takes_trait(host)]
    return list(dict.fromkeys(outcome.response for host in hosts for outcome in host.outcomes))


def with_trait(experts: Sequence[Experts], has_repeats: bool) -> tuple[Experts, ...]:
    """Return the families, with those of yes/no and ordinal items joined in one :class:`Trait`.

    It takes the first one's place. ``has_repeats`` says whether a unit has several records.
    If any of those items has a pair or a direct effect, they must all be in one family already.
    """
    items = loaded_items(experts)
    if len(items) < (1 if has_repeats else 3):
        raise ValueError(
            "trait=True needs at least three items of Bernoulli or Ordinal, or repeated answers, "
            f"and the model has {listed(items) or 'none'}. Continuous responses are correlated "
            "within one Gaussian family."
        )
    first, *others = (family for family in experts if loaded_items([family]))
    if isinstance(first, Tilted):
        assert not others
        inner: Tilted | IndependentItems = first
    else:
        inner = IndependentItems(first.n_classes, "", (first, *others), stem="trait")
    trait = Trait(first.n_classes, "", (inner,))
    return tuple(trait if family is first else family for family in experts if family not in others)


class _Widening(NamedTuple):
    """How each of the W parameters at the nodes comes from ``theta``. All three are (W,).

    It is ``theta[source] + node * theta[loading]``. Where no loading acts, ``node`` is zero.
    """

    source: Ints
    node: Floats
    loading: Ints


@dataclass(frozen=True, eq=False)
class Trait(
    Composite,
    OnGrid,
    OpenNodes[Prepared],
    AddedTerms,
    Items,
    Mirrored,
    Monitored,
    Containers,
    UnitLogDensity,
    OwnResiduals,
):
    """One family of items, :attr:`inner`, and a trait. ``theta`` is its own, then the loadings."""

    @property
    def inner(self) -> Tilted | IndependentItems:
        """The items as they are where the trait is zero, with any pairs and direct effects."""
        return self.hosts[0]

    @cached_property
    def wide(self) -> Tilted | IndependentItems:
        """The items with K × Q classes, of which number kQ + q is class k at node q."""
        return self.inner.with_classes(self.n_classes * self.n_nodes)

    # Layout

    @cached_property
    def items(self) -> list[str]:
        """The J items that have a loading. Any unordered items in :attr:`inner` have none."""
        return loaded_items(self.hosts)

    @property
    def added_parameters(self) -> list[Parameter]:
        return [Parameter(LOADING, {"trait_item": self.items}, shared=True)]

    @cached_property
    def mirrored(self) -> Ints:
        """The loadings' places in ``theta``. The trait is symmetric, so −λ fits as λ does."""
        return np.arange(self.inner.size, self.size)

    # The inner family's parameters have the same places in its theta as in ours.

    @property
    def plain_parts(self) -> Sequence[tuple[Any, Ints]]:
        return self.inner.plain_parts

    @property
    def added_terms(self) -> Sequence[tuple[Effects, Ints]]:
        return added_terms(self.inner)

    @property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        return self.inner.shrinkages

    @cached_property
    def _widening(self) -> _Widening:
        places = np.arange(self.inner.size)
        by_class = self.inner.by_class(places)
        shared = places[by_class.size :]
        # The columns of a class's parameters that are the items' log odds or locations.
        loaded_by_host = [
            host.by_class(host_places)[0]
            for host, host_places in self.plain_parts
            if takes_trait(host)
        ]
        loaded = np.concatenate(loaded_by_host)

        node = np.zeros(self.wide.size)
        self.wide.by_class(node)[:, loaded] = np.tile(self.nodes, self.n_classes)[:, None]
        loading = np.zeros(self.wide.size, dtype=np.int64)
        self.wide.by_class(loading)[:, loaded] = self.mirrored
        source = np.append(by_class.repeat(self.n_nodes, axis=0), shared)
        return _Widening(source, node, loading)

    def widen(self, theta: Floats) -> Floats:
        """Return the parameters of :attr:`wide`, (..., W): location_kj + λ_j u_q, and the rest."""
        source, node, loading = self._widening
        return theta.take(source, axis=-1) + node * theta.take(loading, axis=-1)

    # Data

    @property
    def direct_matrices(self) -> Sequence[ModelMatrix]:
        return direct_matrices(self.inner)

    def direct_columns(self, frame: pd.DataFrame) -> Floats:
        return direct_columns(self.inner, frame)

    def clusterable(self, encoded: Floats) -> Floats:
        return self.inner.clusterable(encoded)

    def prepare(self, encoded: Floats) -> Prepared:
        return self.prepare_units(encoded, eye_array(len(encoded), format="csr"))

    def prepare_units(self, encoded: Floats, members: csr_array) -> Prepared:
        return Prepared(self.inner.prepare_sums(encoded, members))

    def floats_per_node(self, data: Prepared) -> int:
        return data.data.n_sums if isinstance(self.inner, Tilted) else 0

    # The prior and the density

    def start(self) -> Floats:
        # Loadings of zero would be a saddle.
        return np.append(self.inner.start(), np.full(len(self.items), 0.5))

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        n_inner = len(theta) - len(self.items)
        value, gradient = self.inner.log_prior(theta[:n_inner])
        loading = theta[n_inner:]
        value += float(log_normal(loading, LOADING_SD**2).sum())
        return value, np.concatenate([gradient, -loading / LOADING_SD**2])

    def at_nodes(self, theta: Floats, data: Any) -> Floats:
        return np.ascontiguousarray(self.wide.log_density(self.widen(theta), data))

    def gradient_at_nodes(self, theta: Floats, data: Any, weight: Floats) -> Floats:
        """Return the gradient in ``theta`` of Σ weight · :meth:`at_nodes`, both (K × Q, U)."""
        by_wide = self.wide.gradient(self.widen(theta), data, weight)
        source, node, loading = self._widening
        # The chain rule through ``widen``: each entry of theta collects from all that it feeds.
        gradient = np.bincount(source, by_wide, len(theta))
        gradient += np.bincount(loading, node * by_wide, len(theta))
        return np.asarray(gradient, dtype=float)

    def gradient(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        return self.gradient_at_nodes(theta, data.data, self.node_weights(theta, data, weight))

    def residuals(self, theta: Floats, records: Records) -> list[Residual]:
        return residuals(self.wide, self.widen(theta), records)

    def log_density_by_node(self, theta: Floats, data: Prepared) -> Floats:
        return self.at_nodes(theta, data.data).reshape(self.n_classes, self.n_nodes, -1)

    def gradient_by_node(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        return self.gradient_at_nodes(theta, data.data, weight.reshape(-1, weight.shape[2]))

    # Results

    @property
    def effect_names(self) -> list[str]:
        return ["trait"]

    @property
    def effect_in_words(self) -> str:
        return "trait"

    def sentences(self) -> list[str]:
        if self.added_terms:
            opening = "The yes/no and ordered items also depended on a standard normal trait"
        else:
            opening = (
                "The yes/no and ordered items were independent only given a standard normal trait "
                "as well"
            )
        sentences = [
            f"{opening} (Qu, Tan and Kutner 1996), on which each had a loading with an "
            f"N(0, {LOADING_SD**2:g}) prior, common to the classes. Profiles are averages over it."
        ]
        if self.added_terms:
            sentences.append("The terms on those items held at each value of the trait.")
        return sentences + super().sentences()

    def monitored(self, theta: Floats) -> tuple[list[str], Floats]:
        names, values = monitored(self.inner, theta[:, : self.inner.size])
        names += [f"the loading of {item!r}" for item in self.items]
        return names, np.hstack([values, theta[:, self.mirrored]])

    # Prediction

    @property
    def observed(self) -> Observed:
        return self.inner.observed

    @property
    def answers_per_item(self) -> list[int]:
        return self.inner.answers_per_item

    def outcome_values(self, responses: Floats) -> Floats:
        return self.inner.outcome_values(responses)

    def _averaged(self, theta: Floats, wide_profile: Callable[[Floats], Profile]) -> Profile:
        """Return the average over the trait of a profile of :attr:`wide`, for draws (..., size)."""
        draws = theta.reshape(-1, self.size)
        parts = []
        for some in np.array_split(draws, 1 + len(draws) * self.wide.size // _CHUNK):
            by_node = wide_profile(self.widen(some)).values
            by_node = by_node.reshape(len(some), self.n_classes, self.n_nodes, -1)
            parts.append(np.exp(self.log_weights) @ by_node)
        values = np.concatenate(parts).reshape(*theta.shape[:-1], self.n_classes, -1)
        return Profile([outcome.name for outcome in self.outcomes], values)

    def profile(self, theta: Floats) -> Profile:
        return self._averaged(theta, self.wide.profile)

    def profile_among(self, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
        # Within a class the trait is independent of the covariates, so each node has the same ones.
        by_node = counts.repeat(self.n_nodes, axis=0)
        return self._averaged(theta, lambda wide: profile_among(self.wide, wide, encoded, by_node))

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        if not self.n_direct:
            return self.profile(theta).values[:, None]
        wide = self.widen(theta)
        n_numbers = len(encoded) * self.wide.n_classes * len(self.outcomes)
        parts = []
        for rows in np.array_split(encoded, min(1 + n_numbers // _CHUNK, len(encoded))):
            by_node = self.wide.expected(wide, rows)
            by_node = by_node.reshape(self.n_classes, self.n_nodes, len(rows), -1)
            parts.append(np.einsum("q,kqnf->knf", np.exp(self.log_weights), by_node))
        return np.concatenate(parts, axis=1)

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        node = rng.choice(self.n_nodes, int(owner.max()) + 1, p=np.exp(self.log_weights))[owner]
        wide_class = allocation * self.n_nodes + node
        return self.wide.simulate(self.widen(theta), encoded, wide_class, owner, rng)

    # The PyMC model

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        return containers(self.inner, encoded)

    def _add_parameters(
        self, encoded: Floats, allocation: pt.TensorVariable, owner: Ints
    ) -> tuple[AnswersGivenTrait, list[pt.TensorVariable]]:
        """Add all parameters to the current model. Return the answers' distribution and inputs."""
        inner = self.inner
        table = level_table(inner.add_probability(), inner.answers_per_item)[allocation]
        cells = None
        tilts = []
        if isinstance(inner, Tilted):
            cells = inner.cell_distribution
            tilt = inner.add_tilt(encoded, allocation)
            tilts.append(pt.broadcast_to(tilt, (table.shape[0], len(cells.answers))))
        loading = self.add_parameter(LOADING, pm.Normal, 0.0, np.float64(LOADING_SD))
        if len(self.items) < len(inner.items):
            is_loaded = np.isin(inner.items, self.items)
            loading = pt.zeros(len(inner.items))[np.flatnonzero(is_loaded)].set(loading)
        answers = AnswersGivenTrait(
            self.nodes, self.log_weights, owner, inner.answers_per_item, cells
        )
        return answers, [table, loading, *tilts]

    def add_variables(self, encoded: Floats, allocation: pt.TensorVariable, owner: Ints) -> None:
        answers, inputs = self._add_parameters(encoded, allocation, owner)
        variable = pm.CustomDist(
            self.observed.name,
            *inputs,
            dist=answers.dist,
            logp=answers.logp,
            signature=answers.signature,
            observed=self.inner.coded_answers(encoded),
            dtype="int64",
            dims=self.observed.dims,
        )
        variable.tag.has_coded_gaps = True

    def add_unit_log_density(
        self, encoded: Floats, allocation: pt.TensorVariable, owner: Ints
    ) -> pt.TensorVariable:
        answers, inputs = self._add_parameters(encoded, allocation, owner)
        return answers.logp_by_unit(pt.constant(self.inner.coded_answers(encoded)), *inputs)
