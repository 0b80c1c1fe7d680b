"""Observed PyMC variables whose gaps are integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_moe.experts.base import Observed
from pymc_moe.kernels.arrays import Floats

# PyMC's discrete variables cannot hold NaN.
GAP = -1


def observe_cells(
    variable: Observed,
    distribution: Any,
    parameters: Sequence[Any],
    values: Floats,
    discrete: bool = True,
    filler: float | np.ndarray = 0,
) -> None:
    """Observe conditionally independent cells, of which the NaN ones add nothing to the logp.

    ``distribution(*parameters)`` is a PyMC distribution with one variable for each cell. PyMC's
    own imputation would make every gap a free variable, and hand it to another sampler.
    """
    (name, dims), missing = variable, np.isnan(values)
    observed = np.where(missing, GAP, values).astype(np.int64) if discrete else values
    if not missing.any():
        distribution(name, *parameters, observed=observed, dims=dims)
        return

    def dist(*arguments: Any) -> Any:
        return distribution.dist(*arguments[:-1], size=arguments[-1])

    def logp(value: Any, *arguments: Any) -> Any:
        gap = pt.eq(value, GAP) if discrete else pt.isnan(value)
        value = pt.switch(gap, filler, value)
        if hasattr(distribution, "log_density"):
            return pt.switch(gap, 0.0, distribution.log_density(value, *arguments))
        return pt.switch(gap, 0.0, pm.logp(distribution.dist(*arguments), value))

    signature = ",".join("(n)" if p.ndim > values.ndim else "()" for p in parameters) + "->()"
    # A tensor, because PyMC would impute the NaN of an array.
    cells = pm.CustomDist(
        name,
        *parameters,
        dist=dist,
        logp=logp,
        signature=signature,
        observed=pt.constant(observed),
        dims=dims,
    )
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
    coords = {dim: model.coords.get(dim) for dim in group.dims}
    return group.assign_coords(
        {
            dim: np.arange(group.sizes[dim]) if names is None else list(names)
            for dim, names in coords.items()
        }
    )


class ByName(NamedTuple):
    """A PyMC distribution that takes its parameters in the order of these ``names``."""

    kind: Any
    names: tuple[str, ...]

    def __call__(self, name: str, *parameters: Any, **options: Any) -> Any:
        return self.kind(name, **dict(zip(self.names, parameters, strict=True)), **options)

    def dist(self, *parameters: Any, **options: Any) -> Any:
        """Return it outside a model."""
        return self.kind.dist(**dict(zip(self.names, parameters, strict=True)), **options)
