"""Proportional hazards and survival curves by class, under weights that may be negative.

Each individual is at risk once in every class. Cox's score is a sum over the events of
(S₀ D₁ − S₁ D₀) / S₀, where S sums 1 and x over those at risk, by their hazards, and D over those
who fail. Corrected weights can bring a late S₀ near zero. So the divisor alone is summed with the
memberships, which are positive: any divisor that is known before the event leaves the score
unbiased, and with known classes this one is Cox's. Ties are Efron's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.distal.correction import Correction

# A trace of a prior keeps the log hazard ratio of a class with no events finite.
_RIDGE = 1e-3
# More events than this at one time are spread over so many steps.
_MOST_STEPS = 200


class Sums(NamedTuple):
    """Over individuals and classes, at each of Efron's E steps: of 1, (E, 1), and of x, (E, P)."""

    total: Floats
    of_x: Floats


@dataclass(frozen=True, eq=False)
class Hazards:
    """N individuals' times, and what is compared.

    Attributes
    ----------
    time, has_event, weight : (N,)
    count : (N,), how many individuals each stands for
    x : (N, p), standardised, the intercept first
    index : (K, p), each class's places among the coefficients. The first is held at zero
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
    def _last(self) -> Ints:
        """How many of those each individual is at risk for."""
        return np.searchsorted(self.times, self.time, side="right")

    @cached_property
    def _leaving(self) -> tuple[csr_array, csr_array]:
        """Who is last at risk at each time, and who has the event then, (T, N)."""
        cells, shape = (
            (self._last, np.arange(len(self.time))),
            (len(self.times) + 1, len(self.time)),
        )
        each = np.ones(len(self.time)), 1.0 * self.has_event
        return tuple(csr_array((own, cells), shape)[1:] for own in each)

    def _at_risk(self, values: Floats) -> Floats:
        return (self._leaving[0] @ values)[::-1].cumsum(axis=0)[::-1]

    @cached_property
    def _steps(self) -> tuple[Ints, Floats, Floats, csr_array]:
        """Each step's time; the part of its ties that has left; its part of them; and their sum."""
        n_events = self._leaving[1] @ self.count
        n = np.minimum(n_events, _MOST_STEPS).astype(np.int64)
        when = np.arange(len(n)).repeat(n)
        gone = (np.arange(len(when)) - (n.cumsum() - n)[when] + 0.5) / n[when] - 0.5 / n_events[
            when
        ]
        by_time = csr_array((np.ones(len(when)), (when, np.arange(len(when)))))
        return when, gone[:, None], 1.0 / n[when, None], by_time

    def _spread(self, weights: Floats) -> Floats:
        """Return each individual's sum over classes of 1 and of x, (N, 1 + P), by (N, K)."""
        out = np.zeros((len(self.x), self.index.max() + 2))
        out[:, 0] = weights.sum(axis=1)
        for places, own in zip(self.index, weights.T, strict=True):
            out[:, 1 + places] += own[:, None] * self.x
        return out

    def _risk(self, weights: Floats) -> Sums:
        (when, gone, *_), own = self._steps, self._spread(weights)
        return Sums(
            *np.split(self._at_risk(own)[when] - gone * (self._leaving[1] @ own)[when], [1], 1)
        )

    def _while_at_risk(self, values: Floats) -> Floats:
        """Add up ``values``, (E, any), over the steps at which each individual is at risk."""
        _, gone, _, by_time = self._steps
        whole, left = (np.pad(by_time @ own, ((1, 0), (0, 0))) for own in (values, gone * values))
        return whole.cumsum(axis=0)[self._last] - self.has_event[:, None] * left[self._last]

    def solve(
        self, correction: Correction, start: Floats, with_influence: bool = True
    ) -> tuple[Floats, Floats]:
        """Return the coefficients, (P,), and each individual's influence on them, (N, P or 0)."""
        weights, member = (
            own * self.weight[:, None] for own in (correction.weights, correction.membership)
        )
        (when, _, part, by_time), b = self._steps, start.copy()
        failed = Sums(*np.split(part * (self._leaving[1] @ self._spread(weights))[when], [1], 1))
        for _ in range(50):
            hazard = np.exp((self.x @ b[self.index].T).clip(-100.0, 100.0))
            risk, divisor = self._risk(weights * hazard), self._risk(member * hazard)
            inverse = 1.0 / (divisor.total + 1e-300)
            each = (risk.total * failed.of_x - risk.of_x * failed.total) * inverse
            exposure = self._while_at_risk(failed.total * inverse)
            slope = (each * inverse).T @ divisor.of_x - (failed.of_x * inverse).T @ risk.of_x
            for places, own in zip(self.index, (weights * hazard * exposure).T, strict=True):
                slope[np.ix_(places, places)] += (self.x.T * own) @ self.x
            undo = np.zeros(slope.shape)
            undo[1:, 1:] = np.linalg.inv(slope[1:, 1:] + _RIDGE * np.eye(len(b) - 1))
            step = undo @ (each.sum(axis=0) - _RIDGE * b)
            b = (b + step / max(1.0, np.abs(step).max())).clip(-12.0, 12.0)
            if np.abs(step).max() < 1e-6:
                break
        if not with_influence:
            return b, np.empty((len(self.x), 0))
        at_event = np.pad(by_time @ (part * inverse * np.hstack(risk)), ((1, 0), (0, 0)))
        at_event = at_event[self._last] * self.has_event[:, None]
        pull, scores = self._while_at_risk(failed.of_x * inverse), np.zeros((len(self.x), len(b)))
        for k, places in enumerate(self.index):
            own = hazard[:, [k]] * pull - at_event[:, 1:]
            own[:, places] += self.x * (at_event[:, :1] - hazard[:, [k]] * exposure)
            scores += correction.influence(k, own)
        scores -= np.vecdot(correction.membership, hazard)[:, None] * self._while_at_risk(
            each * inverse
        )
        return b, scores @ undo.T

    def curves(
        self, correction: Correction, shown: Ints, with_influence: bool = True
    ) -> tuple[Floats, Floats, Ints]:
        """Return Kaplan and Meier's at some of the ``times``, (K × S,), with the influence on them.

        Last, for how many times each class has enough at risk to outweigh the correction's noise.
        """
        weights, (_, failing) = correction.weights * self.weight[:, None], self._leaving
        noise = self._at_risk(weights * (weights - self.weight[:, None]) / self.count[:, None])
        risk = self._at_risk(weights)
        values = []
        influence: list[Floats] = [np.empty((len(weights), 0))]
        is_known = np.logical_and.accumulate(risk > 2.0 * noise.clip(0.0) ** 0.5 + 1e-6, axis=0)
        risk = np.where(is_known, risk, np.inf)
        for k, (own, events) in enumerate(zip(risk.T, (failing @ weights).T, strict=True)):
            rate = np.minimum(events / own, 1.0 - 1e-12)
            values.append(np.cumprod(1.0 - rate)[shown])
            if not with_influence:
                continue
            jump = np.append(0.0, np.where(rate < 1.0 - 1e-9, 1.0 / (own * (1.0 - rate)), 0.0))
            drift = (jump * np.append(0.0, rate)).cumsum()[
                np.minimum(self._last[:, None], shown + 1)
            ]
            drop = (self.has_event * jump[self._last])[:, None] * (self._last[:, None] <= shown + 1)
            influence.append(correction.influence(k, (drift - drop) * values[-1]))
        return np.concatenate(values), np.hstack(influence), is_known.sum(axis=0)
