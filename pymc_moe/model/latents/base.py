"""What a mixture needs of the latent variable that lies between its gate and its experts.

A *record* is one row of responses, and a *pattern* is all of an individual's records. Equal ones
are kept once. ``x`` is the whole model's parameters, and ``first`` the class that the gate gives.

Shapes: K classes, N individuals, M records, V distinct records, U distinct patterns, T waves,
D parameters, and Q nodes of the grid of an effect that an individual's records share, or one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.coefficients import Coefficients, Reordering
from pymc_moe.model.emissions import CountedFamily, Emissions
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import Observations
from pymc_moe.priors.base import Prior

# Takes the patterns' expected counts, (K, U), which are the log likelihood's gradient in log_f,
# and an array, (D,), into which it writes the gradient in the latent's and the experts' parameters.
Pullback = Callable[[Floats, Floats], None]


@dataclass(frozen=True, eq=False)
class LatentGraph:
    """A latent's part of a PyMC model.

    Attributes
    ----------
    record_classes : (M,), the class of each record
    log_chance : if the latent has covariates, a function of some individuals, (n,), and a pattern
        for each, (n,). It returns the log chance of their later classes under those patterns.
    classes : by name, each random variable of classes that it added, free or observed, and the
        individuals whose classes those are; None for all
    """

    record_classes: pt.TensorVariable
    log_chance: Callable[[Ints, Ints], pt.TensorVariable] | None = None
    classes: Mapping[str, Ints | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Labelling:
    """Where a latent's variables depend on the classes' labels. ``relabel`` has no model to ask.

    Attributes
    ----------
    marker : a variable that a posterior has only with this latent
    axes : by dimension, how it follows a relabelling
    allocation_prefix : the start of the name of each variable whose values are classes
    """

    marker: str
    axes: Mapping[str, Reordering]
    allocation_prefix: str


class Occasions(NamedTuple):
    """The records of some patterns, in one list of F *occasions*: each is a record in a pattern.

    Attributes
    ----------
    owner : (F,), the place of each one's pattern among those that were asked for
    record : (F,), each one's distinct record
    chance : (K, Q, F), each class's and node's chance, times how often the pattern has the occasion
    """

    owner: Ints
    record: Ints
    chance: Floats


class Latent(ABC):
    """Turns the emissions' table into log f, (K, U): each pattern's density given the gate's class.

    A latent holds no data, so that the same one serves new rows. Its parameters lie between the
    gate's and the experts', and the joint move updates them. What it adds to the summary, the
    checks and the report is a ``LatentResults``, listed in ``results/parts/kinds.py``.

    Attributes
    ----------
    keeps_class : whether all of an individual's records are in the gate's class
    """

    keeps_class: ClassVar[bool]

    @abstractmethod
    def require_one_class(self, what: str, advice: str = "") -> None:
        """Raise, in the user's terms, unless it ``keeps_class``, as ``what`` needs it to."""

    # Parameters. By default there are none.

    @property
    def size(self) -> int:
        """How many parameters it has."""
        return 0

    def declare(self, prior: Prior) -> tuple[Coefficients, ...]:
        """Return its parameters, given the ``prior`` that shrinks the model's slopes."""
        return ()

    def coords(self, components: Sequence[Any]) -> dict[str, list[Any]]:
        """Return the dimensions that its parameters add to a model with these classes."""
        return {}

    def start(self) -> Floats:
        """Return parameters that favour no class, (size,)."""
        return np.zeros(self.size)

    def units(self, observations: Observations) -> Floats:
        """Return for each parameter a change that moves a log density by about one, (size,)."""
        return np.ones(self.size)

    def model_columns(self, observations: Observations) -> Floats | None:
        """Return the columns, (P, W), that each row of its coefficients multiplies, if any."""
        return None

    # The density

    @abstractmethod
    def sum_out(self, x: Floats, emissions: Emissions) -> tuple[Floats, Pullback]:
        """Return log f, (K, U), and its pullback."""

    @abstractmethod
    def record_counts(self, x: Floats, emissions: Emissions, counts: Floats) -> Floats:
        """Return the distinct records' expected counts, (K, V), given the patterns', (K, U)."""

    def node_chances(self, x: Floats, emissions: Emissions) -> Floats | None:
        """Return the chances of a grid's nodes, (K, Q, U), given the gate's class and the pattern.

        That is None unless the latent sums those nodes out, in the families' place.
        """
        return None

    @abstractmethod
    def occasions(self, x: Floats, emissions: Emissions, pattern: Ints, first: Floats) -> Occasions:
        """Return the records of n patterns, with their classes' chances given the responses.

        ``first``, (K, n), has the chances of the gate's class, also given the responses. ``misfit``
        uses the result to average its scores over the classes.
        """

    # Draws

    def can_draw_counts(self, emissions: Emissions) -> bool:
        """Return whether the families' own updates, after :meth:`draw_counts`, are Gibbs steps."""
        return True

    @abstractmethod
    def draw_counts(
        self, x: Floats, emissions: Emissions, counts: Floats, rng: np.random.Generator
    ) -> list[CountedFamily]:
        """Draw the counts that each family's update takes, given the patterns', (K, U)."""

    @abstractmethod
    def draw_paths(
        self, x: Floats, emissions: Emissions, first: Ints, pattern: Ints, rng: np.random.Generator
    ) -> Ints:
        """Draw everyone's class at each wave, (T, N), given their ``first`` and ``pattern``."""

    @abstractmethod
    def simulate(
        self,
        x: Floats,
        observations: Observations,
        first: Ints,
        rng: np.random.Generator,
        completions: Ints | None = None,
    ) -> Ints:
        """Draw each record's class, (M,), from the prior, given each individual's ``first``, (N,).

        Known classes are kept. ``completions``, (N,), says which completion of their covariates
        those with gaps have.
        """

    # The PyMC model

    @property
    def allocation_names(self) -> list[str]:
        """What the unknown classes are called, in each row of :meth:`draw_paths` but the first."""
        return []

    @abstractmethod
    def add_variables(
        self, first: pt.TensorVariable, observations: Observations, prior: Prior, names: GateNames
    ) -> LatentGraph:
        """Add its parameters and classes to the current model, given the gate's classes, (N,)."""
