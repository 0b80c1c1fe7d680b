"""The time to an event as an outcome: hazard ratios and curves by class.

Shapes: N people, K classes, p model columns, and D estimates.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.kernels.distal.hazards import Hazards
from pymc_moe.results.distal.estimates import NO_TEST, Tables, Test, differences
from pymc_moe.results.distal.pooling import Pool
from pymc_moe.results.distal.question import Question
from pymc_moe.results.tables import crossed

# About how many round times a curve may have.
_MOST_TIMES = 60
# A class with fewer events than this gets a warning.
_FEWEST_EVENTS = 5.0
# A computed time may exceed the round one that it stands for by this part of itself.
_ROUNDING = 1e-9


def _round_step(span: float, most: int) -> float:
    """Return the least round step that covers ``span`` in at most ``most`` steps.

    A round step is 1, 2 or 5 times a power of ten.
    """
    unit = 10.0 ** math.floor(math.log10(span / most))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * most >= span)


def _multiples(step: float, times: Floats) -> Floats:
    """Return the multiples of a round ``step``, over a range that covers the sorted ``times``."""
    decimals = max(0, 1 - math.floor(math.log10(step)))
    return np.round(step * np.arange(times[0] // step, times[-1] // step + 2), decimals)


def round_times(times: Floats) -> Floats:
    """Return a few round numbers in the range of sorted ``times``; if all are equal, that time.

    >>> round_times(np.array([0.1, 11.5])), round_times(np.array([61.0, 98.0]))
    (array([ 2.,  4.,  6.,  8., 10.]), array([70., 80., 90.]))
    """
    if times[-1] == times[0]:
        return times[-1:]
    grid = _multiples(_round_step(times[-1] - times[0], 6), times)
    return grid[(grid >= times[0]) & (grid <= times[-1])]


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
    """The estimator for the time to an event.

    Its estimates are the coefficients; each class's excess of events, over those expected if the
    classes were alike; and then the survival curves.

    Attributes
    ----------
    question, hazards
    coefficients : the last draw's, from which the next search begins
    pulled : for each draw, whether the corrected equations had no solution, so that the estimates
        were pulled towards the uncorrected ones
    n_known : for each draw, (K,), at how many of the times of events each class's curve is known
    n_events : for each draw, (K,), each class's corrected number of events
    times : the round times at which the curves are given
    shown : for each of those, the place of the last time of an event up to it
    """

    question: Question
    hazards: Hazards
    coefficients: Floats | None = None
    pulled: list[bool] = field(default_factory=list)
    n_known: list[Ints] = field(default_factory=list)
    n_events: list[Floats] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.n_coefficients = self.hazards.index.max() + 1
        event_times = self.hazards.times
        self.times = curve_times(event_times)
        self.shown = np.searchsorted(event_times * (1 - _ROUNDING), self.times, side="right") - 1

    def values(self, correction: Correction) -> Floats:
        """Return the estimates alone, which cost far less than everyone's influence on them."""
        return self(correction, with_influence=False)[0]

    def __call__(
        self, correction: Correction, with_influence: bool = True
    ) -> tuple[Floats, Floats]:
        """Return one draw's estimates, (D,), and each person's influence on them, (N, D)."""
        hazards = self.hazards
        solution = hazards.solve(correction, self.coefficients, with_influence)
        self.coefficients = solution.coefficients
        self.pulled.append(solution.pull > 0)
        excess, on_excess = hazards.excess_events(correction, with_influence)
        curves, on_curves, n_known = hazards.curves(correction, self.shown, with_influence)
        self.n_known.append(n_known)
        scale = self.question.people.design.n / hazards.weight.sum()
        self.n_events.append((scale * hazards.weight * hazards.has_event) @ correction.weights)
        values = np.concatenate([solution.coefficients, excess, curves])
        return values, np.hstack([solution.influence, on_excess, on_curves])

    def warnings(self, names: list[str], is_known: Flags) -> Iterator[str]:
        """Yield each reason to doubt the hazard ratios."""
        has_few = is_known & (np.mean(self.n_events, axis=0) < _FEWEST_EVENTS)
        if has_few.any():
            with_few = [names[k] for k in np.flatnonzero(has_few)]
            yield (
                f"In {joined(with_few)}, fewer than {_FEWEST_EVENTS:.0f} have the event in "
                f"{self.question.event!r}. Hazard ratios there show only a direction."
            )
        elif np.mean(self.pulled) > 0.1:
            advice = ""
            if len(self.question.matrix.names) > 1:
                has_own_slopes = self.question.slopes == "class"
                advice = ", or use slopes='common'" if has_own_slopes else ""
                advice = f" Merge rare levels of the covariates{advice}."
            yield (
                f"In {np.mean(self.pulled):.0%} of the draws, too few in some class or group have "
                f"the event in {self.question.event!r} for the whole correction. The hazard "
                f"ratios that rest on those few are only partly corrected; the test is not "
                f"affected.{advice}"
            )

    def _test(self, pool: Pool) -> Test:
        """Test that the known classes have the same hazards, by their excesses of events.

        Wald's test of the ratios would lose all its power just where a class has hardly any events.
        """
        is_known = pool.is_resolved
        if is_known.sum() < min(2, len(is_known)):
            return NO_TEST
        estimates = pool.estimates
        # The excesses sum to zero, so the first adds nothing.
        places = self.n_coefficients + np.flatnonzero(is_known)[1:]
        return estimates.mapped(np.eye(len(estimates.values))[places]).test()

    def _curves(self, pool: Pool, classes: list[Hashable], level: float) -> pd.DataFrame:
        """Return the share free of the event, by class and time; NaN where too few are left."""
        estimates = pool.estimates
        curves = estimates.mapped(
            np.eye(len(estimates.values))[self.n_coefficients + len(classes) :]
        )
        table = curves.table(crossed(component=classes, time=self.times), level)
        for name in ("mean", "lower", "upper"):
            # Negative weights make small rises, which no curve can have. So take the mean of the
            # nearest falling curves below and above.
            by_class = table[name].to_numpy().reshape(len(classes), -1).clip(0.0, 1.0)
            below = np.minimum.accumulate(by_class, axis=1)
            above = np.maximum.accumulate(by_class[:, ::-1], axis=1)[:, ::-1]
            table[name] = ((below + above) / 2).ravel()
        n_known = np.quantile(np.array(self.n_known)[pool.is_kept], 0.1, axis=0)
        # No probability has a standard error of over a half.
        is_known = (self.shown < n_known[:, None]).ravel() & (table["sd"] <= 0.5)
        table.loc[~is_known] = np.nan
        return table.drop(columns="p_value")

    def tables(self, pool: Pool, classes: list[Hashable], level: float) -> Tables:
        """Return the curves, the hazard ratios, the coefficients and the test."""
        estimates = pool.estimates
        hazards = self.hazards
        matrix = self.question.matrix
        # What selects each class's coefficients from the estimates, (K, p, D).
        selectors = np.eye(len(estimates.values))[hazards.index]
        mean_x = np.average(hazards.x, axis=0, weights=hazards.weight)
        log_hazards = estimates.mapped(mean_x @ selectors)

        ratios = differences(log_hazards, log_hazards, classes, {}, level)
        n_events = np.array(self.n_events)[pool.is_kept]
        # A ratio has no bounds if one of its classes has no events in a tenth of the draws.
        has_none = pd.Series(np.quantile(n_events, 0.1, axis=0) < 0.5, classes)
        unbounded = [has_none[first] or has_none[second] for first, second in ratios.index]
        ratios.loc[unbounded, "ratio_lower"] = 0.0
        ratios.loc[unbounded, "ratio_upper"] = np.inf
        ratios.loc[unbounded, "ratio_p_value"] = np.nan
        ratios["p_value"] = ratios["ratio_p_value"]

        in_units = matrix.scaling.to_user(selectors.swapaxes(1, 2)).swapaxes(1, 2)
        # The baseline hazard takes up any common intercept, so the classes' intercepts are given
        # against that of the first class.
        in_units[:, 0] -= in_units[0, 0].copy()
        index = crossed(component=classes, term=matrix.names)
        coefficients = estimates.mapped(in_units).table(index, level)

        curves = self._curves(pool, classes, level)
        return Tables(curves, ratios, coefficients, self._test(pool), pool.is_resolved)
