"""What a family's experts may have beyond the core in ``base``.

Each protocol is a small base class. The function after it asks any experts, and answers for those
that lack the protocol, so that no other folder needs to know which have it.

A *record* is one row of the user's data, and a *unit* is an individual, who may have several.
Shapes: K classes, N rows of a frame, V distinct records, U rows of a density, and F outcomes.
``members``, (U, V), says how often each unit has each record, and ``counts``, (K, U), how many
individuals of each row are in each class.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Generic, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable
from scipy.sparse import csr_array

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.base import Data, Experts, Family
from pymc_moe.experts.parameters import Profile
from pymc_moe.kernels.arrays import Floats, Ints

if TYPE_CHECKING:
    from pymc_moe.experts.dependence.terms import Effects

# The density


class WholeUnits(ABC, Generic[Data]):
    """A unit's records depend on each other, so the density's U rows are whole units."""

    @abstractmethod
    def prepare_units(self, encoded: Floats, members: csr_array) -> Data:
        """Return the data of U units, from V records and how often each unit has each, (U, V)."""


def is_by_unit(family: Experts) -> bool:
    """Return whether the rows of a family's density are whole units, and not records."""
    return isinstance(family, WholeUnits)


def prepare(family: Experts[Data], encoded: Floats, members: csr_array) -> Data:
    """Return a family's data, from V records and how often each unit has each, (U, V)."""
    if isinstance(family, WholeUnits):
        return family.prepare_units(encoded, members)
    return family.prepare(encoded)


class Summable(ABC, Generic[Data]):
    """A unit's records, which share a class, may be replaced by sums that are quicker to use."""

    @abstractmethod
    def summed_by_unit(self, data: Data, members: csr_array) -> Data | None:
        """Return the data of U units, from that of V records and ``members``, (U, V).

        The density, its gradient and the update take it as they take ``data``, with a row for each
        unit. Return None where it would not be quicker.
        """


def summed_by_unit(family: Experts[Data], data: Data, members: csr_array | None) -> Data | None:
    """Return a family's data with a row for each unit, or None if it needs the records."""
    if isinstance(family, WholeUnits):
        return data
    if members is not None and isinstance(family, Summable):
        return family.summed_by_unit(data, members)
    return None


class ClosedMarginal(ABC, Generic[Data]):
    """The parameters can be integrated out given the classes, for the paper's bridge sampling."""

    @abstractmethod
    def log_marginal(self, data: Data, counts: Floats) -> float | None:
        """Return log p(y | ``counts``, (K, U)); None if these data rule out the closed form."""


def log_marginal(family: Experts[Data], data: Data, counts: Floats) -> float | None:
    """Return log p(y | each row's ``counts`` by class, (K, U)), if that has a closed form."""
    return family.log_marginal(data, counts) if isinstance(family, ClosedMarginal) else None


class Mirrored(ABC):
    """The signs of some shared parameters can all change at once, to no effect."""

    @property
    @abstractmethod
    def mirrored(self) -> Ints:
        """The places in ``theta`` of the parameters whose signs can change."""


def mirrored(family: Experts) -> Ints:
    """Return the places of the parameters whose signs can all change at once."""
    return family.mirrored if isinstance(family, Mirrored) else np.empty(0, dtype=np.int64)


# The PyMC model


class Containers(ABC):
    """The PyMC model reads predictors from containers, which ``pm.set_data`` can replace."""

    @abstractmethod
    def containers(self, encoded: Floats) -> dict[str, Floats]:
        """Return each container's part of the encoded rows, by its name."""

    def add_containers(self, encoded: Floats) -> list[TensorVariable]:
        """Add the containers to the current model, and return them."""
        return [pm.Data(name, values) for name, values in self.containers(encoded).items()]


def containers(family: Experts, encoded: Floats) -> dict[str, Floats]:
    """Return, by name, the parts of the encoded rows that ``pm.set_data`` can replace."""
    return family.containers(encoded) if isinstance(family, Containers) else {}


class SampledByPymc(ABC):
    """PyMC's own steps update ``theta``, so that ``draw`` only serves the start."""

    @property
    @abstractmethod
    def differentiable(self) -> bool:
        """Whether the gradient covers all of ``theta``, which may have discrete entries."""


def is_sampled_by_pymc(family: Experts) -> bool:
    """Return whether PyMC's own steps update a family's parameters."""
    return isinstance(family, SampledByPymc)


def has_whole_gradient(family: Experts) -> bool:
    """Return whether a family's gradient covers all its parameters, as the joint move needs."""
    return family.differentiable if isinstance(family, SampledByPymc) else True


