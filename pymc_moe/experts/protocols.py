"""What a family's experts may have beyond the core in ``base``.

Each protocol is a small base class. The function after it asks any experts, and answers for those
that lack the protocol, so that no other folder needs to know which have it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.sparse import csr_array

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.base import Data, Experts
from pymc_moe.experts.parameters import Profile
from pymc_moe.kernels.arrays import Floats, Ints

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


class ClosedMarginal(ABC, Generic[Data]):
    """The parameters can be integrated out given the classes, as the paper's bridge needs."""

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
        """Their places in ``theta``."""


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


def outcome_variances(family: Experts, theta: Floats) -> Floats | None:
    """Return continuous outcomes' variances within each class, (..., K, F); None for others."""
    return family.outcome_variances(theta) if isinstance(family, Continuous) else None


class Curve(NamedTuple):
    """A regression's response and predictors, and whether its rows have an exposure or trials."""

    response: str
    matrix: ModelMatrix
    has_size: bool


class Curves(ABC):
    """The one response's mean in each class is a curve in a formula's predictors."""

    @property
    @abstractmethod
    def curve(self) -> Curve:
        """What the curve is of."""


def curve_of(family: Experts) -> Curve | None:
    """Return the curve of a regression, with or without added terms; None for other experts."""
    plain, _ = plain_parts(family)[0]
    return plain.curve if isinstance(plain, Curves) else None


# Experts that are made of others


class Composed(ABC):
    """The experts wrap plain families."""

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
    """The responses have pairs or direct effects."""

    @property
    @abstractmethod
    def term_places(self) -> Ints:
        """The terms' places in ``theta``. Only the joint move updates them."""

    @property
    @abstractmethod
    def n_direct(self) -> int:
        """How many of the last encoded columns are covariates, whose gaps completions fill."""

    @abstractmethod
    def profile_among(self, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
        """Return the profile, averaged over the rows by each class's ``counts``, (K, U)."""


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
