"""Compute again, after relabelling, the user's deterministics that read the classes."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_moe.model.declaration import MODELS
from pymc_moe.own_models.discovery import gates_of
from pymc_moe.own_models.graph import reads_any

# The sampler's statistic by which the steps tell ``relabel`` that there are such deterministics.
STATISTIC = "n_class_deterministics"
# A gate's name with this suffix is the statistic that says how many labels must stay as they are.
FIXED_LABELS = "_fixed_labels"


def class_deterministics(model: pm.Model) -> list[TensorVariable]:
    """Return the user's deterministics whose values depend on the labelling."""
    root = model.root
    allocations = set()
    class_dims = set()
    of_gates: set[str] = set()
    for declared in gates_of(root)[0].declarations:
        names = declared.bound.names
        allocations.add(names.allocation)
        class_dims |= {names("component"), names("free_component")}
        of_gates.update(declared.signatures)
    labelled = [
        variable
        for name, variable in root.named_vars.items()
        if name in allocations or class_dims.intersection(root.named_vars_to_dims.get(name, ()))
    ]
    return [
        variable
        for variable in root.deterministics
        if variable.name not in of_gates and reads_any(variable, labelled)
    ]


class Recomputer:
    """A model's class deterministics, as a function of the other variables in a posterior.

    Attributes
    ----------
    names : the class deterministics that the posterior holds
    lost : those of them that cannot be computed again, as they read a variable that it lacks
    """

    def __init__(self, model: pm.Model, posterior: xr.Dataset) -> None:
        wanted = [
            variable for variable in class_deterministics(model) if variable.name in posterior
        ]
        self.names = [variable.name for variable in wanted]
        stored = [model[name] for name in posterior.data_vars if name not in self.names]
        not_stored = set(model.free_RVs) - set(stored)
        self.lost = []
        self._outputs = []
        for variable in wanted:
            if not_stored.isdisjoint(ancestors([variable], stored)):
                self._outputs.append(variable)
            else:
                self.lost.append(variable.name)
        if not self._outputs:
            return

        # Observed variables give way to their data, and stored ones to the function's inputs.
        needed = set(ancestors(self._outputs, stored))
        self._inputs = [variable for variable in stored if variable in needed]
        replacements = {
            rv: rv.type.filter_variable(model.rvs_to_values[rv])
            for rv in model.observed_RVs
            if rv in needed
        }
        replacements |= {variable: variable.type() for variable in self._inputs}
        self._function = compile_graph(
            [replacements[variable] for variable in self._inputs],
            clone_replace(self._outputs, replacements),
            on_unused_input="ignore",
            allow_input_downcast=True,
        )

    def __call__(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return the posterior with the deterministics computed from its other variables."""
        posterior = posterior.drop_vars(self.lost)
        if not self._outputs:
            return posterior
        inputs = [posterior[variable.name].to_numpy() for variable in self._inputs]
        names = [variable.name for variable in self._outputs]
        outputs = {name: posterior[name].to_numpy().copy() for name in names}
        for chain, draw in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
            values = self._function(*(array[chain, draw] for array in inputs))
            for name, value in zip(names, values, strict=True):
                outputs[name][chain, draw] = value
        return posterior.assign({name: posterior[name].copy(data=outputs[name]) for name in names})


def find_recomputer(posterior: xr.Dataset) -> Recomputer | None:
    """Return the recomputer of a model that is still in memory and reproduces these raw draws."""
    last_draws = posterior.isel(draw=slice(-3, None))
    for model in list(MODELS):
        if not set(posterior.data_vars) <= set(model.named_vars):
            continue
        try:
            recomputer = Recomputer(model, posterior)
            recomputed = recomputer(last_draws)
        except (ValueError, TypeError, IndexError, AssertionError):
            # This model has the same names, but other shapes.
            continue
        if recomputer.names and all(
            np.allclose(recomputed[name], last_draws[name], equal_nan=True)
            for name in recomputed.data_vars
        ):
            return recomputer
    return None
