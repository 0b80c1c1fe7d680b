"""Proportional hazards and survival curves by class, under weights that may be negative.

Each individual is at risk once in every class. Cox's score is a sum over the events of
(S₀ D₁ − S₁ D₀) / S₀. Here S₀ and S₁ sum 1 and x over those at risk, weighted by their hazards, and
D₀ and D₁ sum the same over those who fail.

The weights of :mod:`correction` can bring a late S₀ near zero. So the divisor alone is summed with
the memberships, which are positive: any divisor that is known before the event leaves the score
unbiased, and with known classes this one is Cox's. Tied times are treated by Efron's method.

Shapes: N individuals, K classes, P coefficients, T distinct times of events, E of Efron's steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.compiled import in_place_kernel
from pymc_moe.kernels.distal.correction import Correction

# A trace of a prior keeps the log hazard ratio of a class with no events finite.
_RIDGE = 1e-3
# More events than this at one time are spread over so many steps.
_MOST_STEPS = 200
_MOST_ITERATIONS = 30
# A standardised coefficient that has come this far is on its way to infinity.
_FARTHEST = 15.0
# A solution must have this part of the information that the memberships would give.
_LEAST_INFORMATION = 0.25


class Solution(NamedTuple):
    """The log hazard ratios for one posterior draw.

    Attributes
    ----------
    coefficients : (P,)
    influence : (N, P), each individual's; (N, 0) if that was not asked for
    pull : the strength of a penalty that pulled them towards the uncorrected ones; usually 0
    """

    coefficients: Floats
    influence: Floats
    pull: float


class _Sums(NamedTuple):
    """Sums over individuals and classes at each of Efron's steps: of 1, (E, 1); of x, (E, P)."""

    total: Floats
    of_x: Floats

    @classmethod
    def split(cls, joined: Floats) -> "_Sums":
        """Read the sums from the columns of one array, (E, 1 + P)."""
        return cls(total=joined[:, :1], of_x=joined[:, 1:])


class _Steps(NamedTuple):
    """Efron's steps: events that are tied at one time leave the risk set a part at a time.

    Attributes
    ----------
    time : (E,), the place of each step's time among the T
    gone : (E, 1), the share of that time's events that have left before the step
    share : (E, 1), the share of them that the step stands for
    by_time : (T, E), the matrix that adds up each time's steps
    """

    time: Ints
    gone: Floats
    share: Floats
    by_time: csr_array


class _Score(NamedTuple):
    """The score U at some coefficients, and the sums that make it.

    Attributes
    ----------
    by_step : (E, P), its terms
    slope : (P, P), minus its derivative in the coefficients
    hazard : (N, K), each individual's relative hazard in each class
    exposure : (N, 1), each individual's cumulative baseline hazard
    events, risk, divisor : D and S with the corrected weights, and S with the memberships
    reciprocal : (E, 1), one over the divisor's S₀
    """

    by_step: Floats
    slope: Floats
    hazard: Floats
    exposure: Floats
    events: _Sums
    risk: _Sums
    divisor: _Sums
    reciprocal: Floats

    def inverse_slope(self, pull: float = 0.0) -> Floats:
        """Invert the slope plus ``pull`` × I, with the first coefficient held at zero."""
        free = self.slope[1:, 1:]
        inverse = np.zeros(self.slope.shape)
        inverse[1:, 1:] = np.linalg.inv(free + (_RIDGE + pull) * np.eye(len(free)))
        return inverse


def _with_zero_row(values: Floats) -> Floats:
    """Put zeros before the T rows of ``values``, for those who leave before the first event."""
    return np.pad(values, ((1, 0), (0, 0)))


@in_place_kernel
def _add_by_last_time(
    last: Ints, has_event: Flags, weights: Floats, x: Floats, index: Ints, sums: Floats
) -> None:
    """Add each individual's weighted 1 and x to ``sums[has_event, last]``, (2, T + 1, 1 + P)."""
    for i in range(len(x)):
        total = sums[int(has_event[i]), last[i]]
        for k in range(len(index)):
            total[0] += weights[i, k]
            for column in range(x.shape[1]):
                total[1 + index[k, column]] += weights[i, k] * x[i, column]


