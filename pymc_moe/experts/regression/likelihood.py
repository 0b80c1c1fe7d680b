"""What a regression needs of a likelihood.

For K classes and U rows, the linear predictor η is (K, U). A class's E other parameters, its
*extras*, are (K, E), on the scale on which they are sampled. A row's *size* is its exposure or its
number of trials.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import betaln, gammaln

from pymc_moe.data.censoring import Limits
from pymc_moe.experts.observed import PymcDistribution
from pymc_moe.experts.poisson import read_exposure
from pymc_moe.experts.spread import Sd
from pymc_moe.experts.updates import SELDOM
from pymc_moe.kernels.arrays import Floats

# A likelihood's own form of the responses.
Rows = TypeVar("Rows")
# The same arithmetic serves the sampler's arrays and the PyMC model's tensors.
Values: TypeAlias = Floats | TensorVariable
Tensors: TypeAlias = Mapping[str, TensorVariable]


@dataclass(frozen=True)
class Options:
    """The arguments of ``Regression`` that likelihoods read."""

    exposure: str | None = None
    trials: str | int | None = None
    censored: Limits | None = None
    dof: float = 3.0
    scale: float | None = None
    sd: Sd = None
    positive: Hashable = None
    equal_sigma: bool = False

    @property
    def size_from(self) -> str | int | None:
        """The column of the rows' sizes, or the one size of all rows, if there is either."""
        return self.exposure or self.trials


class RowDistribution(NamedTuple):
    """The rows' distribution in PyMC's terms: its class, and a tensor for each parameter."""

    kind: PymcDistribution
    parameters: list[TensorVariable]


class Extra(NamedTuple):
    """A parameter of each class beside its coefficients.

    With the ``transform`` "log" its prior is Gamma(a, b), and with "logit" Beta(a, b). With
    ``coords`` it is a vector. ``identifies`` says whether relabelling may tell classes apart by it.
    """

    name: str
    transform: str
    a: float | Floats
    b: float | Floats
    identifies: bool = True
    coords: Mapping[str, Sequence[str]] = {}

    @property
    def distribution(self) -> type[pm.Distribution]:
        """The prior, as PyMC's class."""
        return pm.Gamma if self.transform == "log" else pm.Beta

    @property
    def form(self) -> Floats:
        """The prior of each transformed value, as a column of ``log_prior_form``'s table."""
        size = math.prod(map(len, self.coords.values()))
        a = np.full(size, self.a)
        b = np.full(size, self.b)
        zero = np.zeros(size)
        if self.transform == "log":
            return np.array([a * np.log(b) - gammaln(a), a, zero, b, zero])
        return np.array([-betaln(a, b), a, zero, zero, a + b])


@dataclass(frozen=True)
class Likelihood(ABC, Generic[Rows]):
    """The distribution of a ``response`` given its linear predictor η, and each row's size.

    Attributes
    ----------
    title, stem : its name in a report, and what its variables' names begin with
    link : what a profile's name has in front of the response
    takes : the options of ``Regression`` that it reads
    draw_rate : in what share of the sweeps its own update is worth its cost
    is_poisson : whether the response's variance should equal its mean
    centre, unit : on the scale of the link, a row's predictor is centre + unit · η
    """

    title: ClassVar[str]
    stem: ClassVar[str]
    link: ClassVar[str] = ""
    takes: ClassVar[tuple[str, ...]] = ()
    draw_rate: ClassVar[float] = SELDOM
    is_poisson: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True

    response: str
    centre: float = 0.0
    unit: float = 1.0

    @classmethod
    def read_size(cls, frame: pd.DataFrame, source: str | int | None) -> Floats:
        """Return each row's size: by default an exposure."""
        assert not isinstance(source, int)
        return read_exposure(frame, source)

    @classmethod
    def check(cls, options: Options) -> None:
        """Raise if one of its own options is wrong."""

    @classmethod
    def details(cls, options: Options) -> str:
        """Return a phrase to follow "with" in a report, such as the priors of the extras."""
        return ""

    @classmethod
    @abstractmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Options) -> Self:
        """Check the training responses, and learn their centre and unit."""

    @abstractmethod
    def encode(self, column: pd.Series, size: Floats) -> Floats:
        """Return responses as numbers, or raise if one is impossible."""

    @property
    def extras(self) -> tuple[Extra, ...]:
        """Each class's parameters beside its coefficients."""
        return ()

    @property
    def filler(self) -> float:
        """A possible response, to stand in a gap of PyMC's graph."""
        return 0

    @property
    def outcome(self) -> str:
        """What a reader calls the quantity that :meth:`mean` gives."""
        return self.response

    def shown(self, extras: Mapping[str, Values]) -> dict[str, Values]:
        """Return what a reader sees of the extras, from arrays or tensors by name."""
        return dict(extras)

    def variance(self, shown: Mapping[str, Floats]) -> Floats | None:
        """For a continuous response, return each class's variance; NaN if that says little."""
        return None

    def squared_scale(self, shown: Mapping[str, Floats]) -> Floats | None:
        """For a continuous response, return each class's σ², even if it is not the variance."""
        return self.variance(shown)

    @abstractmethod
    def prepare(self, y: Floats, size: Floats) -> Rows:
        """Return the ``data`` that the density takes. A gap is zero in ``y``, and has no weight."""

    def linked(self, y: Floats, size: Floats) -> Floats:
        """Return each response on the scale of η, as a rough guess of its linear predictor."""
        return (y - self.centre) / self.unit

    @abstractmethod
    def log_density(self, eta: Floats, extras: Floats, data: Rows) -> Floats:
        """Return log f(y), (K, U). It may overwrite ``eta``."""

    @abstractmethod
    def gradient(self, eta: Floats, extras: Floats, data: Rows, weight: Floats) -> Sequence[Floats]:
        """Return the gradient of Σ weight · log f(y): in η, (K, U), then in each extra, (K,)."""

    @abstractmethod
    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        """Return E[y]. Here and in :meth:`simulate`, the extras are (..., E) and broadcast."""

    @abstractmethod
    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each η."""

    @abstractmethod
    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        """Return the rows' distribution, from each one's predictor, shown extras and size."""


class Conjugate(ABC):
    """A likelihood whose parameters have exact draws given the classes."""

    # Whether a draw takes time for each individual, not only for each row.
    draws_each_individual: ClassVar[bool] = False

    @abstractmethod
    def draw(
        self,
        coefficients: Floats,
        extras: Floats,
        x: Floats,
        y: Floats,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> None:
        """Draw the ``coefficients``, (K, Q), and the ``extras`` in place.

        ``x`` is the model matrix, (Q, U); ``y`` the prepared responses, (U,); ``counts`` each row's
        individuals by class, (K, U); and ``variance`` the coefficients' prior variances, (K, Q).
        """
