"""Items with any number of answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag

from pymc_moe.data.columns import Levels, refuse_identifier
from pymc_moe.data.wording import joined, listed
from pymc_moe.experts.base import ColumnFamily, Experts, Observed, Outcome
from pymc_moe.experts.beta import BetaExperts
from pymc_moe.experts.observed import observe_cells
from pymc_moe.experts.parameters import Parameter, Profile, Variable
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.validation import check_positive


@dataclass(frozen=True)
class Categorical(ColumnFamily):
    """Items with any answers, independent within a class, each with a symmetric Dirichlet prior.

    The posterior gains ``probability`` (component, answer), where an answer is named
    ``"item = level"``. Levels are those that occur, in a categorical column's order or else sorted.

    Parameters
    ----------
    columns : list of str
    concentration : float
        The Dirichlet prior's parameter.
    """

    concentration: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(concentration=self.concentration)

    def in_words(self) -> str:
        return (
            f"probabilities for the answers to {joined(self.responses())}, independent within the "
            f"class, with symmetric Dirichlet({self.concentration:g}) priors"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        for name in self.columns:
            refuse_identifier(frame[name])
        items = tuple(Levels.learn(frame[name]) for name in self.columns)
        if empty := [item.column for item in items if not item.values]:
            raise ValueError(f"Nobody answered {listed(empty)}. Leave it out of the responses.")
        later = np.concatenate([np.arange(len(item.values) - 1, 0, -1.0) for item in items])
        if len(later) == 0:
            raise ValueError(f"Everyone gave the same answer to {listed(self.columns)}.")
        a = np.full(len(later), float(self.concentration))
        return CategoricalExperts(n_classes, suffix, a, a * later, items)


@dataclass(frozen=True, eq=False)
class CategoricalExperts(BetaExperts):
    """Stick breaking: an answer is a failure at each earlier level and a success at its own.

    Under a Dirichlet prior the trials' probabilities are independent Betas.
    """

    items: tuple[Levels, ...]

    def declare(self) -> list[Parameter]:
        sticks = [f"{item.column} = {value}" for item in self.items for value in item.values[:-1]]
        return [Parameter("stick", {"stick_answer": sticks}, "logit")]

    @cached_property
    def _trials(self) -> Floats:
        """The successes and failures that make up each of the A answers, (A, 2J)."""
        shapes = [(len(item.values), len(item.values) - 1) for item in self.items]
        successes = block_diag(*(np.eye(*shape) for shape in shapes))
        return np.hstack([successes, block_diag(*(np.tri(*shape, k=-1) for shape in shapes))])

    @cached_property
    def _answers(self) -> Ints:
        """Each item's answers, (items, most levels), padded with −1."""
        sizes = np.array([len(item.values) for item in self.items])[:, None]
        level = np.arange(sizes.max())
        return np.where(level < sizes, sizes.cumsum(axis=0) - sizes + level, -1)

    @property
    def _names(self) -> list[str]:
        return [f"{item.column} = {value}" for item in self.items for value in item.values]

    def _probability(self, theta: Floats) -> Floats:
        return np.exp(self.log_chances(theta) @ self._trials.T)

    def encode(self, frame: pd.DataFrame) -> Floats:
        codes = np.column_stack([item.codes(frame[item.column]) for item in self.items])
        return np.where(codes < 0, np.nan, codes)

    def clusterable(self, encoded: Floats) -> Floats:
        return self.outcome_values(encoded)

    def prepare(self, encoded: Floats) -> Floats:
        return np.asfortranarray(np.nan_to_num(self.outcome_values(encoded)) @ self._trials)

    def coords(self) -> dict[str, list[str]]:
        questions = [item.column for item in self.items]
        return super().coords() | {
            self.named("question"): questions,
            self.named("answer"): self._names,
        }

    def add_variables(self, encoded: Floats, allocation: Any) -> None:
        stick = self.add_parameter("stick", pm.Beta, self.a, self.b)
        log_chances = pt.concatenate([pt.log(stick), pt.log1p(-stick)], axis=1)
        probability = pt.exp(log_chances @ self._trials.T)
        dims = ("component", self.named("answer"))
        probability = pm.Deterministic(self.named("probability"), probability, dims=dims)
        table = probability[:, self._answers] * (self._answers >= 0)
        observe_cells(self.observed, pm.Categorical, [table[allocation]], encoded)

    def report(self, theta: Floats) -> dict[str, Variable]:
        probability = Variable(("component", self.named("answer")), self._probability(theta))
        return {self.named("probability"): probability} | super().report(theta)

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        mass = np.log(np.maximum(posterior["probability" + self.suffix] @ self._trials, 1e-300))
        return (mass[..., : self.width] - mass[..., self.width :]).reshape(*mass.shape[:-2], -1)

    def profile(self, theta: Floats) -> Profile:
        return Profile([outcome.name for outcome in self.outcomes], self._probability(theta))

    @property
    def observed(self) -> Observed:
        return Observed("answers" + self.suffix, ("obs", "question" + self.suffix))

    @property
    def outcomes(self) -> list[Outcome]:
        return [
            Outcome(i.column, f"P({i.column} = {value})") for i in self.items for value in i.values
        ]

    @property
    def answers_per_item(self) -> list[int]:
        return [len(item.values) for item in self.items]

    def outcome_values(self, responses: Floats) -> Floats:
        item, level = np.nonzero(self._answers >= 0)
        return np.where(np.isnan(responses[:, item]), np.nan, responses[:, item] == level)

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        return self._probability(theta)[:, None]

    def simulate(
        self, theta: Floats, encoded: Floats, allocation: Ints, rng: np.random.Generator
    ) -> Floats:
        below = (self._probability(theta)[:, self._answers] * (self._answers >= 0)).cumsum(axis=2)
        below /= below[..., -1:]
        return (rng.random((*encoded.shape, 1)) >= below[allocation]).sum(axis=2).astype(float)