@dataclass(frozen=True, eq=False)
class Hazards:
    """N individuals' times to an event, and the covariates of each class's Cox regression.

    Attributes
    ----------
    time, has_event, weight : (N,)
    count : (N,), how many individuals each stands for
    x : (N, p), standardised, the intercept first
    index : (K, p), each class's places among the P coefficients. The first class's intercept is
        held at zero, since the baseline hazard takes its place
    """

    time: Floats
    has_event: Flags
    weight: Floats
    count: Floats
    x: Floats
    index: Ints

    @cached_property
    def times(self) -> Floats:
        """The T distinct times of events."""
        return np.unique(self.time[self.has_event])

    @cached_property
    def _n_times_at_risk(self) -> Ints:
        """At how many of the times of events each individual is at risk, (N,)."""
        return np.searchsorted(self.times, self.time, side="right")

    def _at_last_time(self, values: Floats) -> csr_array:
        """Return a matrix, (T, N), with each individual's value at their last time at risk."""
        n = len(self.time)
        cells = (self._n_times_at_risk, np.arange(n))
        return csr_array((values, cells), shape=(len(self.times) + 1, n))[1:]

    @cached_property
    def _leaving(self) -> csr_array:
        """Who is at risk for the last time at each time, (T, N)."""
        return self._at_last_time(np.ones(len(self.time)))

    @cached_property
    def _failing(self) -> csr_array:
        """Who has the event at each time, (T, N)."""
        return self._at_last_time(self.has_event.astype(float))

    def _at_risk(self, values: Floats) -> Floats:
        """Add up ``values``, (N, any), over those at risk at each time, to (T, any)."""
        return (self._leaving @ values)[::-1].cumsum(axis=0)[::-1]

    @cached_property
    def _steps(self) -> _Steps:
        n_events = self._failing @ self.count
        n_steps = np.minimum(n_events, _MOST_STEPS).astype(np.int64)
        time = np.arange(len(n_steps)).repeat(n_steps)
        step = np.arange(len(time))
        rank = step - (n_steps.cumsum() - n_steps)[time]
        # With one step for each of d events, this is Efron's rank / d.
        gone = (rank + 0.5) / n_steps[time] - 0.5 / n_events[time]
        by_time = csr_array((np.ones(len(time)), (time, step)))
        return _Steps(time, gone[:, None], 1.0 / n_steps[time, None], by_time)

    def _by_last_time(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the sums of 1 and of x, (T, 1 + P), with ``weights``, (N, K).

        The first are over those who are at risk for the last time, the second over those who fail.
        """
        shape = (2, len(self.times) + 1, self.index.max() + 2)
        sums = np.zeros(shape)
        _add_by_last_time(
            self._n_times_at_risk,
            self.has_event,
            np.ascontiguousarray(weights),
            self._x_by_row,
            self.index,
            sums,
        )
        censored, failing = sums[:, 1:]
        return censored + failing, failing

    @cached_property
    def _x_by_row(self) -> Floats:
        return np.ascontiguousarray(self.x)

    def _risk_sums(self, weights: Floats) -> _Sums:
        """Return S₀ and S₁, the sums over those still at risk, with ``weights``, (N, K)."""
        steps = self._steps
        leaving, failing = self._by_last_time(weights)
        at_risk = leaving[::-1].cumsum(axis=0)[::-1]
        tied = failing.take(steps.time, axis=0)
        return _Sums.split(at_risk.take(steps.time, axis=0) - steps.gone * tied)

    def _event_sums(self, weights: Floats) -> _Sums:
        """Return D₀ and D₁, the sums over those who fail, with ``weights``, (N, K)."""
        _, failing = self._by_last_time(weights)
        return _Sums.split(self._steps.share * failing.take(self._steps.time, axis=0))

    def _while_at_risk(self, values: Floats) -> Floats:
        """Add up ``values``, (E, any), over the steps at which each individual is at risk."""
        steps = self._steps
        last = self._n_times_at_risk
        whole = _with_zero_row(steps.by_time @ values).cumsum(axis=0).take(last, axis=0)
        # One who fails has partly left during the steps of their own time.
        missed = _with_zero_row(steps.by_time @ (steps.gone * values)).take(last, axis=0)
        return whole - self.has_event[:, None] * missed

    def _score(self, correction: Correction, beta: Floats) -> _Score:
        """Return the score at the coefficients ``beta``, (P,), and the sums that make it."""
        corrected = correction.weights * self.weight[:, None]
        membership = correction.membership * self.weight[:, None]
        hazard = np.exp((self.x @ beta[self.index].T).clip(-100.0, 100.0))
        events = self._event_sums(corrected)
        risk = self._risk_sums(corrected * hazard)
        divisor = self._risk_sums(membership * hazard)
        reciprocal = 1.0 / (divisor.total + 1e-300)
        by_step = (risk.total * events.of_x - risk.of_x * events.total) * reciprocal
        exposure = self._while_at_risk(events.total * reciprocal)

        slope = (by_step * reciprocal).T @ divisor.of_x
        slope -= (events.of_x * reciprocal).T @ risk.of_x
        slope += self._squares(corrected * hazard * exposure)
        return _Score(by_step, slope, hazard, exposure, events, risk, divisor, reciprocal)

    def _squares(self, weights: Floats) -> Floats:
        """Return the total of x x', (P, P), over individuals and classes, weighted by (N, K)."""
        total = np.zeros((self.index.max() + 1,) * 2)
        for places, weight in zip(self.index, weights.T, strict=True):
            total[np.ix_(places, places)] += (self.x.T * weight) @ self.x
        return total

    def _on_score(self, correction: Correction, score: _Score) -> Floats:
        """Return each individual's influence on the score, (N, P)."""
        # An individual enters the score by failing (D), by being at risk (S), and in the divisor.
        steps = self._steps
        risk_by_time = steps.by_time @ (steps.share * score.reciprocal * np.hstack(score.risk))
        at_event = _with_zero_row(risk_by_time)[self._n_times_at_risk] * self.has_event[:, None]
        x_exposure = self._while_at_risk(score.events.of_x * score.reciprocal)
        influence = np.zeros((len(self.x), len(score.slope)))
        for k, places in enumerate(self.index):
            hazard = score.hazard[:, [k]]
            in_class = hazard * x_exposure - at_event[:, 1:]
            in_class[:, places] += self.x * (at_event[:, :1] - hazard * score.exposure)
            influence += correction.influence(k, in_class)
        mean_hazard = np.vecdot(correction.membership, score.hazard)[:, None]
        return influence - mean_hazard * self._while_at_risk(score.by_step * score.reciprocal)

    def _newton(
        self, correction: Correction, start: Floats, pull: float, anchor: Floats
    ) -> tuple[Floats, _Score, bool]:
        """Solve U(β) = pull × (β − anchor) from ``start``.

        Returns β, (P,), the score there, and whether it is a solution that can be trusted.
        """
        beta = start.copy()
        for _ in range(_MOST_ITERATIONS):
            score = self._score(correction, beta)
            gap = score.by_step.sum(axis=0) - _RIDGE * beta - pull * (beta - anchor)
            change = score.inverse_slope(pull) @ gap
            longest = np.abs(change).max()
            beta = beta + change / max(1.0, longest)
            if longest < 1e-6:
                return beta, score, self._is_steep(correction, score, pull)
            if np.abs(beta - anchor).max() > _FARTHEST:
                break
        return beta, score, False

    def _is_steep(self, correction: Correction, score: _Score, pull: float) -> bool:
        """Return whether the score is steep enough, in every direction, to trust the solution.

        Its slope is compared with the information under the memberships, which it equals in a large
        sample. Where negative weights flatten the score, the sandwich variance has no bound, and a
        single such draw would swamp all the others.
        """
        membership = correction.membership * self.weight[:, None]
        mean_x = score.divisor.of_x * score.reciprocal
        information = self._squares(membership * score.hazard * score.exposure)
        information -= (mean_x * score.events.total).T @ mean_x
        spare = (score.slope + score.slope.T) / 2 - _LEAST_INFORMATION * information
        return bool(np.linalg.eigvalsh(spare[1:, 1:]).min(initial=0.0) + _RIDGE + pull > 0)

    def solve(
        self, correction: Correction, near: Floats | None = None, with_influence: bool = True
    ) -> Solution:
        """Solve the score equations by Newton's method, from ``near``: a similar draw's answer.

        Negative weights can bring the events that are expected in a small group below zero, and
        then there is no solution. So the coefficients are pulled towards those without the
        correction, just hard enough to have one. Those that the data settle hardly move.
        """
        zeros = np.zeros(self.index.max() + 1)
        start: Floats = zeros
        if near is not None and np.abs(near).max() < 5.0:
            start = near
        pull = 0.0
        beta, score, is_sound = self._newton(correction, start, pull, zeros)
        if not is_sound:
            uncorrected = correction.undone()
            anchor, anchor_score, _ = self._newton(uncorrected, zeros, pull, zeros)
        while not is_sound:
            if pull > 1e30:
                raise FloatingPointError("The outcome's regression has no solution.")
            pull = max(2.5 * pull, 0.5)
            beta, score, is_sound = self._newton(correction, anchor, pull, anchor)
        if not with_influence:
            return Solution(beta, np.empty((len(self.x), 0)), pull)

        on_score = self._on_score(correction, score)
        if pull:
            on_anchor = self._on_score(uncorrected, anchor_score) @ anchor_score.inverse_slope().T
            on_score += pull * on_anchor
        return Solution(beta, on_score @ score.inverse_slope(pull).T, pull)

    @cached_property
    def _alike(self) -> tuple["Hazards", Floats]:
        """The model with shared slopes, and its coefficients if the classes do not differ."""
        n_classes, n_columns = self.index.shape
        one_class = replace(self, index=np.arange(n_columns)[None])
        ones = np.ones((len(self.x), 1))
        everyone = Correction(ones, ones, ones, self.weight)
        slopes = one_class.solve(everyone, with_influence=False).coefficients[1:]
        index = np.tile(n_classes - 1 + np.arange(n_columns), (n_classes, 1))
        index[:, 0] = np.arange(n_classes)
        return replace(self, index=index), np.append(np.zeros(n_classes), slopes)

    def excess_events(
        self, correction: Correction, with_influence: bool = True
    ) -> tuple[Floats, Floats]:
        """Return each class's events less those expected if the classes were alike, (K,).

        That is the log-rank test's score, adjusted for the covariates. Unlike a hazard ratio, it
        exists whatever the weights. Each individual's influence on it is (N, K), or (N, 0) if that
        is not asked for.
        """
        shared, beta = self._alike
        score = shared._score(correction, beta)
        n_classes = len(self.index)
        # The slopes were estimated too, so take out of the classes' scores what theirs explain.
        of_slopes = score.slope[n_classes:, n_classes:] + _RIDGE * np.eye(len(beta) - n_classes)
        explained = score.slope[:n_classes, n_classes:] @ np.linalg.inv(of_slopes)
        adjust = np.hstack([np.eye(n_classes), -explained])
        excess = adjust @ score.by_step.sum(axis=0)
        if not with_influence:
            return excess, np.empty((len(self.x), 0))
        return excess, shared._on_score(correction, score) @ adjust.T

    def curves(
        self, correction: Correction, shown: Ints, with_influence: bool = True
    ) -> tuple[Floats, Floats, Ints]:
        """Estimate each class's Kaplan–Meier curve at ``times[shown]``, of which there are S.

        Returns
        -------
        survival : (K × S,)
        influence : (N, K × S), each individual's; (N, 0) if that is not asked for
        n_known : (K,), for how many times a class has enough at risk to outweigh the correction's
            noise. Its curve stays level after that.
        """
        weights = correction.weights * self.weight[:, None]
        noise = self._at_risk(weights * (weights - self.weight[:, None]) / self.count[:, None])
        at_risk = self._at_risk(weights)
        is_known = np.logical_and.accumulate(at_risk > 2.0 * noise.clip(0.0) ** 0.5 + 1e-6, axis=0)
        at_risk = np.where(is_known, at_risk, np.inf)
        events = self._failing @ weights
        last = self._n_times_at_risk

        curves = []
        influence: list[Floats] = [np.empty((len(weights), 0))]
        for k in range(weights.shape[1]):
            rate = np.minimum(events[:, k] / at_risk[:, k], 1.0 - 1e-12)
            curve = np.cumprod(1.0 - rate)[shown]
            curves.append(curve)
            if not with_influence:
                continue
            # One more event lowers the log curve by 1 / survivors, and one more at risk raises it
            # by rate / survivors.
            per_event = np.where(rate < 1.0 - 1e-9, 1.0 / (at_risk[:, k] * (1.0 - rate)), 0.0)
            per_event = np.append(0.0, per_event)
            cumulative_rise = (per_event * np.append(0.0, rate)).cumsum()
            rise = cumulative_rise[np.minimum(last[:, None], shown + 1)]
            has_failed = self.has_event[:, None] & (last[:, None] <= shown + 1)
            drop = np.where(has_failed, per_event[last, None], 0.0)
            influence.append(correction.influence(k, (rise - drop) * curve))
        return np.concatenate(curves), np.hstack(influence), is_known.sum(axis=0)
