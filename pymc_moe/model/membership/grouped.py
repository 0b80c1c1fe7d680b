"""A gate with a random intercept for each group and class."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import ndtri, softmax

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import Rows, sum_by
from pymc_moe.model.membership.base import Membership
from pymc_moe.model.membership.logit import Logit
from pymc_moe.model.observations import Observations
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.priors.spread import Spread

# The model's names for the intercepts, and for their dimension and that of their variances.
INTERCEPT, GROUP, GROUPING = "group_intercept", "group", "grouping"
UNSEEN = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedLogit(Logit):
    """A row of group g has the logits x'β_k + a_kg, with a_kg ~ N(0, τ_k²) in all K classes.

    The K × G intercepts are the tail of ``x``. Rows of an ``UNSEEN`` group need the τ², which
    ``x`` has after those if it ``has_variances``.
    """

    n_groups: int
    has_variances: bool = False

    @cached_property
    def tail(self) -> Ints:
        return np.arange(-self.n_classes * self.n_groups, 0).reshape(self.n_classes, -1)

    @cached_property
    def tail_shrinkages(self) -> tuple[Shrinkage, ...]:
        classes, dims = np.arange(self.n_classes), ("component", GROUPING)
        return (Shrinkage(Spread(), "group_", dims, classes, self.tail, np.array([self.n_groups])),)

    def without_tail(self) -> Logit:
        return Logit(**{field.name: getattr(self, field.name) for field in fields(Membership)})

    def intercepts(self, x: Floats) -> Floats:
        """Return a view of them, (..., K, G)."""
        end = x.shape[-1] - self.n_classes * self.has_variances
        return x[..., end - self.tail.size : end].reshape(*x.shape[:-1], *self.tail.shape)

    @cached_property
    def _points(self) -> Floats:
        """Standard normal points that fill the space evenly, each with its mirror image, (M, K)."""
        from scipy.stats import qmc  # Half a second, which most programs need not pay.

        half = ndtri(qmc.Sobol(self.n_classes, scramble=False).random(64) + 1 / 128)
        return np.vstack([half, -half]) / half.std(axis=0)

    def row_offset(self, x: Floats, seen: Observations, rows: slice = slice(None)) -> Floats:
        assert seen.rows.group is not None
        offset = self.intercepts(x).take(group := seen.rows.group[rows], axis=1)
        if len(unseen := np.flatnonzero(group == UNSEEN)):
            eta = self.beta(x) @ seen.rows.x[:, rows][:, unseen]
            offset[:, unseen] = self.unseen_offset(x, eta)
        return offset

    def unseen_offset(self, x: Floats, eta: Floats) -> Floats:
        """Return what turns logits, (K, rows), into those of the mean probabilities over groups."""
        assert self.has_variances
        odds = softmax(eta, axis=0) + 1e-300
        shifts = softmax(self._points * np.sqrt(x[-self.n_classes :]), axis=1)
        return np.log(odds * (shifts.T @ (1.0 / (shifts @ odds)))) - eta

    def _from_offset(
        self, rows: Rows, slope: Floats, expected: Floats, by_offset: Floats
    ) -> tuple[Floats, Floats]:
        assert rows.group is not None
        return np.append(slope, sum_by(by_offset, rows.group, self.n_groups)), expected
