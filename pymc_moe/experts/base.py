"""What the package needs of a family of experts.

A user names a :class:`Family`. Bound to their data it becomes :class:`Experts`, which hold the
codings and the prior, and do the mathematics. The experts' parameters are one unconstrained vector
``theta``: K runs of ``width`` entries, one for each class, then ``n_shared`` common to all.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.priors.shrinkage import Shrinkage


class Variable(NamedTuple):
    """A posterior variable: its dimensions and values, after any leading axes for draws."""

    dims: tuple[str, ...]
    values: Floats


class Profile(NamedTuple):
    """What describes each class to a reader: a name for each of F quantities, and (..., K, F)."""

    names: list[str]
    values: Floats


class Observed(NamedTuple):
    """The name and dimensions of a family's observed variable."""

    name: str
    dims: tuple[str, ...]


class Outcome(NamedTuple):
    """A number that a response gives: its value, or whether it took one of its levels."""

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

    @abstractmethod
    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> "Experts":
        """Check the training data, and learn codings and data-dependent priors from it.

        ``frame`` has a row for each individual, indexed by its position in the user's data.
        """


def column_names(columns: str | Iterable[str]) -> tuple[str, ...]:
    """Return a family's ``columns`` argument as a tuple."""
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    if not names:
        raise ValueError("columns is empty: name at least one response column.")
    return tuple(map(str, names))


@dataclass(frozen=True, eq=False)
class Experts(ABC):
    """One family's experts for K classes.

    Attributes
    ----------
    n_classes
    suffix : ends every variable and dimension name, so that a family can appear twice in a model
    """

    n_classes: int
    suffix: str

    @property
    @abstractmethod
    def width(self) -> int:
        """Number of parameters of each class."""

    @property
    def n_shared(self) -> int:
        """Number of parameters common to all classes."""
        return 0

    @property
    def size(self) -> int:
        """Length of ``theta``."""
        return self.n_classes * self.width + self.n_shared

    @property
    def shrinkage(self) -> Shrinkage | None:
        """The entries of ``theta`` that have a prior with scales, which the sampler looks after."""
        return None

    @property
    def differentiable(self) -> bool:
        """Whether the family has :meth:`gradient`, which the joint move needs."""
        return type(self).gradient is not Experts.gradient

    @property
    def sampled_by_pymc(self) -> bool:
        """Whether PyMC's own steps update ``theta``, so that :meth:`draw` only serves the start."""
        return False

    def by_class(self, theta: Floats) -> Floats:
        """Return the classes' own parameters, (..., K, width)."""
        own = theta[..., : self.n_classes * self.width]
        return own.reshape(*theta.shape[:-1], self.n_classes, self.width)

    # Data

    @abstractmethod
    def encode(self, frame: pd.DataFrame) -> Floats:
        """Return what the experts need of each row, (N, c): the responses first, NaN if missing."""

    def check_new_data(self) -> None:  # noqa: B027 (most families have nothing to check)
        """Raise if the experts can only be evaluated on the training rows."""

    def live_rows(self) -> Floats | None:
        """Return the individuals' encoded rows, if ``pm.set_data`` can change them."""
        return None

    def clusterable(self, encoded: Floats) -> Floats:
        """Return numbers, (U, any), in which similar rows are near, to seed the search."""
        return encoded

    def prepare(self, encoded: Floats) -> Any:
        """Turn U encoded rows into the ``data`` that the methods below take."""
        return encoded

    # Mathematics

    def start(self) -> Floats:
        """Return a value of ``theta`` from which :meth:`draw` can begin."""
        return np.zeros(self.size)

    @abstractmethod
    def log_density(self, theta: Floats, data: Any) -> Floats:
        """Return log f_k(y_u) of what each row answered, (K, U)."""

    @abstractmethod
    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        """Return the normalised log prior outside :attr:`shrinkage`, and its gradient."""

    @abstractmethod
    def draw(
        self, theta: Floats, data: Any, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Update ``theta`` given how many individuals of each row are in each class, (K, U).

        ``variance`` is the current prior variance of the entries under :attr:`shrinkage`. The
        update must be reversible, as an exact draw is: the evidence rejects some of its results.
        """

    def log_marginal(self, data: Any, counts: Floats) -> float | None:
        """Return log p(y | allocation) if it has a closed form. The paper's bridge needs it."""
        return None

    def gradient(self, theta: Floats, data: Any, weight: Floats) -> Floats:
        """Return the gradient in ``theta`` of Σ_ku weight_ku log f_k(y_u). Optional."""
        raise NotImplementedError

    # The PyMC model

    @abstractmethod
    def coords(self) -> dict[str, list[str]]:
        """Return the dimensions that the family adds to the model."""

    @abstractmethod
    def add_variables(self, encoded: Floats, allocation: Any) -> None:
        """Add the parameters and the observed responses to the current model."""

    @abstractmethod
    def to_values(self, theta: Floats) -> dict[str, Floats]:
        """Return each free variable on the scale on which PyMC samples it."""

    @abstractmethod
    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        """Undo :meth:`to_values`."""

    # Results. ``theta`` may have leading axes for draws.

    @abstractmethod
    def report(self, theta: Floats) -> dict[str, Variable]:
        """Return the posterior's variables, in the user's units."""

    @abstractmethod
    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        """Undo :meth:`report`."""

    @abstractmethod
    def profile(self, theta: Floats) -> Profile:
        """Return what a summary shows of each class."""

    # Prediction, for one draw of ``theta``

    @property
    @abstractmethod
    def observed(self) -> Observed:
        """The observed variable, whose columns are the first ones of the encoded rows."""

    @property
    @abstractmethod
    def outcomes(self) -> list[Outcome]:
        """The F numbers whose expectations describe the responses."""

    @property
    def n_answers(self) -> list[int]:
        """For items, how many answers each has. Too few cannot identify the classes."""
        return []

    def variances(self, theta: Floats) -> Floats | None:
        """For continuous outcomes, return their variances within each class, (..., K, F)."""
        return None

    def outcome_values(self, responses: Floats) -> Floats:
        """Return the outcomes, (N, F), of rows that begin with encoded responses."""
        return responses[:, : len(self.outcomes)]

    @abstractmethod
    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        """Return each class's expected outcomes, (K, N, F), or (K, 1, F) if all rows are alike."""

    @abstractmethod
    def simulate(
        self, theta: Floats, encoded: Floats, allocation: Ints, rng: np.random.Generator
    ) -> Floats:
        """Draw every encoded response of N individuals whose classes are ``allocation``."""
