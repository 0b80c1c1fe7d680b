"""The base of experts whose responses are items, with a probability for each answer."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_moe.data.columns import Levels
from pymc_moe.experts.base import Experts, Outcome
from pymc_moe.experts.observed import observe_cells
from pymc_moe.experts.parameters import Profile
from pymc_moe.experts.protocols import Items
from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ItemExperts(Experts[Floats], Items):
    """Experts for items. An encoded row holds the level of each item, counted from 0.

    An *answer* is one level of one item. The A answers are numbered item after item.
    """

    items: tuple[Levels, ...]

    @abstractmethod
    def probability(self, theta: Floats) -> Floats:
        """Return each answer's probability, (..., K, A)."""

    @cached_property
    def answers(self) -> Ints:
        """The numbers of each item's answers, (items, most levels), padded with −1."""
        sizes = np.array(self.answers_per_item)[:, None]
        first_answer = sizes.cumsum(axis=0) - sizes
        level = np.arange(sizes.max())
        return np.where(level < sizes, first_answer + level, -1)

    def _by_item(self, probability: Floats | TensorVariable) -> Floats | TensorVariable:
        """Return the answers' probabilities, (K, A), as (K, items, most levels), padded with 0."""
        return probability[:, self.answers] * (self.answers >= 0).astype(float)

    def answer_names(self, levels: slice = slice(None)) -> list[str]:
        """Return the names of these levels of every item."""
        return [f"{item.column} = {value}" for item in self.items for value in item.values[levels]]

    def encode(self, frame: pd.DataFrame) -> Floats:
        codes = np.column_stack([item.codes(frame[item.column]) for item in self.items])
        return np.where(codes < 0, np.nan, codes)

    @abstractmethod
    def add_probability(self) -> TensorVariable:
        """Add the parameters to the current model. Return each answer's probability, (K, A)."""

    def add_variables(self, encoded: Floats, allocation: TensorVariable, owner: Ints) -> None:
        table = self._by_item(self.add_probability())
        observe_cells(self.observed, pm.Categorical, [table[allocation]], encoded)

    def ranges(self) -> dict[str, str | None]:
        chances = map(self.named, ("probability", "rating_probability"))
        return super().ranges() | dict.fromkeys(chances, "logit")

    def profile(self, theta: Floats) -> Profile:
        return Profile([outcome.name for outcome in self.outcomes], self.probability(theta))

    @property
    def outcomes(self) -> list[Outcome]:
        outcomes = []
        for item in self.items:
            outcomes += [
                Outcome(item.column, f"P({item.column} = {value})") for value in item.values
            ]
        return outcomes

    @property
    def answers_per_item(self) -> list[int]:
        return [len(item.values) for item in self.items]

    def outcome_values(self, responses: Floats) -> Floats:
        item, level = np.nonzero(self.answers >= 0)
        return np.where(np.isnan(responses[:, item]), np.nan, responses[:, item] == level)

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        return self.probability(theta)[:, None]

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        cumulative = self._by_item(self.probability(theta)).cumsum(axis=2)
        # Rounding must not leave the last below 1, where a draw could pass it.
        cumulative /= cumulative[..., -1:]
        uniform = rng.random((*encoded.shape, 1))
        return (uniform >= cumulative[allocation]).sum(axis=2).astype(float)
