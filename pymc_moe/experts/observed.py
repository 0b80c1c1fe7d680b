"""Observed PyMC variables whose gaps are integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_moe.experts.base import Observed
from pymc_moe.kernels.arrays import Floats

# The code for a missing response in PyMC's discrete variables, which cannot hold NaN.
GAP = -1


class PymcDistribution(Protocol):
    """One of PyMC's classes of distributions, or what can be called as one."""

    def __call__(self, name: str, /, *parameters: TensorVariable, **options: Any) -> TensorVariable:
        """Add the distribution to the current model."""

    def dist(self, *parameters: TensorVariable, **options: Any) -> TensorVariable:
        """Return the distribution outside a model."""


class OwnLogDensity(ABC):
    """A :class:`PymcDistribution` for which PyMC's log density will not do."""

    @abstractmethod
    def log_density(self, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return each cell's log density."""


def cell_log_density(
    distribution: PymcDistribution, value: TensorVariable, *parameters: TensorVariable
) -> TensorVariable:
    """Return the log density of each cell of ``value``."""
    if isinstance(distribution, OwnLogDensity):
        return distribution.log_density(value, *parameters)
    return pm.logp(distribution.dist(*parameters), value)


def observe_cells(
    variable: Observed,
    distribution: PymcDistribution,
    parameters: Sequence[TensorVariable],
    values: Floats,
    discrete: bool = True,
    filler: float | np.ndarray = 0,
) -> None:
    """Observe conditionally independent cells, of which the NaN ones add nothing to the logp.

    ``distribution(*parameters)`` has one variable for each cell, and ``filler`` is a value that it
    allows. PyMC's own imputation would make every gap a free variable, for another sampler.
    """
    is_gap = np.isnan(values)
    observed = np.where(is_gap, GAP, values).astype(np.int64) if discrete else values
    if not is_gap.any():
        distribution(variable.name, *parameters, observed=observed, dims=variable.dims)
        return

    def dist(*arguments: TensorVariable) -> TensorVariable:
        *parameters, size = arguments
        return distribution.dist(*parameters, size=size)

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        gap = pt.eq(value, GAP) if discrete else pt.isnan(value)
        filled = pt.switch(gap, filler, value)
        return pt.switch(gap, 0.0, cell_log_density(distribution, filled, *parameters))

    # A parameter with an axis more than the cells, such as the answers' chances, is a vector.
    core_shapes = ["(n)" if parameter.ndim > values.ndim else "()" for parameter in parameters]
    cells = pm.CustomDist(
        variable.name,
        *parameters,
        dist=dist,
        logp=logp,
        signature=",".join(core_shapes) + "->()",
        # A tensor, because PyMC would impute the NaN of an array.
        observed=pt.constant(observed),
        dims=variable.dims,
    )
    # This tells observed_data to turn GAP back into NaN.
    cells.tag.has_coded_gaps = discrete


def observed_data(model: pm.Model) -> xr.Dataset:
    """Return a model's observations as a group of inference data, with NaN in every gap."""
    variables = {}
    for variable in model.observed_RVs:
        node = model.rvs_to_values[variable]
        values = np.asarray(node.data if hasattr(node, "data") else node.eval())
        if getattr(variable.tag, "has_coded_gaps", False):
            values = np.where(values == GAP, np.nan, values)
        unnamed = [f"{variable.name}_dim_{axis}" for axis in range(values.ndim)]
        variables[variable.name] = (model.named_vars_to_dims.get(variable.name, unnamed), values)
    group = xr.Dataset(variables)
    coords = {}
    for dim, size in group.sizes.items():
        labels = model.coords.get(dim)
        coords[dim] = np.arange(size) if labels is None else list(labels)
    return group.assign_coords(coords)


class ByName(NamedTuple):
    """A PyMC distribution that takes its parameters in the order of these ``names``."""

    kind: type[pm.Distribution]
    names: tuple[str, ...]

    def __call__(self, name: str, /, *parameters: TensorVariable, **options: Any) -> TensorVariable:
        return self.kind(name, **dict(zip(self.names, parameters, strict=True)), **options)

    def dist(self, *parameters: TensorVariable, **options: Any) -> TensorVariable:
        """Return the distribution outside a model."""
        return self.kind.dist(**dict(zip(self.names, parameters, strict=True)), **options)
