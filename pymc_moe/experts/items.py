"""What experts share whose responses are items, with a probability for each answer."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.data.columns import Levels
from pymc_moe.experts.base import Experts, Outcome
from pymc_moe.experts.observed import observe_cells
from pymc_moe.experts.parameters import Profile
from pymc_moe.experts.protocols import Items
from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ItemExperts(Experts[Floats], Items):
    """An encoded row holds each item's level. All items together have A answers."""

    items: tuple[Levels, ...]

    @abstractmethod
    def probability(self, theta: Floats) -> Floats:
        """Return each answer's probability, (..., K, A)."""

    @cached_property
    def answers(self) -> Ints:
        """Each item's answers, (items, most levels), padded with −1."""
        sizes = np.array(self.answers_per_item)[:, None]
        level = np.arange(sizes.max())
        return np.where(level < sizes, sizes.cumsum(axis=0) - sizes + level, -1)

    def answer_names(self, levels: slice = slice(None)) -> list[str]:
        """Return the names of these levels of every item."""
        return [f"{item.column} = {value}" for item in self.items for value in item.values[levels]]

    def encode(self, frame: pd.DataFrame) -> Floats:
        codes = np.column_stack([item.codes(frame[item.column]) for item in self.items])
        return np.where(codes < 0, np.nan, codes)

    @abstractmethod
    def add_probability(self) -> Any:
        """Add the parameters to the current model, and return :meth:`probability`."""

    def add_variables(self, encoded: Floats, allocation: Any, owner: Ints) -> None:
        table = self.add_probability()[:, self.answers] * (self.answers >= 0)
        observe_cells(self.observed, pm.Categorical, [table[allocation]], encoded)

    def ranges(self) -> dict[str, str | None]:
        chances = map(self.named, ("probability", "rating_probability"))
        return super().ranges() | dict.fromkeys(chances, "logit")

    def profile(self, theta: Floats) -> Profile:
        return Profile([outcome.name for outcome in self.outcomes], self.probability(theta))

    @property
    def outcomes(self) -> list[Outcome]:
        return [
            Outcome(i.column, f"P({i.column} = {value})") for i in self.items for value in i.values
        ]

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
        below = (self.probability(theta)[:, self.answers] * (self.answers >= 0)).cumsum(axis=2)
        below /= below[..., -1:]
        return (rng.random((*encoded.shape, 1)) >= below[allocation]).sum(axis=2).astype(float)
