"""Counts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import gammaln

from pymc_moe.data.columns import numbers
from pymc_moe.data.wording import declare_missing, listed, rows_text
from pymc_moe.experts.base import (
    Experts,
    Family,
    Observed,
    Outcome,
    Profile,
    Variable,
    column_names,
)
from pymc_moe.experts.observed import observe_cells
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.gig import draw_log_gamma
from pymc_moe.validation import check_positive


@dataclass(frozen=True)
class Poisson(Family):
    """Counts, independent within a class: y_j ~ Poisson(exposure · rate_kj), rate_kj ~ G(a, b).

    The posterior gains ``rate`` (component, counted).

    Parameters
    ----------
    columns : list of str
    exposure : str, optional
        A positive column, such as time at risk. A row that lacks it is left out.
    a : float
        The gamma prior's shape.
    b : float, optional
        Its rate. By default the prior mean is each column's overall rate, in any unit of exposure.
    """

    columns: Iterable[str]
    exposure: str | None = None
    a: float = 0.5
    b: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", column_names(self.columns))
        check_positive(a=self.a, b=1.0 if self.b is None else self.b)
        if not isinstance(self.exposure, str | None):
            raise TypeError(
                f"exposure must be the name of a column, not {type(self.exposure).__name__}."
            )

    def responses(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def predictors(self) -> tuple[str, ...]:
        return () if self.exposure is None else (self.exposure,)

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        encoded = _encode(frame, self.responses(), self.exposure)
        time = np.maximum(encoded[:, -1] @ ~np.isnan(encoded[:, :-1]), encoded[:, -1].min())
        # Half a count keeps the prior proper for a column of zeros.
        overall = (np.nansum(encoded[:, :-1], axis=0) + 0.5) / time
        b = self.a / overall if self.b is None else np.full(len(overall), float(self.b))
        return PoissonExperts(n_classes, suffix, self.responses(), self.exposure, float(self.a), b)


def _encode(frame: pd.DataFrame, columns: tuple[str, ...], exposure: str | None) -> Floats:
    """Return the counts, then the exposure."""
    counts = [numbers(frame[name]) for name in columns]
    for name, values in zip(columns, counts, strict=True):
        if len(bad := values[(values < 0) | (values > np.floor(values))]):
            raise ValueError(
                f"Column {name!r} should hold counts, but has {listed(np.unique(bad), 3)} in "
                f"{rows_text(len(bad))}. {declare_missing(name, bad[0])}"
            )
    time = np.ones(len(frame)) if exposure is None else numbers(frame[exposure])
    if n_bad := int((time <= 0).sum()):
        raise ValueError(
            f"The exposure {exposure!r} must be positive, and is not in {rows_text(n_bad)}."
        )
    return np.column_stack([*counts, time])


class _Data(NamedTuple):
    """Counts and exposures, (U, J), both zero in a gap, and the log density's constant, (U,)."""

    events: Floats
    time: Floats
    constant: Floats


@dataclass(frozen=True, eq=False)
class PoissonExperts(Experts):
    """``theta`` holds log(b · rate), which has no unit."""

    columns: tuple[str, ...]
    exposure: str | None
    a: float
    b: Floats

    @property
    def width(self) -> int:
        return len(self.columns)

    def _rate(self, theta: Floats) -> Floats:
        return np.exp(self.by_class(theta)) / self.b

    def encode(self, frame: pd.DataFrame) -> Floats:
        return _encode(frame, self.columns, self.exposure)

    def clusterable(self, encoded: Floats) -> Floats:
        return np.sqrt(encoded[:, :-1] / encoded[:, -1:])

    def prepare(self, encoded: Floats) -> _Data:
        count, time = np.nan_to_num(encoded[:, :-1]), encoded[:, -1:] / self.b
        constant = (count * np.log(time) - gammaln(count + 1.0)).sum(axis=1)
        return _Data(count, np.where(np.isnan(encoded[:, :-1]), 0.0, time), constant)

    def log_density(self, theta: Floats, data: _Data) -> Floats:
        log_rate = self.by_class(theta)
        return log_rate @ data.events.T - np.exp(log_rate) @ data.time.T + data.constant

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        rate = np.exp(theta)
        return (self.a * theta - rate - gammaln(self.a)).sum(), self.a - rate

    def draw(
        self, theta: Floats, data: _Data, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw rate_kj ~ G(a + Σ counts, b + Σ exposure)."""
        return (
            draw_log_gamma(self.a + counts @ data.events, rng) - np.log1p(counts @ data.time)
        ).ravel()

    def log_marginal(self, data: _Data, counts: Floats) -> float | None:
        shape = self.a + counts @ data.events
        terms = gammaln(shape) - gammaln(self.a) - shape * np.log1p(counts @ data.time)
        return float(terms.sum() + counts.sum(axis=0) @ data.constant)

    def gradient(self, theta: Floats, data: _Data, weight: Floats) -> Floats:
        return (weight @ data.events).ravel() - (weight @ data.time).ravel() * np.exp(theta)

    def coords(self) -> dict[str, list[str]]:
        return {"counted" + self.suffix: list(self.columns)}

    def add_variables(self, encoded: Floats, allocation: Any) -> None:
        dims = ("component", "counted" + self.suffix)
        rate = pm.Gamma("rate" + self.suffix, np.float64(self.a), self.b, dims=dims)
        observe_cells(
            self.observed, pm.Poisson, [rate[allocation] * encoded[:, -1:]], encoded[:, :-1]
        )

    def to_values(self, theta: Floats) -> dict[str, Floats]:
        return {"rate" + self.suffix: self.by_class(theta) - np.log(self.b)}

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        return (values["rate" + self.suffix] + np.log(self.b)).ravel()

    def report(self, theta: Floats) -> dict[str, Variable]:
        return {
            "rate" + self.suffix: Variable(
                ("component", "counted" + self.suffix), self._rate(theta)
            )
        }

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        scaled = np.maximum(posterior["rate" + self.suffix] * self.b, 1e-300)
        return np.log(scaled).reshape(*scaled.shape[:-2], -1)

    def profile(self, theta: Floats) -> Profile:
        return Profile([f"rate({name})" for name in self.columns], self._rate(theta))

    @property
    def observed(self) -> Observed:
        return Observed("counts" + self.suffix, ("obs", "counted" + self.suffix))

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(name, name) for name in self.columns]

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        return self._rate(theta)[:, None] * encoded[:, -1:]

    def simulate(
        self, theta: Floats, encoded: Floats, allocation: Ints, rng: np.random.Generator
    ) -> Floats:
        return rng.poisson(self._rate(theta)[allocation] * encoded[:, -1:]).astype(float)
