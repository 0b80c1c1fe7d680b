"""Convert between PyMC's points and the sampler's states."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.experts.protocols import is_sampled_by_pymc
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import State
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.own_models import user_part
from pymc_moe.own_models.discovery import current_bound_model
from pymc_moe.own_models.found_gate import FoundGate

# PyMC's state of a chain: the value of each free variable by name, on its transformed scale.
Point = dict[str, np.ndarray]
_PARTS = ("gate", "scales", "groups", "experts", "allocation")


def check_conditionals(gate: FoundGate) -> None:
    """Raise if the moves would give a wrong posterior for the gate's coefficients.

    They assume that the coefficients have the declared prior, and act only through the classes.
    """
    declared = gate.declared
    declared.bound.refuse_survey(
        "Sampling by PyMC's steps", "Use pymc_moe.sample, with no variables of your own added."
    )
    declared.bound.refuse_counts("Sampling by PyMC's steps")
    if readers := gate.readers(declared.coefficients, not_through=declared.classes):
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
    bound : the model as it now is, with the user's changes
    arrays : its mixture
    names : the model's free variables by part: "gate", "scales", "groups", "experts" and
        "allocation"
    """

    def __init__(self, gate: FoundGate) -> None:
        check_conditionals(gate)
        self.bound = current_bound_model(gate)
        self.arrays = self.bound.arrays
        # The search for a start must not see where an earlier run ended.
        user_part.hold_at_start(self.arrays)
        observations = self.arrays.observations
        # Each individual's known class, or UNKNOWN. PyMC has a variable for the unknown ones only.
        self._label = observations.label[observations.pattern]
        if self.arrays.n_classes == 1:
            self._label = np.zeros_like(observations.pattern)
        self._unknown = np.flatnonzero(self._label == UNKNOWN)
        self.names = self._names_by_part()
        values = {rv.name: gate.model.rvs_to_values[rv] for rv in gate.model.free_RVs}
        self._value_names = {name: value.name for name, value in values.items()}
        self._dtypes = {name: value.dtype for name, value in values.items()}
        # PyMC samples a positive scale as its logarithm, under another name.
        self._logged = {name for name in self.names["scales"] if self._value_names[name] != name}

    def _names_by_part(self) -> dict[str, list[str]]:
        """Return the names of the model's free variables in each part of the state."""
        mixture = self.arrays
        in_model = self.bound.names
        names: dict[str, list[str]] = {part: [] for part in _PARTS}
        for block in mixture.layout.free_blocks:
            names[block.part].append(in_model(block.name))
        for shrinkage in mixture.shrinkages:
            names["scales"] += map(in_model, shrinkage.variables(shrinkage.start()))
        for family in mixture.experts:
            if not is_sampled_by_pymc(family):
                names["experts"] += family.to_values(family.start())
        if len(self._unknown):
            names["allocation"].append(in_model.allocation)
        names["allocation"] += [later.name for later in mixture.later_allocations]
        return names

    def read(self, point: Mapping[str, np.ndarray]) -> State:
        """Return the sampler's state at a point. The two share no memory."""
        mixture = self.arrays
        values = {name: np.asarray(point[key]) for name, key in self._value_names.items()}
        values |= {name: np.exp(values[name]) for name in self._logged}
        gate_values = self.bound.names.unprefixed(values)
        x = mixture.layout.from_values(gate_values, values)
        user_part.hold_at(mixture, point)
        scales = [shrinkage.restore(gate_values) for shrinkage in mixture.shrinkages]
        return State(x, scales, mixture.rows.count(self._allocation(values), mixture.n_classes))

    def _allocation(self, values: Mapping[str, np.ndarray]) -> Ints:
        """Return each individual's class, (N,): their known one, or else that in ``values``."""
        allocation = self._label.copy()
        if len(self._unknown):
            name = self.bound.names.allocation
            last_class = self.arrays.n_classes - 1
            if values[name].min() < 0 or values[name].max() > last_class:
                raise ValueError(f"{name} must lie between 0 and {last_class}.")
            allocation[self._unknown] = values[name]
        return allocation

    def write(
        self, state: State, point: Point, parts: Collection[str], rng: np.random.Generator
    ) -> Point:
        """Return a copy of ``point``, in the same order, with some parts taken from ``state``."""
        mixture = self.arrays
        in_model = self.bound.names
        values: dict[str, Floats | Ints] = {}
        for block in mixture.layout.free_blocks:
            if block.part in parts:
                values[in_model(block.name)] = block.read(state.x)
        if "scales" in parts:
            for shrinkage, scales in zip(mixture.shrinkages, state.scales, strict=True):
                for name, value in shrinkage.variables(scales).items():
                    values[in_model(name)] = value
            values |= {name: np.log(values[name]) for name in self._logged}
        if "experts" in parts:
            values |= mixture.layout.expert_values(state.x)
        if "allocation" in parts and self.names["allocation"]:
            assert state.counts is not None
            paths = mixture.paths(state.x, mixture.rows.allocate(state.counts, rng), rng)
            if len(self._unknown):
                values[in_model.allocation] = paths[0, self._unknown]
            for later in mixture.later_allocations:
                values[later.name] = paths[later.wave, later.individuals]
        return point | {
            self._value_names[name]: np.array(value, dtype=self._dtypes[name], order="C")
            for name, value in values.items()
        }
