"""Items with any number of answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.linalg import block_diag

from pymc_moe.data.columns import Levels, refuse_identifier
from pymc_moe.data.wording import joined, listed
from pymc_moe.experts.base import ColumnFamily, Experts, Observed
from pymc_moe.experts.beta import BetaExperts
from pymc_moe.experts.items import ItemExperts
from pymc_moe.experts.parameters import Parameter, Variable
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses.trials import log_chances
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
        # Each level but an item's last has a stick, Beta(c, c × the number of later levels).
        n_later = np.concatenate([np.arange(len(item.values) - 1, 0, -1.0) for item in items])
        if len(n_later) == 0:
            raise ValueError(f"Everyone gave the same answer to {listed(self.columns)}.")
        a = np.full(len(n_later), float(self.concentration))
        return CategoricalExperts(n_classes, suffix, a, a * n_later, items)


@dataclass(frozen=True, eq=False)
class CategoricalExperts(ItemExperts, BetaExperts):
    """Stick breaking: an answer is a failure at each earlier level and a success at its own.

    So each level but an item's last is a trial. Its *stick* is the chance of that level, given
    that the answer is no earlier one. Under a Dirichlet prior the J sticks are independent Betas.
    """

    def declare(self) -> list[Parameter]:
        return [Parameter("stick", {"stick_answer": self.answer_names(slice(-1))}, "logit")]

    @cached_property
    def _trials(self) -> Floats:
        """The successes and failures that make up each of the A answers, (A, 2J)."""
        shapes = [(len(item.values), len(item.values) - 1) for item in self.items]
        successes = block_diag(*(np.eye(*shape) for shape in shapes))
        failures = block_diag(*(np.tri(*shape, k=-1) for shape in shapes))
        return np.hstack([successes, failures])

    def probability(self, theta: Floats) -> Floats:
        log_odds = self.by_class(theta)
        # The kernel has no axis for draws, so S draws of K classes are passed as S × K classes.
        log_chance = log_chances(log_odds.flatten(), log_odds.size // self.width)
        return np.exp(log_chance.reshape(*log_odds.shape[:-1], -1) @ self._trials.T)

    def clusterable(self, encoded: Floats) -> Floats:
        return self.outcome_values(encoded)

    def prepare(self, encoded: Floats) -> Floats:
        return np.asfortranarray(np.nan_to_num(self.outcome_values(encoded)) @ self._trials)

    def coords(self) -> dict[str, list[str]]:
        questions = [item.column for item in self.items]
        return super().coords() | {
            self.named("question"): questions,
            self.named("answer"): self.answer_names(),
        }

    def add_probability(self) -> TensorVariable:
        stick = self.add_parameter("stick", pm.Beta, self.a, self.b)
        log_chance = pt.concatenate([pt.log(stick), pt.log1p(-stick)], axis=1)
        probability = pt.exp(log_chance @ self._trials.T)
        dims = ("component", self.named("answer"))
        return pm.Deterministic(self.named("probability"), probability, dims=dims)

    def report(self, theta: Floats) -> dict[str, Variable]:
        probability = Variable(("component", self.named("answer")), self.probability(theta))
        return {self.named("probability"): probability} | super().report(theta)

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        """A stick's odds are its level's probability over that of all later levels."""
        log_mass = np.log(np.maximum(posterior[self.named("probability")] @ self._trials, 1e-300))
        log_odds = log_mass[..., : self.width] - log_mass[..., self.width :]
        return log_odds.reshape(*log_odds.shape[:-2], -1)

    @property
    def observed(self) -> Observed:
        return Observed(self.named("answers"), ("obs", self.named("question")))
