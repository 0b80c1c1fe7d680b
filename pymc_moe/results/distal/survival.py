"""The time to an event as an outcome: hazard ratios and curves by class."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.kernels.distal.hazards import Hazards
from pymc_moe.results.distal.pooling import NO_TEST, Pool, Tables, differences, gaps_between
from pymc_moe.results.distal.question import Question
from pymc_moe.results.tables import crossed

_MOST_TIMES = 60
_FEWEST_EVENTS = 5.0
# A computed time may exceed the round one that it stands for by this part of itself.
_ROUNDING = 1e-9


def _round_step(span: float, most: int) -> float:
    """Return the least of 1, 2 or 5 times a power of ten that covers ``span`` in so many steps."""
    unit = 10.0 ** math.floor(math.log10(span / most))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * most >= span)


def _multiples(step: float, times: Floats) -> Floats:
    """Return the multiples of a round step from before the first of some times to past the last."""
    decimals = max(0, 1 - math.floor(math.log10(step)))
    return np.round(step * np.arange(times[0] // step, times[-1] // step + 2), decimals)


def round_times(times: Floats) -> Floats:
    """Return a few round numbers among sorted ``times``, or failing that the last.

    >>> round_times(np.array([0.1, 11.5])), round_times(np.array([61.0, 98.0]))
    (array([ 2.,  4.,  6.,  8., 10.]), array([70., 80., 90.]))
    """
    if times[-1] == times[0]:
        return times[-1:]
    found = _multiples(_round_step(times[-1] - times[0], 6), times)
    return found[(found >= times[0]) & (found <= times[-1])]


def curve_times(event_times: Floats) -> Floats:
    """Return where to give the curves: at the round time that follows each sorted event.

    The events' own times are never shown, since each can identify a person.

    >>> curve_times(np.array([0.137, 0.158, 2.0, 4.449]))
    array([0.2, 1. , 2. , 3. , 4. , 4.5])
    """
    span = max(event_times[-1] - event_times[0], event_times[-1] / 10) or 1.0
    grid = _multiples(_round_step(span, _MOST_TIMES), event_times)
    following = np.unique(grid[np.searchsorted(grid, event_times * (1 - _ROUNDING))])
    return np.union1d(following, round_times(following))


@dataclass(eq=False)
class Survival:
    """Estimates in each draw the coefficients, and then each class's curve."""

    question: Question
    hazards: Hazards
    start: Floats = field(init=False)
    n_known: list[Ints] = field(default_factory=list)
    n_events: list[Floats] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.start = np.zeros(self.hazards.index.max() + 1)
        event_times = self.hazards.times
        self.times = curve_times(event_times)
        self.shown = np.searchsorted(event_times * (1 - _ROUNDING), self.times, side="right") - 1

    def values(self, correction: Correction) -> Floats:
        """Return the estimates alone, which cost far less than everyone's influence on them."""
        return self(correction, with_influence=False)[0]

    def __call__(
        self, correction: Correction, with_influence: bool = True
    ) -> tuple[Floats, Floats]:
        hazards = self.hazards
        found, influence = hazards.solve(correction, self.start, with_influence)
        self.start = found if np.abs(found).max() < 5.0 else np.zeros(len(found))
        curves, more, n_known = hazards.curves(correction, self.shown, with_influence)
        self.n_known.append(n_known)
        scale = self.question.people.design.n / hazards.weight.sum()
        self.n_events.append((scale * hazards.weight * hazards.has_event) @ correction.weights)
        return np.append(found, curves), np.hstack([influence, more])

    def warnings(self, names: list[str], is_known: Flags) -> Iterator[str]:
        """Yield each reason to doubt the hazard ratios."""
        is_few = is_known & (np.mean(self.n_events, axis=0) < _FEWEST_EVENTS)
        if few := [name for name, own in zip(names, is_few, strict=True) if own]:
            yield (
                f"In {joined(few)}, fewer than {_FEWEST_EVENTS:.0f} have the event in "
                f"{self.question.event!r}. Hazard ratios there show only a direction."
            )

    def _curves(self, pool: Pool, classes: list[Any], level: float) -> pd.DataFrame:
        found = pool.estimates
        index = crossed(component=classes, time=self.times)
        table = found.mapped(np.eye(len(found.values))[len(self.start) :]).table(index, level)
        for name in ("mean", "lower", "upper"):
            # Negative weights make small rises, which no curve can have.
            own = table[name].to_numpy().reshape(len(classes), -1).clip(0.0, 1.0)
            ends = np.minimum.accumulate(own, 1), np.maximum.accumulate(own[:, ::-1], 1)[:, ::-1]
            table[name] = np.mean(ends, axis=0).ravel()
        n_known = np.quantile(np.array(self.n_known)[pool.is_kept], 0.1, axis=0)
        # No probability has a standard error of over a half.
        is_known = (self.shown < n_known[:, None]).ravel() & (table["sd"] <= 0.5)
        table.loc[~is_known] = np.nan
        return table.drop(columns="p_value")

    def tables(self, pool: Pool, classes: list[Any], level: float) -> Tables:
        """Return the curves, the hazard ratios, the coefficients and the test."""
        found, own, matrix = pool.estimates, self.hazards, self.question.matrix
        slopes = np.eye(len(found.values))[own.index]
        logs = found.mapped(np.average(own.x, axis=0, weights=own.weight) @ slopes)
        ratios = differences(logs, logs, classes, {}, level)
        n_events = np.array(self.n_events)[pool.is_kept]
        is_none = pd.Series(np.quantile(n_events, 0.1, axis=0) < 0.5, classes)
        unbounded = [is_none[first] or is_none[second] for first, second in ratios.index]
        ratios.loc[unbounded, ["ratio_lower", "ratio_upper"]] = 0.0, np.inf
        ratios.loc[unbounded, ["p_value", "ratio_p_value"]] = np.nan
        in_units = matrix.scaling.to_user(slopes.swapaxes(1, 2)).swapaxes(1, 2)
        in_units[:, 0] -= in_units[0, 0].copy()
        index = crossed(component=classes, term=matrix.names)
        is_known = pool.is_resolved
        can_test = is_known.sum() >= min(2, len(classes))
        test = logs.mapped(gaps_between(is_known)).test() if can_test else NO_TEST
        coefficients = found.mapped(in_units).table(index, level)
        return Tables(self._curves(pool, classes, level), ratios, coefficients, test, is_known)