class UnitLogDensity(ABC):
    """The observed variable's ``logp`` is one number, so each unit's part must be asked for."""

    @abstractmethod
    def add_unit_log_density(
        self, encoded: Floats, allocation: TensorVariable, owner: Ints
    ) -> TensorVariable:
        """Add the parameters to the current model. Return each unit's log density in them."""


def unit_log_density(
    family: Experts, model: pm.Model, encoded: Floats, allocation: TensorVariable, owner: Ints
) -> TensorVariable:
    """Return the graph of new units' log densities, (units,), in the parameters of ``model``.

    ``allocation`` and ``owner``, (N,), are the class and the unit of each ``encoded`` row.
    """
    # The family builds its graph for those rows in a scratch model. The variables of ``model``
    # then take the place of the scratch model's.
    coords = {dim: values for dim, values in model.coords.items() if values is not None}
    classes = allocation.type()
    with pm.Model(coords=coords | {"obs": range(len(encoded))}, model=None) as scratch:
        if isinstance(family, UnitLogDensity):
            log_f_of_rvs = family.add_unit_log_density(encoded, classes, owner)
            scratch.rvs_to_transforms.update(dict.fromkeys(scratch.free_RVs))
            (log_f,) = scratch.replace_rvs_by_values([log_f_of_rvs])
        else:
            family.add_variables(encoded, classes, owner)
            scratch.rvs_to_transforms.update(dict.fromkeys(scratch.free_RVs))
            (logp,) = scratch.logp([scratch[family.observed.name]], jacobian=False, sum=False)
            by_row = logp.reshape((len(encoded), -1)).sum(axis=1)
            log_f = pt.zeros(int(owner.max()) + 1)[owner].inc(by_row)
    # With no transforms, those values are on the scale of the model's own variables.
    inputs = {scratch.rvs_to_values[rv]: model[rv.name] for rv in scratch.free_RVs}
    return graph_replace(log_f, inputs | {classes: allocation}, strict=False)


# What the responses are


class Items(ABC):
    """Each response is an item with a few answers."""

    @property
    @abstractmethod
    def answers_per_item(self) -> list[int]:
        """How many answers each item has."""


def answers_per_item(family: Experts) -> list[int]:
    """Return how many answers each of a family's items has; nothing, if it is not of items."""
    return family.answers_per_item if isinstance(family, Items) else []


class Counts(ABC):
    """The responses may be counts."""

    @property
    @abstractmethod
    def is_poisson(self) -> bool:
        """Whether each outcome's variance within a class should equal its mean."""


def is_poisson(family: Experts) -> bool:
    """Return whether each outcome's variance within a class should equal its mean."""
    return isinstance(family, Counts) and family.is_poisson


class Continuous(ABC):
    """The responses may be continuous, with a variance within each class."""

    @abstractmethod
    def outcome_variances(self, theta: Floats) -> Floats | None:
        """Return the variances, (..., K, F); None if these responses are not continuous."""

    def squared_scales(self, theta: Floats) -> Floats | None:
        """Return the variances, (..., K, F), or for Student's t the squares of its scale."""
        return self.outcome_variances(theta)


def squared_scales(family: Experts, theta: Floats) -> Floats | None:
    """Return continuous outcomes' variances or squared scales, (..., K, F); None for others."""
    return family.squared_scales(theta) if isinstance(family, Continuous) else None


def outcome_variances(family: Experts, theta: Floats) -> Floats | None:
    """Return continuous outcomes' variances within each class, (..., K, F); None for others."""
    return family.outcome_variances(theta) if isinstance(family, Continuous) else None


class Curve(NamedTuple):
    """A regression's response and predictors.

    Attributes
    ----------
    has_size : whether its rows have an exposure or trials
    common : the model columns whose coefficients the classes share
    """

    response: str
    matrix: ModelMatrix
    has_size: bool
    common: tuple[int, ...]

    def columns(self, encoded: Floats) -> Floats:
        """Return the model columns, (N, Q), which follow the response in an encoded row."""
        return encoded[:, 1 : 1 + len(self.matrix.names)]


class Curves(ABC):
    """The one response's mean in each class is a curve in a formula's predictors."""

    @property
    @abstractmethod
    def curve(self) -> Curve:
        """The regression's response and predictors."""


def curve_of(family: Experts) -> Curve | None:
    """Return the curve of a regression, with or without added terms; None for other experts."""
    plain, _ = plain_parts(family)[0]
    return plain.curve if isinstance(plain, Curves) else None


# Experts that are made of others


