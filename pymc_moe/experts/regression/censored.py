"""A normal response of which only the floor or the ceiling is seen, if it lies beyond (Tobit)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import erfcx, log_ndtr, ndtr

from pymc_moe.data.censoring import Limits
from pymc_moe.data.columns import numbers
from pymc_moe.data.wording import declare_missing, listed, rows_text
from pymc_moe.experts.regression.gaussian import LocationScale, normal_gradient, normal_log_density
from pymc_moe.experts.regression.likelihood import (
    Options,
    RowDistribution,
    Tensors,
)
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.responses.normal import LOG_ROOT_2PI


def checked_limits(censored: object) -> Limits:
    """Return the argument ``censored`` as a floor and a ceiling, with None for an infinite one."""
    match censored:
        case [Real() | None as floor, Real() | None as ceiling]:
            low = None if floor is None or math.isinf(floor) else float(floor)
            high = None if ceiling is None or math.isinf(ceiling) else float(ceiling)
            ends = [end for end in (low, high) if end is not None]
            # NaN fails this comparison too.
            is_increasing = (np.diff([-np.inf, *ends]) > 0).all()
            if ends and is_increasing:
                return low, high
    raise ValueError(
        f"censored must be (floor, ceiling), of which one may be None; not {censored!r}."
    )


class _Clipped(NamedTuple):
    """PyMC's censored normal, as a distribution with two parameters."""

    lower: float | None
    upper: float | None

    def __call__(
        self, name: str, /, *parameters: TensorVariable, **options: object
    ) -> TensorVariable:
        return pm.Censored(name, pm.Normal.dist(*parameters), self.lower, self.upper, **options)

    def dist(self, *parameters: TensorVariable, **options: object) -> TensorVariable:
        return pm.Censored.dist(pm.Normal.dist(*parameters), self.lower, self.upper, **options)


class _Rows(NamedTuple):
    """U rows of a censored response.

    Attributes
    ----------
    y : (U,), standardised
    at_limit : the rows that lie at the floor or the ceiling
    side : for each of those, 1 at the floor and −1 at the ceiling
    """

    y: Floats
    at_limit: Ints
    side: Floats


@dataclass(frozen=True)
class Censored(LocationScale[_Rows]):
    """The coefficients are those of the uncensored response, and the mean is of what is seen."""

    title = "censored linear"
    stem = ""
    takes = (*LocationScale.takes, "censored")

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def details(cls, options: Options) -> str:
        assert options.censored is not None
        ends = zip(("floor", "ceiling"), options.censored, strict=True)
        return " and ".join(f"a {name} at {end:g}" for name, end in ends if end is not None)

    @classmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Options) -> Self:
        assert options.censored is not None
        floor, ceiling = options.censored
        return replace(
            super().learn(column, size, has_intercept, options),
            low=-math.inf if floor is None else floor,
            high=math.inf if ceiling is None else ceiling,
        )

    @property
    def filler(self) -> float:
        return float(np.clip(self.centre, self.low, self.high))

    def encode(self, column: pd.Series, size: Floats) -> Floats:
        y = numbers(column)
        bad = y[(y < self.low) | (y > self.high)]
        if len(bad):
            ends = " and ".join(f"{end:g}" for end in (self.low, self.high) if np.isfinite(end))
            raise ValueError(
                f"Column {column.name!r} is censored at {ends}, but has "
                f"{listed(np.unique(bad), 3)} in {rows_text(len(bad))}. If that stands for a "
                "value beyond the limit, write the limit in its place. "
                f"{declare_missing(column.name, bad[0])}"
            )
        return y

    def prepare(self, y: Floats, size: Floats) -> _Rows:
        at_limit = np.flatnonzero((y == self.low) | (y == self.high))
        return _Rows(self.linked(y, size), at_limit, np.where(y[at_limit] == self.low, 1.0, -1.0))

    def _beyond(self, eta: Floats, extras: Floats, data: _Rows) -> Floats:
        """Return z, (K, rows at a limit), such that Φ(z) is the chance of lying beyond it."""
        return data.side * (data.y[data.at_limit] - eta[:, data.at_limit]) * np.exp(0.5 * extras)

    def log_density(self, eta: Floats, extras: Floats, data: _Rows) -> Floats:
        z = self._beyond(eta, extras, data)
        density = normal_log_density(eta, extras, data.y, self.unit)
        density[:, data.at_limit] = log_ndtr(z)
        return density

    def gradient(
        self, eta: Floats, extras: Floats, data: _Rows, weight: Floats
    ) -> Sequence[Floats]:
        z = self._beyond(eta, extras, data)
        # The slope of log Φ(z) is φ(z) / Φ(z), which erfcx gives without underflow.
        by_z = weight[:, data.at_limit] * math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))
        weight_inside = weight.copy()
        weight_inside[:, data.at_limit] = 0.0
        by_eta, by_log_precision = normal_gradient(eta, extras, data.y, weight_inside)
        by_eta[:, data.at_limit] = -data.side * by_z * np.exp(0.5 * extras)
        return by_eta, by_log_precision + 0.5 * np.vecdot(by_z, z)

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        """A floor raises the mean, and a ceiling lowers it, by σ (z Φ(z) + φ(z)).

        Here z is such that Φ(z) is the chance of lying beyond that limit.
        """
        uncensored = super().mean(eta, extras, size)
        sd = self.unit * np.exp(-0.5 * extras[..., 0])
        mean = uncensored
        for side, limit in [(1, self.low), (-1, self.high)]:
            if math.isfinite(limit):
                z = side * (limit - uncensored) / sd
                mean = mean + side * sd * (z * ndtr(z) + np.exp(-0.5 * z**2 - LOG_ROOT_2PI))
        return mean

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        return super().simulate(eta, extras, size, rng).clip(self.low, self.high)

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        lower = self.low if math.isfinite(self.low) else None
        upper = self.high if math.isfinite(self.high) else None
        return RowDistribution(_Clipped(lower, upper), [predictor, shown["sigma"]])
