"""Convert between PyMC's points and the sampler's states."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.model.later_classes import later_names
from pymc_moe.model.membership import markov
from pymc_moe.model.membership.grouped import INTERCEPT
from pymc_moe.model.mixture import State
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.own_models.discovery import FoundGate
from pymc_moe.own_models.experts import CustomExperts

Point = dict[str, np.ndarray]


def check_conditionals(gate: FoundGate) -> None:
    """Raise if the model breaks what the moves assume of the gate's coefficients."""
    declared = gate.declared
    declared.bound.refuse_survey(
        "Sampling by PyMC's steps", "Use pymc_moe.sample, with no variables of your own added."
    )
    declared.bound.refuse_counts("Sampling by PyMC's steps")
    if readers := gate.readers(declared.coefficients, declared.classes):
        fault = f"{listed(readers)} depends on the gate's coefficients"
    elif gate.broken:
        fault = f"The gate's {listed(gate.broken)} was replaced"
    else:
        return
    free = [rv.name for rv in gate.variables(declared.coefficients) if rv in gate.model.free_RVs]
    raise ValueError(
        f"{fault}, so its steps would give a wrong posterior. Change the gate's prior instead, or "
        f"pass pm.sample a step of your own for {listed(free)}; NUTS suits prior=Ridge()."
    )


class PointMap:
    """Where a model's points keep each part of one gate's state.

    Attributes
    ----------
    bound, arrays
    names : the model's free variables by part: "gate", "scales", "groups", "experts" and
        "allocation"
    """

    def __init__(self, gate: FoundGate) -> None:
        check_conditionals(gate)
        self.bound = gate.bound()
        self.arrays, self._names = arrays, names = self.bound.arrays, self.bound.names
        seen, start, model = arrays.observations, arrays.start(), gate.model
        for family in arrays.experts:
            if isinstance(family, CustomExperts):
                # The search for a start must not see where an earlier run ended.
                family.graph.held = family.graph.held_at_start
        self._label = (
            seen.label[seen.pattern] if arrays.n_classes > 1 else np.zeros_like(seen.pattern)
        )
        self._unknown = np.flatnonzero(self._label == UNKNOWN)
        own = [(family, at) for family, at, _ in arrays.families() if not family.sampled_by_pymc]
        self.names = {
            "gate": [names("beta_raw")] * bool(len(arrays.gate.free_classes)),
            "scales": [names(n) for s in arrays.shrinkages for n in s.variables(s.start())],
            "groups": [INTERCEPT] * bool(arrays.gate.tail.size),
            "experts": [n for family, at in own for n in family.to_values(start.x[at])],
            "allocation": [names.allocation] * bool(len(self._unknown)),
        }
        self._later = later_names(self.bound)
        self.names["gate"] += [markov.RAW] * bool(self._later)
        self.names["allocation"] += self._later
        values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self._keys = {name: value.name for name, value in values.items()}
        self._dtypes = {name: value.dtype for name, value in values.items()}
        # PyMC samples a positive scale as its logarithm, under another name.
        self._logged = {name for name in self.names["scales"] if self._keys[name] != name}

    def read(self, point: Mapping[str, np.ndarray]) -> State:
        """Return a state that shares no memory with ``point``."""
        arrays = self.arrays
        values = {name: np.asarray(point[key]) for name, key in self._keys.items()}
        values |= {name: np.exp(values[name]) for name in self._logged}
        x, own = np.zeros(arrays.size), self._names.own(values)
        if self.names["gate"]:
            arrays.gate.beta(x)[arrays.gate.free_classes] = own["beta_raw"]
        if self._later:
            x[arrays.gate.index.size : arrays.gate.size] = values[markov.RAW].ravel()
        if self.names["groups"]:
            x[arrays.gate.tail] = values[INTERCEPT]
        for family, at, _ in arrays.families():
            x[at] = family.from_values(values)
            if isinstance(family, CustomExperts):
                family.graph.held = {v: np.array(point[v.name]) for v in family.graph.held}
        allocation = self._label.copy()
        for name in self.names["allocation"][:1]:
            allocation[self._unknown] = chosen = values[name]
            if chosen.min() < 0 or chosen.max() >= arrays.n_classes:
                raise ValueError(f"{name} must lie between 0 and {arrays.n_classes - 1}.")
        scales = [shrinkage.restore(own) for shrinkage in arrays.shrinkages]
        return State(x, scales, arrays.rows.count(allocation, arrays.n_classes))

    def write(self, state: State, point: Point, parts: Iterable[str], rng: Any) -> Point:
        """Return a copy of ``point``, in the same order, with some parts taken from ``state``."""
        arrays, names, values = self.arrays, self._names, dict[str, Any]()
        if "gate" in parts and self.names["gate"]:
            values[names("beta_raw")] = arrays.gate.beta(state.x)[arrays.gate.free_classes]
        if "gate" in parts and isinstance(arrays.gate, markov.Markov):
            values[markov.RAW] = arrays.gate.slopes(state.x)
        if "scales" in parts:
            for shrinkage, scales in zip(arrays.shrinkages, state.scales, strict=True):
                values |= {names(name): own for name, own in shrinkage.variables(scales).items()}
            values |= {name: np.log(values[name]) for name in self._logged}
        if "groups" in parts and self.names["groups"]:
            values[INTERCEPT] = state.x[arrays.gate.tail]
        if "experts" in parts:
            for family, at, _ in arrays.families():
                values |= family.to_values(state.x[at])
        if "allocation" in parts and self.names["allocation"]:
            assert state.counts is not None
            first, *later = arrays.paths(state.x, arrays.rows.allocate(state.counts, rng), rng)
            values |= {
                names.allocation: first[self._unknown],
                **dict(zip(self._later, later, strict=True)),
            }
        return point | {
            self._keys[name]: np.array(value, dtype=self._dtypes[name], order="C")
            for name, value in values.items()
        }