class Composed(ABC):
    """The experts wrap *plain* families, which themselves wrap no others."""

    @property
    @abstractmethod
    def plain_parts(self) -> Sequence[tuple[Experts, Ints]]:
        """Each plain family, with its places in ``theta``."""


def plain_parts(family: Experts) -> Sequence[tuple[Experts, Ints]]:
    """Return the plain families in some experts, each with its places in their ``theta``."""
    if isinstance(family, Composed):
        return family.plain_parts
    return [(family, np.arange(family.size))]


class AddedTerms(ABC):
    """The responses may have *terms*: pairs of dependent items, or covariates' direct effects."""

    @property
    @abstractmethod
    def added_terms(self) -> Sequence[tuple["Effects", Ints]]:
        """The terms of each kind, with their places in ``theta``: (T,), or by class (K, T)."""

    @property
    @abstractmethod
    def direct_matrices(self) -> Sequence[ModelMatrix]:
        """The formulas of the direct effects."""

    @abstractmethod
    def direct_columns(self, frame: pd.DataFrame) -> Floats:
        """Return the model columns that act on the responses, (N, Q), with NaN for gaps."""

    @abstractmethod
    def profile_among(self, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
        """Return the profile, averaged over the rows by each class's ``counts``, (K, U)."""

    @cached_property
    def term_places(self) -> Ints:
        """All the terms' places in ``theta``."""
        by_kind = [places.ravel() for _, places in self.added_terms]
        return np.concatenate([np.empty(0, dtype=np.int64), *by_kind])

    @cached_property
    def n_direct(self) -> int:
        """How many covariates' model columns end an encoded row. Their gaps may be imputed."""
        # The intercepts are left out, as each class has its own.
        return sum(len(matrix.names) - 1 for matrix in self.direct_matrices)


def added_terms(family: Experts) -> Sequence[tuple["Effects", Ints]]:
    """Return any pairs and direct effects, kind by kind, with their places in ``theta``."""
    return family.added_terms if isinstance(family, AddedTerms) else []


def direct_matrices(family: Experts) -> Sequence[ModelMatrix]:
    """Return the formulas of any direct effects."""
    return family.direct_matrices if isinstance(family, AddedTerms) else []


def direct_columns(family: Experts, frame: pd.DataFrame) -> Floats:
    """Return the model columns that act directly on a family's responses, (N, Q)."""
    if isinstance(family, AddedTerms):
        return family.direct_columns(frame)
    return np.empty((len(frame), 0))


def term_places(family: Experts) -> Ints:
    """Return the places of any pairs and direct effects in a family's ``theta``."""
    return family.term_places if isinstance(family, AddedTerms) else np.empty(0, dtype=np.int64)


def n_direct(family: Experts) -> int:
    """Return how many of a family's last encoded columns are covariates with direct effects."""
    return family.n_direct if isinstance(family, AddedTerms) else 0


def profile_among(family: Experts, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
    """Return the profile of classes that have these ``counts``, (K, U), of the encoded rows."""
    if isinstance(family, AddedTerms):
        return family.profile_among(theta, encoded, counts)
    return family.profile(theta)


# Effects that each individual has, and that are integrated out


class IndividualEffects(ABC, Generic[Data]):
    """Each of the U units has q effects of its own, which can be estimated from its responses."""

    @property
    @abstractmethod
    def effect_names(self) -> list[str]:
        """What a reader calls the effects."""

    @abstractmethod
    def effects_given(
        self, theta: Floats, data: Data, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the effects' mean and a draw, (K, U, q), given each class and the responses."""

    def shown_effects(self, effects: Floats) -> Floats:
        """Return effects, (..., q), in the user's units."""
        return effects


def effects_of(family: Experts[Data]) -> IndividualEffects[Data] | None:
    """Return what estimates each individual's effects; None if the family has no such effects."""
    return family if isinstance(family, IndividualEffects) else None


class RandomSlopes(ABC):
    """An individual's effects are coefficients of a formula, so that each has their own curve."""

    @property
    @abstractmethod
    def effect_matrix(self) -> ModelMatrix:
        """The formula whose coefficients they are."""

    @abstractmethod
    def given_effects(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        effects: Floats,
        rng: np.random.Generator | None,
    ) -> Floats:
        """Return rows' means, (N, 1), given their ``effects``, (N, q); with ``rng``, a draw."""


def random_slopes_of(family: Experts) -> RandomSlopes | None:
    """Return what gives each individual's own curve; None if a class has only one."""
    return family if isinstance(family, RandomSlopes) else None


class Quadrature(ABC, Generic[Data]):
    """An effect is integrated out on a grid, which the model may make finer."""

    @property
    @abstractmethod
    def n_nodes(self) -> int:
        """How many points the grid has."""

    @abstractmethod
    def with_nodes(self, n_nodes: int) -> Experts[Data]:
        """Return the same experts on another grid. They take the same data."""

    @abstractmethod
    def with_enough_nodes(self, data: Data, sizes: Floats) -> Experts[Data]:
        """Return the experts on the coarsest grid that is fine enough for a model of one class.

        That is the hardest case, as the effects must then explain all differences between units.
        ``sizes``, (U,), says how many individuals have each row of the data.
        """

    @abstractmethod
    def grid_error(self, theta: Floats, data: Data, counts: Floats) -> float:
        """Return how much a grid twice as fine changes the likelihood of ``counts``, (K, U)."""

    @abstractmethod
    def effects_at(self, chance: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the effect's mean and a draw, (K, U, 1), given its nodes' chances, (K, Q, U)."""

    def floats_per_node(self, data: Data) -> int:
        """Return how many numbers the density holds for a class and node, besides its U values."""
        return 0


def quadrature_of(family: Experts[Data]) -> Quadrature[Data] | None:
    """Return what integrates on a grid; None if the family needs no grid."""
    return family if isinstance(family, Quadrature) else None


class OpenNodes(ABC, Generic[Data]):
    """The density is also given at each of Q nodes, for a latent to sum those out later.

    That is needed where records that share an effect may be in different classes.
    """

    @property
    @abstractmethod
    def log_weights(self) -> Floats:
        """The nodes' log probabilities, (Q,)."""

    @abstractmethod
    def log_density_by_node(self, theta: Floats, data: Data) -> Floats:
        """Return the log density at each class and node, (K, Q, U)."""

    @abstractmethod
    def gradient_by_node(self, theta: Floats, data: Data, weight: Floats) -> Floats:
        """Return the gradient in ``theta`` of Σ weight · :meth:`log_density_by_node`."""

    @abstractmethod
    def node_chances(self, theta: Floats, data: Data) -> Floats:
        """Return each node's probability given a unit's class and responses, (K, Q, U)."""


def node_chances(family: Experts[Data], theta: Floats, data: Data) -> Floats | None:
    """Return the open nodes' probabilities given a unit's one class, (K, Q, U), if any."""
    return family.node_chances(theta, data) if isinstance(family, OpenNodes) else None


def log_node_weights(family: Experts) -> Floats | None:
    """Return the log probabilities of the nodes that a latent must sum out, (Q,), if any."""
    return family.log_weights if isinstance(family, OpenNodes) else None


def log_density_by_node(family: Experts[Data], theta: Floats, data: Data) -> Floats:
    """Return the log density, (K, Q, U); or (K, 1, U), if it is the same at every node."""
    if isinstance(family, OpenNodes):
        return family.log_density_by_node(theta, data)
    return family.log_density(theta, data)[:, None]


def gradient_by_node(family: Experts[Data], theta: Floats, data: Data, weight: Floats) -> Floats:
    """Return the gradient of Σ weight · :func:`log_density_by_node`, for a weight (K, Q, U)."""
    if isinstance(family, OpenNodes):
        return family.gradient_by_node(theta, data, weight)
    return family.gradient(theta, data, weight.sum(axis=1))


# Results


class Monitored(ABC):
    """A summary shows parameters that are in no profile, so their chains are checked too."""

    @abstractmethod
    def monitored(self, theta: Floats) -> tuple[list[str], Floats]:
        """Return what a warning calls each of F quantities, and their values in S draws, (S, F)."""


def monitored(family: Experts, theta: Floats) -> tuple[list[str], Floats]:
    """Return the names and values, (S, F), of what a summary shows beside a family's profile."""
    return family.monitored(theta) if isinstance(family, Monitored) else ([], theta[:, :0])


class Described(ABC):
    """A report's methods have more to say of the experts than the user's family does."""

    @abstractmethod
    def sentences(self) -> list[str]:
        """Return whole sentences, in the past tense."""


def sentences(family: Experts) -> list[str]:
    """Return any further sentences on a family, for a report's methods."""
    return family.sentences() if isinstance(family, Described) else []


class Remedied(ABC):
    """A user's family, which could be written so as to allow for dependence within a class."""

    @abstractmethod
    def remedy(self, unit: str | None) -> str:
        """Return what completes "Compare with", or nothing if the family has it already.

        ``unit`` is the column of the units, if they have several records in one class.
        """


def remedy(family: Family, unit: str | None) -> str:
    """Return how a user's family could allow for more dependence within a class, if it could."""
    return family.remedy(unit) if isinstance(family, Remedied) else ""
