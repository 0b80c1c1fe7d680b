"""Learn how much longer the joint move's trajectories must be than the curvature suggests.

Along the curved ridge of weakly identified classes, the posterior is far wider than its curvature
at any one point. That shows in warm-up, as an expert's parameter that moves little in each step.
But a parameter is also slow where it waits for a coefficient to leave the prior's spike, and then
length buys nothing. So trajectories grow only while the longer ones go further than the shorter.
"""

from dataclasses import dataclass

import numpy as np

from pymc_moe.kernels.arrays import Floats

# The number of iterations in the first window.
_FIRST_WINDOW = 50
# The greatest factor on a trajectory's time: before it is known whether length pays, and after.
_TRIAL_FACTOR = 2.0
_MOST_FACTOR = 4.0
# A slow parameter may keep this factor even where length does not pay.
_MODEST_FACTOR = 1.4
# Length pays if the longer half of the trajectories have this many times the squared jumps of the
# shorter half. In a straight line they would have 2.7 times, or more.
_GAIN = 1.7
# With so many rows, gradients are most of an iteration's cost, and only a long ridge repays more.
MANY_ROWS = 5000
_LEAST_FACTOR_WITH_MANY_ROWS = 3.2
# Under a normal posterior, half a period takes a point to its mirror image about the mean. If the
# usual time is near that, a slightly longer one would hardly change the distance from the mean.
_LEAST_FACTOR_NEAR_HALF_PERIOD = 1.9


@dataclass(eq=False)
class Reach:
    """A factor on a trajectory's time, revised after windows of iterations that double in length.

    It watches D parameters. Each trajectory's own factor is random, so that half of them are
    longer than the mean and half are shorter.

    Attributes
    ----------
    first, last : (D,), the parameters at the start of this window, and after the last iteration
    sums : (2, D), over this window, of their change from ``first`` and of its square
    squared_jumps : (2, D), the sums of their squared changes in one iteration: with a trajectory
        of the shorter half, and with one of the longer
    n_jumps : (2,), how many iterations each of those two sums has
    least_factor : a factor below this is not worth its cost, and becomes 1
    factor : the current one
    is_long : whether the latest trajectory was of the longer half
    n_seen, window_start : the iterations so far, and those before this window
    """

    first: Floats
    last: Floats
    sums: Floats
    squared_jumps: Floats
    n_jumps: Floats
    least_factor: float
    factor: float = 1.0
    is_long: bool = False
    n_seen: int = 0
    window_start: int = 0

    @classmethod
    def at(cls, values: Floats, n_rows: int, is_near_half_period: bool) -> "Reach":
        """Return a factor of 1, for a chain whose parameters start at ``values``, (D,)."""
        if n_rows >= MANY_ROWS:
            least_factor = _LEAST_FACTOR_WITH_MANY_ROWS
        elif is_near_half_period:
            least_factor = _LEAST_FACTOR_NEAR_HALF_PERIOD
        else:
            least_factor = _MODEST_FACTOR
        shape = (2, len(values))
        return cls(values, values, np.zeros(shape), np.zeros(shape), np.zeros(2), least_factor)

    def stretch(self, uniform: float) -> float:
        """Return one trajectory's factor, from a uniform draw. Its mean is ``factor``.

        It is random because a long trajectory of fixed time could come back to its start.
        """
        self.is_long = uniform > 0.5
        return 1.0 + 2.0 * (self.factor - 1.0) * uniform

    def see(self, values: Floats) -> None:
        """Take note of the parameters after one more iteration."""
        change = values - self.first
        self.sums[0] += change
        self.sums[1] += change**2
        self.squared_jumps[int(self.is_long)] += (values - self.last) ** 2
        self.n_jumps[int(self.is_long)] += 1
        self.last = values
        self.n_seen += 1
        if self.n_seen < max(2 * self.window_start, _FIRST_WINDOW):
            return
        # A window has ended. The first is not used, as the chain may not yet have converged.
        if self.window_start and len(values):
            self._revise_factor()
        self.first = values
        for totals in (self.sums, self.squared_jumps, self.n_jumps):
            totals[:] = 0.0
        self.window_start = self.n_seen

    def _revise_factor(self) -> None:
        """Move towards the factor at which the slowest parameter would lose its autocorrelation."""
        n = self.n_seen - self.window_start
        mean, mean_square = self.sums / n
        variance = np.abs(mean_square - mean**2)
        # This is one less the autocorrelation, and on a ridge it grows as the square of the time.
        decorrelation = (self.squared_jumps.sum(axis=0) / n + 1e-30) / (2.0 * variance + 1e-30)
        wanted = self.factor / np.sqrt(decorrelation)
        if self.factor == 1.0:
            # All trajectories were of one length, so it is not known whether length pays.
            allowed = np.full(len(wanted), max(_TRIAL_FACTOR, self.least_factor))
        else:
            short, long = self.squared_jumps / np.maximum(self.n_jumps, 1.0)[:, None]
            # Where length does not pay, the limit is half way back to 1, or the modest factor.
            retreat = max(0.5 * (1.0 + self.factor), _MODEST_FACTOR)
            allowed = np.where(long > _GAIN * short, _MOST_FACTOR, retreat)
        factor = float(np.minimum(wanted, allowed).max())
        self.factor = factor if factor >= self.least_factor else 1.0
