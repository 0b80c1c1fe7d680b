"""Learn how much longer trajectories must be than the curvature suggests.

Along the curved ridge of weakly identified classes, the posterior is far wider than its curvature
at any one point. That shows in warm-up, as an expert's parameter that moves little in each step.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_moe.kernels.arrays import Floats

_FIRST_WINDOW = 50
# A slightly longer trajectory would end near its start's mirror image, with the same spread.
_LEAST_FACTOR = 1.9
_MOST_FACTOR = 4.0
# With so many rows, gradients are most of an iteration's cost, and only a long ridge repays more.
MANY_ROWS = 5000
_LEAST_FACTOR_WITH_MANY_ROWS = 3.2


@dataclass(eq=False)
class Reach:
    """A factor on a trajectory's time, revised after windows of doubling length.

    Attributes
    ----------
    first, last : (D,), the parameters at the start of this window, and after the last iteration
    sums : (3, D), over this window, of their change from ``first``, its square, and the squared
        change from one iteration to the next
    least_factor : a factor below this is not worth its cost, and becomes 1
    factor : the current one
    n_seen, window_start : the iterations so far, and those before this window
    """

    first: Floats
    last: Floats
    sums: Floats
    least_factor: float
    factor: float = 1.0
    n_seen: int = 0
    window_start: int = 0

    @classmethod
    def at(cls, values: Floats, n_rows: int) -> "Reach":
        """Return a factor of 1, for a chain whose parameters start at ``values``, (D,)."""
        least_factor = _LEAST_FACTOR if n_rows < MANY_ROWS else _LEAST_FACTOR_WITH_MANY_ROWS
        return cls(values, values, np.zeros((3, len(values))), least_factor)

    def see(self, values: Floats) -> None:
        """Take note of the parameters after one more iteration."""
        change = values - self.first
        self.sums += [change, change**2, (values - self.last) ** 2]
        self.last = values
        self.n_seen += 1
        if self.n_seen < max(2 * self.window_start, _FIRST_WINDOW):
            return
        # In the first window the chain may still be on its way.
        if self.window_start and len(values):
            self._revise_factor()
        self.first = values
        self.sums = np.zeros_like(self.sums)
        self.window_start = self.n_seen

    def _revise_factor(self) -> None:
        """Set the factor at which the slowest parameter would lose its autocorrelation."""
        mean, mean_square, mean_squared_step = self.sums / (self.n_seen - self.window_start)
        variance = mean_square - mean**2
        # This is one less the autocorrelation, and grows as the square of a trajectory's time.
        decorrelation = (mean_squared_step + 1e-30) / (2.0 * variance + 1e-30)
        factor = self.factor / math.sqrt(abs(float(decorrelation.min())))
        self.factor = min(factor, _MOST_FACTOR) if factor >= self.least_factor else 1.0
