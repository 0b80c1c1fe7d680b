"""A normal response of which only the floor or the ceiling is seen, if it lies beyond (Tobit)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import erfcx, log_ndtr, ndtr

from pymc_moe.data.columns import numbers
from pymc_moe.data.wording import declare_missing, listed, rows_text
from pymc_moe.experts.regression.gaussian import Continuous
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses.normal import LOG_ROOT_2PI


class _Clipped(NamedTuple):
    """PyMC's censored normal, as a distribution with two parameters."""

    lower: float | None
    upper: float | None

    def __call__(self, name: str, *parameters: Any, **options: Any) -> Any:
        return pm.Censored(name, pm.Normal.dist(*parameters), *self, **options)

    def dist(self, *parameters: Any, **options: Any) -> Any:
        return pm.Censored.dist(pm.Normal.dist(*parameters), *self, **options)


@dataclass(frozen=True)
class Censored(Continuous):
    """The coefficients are those of the uncensored response, and the mean is of what is seen."""

    title, stem, takes = "censored linear", "", (*Continuous.takes, "censored")

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def checked(cls, options: Any) -> dict[str, Any]:
        match given := options.censored:
            case [Real() | None as low, Real() | None as high]:
                ends = [None if v is None or math.isinf(v) else float(v) for v in (low, high)]
                if (
                    len(known := [v for v in ends if v is not None])
                    and (np.diff([-np.inf, *known]) > 0).all()
                ):
                    return {"censored": tuple(ends)}
        raise ValueError(
            f"censored must be (floor, ceiling), of which one may be None; not {given!r}."
        )

    @classmethod
    def details(cls, options: Any) -> str:
        ends = zip(("floor", "ceiling"), options.censored, strict=True)
        return " and ".join(f"a {name} at {end:g}" for name, end in ends if end is not None)

    @classmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Any) -> Self:
        ends = zip(("low", "high"), options.censored, strict=True)
        found = super().learn(column, size, has_intercept, options)
        return replace(found, **{name: end for name, end in ends if end is not None})

    @property
    def filler(self) -> float:
        return float(np.clip(self.centre, self.low, self.high))

    def encode(self, column: pd.Series, size: Floats) -> Floats:
        y = numbers(column)
        if len(bad := y[(y < self.low) | (y > self.high)]):
            ends = " and ".join(f"{end:g}" for end in (self.low, self.high) if np.isfinite(end))
            raise ValueError(
                f"Column {column.name!r} is censored at {ends}, but has "
                f"{listed(np.unique(bad), 3)} in {rows_text(len(bad))}. If that stands for a "
                "value beyond the limit, write the limit in its place. "
                f"{declare_missing(column.name, bad[0])}"
            )
        return y

    def prepare(self, y: Floats, size: Floats) -> Any:
        rows = np.flatnonzero((y == self.low) | (y == self.high))
        return super().prepare(y, size), rows, np.where(y[rows] == self.low, 1.0, -1.0)

    def _beyond(self, eta: Floats, extras: Floats, data: Any) -> Floats:
        """Return z, (K, censored rows), such that Φ(z) is the chance of lying beyond the bound."""
        y, rows, side = data
        return side * (y[rows] - eta[:, rows]) * np.exp(0.5 * extras)

    def log_density(self, eta: Floats, extras: Floats, data: Any) -> Floats:
        z, density = self._beyond(eta, extras, data), super().log_density(eta, extras, data[0])
        density[:, data[1]] = log_ndtr(z)
        return density

    def gradient(self, eta: Floats, extras: Floats, data: Any, weight: Floats) -> Sequence[Floats]:
        (y, rows, side), z, seen = data, self._beyond(eta, extras, data), weight.copy()
        hazard, seen[:, rows] = (
            weight[:, rows] * math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2)),
            0.0,
        )
        pull, spread = super().gradient(eta, extras, y, seen)
        pull[:, rows] = -side * hazard * np.exp(0.5 * extras)
        return pull, spread + 0.5 * np.vecdot(hazard, z)

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        centre, sd = super().mean(eta, extras, size), self.unit * np.exp(-0.5 * extras[..., 0])
        mean = centre
        for side, end in (own for own in ((1, self.low), (-1, self.high)) if math.isfinite(own[1])):
            z = side * (end - centre) / sd
            mean = mean + side * sd * (z * ndtr(z) + np.exp(-0.5 * z**2 - LOG_ROOT_2PI))
        return mean

    def simulate(self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator) -> Any:
        return super().simulate(eta, extras, size, rng).clip(self.low, self.high)

    def distribution(self, predictor: Any, shown: Mapping[str, Any], size: Any) -> Sequence[Any]:
        ends = (end if math.isfinite(end) else None for end in (self.low, self.high))
        return _Clipped(*ends), predictor, shown["sigma"]
