"""Continuous responses, laid out for the normal kernels."""

from collections.abc import Iterator
from copy import copy

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import distinct
from pymc_moe.kernels.responses import normal


class NormalRows:
    """Rows of d responses, standardised, with the kernels that suit them.

    Rows with no gaps are stored transposed, for the faster kernels.

    Parameters
    ----------
    y : (U, d), NaN where missing
    centre, unit : (d,), what is taken off each response, and what it is then divided by
    index : (K, d + 1, d), the parameters' places, as in :mod:`normal`
    """

    def __init__(self, y: Floats, centre: Floats, unit: Floats, index: Ints) -> None:
        missing = np.isnan(y)
        self.has_gaps = bool(missing.any())
        self._index = index
        self._log_unit = float(np.log(unit).sum())
        y = (y - centre) / unit
        self._y = np.ascontiguousarray(y if self.has_gaps else y.T)
        if self.has_gaps:
            # Rows with the same gaps are taken together: ``_order`` sorts the rows by their gaps,
            # and ``_starts`` says where in that order each set of gaps begins.
            _, gap_pattern = distinct(missing.T.astype(float))
            self._order = np.argsort(gap_pattern, kind="stable")
            self._starts = np.append(0, np.cumsum(np.bincount(gap_pattern)))
            self._log_unit_by_row = ~missing @ np.log(unit)
            self._n_gaps = missing.sum(axis=1, dtype=float)

    def log_density(self, theta: Floats) -> Floats:
        """Return each row's log density in each class, in the data's units, (K, U)."""
        if not self.has_gaps:
            return normal.dense_log_density(theta, self._index, self._y, self._log_unit)
        standardised = normal.log_density(theta, self._index, self._y, self._order, self._starts)
        return standardised - self._log_unit_by_row

    def moments(
        self, theta: Floats, weight: Floats, rng: np.random.Generator | None = None
    ) -> Floats:
        """Return Σ_u weight_ku · (r, 1)(r, 1)' with r = y_u − μ_k, as (K, d + 1, d + 1).

        Gaps are averaged over. With an ``rng`` they are drawn instead, and the weights are counts.
        """
        if not self.has_gaps:
            return normal.dense_moments(theta, self._index, self._y, weight)
        if rng is None:
            noise = np.empty(0)
        else:
            noise = rng.standard_normal(round((weight @ self._n_gaps).sum()))
        return normal.moments(theta, self._index, self._y, self._order, self._starts, weight, noise)

    def shifted(self, shifts: Floats) -> Iterator[tuple["NormalRows", slice]]:
        """Yield the rows less each shift, and the classes that have that shift.

        ``shifts``, (1 or K, d, U), holds one shift for all classes, or one for each.
        """
        n_served = len(self._index) // len(shifts)
        for g, shift in enumerate(shifts):
            classes = slice(g * n_served, (g + 1) * n_served)
            rows = copy(self)
            rows._y = np.ascontiguousarray(self._y - (shift.T if self.has_gaps else shift))
            rows._index = self._index[classes]
            yield rows, classes

    def pulls(self, theta: Floats) -> Floats:
        """Return the gradient of each row's log density in the mean, Λ(y − μ), as (K, d, U)."""
        if self.has_gaps:
            return normal.pulls(theta, self._index, self._y, self._order, self._starts)
        # Λ = TT', where T is ``factor``. ``theta`` holds the logs of T's diagonal.
        factor_places = self._index[:, :-1]
        factor = np.where(factor_places >= 0, theta[factor_places], 0.0)
        diagonal = np.einsum("kii->ki", factor)  # a view, through which ``factor`` changes
        diagonal[:] = np.exp(diagonal)
        mean = theta[self._index[:, -1], None]
        return factor @ factor.mT @ (self._y - mean)
