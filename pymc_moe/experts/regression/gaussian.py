"""y ~ N(μ, σ²).

The response is standardised, as (y − centre) / unit. On that scale 1/σ² ~ Gamma(shape, rate), and
its logarithm is the first of a class's extras, the parameters beside its coefficients.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_moe.data.columns import location_and_spread, numbers
from pymc_moe.experts.regression.likelihood import (
    Conjugate,
    Extra,
    Likelihood,
    Options,
    RowDistribution,
    Rows,
    Tensors,
    Values,
)
from pymc_moe.experts.spread import prior_variances
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses.normal import LOG_ROOT_2PI
from pymc_moe.kernels.updates.coefficients import draw_coefficients
from pymc_moe.kernels.updates.gig import draw_log_gamma

# The name of the first extra, 1/σ² of the standardised response.
PRECISION = "precision_raw"


def normal_log_density(eta: Floats, extras: Floats, y: Floats, unit: float) -> Floats:
    """Return log N(y | η, σ²) − log ``unit``, (K, U), for standardised y. It overwrites ``eta``."""
    log_precision = extras[:, :1]
    density = np.square(np.subtract(y, eta, out=eta), out=eta)
    density *= -0.5 * np.exp(log_precision)
    density += 0.5 * log_precision - LOG_ROOT_2PI - math.log(unit)
    return density


def normal_gradient(
    eta: Floats, extras: Floats, y: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient of Σ weight · log N(y | η, σ²) in η, and in log(1/σ²).

    It overwrites ``eta``.
    """
    residual = np.subtract(y, eta, out=eta)
    by_eta = weight * residual
    by_eta *= np.exp(extras[:, :1])
    return by_eta, 0.5 * (weight.sum(axis=1) - np.vecdot(by_eta, residual))


@dataclass(frozen=True)
class LocationScale(Likelihood[Rows]):
    """A continuous response with a location and a scale σ, where 1/σ² ~ Gamma(shape, rate)."""

    is_discrete = False
    takes: ClassVar[tuple[str, ...]] = ("dof", "scale", "sd", "equal_sigma")

    shape: float = 1.0
    rate: float = 1.0

    @classmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Options) -> Self:
        name = str(column.name)
        centre, unit = location_and_spread(column)
        within = float(prior_variances(options.sd, [name], np.array([unit]))[0])
        scale = within * unit**2 if options.scale is None else options.scale
        if not has_intercept:
            # The slopes must then reach the response from zero.
            unit = math.hypot(centre, unit)
            centre = 0.0
        return cls(name, centre, unit, shape=options.dof / 2, rate=scale / 2 / unit**2)

    def encode(self, column: pd.Series, size: Floats) -> Floats:
        return numbers(column)

    @property
    def extras(self) -> tuple[Extra, ...]:
        return (Extra(PRECISION, "log", self.shape, self.rate),)

    def shown(self, extras: Mapping[str, Values]) -> dict[str, Values]:
        others = dict(extras)
        return {"sigma": self.unit / others.pop(PRECISION) ** 0.5} | others

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        return self.centre + self.unit * eta

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        return self.centre + self.unit * rng.normal(eta, np.exp(-0.5 * extras[:, 0]))


class Normal(LocationScale[Floats], Conjugate):
    """Normal errors."""

    title = "linear"
    stem = ""
    draw_rate = 1.0

    def prepare(self, y: Floats, size: Floats) -> Floats:
        return self.linked(y, size)

    def log_density(self, eta: Floats, extras: Floats, data: Floats) -> Floats:
        return normal_log_density(eta, extras, data, self.unit)

    def gradient(
        self, eta: Floats, extras: Floats, data: Floats, weight: Floats
    ) -> Sequence[Floats]:
        return normal_gradient(eta, extras, data, weight)

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        return RowDistribution(pm.Normal, [predictor, shown["sigma"]])

    def variance(self, shown: Mapping[str, Floats]) -> Floats | None:
        return shown["sigma"] ** 2

    def draw_log_precision(self, n: Floats, squares: Floats, rng: np.random.Generator) -> Floats:
        """Draw the log of 1/σ² ~ G(shape + n/2, rate + squares/2) for each class, (K,)."""
        return draw_log_gamma(self.shape + 0.5 * n, rng) - np.log(self.rate + 0.5 * squares)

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
        """Draw the precision before and after the coefficients, which makes the move reversible."""

        def draw_precision() -> None:
            squares = (counts * (y - coefficients @ x) ** 2).sum(axis=1)
            extras[:, 0] = self.draw_log_precision(counts.sum(axis=1), squares, rng)

        draw_precision()
        for k, b in enumerate(coefficients):
            rows = np.flatnonzero(counts[k])
            weight = counts[k, rows] * math.exp(extras[k, 0])
            b[:] = draw_coefficients(
                x.take(rows, axis=1), weight, weight * y[rows], variance[k], b, rng
            )
        draw_precision()
