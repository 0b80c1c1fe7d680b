"""P(y = 1) = logistic(η)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import expit, log_expit

from pymc_moe.data.binary import BinaryCoding, learn_binary_codings
from pymc_moe.experts.regression.likelihood import (
    Conjugate,
    Likelihood,
    Options,
    RowDistribution,
    Tensors,
)
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates.coefficients import draw_coefficients
from pymc_moe.kernels.updates.polya_gamma import draw_polya_gamma


@dataclass(frozen=True)
class Logistic(Likelihood[Floats], Conjugate):
    """A yes/no response, with its ``coding``."""

    title = "logistic"
    stem = "logit_"
    link = "logit "
    draw_rate = 1.0
    draws_each_individual = True
    takes = ("positive",)

    coding: BinaryCoding = field(kw_only=True)

    @classmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Options) -> Self:
        (coding,) = learn_binary_codings(column.to_frame(), options.positive)
        return cls(coding.column, coding=coding)

    def encode(self, column: pd.Series, size: Floats) -> Floats:
        return self.coding.encode(column.to_frame())

    @property
    def outcome(self) -> str:
        return f"P({self.response} = {self.coding.positive})"

    def prepare(self, y: Floats, size: Floats) -> Floats:
        return y

    def log_density(self, eta: Floats, extras: Floats, data: Floats) -> Floats:
        return log_expit((2.0 * data - 1.0) * eta)

    def gradient(
        self, eta: Floats, extras: Floats, data: Floats, weight: Floats
    ) -> Sequence[Floats]:
        return (weight * (data - expit(eta)),)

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
        """Draw each class's coefficients b, by Pólya-Gamma augmentation.

        With a row's count n and the prior variances v, draw ω ~ PG(n, x'b), and then
        b ~ N(V X'n(y − ½), V) with V⁻¹ = X'ΩX + diag(1/v).
        """
        for k, b in enumerate(coefficients):
            rows = np.flatnonzero(counts[k])
            columns = x.take(rows, axis=1)
            n = counts[k, rows]
            omega: Floats = np.empty(len(rows))
            if len(rows):
                omega = draw_polya_gamma(n, b @ columns, rng, omega)
            b[:] = draw_coefficients(columns, omega, n * (y[rows] - 0.5), variance[k], b, rng)

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        return expit(eta)

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.random(eta.shape) < expit(eta)

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        return RowDistribution(pm.Bernoulli, [pm.math.sigmoid(predictor)])
