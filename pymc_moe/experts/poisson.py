"""Counts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from pymc_moe.data.columns import numbers, read_counts
from pymc_moe.data.wording import joined, rows_text
from pymc_moe.experts.base import ColumnFamily, Experts, Observed, Outcome
from pymc_moe.experts.observed import observe_cells
from pymc_moe.experts.parameters import Parameter
from pymc_moe.experts.protocols import ClosedMarginal, Containers, Counts
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.experts.updates import OwnUpdate
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates.gig import draw_log_gamma
from pymc_moe.validation import check_positive


@dataclass(frozen=True)
class Poisson(ColumnFamily):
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

    exposure: str | None = None
    a: float = 0.5
    b: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(a=self.a, b=1.0 if self.b is None else self.b)
        check_exposure(self.exposure)

    def predictors(self) -> tuple[str, ...]:
        return () if self.exposure is None else (self.exposure,)

    def scales(self) -> tuple[str, ...]:
        return self.responses()

    def in_words(self) -> str:
        per = f" per unit of {self.exposure}" if self.exposure else ""
        scale = "the overall rate as mean" if self.b is None else f"rate {self.b:g}"
        return (
            f"Poisson rates of {joined(self.responses())}{per}, with gamma priors of shape "
            f"{self.a:g} and {scale}"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        encoded = _encode(frame, self.responses(), self.exposure)
        overall = overall_rate(encoded[:, :-1], encoded[:, -1])
        b = self.a / overall if self.b is None else np.full(len(overall), float(self.b))
        return PoissonExperts(n_classes, suffix, self.responses(), self.exposure, float(self.a), b)


def check_exposure(exposure: object) -> None:
    """Raise unless an ``exposure`` argument can name a column."""
    if not isinstance(exposure, str | None):
        raise TypeError(f"exposure must be the name of a column, not {type(exposure).__name__}.")


def read_exposure(frame: pd.DataFrame, exposure: str | None) -> Floats:
    """Return each row's exposure, by default 1."""
    time = np.ones(len(frame)) if exposure is None else numbers(frame[exposure])
    if n_bad := int((time <= 0).sum()):
        raise ValueError(
            f"The exposure {exposure!r} must be positive, and is not in {rows_text(n_bad)}."
        )
    return time


def overall_rate(events: Floats, time: Floats) -> Floats:
    """Return each column's total events over its total time, in the rows where it is not NaN.

    ``events`` is (N,) or (N, J), and ``time`` (N,).
    """
    time_seen = np.maximum(time @ ~np.isnan(events), time.min())
    # Half a count keeps the rate positive for a column of zeros.
    return (np.nansum(events, axis=0) + 0.5) / time_seen


def _encode(frame: pd.DataFrame, columns: tuple[str, ...], exposure: str | None) -> Floats:
    """Return the counts, then the exposure."""
    events = [read_counts(frame[name]) for name in columns]
    return np.column_stack([*events, read_exposure(frame, exposure)])


class _Data(NamedTuple):
    """Counts and exposures, (U, J), both zero in a gap, and the log density's constant, (U,)."""

    events: Floats
    time: Floats
    constant: Floats


@dataclass(frozen=True, eq=False)
class PoissonExperts(
    Experts[_Data], OwnUpdate[_Data], ClosedMarginal[_Data], Containers, Counts, Shiftable
):
    """``theta`` holds the log rates."""

    is_poisson = True

    columns: tuple[str, ...]
    exposure: str | None
    a: float
    b: Floats

    def declare(self) -> list[Parameter]:
        return [Parameter("rate", {"counted": self.columns}, "log")]

    def encode(self, frame: pd.DataFrame) -> Floats:
        return _encode(frame, self.columns, self.exposure)

    def clusterable(self, encoded: Floats) -> Floats:
        # The root of a Poisson count has about the same variance at any rate.
        return np.sqrt(encoded[:, :-1] / encoded[:, -1:])

    def prepare(self, encoded: Floats) -> _Data:
        events = np.nan_to_num(encoded[:, :-1])
        time = encoded[:, -1:]
        constant = (events * np.log(time) - gammaln(events + 1.0)).sum(axis=1)
        return _Data(events, np.where(np.isnan(encoded[:, :-1]), 0.0, time), constant)

    def start(self) -> Floats:
        return np.tile(-np.log(self.b), self.n_classes)

    def log_density(self, theta: Floats, data: _Data) -> Floats:
        log_rate = self.by_class(theta)
        return log_rate @ data.events.T - np.exp(log_rate) @ data.time.T + data.constant

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        """With s = log(b · rate), a rate's log prior is a s − exp(s) − log Γ(a)."""
        log_scaled = (self.by_class(theta) + np.log(self.b)).ravel()
        scaled = np.exp(log_scaled)
        return (self.a * log_scaled - scaled - gammaln(self.a)).sum(), self.a - scaled

    def draw(
        self, theta: Floats, data: _Data, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw rate_kj ~ G(a + Σ counts, b + Σ exposure)."""
        log_gamma = draw_log_gamma(self.a + counts @ data.events, rng)
        return (log_gamma - np.log(self.b + counts @ data.time)).ravel()

    def log_marginal(self, data: _Data, counts: Floats) -> float | None:
        shape = self.a + counts @ data.events
        terms = gammaln(shape) - gammaln(self.a) - shape * np.log(self.b + counts @ data.time)
        terms += self.a * np.log(self.b)
        return float(terms.sum() + counts.sum(axis=0) @ data.constant)

    def gradient(self, theta: Floats, data: _Data, weight: Floats) -> Floats:
        return (weight @ data.events).ravel() - (weight @ data.time).ravel() * np.exp(theta)

    @property
    def shift_units(self) -> Floats:
        return np.ones(self.width)

    @property
    def locations(self) -> Ints:
        return self.by_class(np.arange(self.size))

    def shifted_density(self, theta: Floats, data: _Data, shift: Floats) -> Floats:
        log_rate = self.by_class(theta)[..., None] + shift
        return (log_rate * data.events.T - np.exp(log_rate) * data.time.T).sum(1) + data.constant

    def shifted_gradient(
        self, theta: Floats, data: _Data, shift: Floats, weight: Floats
    ) -> tuple[Floats, Floats]:
        mean = np.exp(self.by_class(theta))[..., None] * (np.exp(shift) * data.time.T)
        slope = weight[:, None] * (data.events.T - mean)
        return slope.sum(axis=2).ravel(), slope

    def add_variables(
        self,
        encoded: Floats,
        allocation: TensorVariable,
        owner: Ints,
        shift: TensorVariable | None = None,
    ) -> None:
        rate = self.add_parameter("rate", pm.Gamma, np.float64(self.a), self.b)
        mean = rate[allocation]
        if self.exposure:
            (time,) = self.add_containers(encoded)
            mean = mean * time[:, None]
        if shift is not None:
            mean = mean * pm.math.exp(shift)
        observe_cells(self.observed, pm.Poisson, [mean], encoded[:, :-1])

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        return {self.named("expert_exposure"): encoded[:, -1]} if self.exposure else {}

    @property
    def observed(self) -> Observed:
        return Observed(self.named("counts"), ("obs", self.named("counted")))

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(name, name) for name in self.columns]

    def expected(self, theta: Floats, encoded: Floats, shift: Floats | float = 0.0) -> Floats:
        return np.exp(self.by_class(theta)[:, None] + shift) * encoded[:, -1:]

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
        shift: Floats | float = 0.0,
    ) -> Floats:
        rate = np.exp(self.by_class(theta)[allocation] + shift)
        return rng.poisson(rate * encoded[:, -1:]).astype(float)
