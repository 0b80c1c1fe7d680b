"""How the gate, its terms and a latent declare their parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.data.scaling import Scaling
from pymc_moe.experts.parameters import Block, Variable
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.model.names import GateNames
from pymc_moe.priors.shrinkage import Shrinkage, add_prior_sd

# How an axis follows a relabelling in which class k takes the parameters of class order[k]. The
# function takes ``order``, and returns the old position of each of the axis's entries.
Reordering = Callable[[Ints], Ints]


def by_class(order: Ints) -> Ints:
    """Return the :data:`Reordering` of an axis that has one entry for each class."""
    return order


@dataclass(frozen=True, eq=False)
class UserUnits:
    """The posterior variable that shows R × P scaled coefficients in the units of the user's data.

    Attributes
    ----------
    name
    dims : one or more dimensions of classes, then that of the P model columns
    has_row : which R cells of the classes' dimensions have a row of coefficients. The others are
        zero, as a baseline's are.
    scaling : that of the model columns
    """

    name: str
    dims: tuple[str, ...]
    has_row: Flags
    scaling: Scaling

    def report(self, scaled: Floats) -> Variable:
        """Return the variable, given draws of the scaled coefficients, (..., R, P)."""
        padded = np.zeros((*scaled.shape[:-2], *self.has_row.shape, scaled.shape[-1]))
        padded[..., self.has_row, :] = scaled
        return Variable(self.dims, self.scaling.to_user(padded))

    def add_variable(self, scaled: pt.TensorVariable | None, names: GateNames) -> pt.TensorVariable:
        """Add the variable to the current model, and return it. ``scaled`` is None if R is 0."""
        padded = pt.zeros((self.has_row.size, len(self.scaling.factor)))
        if scaled is not None:
            padded = padded[np.flatnonzero(self.has_row)].set(scaled)
        shown = self.scaling.to_user(padded)
        if self.has_row.ndim > 1:
            shown = shown.reshape((*self.has_row.shape, -1))
        return pm.Deterministic(self.name, shown, dims=tuple(map(names, self.dims)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficients(Block):
    """An R × P block of normal coefficients, whose rows belong to classes or to pairs of them.

    Attributes
    ----------
    all_places : ``places`` with the rows that are held at zero, which a relabelling also moves
    reordering : how the rows of ``all_places`` follow a relabelling
    shrinkage : the prior of the last columns, if any. The others have the intercept's.
    user_units : how the block is shown, if its columns are scaled
    part : "gate" or "groups", by which each PyMC step finds the variables that it updates
    """

    all_places: Ints
    reordering: Reordering = by_class
    shrinkage: Shrinkage | None = None
    user_units: UserUnits | None = None
    part: str = "gate"

    def shifted(self, offset: int) -> "Coefficients":
        """Return the same block with ``offset`` added to every place."""
        return replace(
            self,
            places=self.places + offset,
            all_places=self.all_places + offset,
            shrinkage=self.shrinkage.shifted(offset) if self.shrinkage else None,
        )

    def add_variable(self, names: GateNames) -> pt.TensorVariable:
        """Add the block and its prior's scales to the current model. Return it, (R, P)."""
        shrinkage = self.shrinkage
        if shrinkage:
            row_dim, column_dim = shrinkage.dims
            shrinkage = replace(shrinkage, dims=(names(row_dim), names(column_dim)))
        n_rows, n_columns = self.places.shape
        sd = add_prior_sd(shrinkage, (n_rows, n_columns))
        return pm.Normal(self.name, 0.0, sd, dims=tuple(map(names, self.dims)))
