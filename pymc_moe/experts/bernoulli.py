"""Yes/no items."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import expit

from pymc_moe.data.binary import BinaryCoding, learn_binary_codings
from pymc_moe.data.wording import joined
from pymc_moe.experts.base import ColumnFamily, Experts, Observed, Outcome
from pymc_moe.experts.beta import BetaExperts
from pymc_moe.experts.observed import observe_cells
from pymc_moe.experts.parameters import Parameter, Profile
from pymc_moe.experts.protocols import Items
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.validation import check_positive


@dataclass(frozen=True)
class Bernoulli(ColumnFamily):
    """Binary items, independent within a class: y_j ~ Bernoulli(p_kj), p_kj ~ Beta(a, b).

    The posterior gains ``p`` (component, item). Items may be coded 0/1, 1/2, False/True or no/yes,
    where the second counts as 1. Of any other two answers, the later in order does.

    Parameters
    ----------
    columns : list of str
    a, b : float
        The Beta prior's parameters.
    positive : optional
        The answer that counts as 1 in every item.
    """

    a: float = 1.0
    b: float = 1.0
    positive: Hashable = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(a=self.a, b=self.b)

    def in_words(self) -> str:
        return (
            f"probabilities for the yes/no items {joined(self.responses())}, independent within "
            f"the class, with Beta({self.a:g}, {self.b:g}) priors"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        codings = learn_binary_codings(frame[list(self.columns)], self.positive)
        a = np.full(len(codings), float(self.a))
        b = np.full(len(codings), float(self.b))
        return BernoulliExperts(n_classes, suffix, a, b, codings)


@dataclass(frozen=True, eq=False)
class BernoulliExperts(BetaExperts, Items):
    """Each of the J items is one trial, whose success is a yes."""

    codings: tuple[BinaryCoding, ...]

    def declare(self) -> list[Parameter]:
        return [Parameter("p", {"item": [coding.column for coding in self.codings]}, "logit")]

    def encode(self, frame: pd.DataFrame) -> Floats:
        return np.column_stack([coding.encode(frame) for coding in self.codings])

    def prepare(self, encoded: Floats) -> Floats:
        return np.hstack([encoded == 1, encoded == 0]).astype(float, order="F")

    def add_variables(self, encoded: Floats, allocation: TensorVariable, owner: Ints) -> None:
        p = self.add_parameter("p", pm.Beta, self.a, self.b)
        observe_cells(self.observed, pm.Bernoulli, [p[allocation]], encoded)

    def probability(self, theta: Floats) -> Floats:
        """Return the probabilities of each item's no and yes, (..., K, 2J)."""
        # A no has the log odds of a yes with the other sign.
        signs = np.tile([-1, 1], self.width)
        return expit(self.by_class(theta).repeat(2, axis=-1) * signs)

    def add_probability(self) -> TensorVariable:
        """Add the parameters to the current model. Return each no's and yes's chance, (K, 2J)."""
        p = self.add_parameter("p", pm.Beta, self.a, self.b)
        return pm.math.stack([1 - p, p], axis=-1).reshape((self.n_classes, -1))

    def profile(self, theta: Floats) -> Profile:
        return super().profile(theta)._replace(names=[outcome.name for outcome in self.outcomes])

    @property
    def observed(self) -> Observed:
        return Observed(self.named("items"), ("obs", self.named("item")))

    @property
    def outcomes(self) -> list[Outcome]:
        return [
            Outcome(item.column, f"P({item.column} = {item.positive})") for item in self.codings
        ]

    @property
    def answers_per_item(self) -> list[int]:
        return [2] * len(self.codings)

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        return expit(self.by_class(theta))[:, None]

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        return (rng.random(encoded.shape) < expit(self.by_class(theta))[allocation]).astype(float)
