"""y ~ Poisson(μ), with log μ = log exposure + centre + η."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from pymc_moe.data.columns import read_counts
from pymc_moe.experts.poisson import overall_rate
from pymc_moe.experts.regression.likelihood import (
    Likelihood,
    Options,
    RowDistribution,
    Tensors,
)
from pymc_moe.kernels.arrays import Floats, Ints

# An empty class draws its coefficients from their prior. This cap on the log keeps its mean finite.
_LARGEST_LOG = 300.0
# NumPy cannot draw a count with a larger mean.
_LARGEST_MEAN = 1e18


@dataclass(frozen=True, eq=False)
class CountRows:
    """Each row's count, its mean at η = 0, and the Poisson log density's constant, each (U,)."""

    y: Floats
    usual: Floats
    constant: Floats

    def mean(self, eta: Floats) -> Floats:
        """Return each class's means μ, (K, U)."""
        return self.usual * np.exp(np.minimum(eta, _LARGEST_LOG))

    @cached_property
    def distinct(self) -> tuple[Floats, Ints]:
        """The distinct counts, and which of them each row has."""
        return np.unique(self.y, return_inverse=True)

    @cached_property
    def zeros(self) -> Ints:
        """The rows whose count is zero."""
        return np.flatnonzero(self.y == 0)

    @cached_property
    def at_zeros(self) -> "CountRows":
        """The data of the rows whose count is zero."""
        return CountRows(self.y[self.zeros], self.usual[self.zeros], self.constant[self.zeros])


class Poisson(Likelihood[CountRows]):
    """Counts whose variance is their mean. The intercept's prior is centred on the overall rate."""

    title = "Poisson"
    stem = "poisson_"
    link = "log "
    is_poisson = True
    takes = ("exposure",)

    @classmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Options) -> Self:
        rate = overall_rate(read_counts(column), size)
        return cls(str(column.name), math.log(rate) if has_intercept else 0.0)

    def encode(self, column: pd.Series, size: Floats) -> Floats:
        return read_counts(column)

    def prepare(self, y: Floats, size: Floats) -> CountRows:
        usual = size * math.exp(self.centre)
        return CountRows(y, usual, y * np.log(usual) - gammaln(y + 1))

    def linked(self, y: Floats, size: Floats) -> Floats:
        return np.log((y + 0.5) / (size * math.exp(self.centre) + 0.5))

    def log_density(self, eta: Floats, extras: Floats, data: CountRows) -> Floats:
        return data.y * eta - data.mean(eta) + data.constant

    def gradient(
        self, eta: Floats, extras: Floats, data: CountRows, weight: Floats
    ) -> Sequence[Floats]:
        return (weight * (data.y - data.mean(eta)),)

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        return size * np.exp(np.minimum(self.centre + eta, _LARGEST_LOG))

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(np.minimum(self.mean(eta, extras, size), _LARGEST_MEAN))

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        return RowDistribution(pm.Poisson, [size * pm.math.exp(predictor)])
