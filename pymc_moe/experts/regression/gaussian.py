"""y ~ N(μ, σ²). For (y − centre) / unit, the first extra is log(1/σ²) ~ log G(shape, rate)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.data.columns import location_and_spread, numbers
from pymc_moe.experts.regression.likelihood import Extra, Likelihood
from pymc_moe.experts.spread import prior_variances
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses.normal import LOG_ROOT_2PI
from pymc_moe.kernels.updates.coefficients import draw_coefficients
from pymc_moe.kernels.updates.gig import draw_log_gamma


@dataclass(frozen=True)
class Continuous(Likelihood):
    """What the likelihoods with a location and a spread share."""

    is_discrete = False
    takes: ClassVar[tuple[str, ...]] = ("dof", "scale", "sd", "equal_sigma")

    shape: float = 1.0
    rate: float = 1.0

    @classmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Any) -> Self:
        (centre, unit), name = location_and_spread(column), str(column.name)
        within = float(prior_variances(options.sd, [name], np.array([unit]))[0])
        scale = within * unit**2 if options.scale is None else options.scale
        if not has_intercept:
            centre, unit = 0.0, math.hypot(centre, unit)
        return cls(name, centre, unit, options.dof / 2, scale / 2 / unit**2)

    def encode(self, column: pd.Series, size: Floats) -> Floats:
        return numbers(column)

    @property
    def extras(self) -> tuple[Extra, ...]:
        return (Extra("precision_raw", "log", self.shape, self.rate),)

    def shown(self, extras: Mapping[str, Any]) -> dict[str, Any]:
        others = dict(extras)
        return {"sigma": self.unit / others.pop("precision_raw") ** 0.5} | others

    def prepare(self, y: Floats, size: Floats) -> Any:
        return self.linked(y, size)

    def log_density(self, eta: Floats, extras: Floats, data: Any) -> Floats:
        density = np.square(np.subtract(data, eta, out=eta), out=eta)
        density *= -0.5 * np.exp(extras[:, :1])
        density += 0.5 * extras[:, :1] - LOG_ROOT_2PI - math.log(self.unit)
        return density

    def gradient(self, eta: Floats, extras: Floats, data: Any, weight: Floats) -> Sequence[Floats]:
        residual = np.subtract(data, eta, out=eta)
        pull = weight * residual
        pull *= np.exp(extras[:, :1])
        return pull, 0.5 * (weight.sum(axis=1) - np.vecdot(pull, residual))

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        return self.centre + self.unit * eta

    def simulate(self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator) -> Any:
        return self.centre + self.unit * rng.normal(eta, np.exp(-0.5 * extras[:, 0]))

    def distribution(self, predictor: Any, shown: Mapping[str, Any], size: Any) -> Sequence[Any]:
        return pm.Normal, predictor, shown["sigma"]


class Normal(Continuous):
    """The plain one, which has a conjugate update."""

    title, stem, draw_rate = "linear", "", 1.0

    def variance(self, shown: Mapping[str, Floats]) -> Floats | None:
        return shown["sigma"] ** 2

    def draw_log_precision(self, n: Floats, squares: Floats, rng: np.random.Generator) -> Floats:
        """Draw the log of 1/σ² ~ G(shape + n/2, rate + squares/2) for each class, (K,)."""
        return draw_log_gamma(self.shape + 0.5 * n, rng) - np.log(self.rate + 0.5 * squares)

    def draw(self, b: Floats, extras: Floats, x: Floats, y: Floats, *given: Any) -> None:
        """Draw the precision before and after ``b``, to be reversible."""
        counts, variance, rng = given

        def draw_precision() -> None:
            squares = (counts * (y - b @ x) ** 2).sum(axis=1)
            extras[:, 0] = self.draw_log_precision(counts.sum(axis=1), squares, rng)

        draw_precision()
        for k, own in enumerate(variance):
            weight = counts[k, rows := np.flatnonzero(counts[k])] * math.exp(extras[k, 0])
            b[k] = draw_coefficients(x.take(rows, axis=1), weight, weight * y[rows], own, b[k], rng)
        draw_precision()
