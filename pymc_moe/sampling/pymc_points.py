"""Convert between PyMC's points and the sampler's states."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moe.model.array_model import UNKNOWN, State
from pymc_moe.model.bound_model import bound_model_of

Point = dict[str, np.ndarray]


def additions(model: pm.Model) -> list[Any]:
    """Return the variables that the user added after the model was built."""
    return [v for name, v in model.named_vars.items() if name not in model._pymc_moe_variables]


class PointMap:
    """Where a model's points keep each part of a state.

    Attributes
    ----------
    names : the model's free variables by part: "gate", "scales", "experts" and "allocation"
    """

    def __init__(self, model: pm.Model) -> None:
        bound = bound_model_of(model)
        bound.refuse_survey(
            "Sampling by PyMC's steps", "Use pymc_moe.sample, with no variables of your own added."
        )
        self.arrays = arrays = bound.arrays
        seen, start = arrays.observations, arrays.start()
        self._label = (
            seen.label[seen.pattern] if arrays.n_classes > 1 else np.zeros_like(seen.pattern)
        )
        self._unknown = np.flatnonzero(self._label == UNKNOWN)
        own = [(family, at) for family, at, _ in arrays.families() if not family.sampled_by_pymc]
        self.names = {
            "gate": ["beta_raw"] * bool(len(arrays.free_classes)),
            "scales": [n for s in arrays.shrinkages for n in s.variables(s.start())],
            "experts": [n for family, at in own for n in family.to_values(start.x[at])],
            "allocation": ["allocation"] * bool(len(self._unknown)),
        }
        values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self._keys = {name: value.name for name, value in values.items()}
        self._dtypes = {name: value.dtype for name, value in values.items()}
        # PyMC samples a positive scale as its logarithm, under another name.
        self._logged = {name for name in self.names["scales"] if self._keys[name] != name}
        self._refuse_dependent_additions(model)

    def _refuse_dependent_additions(self, model: pm.Model) -> None:
        updated = {model[name] for names in self.names.values() for name in names}
        for added in additions(model):
            if added in model.basic_RVs + model.potentials and updated & set(ancestors([added])):
                raise ValueError(
                    f"{added.name!r} was added to the model and depends on the mixture's "
                    "variables. The Gibbs steps would ignore it and give a wrong posterior. "
                    "Write such terms as your own experts, with attach_gate."
                )

    def read(self, point: Mapping[str, np.ndarray]) -> State:
        """Return a state that shares no memory with ``point``."""
        arrays = self.arrays
        values = {name: np.asarray(point[key]) for name, key in self._keys.items()}
        values |= {name: np.exp(values[name]) for name in self._logged}
        x = np.zeros(arrays.size)
        if self.names["gate"]:
            arrays.beta(x)[arrays.free_classes] = values["beta_raw"]
        for family, at, _ in arrays.families():
            x[at] = family.from_values(values)
        allocation = self._label.copy()
        if self.names["allocation"]:
            allocation[self._unknown] = chosen = values["allocation"]
            if chosen.min() < 0 or chosen.max() >= arrays.n_classes:
                raise ValueError(f"allocation must lie between 0 and {arrays.n_classes - 1}.")
        scales = [shrinkage.restore(values) for shrinkage in arrays.shrinkages]
        return State(x, scales, arrays.rows.count(allocation, arrays.n_classes))

    def write(self, state: State, point: Point, parts: Iterable[str], rng: Any) -> Point:
        """Return a copy of ``point``, in the same order, with some parts taken from ``state``."""
        arrays, values = self.arrays, dict[str, Any]()
        if "gate" in parts and self.names["gate"]:
            values["beta_raw"] = arrays.beta(state.x)[arrays.free_classes]
        if "scales" in parts:
            for shrinkage, scales in zip(arrays.shrinkages, state.scales, strict=True):
                values |= shrinkage.variables(scales)
            values |= {name: np.log(values[name]) for name in self._logged}
        if "experts" in parts:
            for family, at, _ in arrays.families():
                values |= family.to_values(state.x[at])
        if "allocation" in parts and self.names["allocation"]:
            assert state.counts is not None
            values["allocation"] = arrays.rows.allocate(state.counts, rng)[self._unknown]
        return point | {
            self._keys[name]: np.array(value, dtype=self._dtypes[name], order="C")
            for name, value in values.items()
        }
