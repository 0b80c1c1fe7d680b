"""A random intercept in the gate for each group and class."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri, softmax

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import Rows, sum_by
from pymc_moe.model.coefficients import Coefficients
from pymc_moe.model.gate.term import Term
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import Observations
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.priors.spread import Spread

# The model's names for the intercepts, and for their dimension and that of their variances.
INTERCEPT = "group_intercept"
GROUP = "group"
GROUPING = "grouping"
# The code of a group that was not fitted.
UNSEEN = -1


@dataclass(frozen=True, eq=False)
class GroupIntercepts(Term):
    """A row of group j has the offset a_kj, with a_kj ~ N(0, τ_k²) in all K classes.

    Attributes
    ----------
    n_classes
    column : the one that says which group each row is in
    names : those of the J fitted groups
    has_variances : whether ``x`` has the K variances τ² after the intercepts. Rows of an
        ``UNSEEN`` group need them.
    """

    n_classes: int
    column: str
    names: tuple[str, ...]
    has_variances: bool = False

    @property
    def n_groups(self) -> int:
        """The number of fitted groups, J."""
        return len(self.names)

    @property
    def text(self) -> str:
        return f"(1 | {self.column})"

    def clusters(self, rows: Rows) -> Ints | None:
        return rows.group

    def declare(self) -> tuple[Coefficients]:
        # A term's places are negative: they count from the end of ``x``.
        places = np.arange(-self.n_classes * self.n_groups, 0).reshape(self.n_classes, -1)
        shrinkage = Shrinkage(
            Spread(),
            prefix="group_",
            dims=("component", GROUPING),
            classes=np.arange(self.n_classes),
            index=places,
            sizes=np.array([self.n_groups]),
        )
        intercepts = Coefficients(
            INTERCEPT,
            ("component", GROUP),
            places,
            all_places=places,
            shrinkage=shrinkage,
            part="groups",
        )
        return (intercepts,)

    def coords(self) -> dict[str, list[str]]:
        return {GROUP: list(self.names), GROUPING: [self.column]}

    def intercepts(self, x: Floats) -> Floats:
        """Return a view of the intercepts in ``x``, (..., K, J)."""
        end = x.shape[-1]
        if self.has_variances:
            end -= self.n_classes
        start = end - self.n_classes * len(self.names)
        return x[..., start:end].reshape(*x.shape[:-1], self.n_classes, -1)

    def offset(self, x: Floats, beta: Floats, observations: Observations, rows: slice) -> Floats:
        assert observations.rows.group is not None
        group = observations.rows.group[rows]
        offset = self.intercepts(x).take(group, axis=1)
        unseen = np.flatnonzero(group == UNSEEN)
        if len(unseen):
            logits = beta @ observations.rows.x[:, rows][:, unseen]
            offset[:, unseen] = self.unseen_offset(x, logits)
        return offset

    def pull_back(
        self, rows: Rows, offset_gradient: Floats, counts: Floats, gradient: Floats
    ) -> Floats:
        assert rows.group is not None
        self.intercepts(gradient)[:] = sum_by(offset_gradient, rows.group, len(self.names))
        return counts

    def add_variables(self, rows: Rows, names: GateNames) -> pt.TensorVariable:
        (intercepts,) = self.declare()
        return intercepts.add_variable(names)[:, rows.group].T

    def for_new_rows(self) -> "GroupIntercepts":
        return replace(self, has_variances=True)

    def unseen_offset(self, x: Floats, logits: Floats) -> Floats:
        """Return what turns ``logits``, (K, rows), into those of the mean chances over all groups.

        That mean is E softmax(logits + a), with a ~ N(0, diag τ²).
        """
        assert self.has_variances
        # With p = softmax(logits) and s = softmax(a), softmax(logits + a) = p s / (p's). Below it
        # is summed over points a, not averaged: a factor that all classes share changes nothing.
        chance = softmax(logits, axis=0) + 1e-300
        shifts = softmax(self._normal_points * np.sqrt(x[-self.n_classes :]), axis=1)
        return np.log(chance * (shifts.T @ (1.0 / (shifts @ chance)))) - logits

    @cached_property
    def _normal_points(self) -> Floats:
        """Standard normal points that fill the space evenly, each with its mirror image, (M, K)."""
        from scipy.stats import qmc  # Half a second, which most programs need not pay.

        half = ndtri(qmc.Sobol(self.n_classes, scramble=False).random(64) + 1 / 128)
        return np.vstack([half, -half]) / half.std(axis=0)
