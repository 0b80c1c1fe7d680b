"""A prior applied to particular coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Prior, Scales, bounded

# The one row of a prior that all classes share.
ALL_CLASSES = "all_classes"


@dataclass(frozen=True)
class Shrinkage:
    """A block of coefficients that share a prior. Any part of a model may declare some.

    Attributes
    ----------
    prior : of every coefficient in the block
    prefix : what the prior's variable names begin with
    dims : the model's dimensions for its R classes and T sets of local variables
    classes : (R,), the class of each row; None if all classes share the block
    index : (R, C), the place of each class's C coefficients in the parameter vector
    sizes : (T,), how many consecutive coefficients share each set of local variables
    quantities : the coefficients' names in the table of the classes' profiles, if they are in it
    """

    prior: Prior
    prefix: str
    dims: tuple[str, str]
    classes: Ints | None
    index: Ints
    sizes: Ints
    quantities: tuple[str, ...] = ()

    @cached_property
    def owner(self) -> Ints:
        """Each coefficient's set of local variables, (C,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def alone(self) -> Ints:
        """The block's columns whose coefficient has a set of local variables to itself."""
        return np.flatnonzero(self.sizes[self.owner] == 1)

    @cached_property
    def shared(self) -> list[tuple[tuple[int, int], Ints]]:
        """The sets of local variables that serve several coefficients.

        Each item is a pair: the set's index in ``Scales.local``, as (class's row, set), and its
        coefficients' places in the parameter vector.
        """
        shared_sets = np.flatnonzero(self.sizes > 1).tolist()
        shared = []
        for row, places in enumerate(self.index):
            for term in shared_sets:
                shared.append(((row, term), places[self.owner == term]))
        return shared

    def variance(self, local: Floats) -> Floats:
        """Return each coefficient's variance, (R, C, ...), from local variables, (R, T, ..., L)."""
        variance = self.prior.variance_of(local)
        return variance[:, self.owner] if self.shared else variance

    def update(self, x: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        """Update the scales given the parameter vector."""
        return self.prior.update_terms(x[self.index], self.sizes, scales, rng)

    def reordered(self, scales: Scales, order: Ints) -> Scales:
        """Return the scales when class k takes those of class order[k]."""
        if self.classes is None:
            return scales
        rows = np.searchsorted(self.classes, order[self.classes])
        return Scales(scales.local[rows], scales.hyper[rows])

    def shifted(self, offset: int) -> "Shrinkage":
        """Return this block in a parameter vector that has ``offset`` more entries in front."""
        return replace(self, index=self.index + offset)

    def within(self, places: Ints) -> "Shrinkage":
        """Return this block in a longer parameter vector, where entry i moves to ``places[i]``."""
        return replace(self, index=places[self.index])

    def start(self) -> Scales:
        """Return scales under which every coefficient is free to move."""
        local, hyper = self.prior.start()
        n_rows = len(self.index)
        return Scales(
            local=np.tile(np.array(local, dtype=float), (n_rows, len(self.sizes), 1)),
            hyper=np.tile(np.array(hyper, dtype=float), (n_rows, 1)),
        )

    def variables(self, scales: Scales) -> dict[str, Floats]:
        """Return the scales under their names in the model. Leading axes, for draws, are kept."""
        variables = {}
        for place, name in enumerate(self.prior.local_names):
            variables[self.prefix + name] = scales.local[..., place]
        for place, name in enumerate(self.prior.hyper_names):
            variables[self.prefix + name] = scales.hyper[..., place]
        return variables

    def restore(self, values: Mapping[str, Floats], lead: tuple[int, ...] = ()) -> Scales:
        """Return the scales from the model's named variables, whose leading axes are ``lead``."""

        def stacked(names: tuple[str, ...], shape: tuple[int, ...]) -> Floats:
            stack = np.empty((*lead, *shape, len(names)))
            for place, name in enumerate(names):
                value = values[self.prefix + name]
                # An indicator is a whole number, and its zero must stay zero.
                stack[..., place] = bounded(value) if value.dtype.kind == "f" else value
            return stack

        n_rows = len(self.index)
        return Scales(
            local=stacked(self.prior.local_names, (n_rows, len(self.sizes))),
            hyper=stacked(self.prior.hyper_names, (n_rows,)),
        )


def add_prior_sd(shrinkage: Shrinkage | None, shape: tuple[int, int]) -> pt.TensorVariable:
    """Add a prior's scales to the current model, and return each coefficient's sd, of ``shape``.

    The shrunk coefficients are the last columns. Any before them have the intercept's prior.
    """
    variance = pt.full(shape, INTERCEPT_VARIANCE, dtype="float64")
    if shrinkage is not None:
        shrunk = shrinkage.prior.add_variables(shrinkage.prefix, shrinkage.dims)
        if shrinkage.shared:
            shrunk = shrunk[:, shrinkage.owner]
        n_shrunk = shrinkage.index.shape[1]
        variance = variance[:, -n_shrunk:].set(shrunk)
    return pt.sqrt(variance)
