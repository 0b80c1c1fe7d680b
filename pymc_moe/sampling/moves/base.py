"""What every move has, and the words that the moves share.

A *row* is the individuals with the same covariates and responses, and a *pattern* is one distinct
set of responses. The *allocation* is the individuals' classes, which a state holds as ``counts`` by
class and row. A move that sums the classes out sets those to None, and they are drawn afresh later.

A shrinkage prior gives each coefficient a variance, through its *scales*. A coefficient is in the
*spike* while that variance is tiny. The *active* parameters are all but the baseline class's zeros.

Shapes: K classes, P columns of the gate's model matrix, G rows and U patterns.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pymc_moe.model.mixture import Mixture, State


def acceptance_probability(log_ratio: float) -> float:
    """Return min(1, e^log_ratio) for a Metropolis test, or 0 if the ratio is not finite."""
    return math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0


class Move(ABC):
    """A transition that leaves the posterior invariant.

    Attributes
    ----------
    stats : names of the numbers that a call returns
    tuning : all that the move has learnt of one chain; everything else is data or scratch space
    """

    stats: ClassVar[tuple[str, ...]] = ()
    tuning: Any = None

    def __init__(self, arrays: Mixture) -> None:
        self.arrays = arrays

    @staticmethod
    @abstractmethod
    def applies(arrays: Mixture) -> bool:
        """Return whether the move has anything to do in this model."""

    @abstractmethod
    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> tuple[float, ...]:
        """Change ``state``, and return the values of ``stats``."""


class OccasionalMove(Move):
    """A move that does its work with probability ``rate``."""

    def __init__(self, arrays: Mixture, rate: float = 1.0) -> None:
        super().__init__(arrays)
        self._rate = rate

    def _is_due(self, rng: np.random.Generator) -> bool:
        """Return whether this call does any work."""
        return self._rate == 1.0 or rng.random() < self._rate
