"""What the package needs of a family of experts.

A user names a :class:`Family`. Bound to their data it becomes :class:`Experts`, which hold the
codings and the prior, declare their parameters, and do the mathematics. Both are internal: a user's
own family derives from ``CustomFamily``, in ``custom/``.

A *record* is one row of the user's data. A *unit* is an individual, who has one class and one
record or several. A *gap* is a missing value.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from pymc_moe.data.formula import Terms
from pymc_moe.experts.parameters import Layout
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.priors.shrinkage import Shrinkage

# A family's own form of the rows.
Data = TypeVar("Data")

_IS_INTERNAL = (
    "That class is now internal to pymc_moe. Derive your family from pymc_moe.CustomFamily, which "
    "needs only its priors and its distribution: see 'Writing a family' in the manual."
)


class Observed(NamedTuple):
    """The name and dimensions of a family's observed variable."""

    name: str
    dims: tuple[str, ...]


class Outcome(NamedTuple):
    """A number to take the mean of: a response's value, or whether it took one of its levels."""

    response: str
    name: str


class Family(ABC):
    """A kind of response, and the columns that hold it."""

    @abstractmethod
    def responses(self) -> tuple[str, ...]:
        """Return the columns that are modelled, and may have gaps."""

    def predictors(self) -> tuple[str, ...]:
        """Return the other columns that the experts need. A row with a gap in one is left out."""
        return ()

    def split_by_response(self) -> tuple["Family", ...]:
        """Return the families that stand for this one in a model: itself, or one per response."""
        return (self,)

    @property
    def namespace(self) -> Hashable:
        """A key that two families share if their variables' names would clash without a suffix."""
        return type(self)

    def scales(self) -> tuple[str, ...]:
        """Return the responses that are read as numbers, or as ratings in their values' order."""
        return ()

    def formulas(self) -> tuple[Terms, ...]:
        """Return the terms of the experts' own regressions."""
        return ()

    def unchecked_responses(self) -> tuple[str, ...]:
        """Return the responses that can take no pair or direct effect, which misfit skips."""
        return ()

    def in_words(self) -> str:
        """Return what completes "Each class had its own", with the priors, for a report."""
        return "distribution of the responses, as defined in the accompanying code"

    @abstractmethod
    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> "Experts":
        """Check the training data, and learn codings and data-dependent priors from it.

        ``frame`` has a row for each record, indexed by its position in the user's data.
        """


def column_names(columns: str | Iterable[str]) -> tuple[str, ...]:
    """Return a family's ``columns`` argument as a tuple."""
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    if not names:
        raise ValueError("columns is empty: name at least one response column.")
    return tuple(map(str, names))


@dataclass(frozen=True)
class ColumnFamily(Family):
    """A family that models each of some columns."""

    columns: Iterable[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", column_names(self.columns))

    def responses(self) -> tuple[str, ...]:
        return tuple(self.columns)


@dataclass(frozen=True, eq=False)
class Experts(Layout, ABC, Generic[Data]):
    """One family's experts for K classes. :class:`Layout` declares their vector, ``theta``.

    N rows of a frame are encoded as numbers, (N, c). The U distinct ones are then prepared, once,
    as the family's own kind of ``Data``, on which the density works.

    This is all that a family must have. What it may add is in ``protocols`` and ``updates``.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if Experts in cls.__bases__ and not cls.__module__.startswith("pymc_moe."):
            raise TypeError(f"{cls.__name__} derives from Experts. {_IS_INTERNAL}")

    # Data

    @abstractmethod
    def encode(self, frame: pd.DataFrame) -> Floats:
        """Return what the experts need of each row, (N, c): the responses first, NaN if missing."""

    @abstractmethod
    def prepare(self, encoded: Floats) -> Data:
        """Return U encoded rows, (U, c), in the form that the density is quickest on."""

    def clusterable(self, encoded: Floats) -> Floats:
        """Return features, (U, any), by which rows are clustered to start the search for modes."""
        return encoded

    # The density and the prior

    def start(self) -> Floats:
        """Return a value of ``theta`` at which the density and the prior are finite."""
        return np.zeros(self.size)

    @abstractmethod
    def log_density(self, theta: Floats, data: Data) -> Floats:
        """Return the normalised log f_k(y_u), (K, U), with each row's gaps integrated out."""

    @abstractmethod
    def gradient(self, theta: Floats, data: Data, weight: Floats) -> Floats:
        """Return the gradient in ``theta`` of Σ_ku weight_ku log f_k(y_u)."""

    @abstractmethod
    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        """Return the normalised log prior of the parameters in no shrinkage, and its gradient."""

    @property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        """The blocks of ``theta`` with shrinkage priors, whose scales the sampler itself draws."""
        return ()

    # The PyMC model

    @abstractmethod
    def add_variables(self, encoded: Floats, allocation: TensorVariable, owner: Ints) -> None:
        """Add the parameters and the observed responses to the current model.

        ``allocation`` is each row's class, (N,), and ``owner`` its individual, (N,).
        """

    @property
    @abstractmethod
    def observed(self) -> Observed:
        """The observed variable, whose columns are the first ones of the encoded rows."""

    # Prediction, for one draw of ``theta``

    @abstractmethod
    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw the encoded responses of N rows, given each one's class and individual, (N,)."""

    @property
    @abstractmethod
    def outcomes(self) -> list[Outcome]:
        """The F numbers whose expectations describe the responses."""

    def outcome_values(self, responses: Floats) -> Floats:
        """Return the outcomes, (N, F), of rows that begin with encoded responses."""
        return responses[:, : len(self.outcomes)]

    @abstractmethod
    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        """Return each class's expected outcomes, (K, N, F), or (K, 1, F) if all rows are alike."""


def __getattr__(name: str) -> NoReturn:
    """Explain the failure of an import that only a user's subclass of ``Experts`` would make."""
    if name in ("Parameter", "Profile", "Variable"):
        raise ImportError(f"{name} was for subclasses of Experts. {_IS_INTERNAL}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
