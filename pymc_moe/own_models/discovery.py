"""Find the gates in a model's graph, and the bound model that each one now stands for."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import pymc as pm

from pymc_moe.compat import mend_observed
from pymc_moe.data.wording import listed
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.declaration import Declaration, mark_of
from pymc_moe.own_models.binding import bind_user_part
from pymc_moe.own_models.found_gate import FoundGate
from pymc_moe.own_models.graph import RowsDiffer


def state_of(model: pm.Model) -> list[object]:
    """Return the model's variables and its containers' arrays, to be compared by identity.

    They stay the very same objects until a variable is added or data are set.
    """
    containers = [data for data in model.data_vars if hasattr(data, "container")]
    return [*model.named_vars.values(), *(data.container.storage[0] for data in containers)]


def is_same_state(before: list[object], now: list[object]) -> bool:
    """Return whether two results of :func:`state_of` hold the very same objects."""
    return len(before) == len(now) and all(a is b for a, b in zip(before, now, strict=True))


class _Reading(NamedTuple):
    """A bound model, and the :func:`state_of` the PyMC model that it was read from."""

    state: list[object]
    bound: BoundModel


# Reading a user's graph is slow, so the latest reading is kept, by model and by the gate's name.
_READINGS: WeakKeyDictionary[pm.Model, dict[str, _Reading]] = WeakKeyDictionary()


def gates_of(model: object) -> list[FoundGate]:
    """Return the gates of a model or, of a nested model, those declared in it."""
    gates = _gates_in(model) if isinstance(model, pm.Model) else []
    if not gates:
        raise TypeError(
            "Expected a model made by pymc_moe.build_model, or one with a Gate, not this "
            f"{type(model).__name__}."
        )
    return gates


def _gates_in(model: pm.Model) -> list[FoundGate]:
    """Return the gates whose names begin with the model's, from the marks on the variables."""
    root = model.root
    mend_observed(root)
    declarations = []
    for variable in root.basic_RVs + root.deterministics:
        declared = mark_of(variable) or getattr(variable.tag, "declaration", None)
        if isinstance(declared, Declaration) and declared not in declarations:
            declarations.append(declared)
    prefix = f"{model.prefix}::" if model.prefix else ""
    return [
        FoundGate(root, declared, declarations)
        for declared in declarations
        if declared.bound.names.prefix.startswith(prefix)
    ]


def gate_of(model: pm.Model) -> FoundGate:
    """Return the gate that was declared in the model itself, or else its only one."""
    gates = gates_of(model)
    for gate in gates:
        if gate.declared.bound.names.prefix.removesuffix("::") == model.prefix:
            return gate
    if len(gates) > 1:
        names = [gate.declared.bound.names.allocation for gate in gates]
        raise ValueError(
            f"This model has the gates {listed(names)}. Pass the nested model that holds one of "
            "them."
        )
    return gates[0]


def current_bound_model(gate: FoundGate) -> BoundModel:
    """Return a gate's model as it now is, or raise if its data are only partly replaced."""
    declared = gate.declared
    model = gate.model
    if declared.is_built_in:
        # ``refilled`` also names observed variables, but only new data containers are a fault.
        containers = set(gate.refilled) - {rv.name for rv in model.basic_RVs}
        if containers:
            raise RowsDiffer(
                f"{listed(sorted(containers))} now holds other rows than the responses, which "
                "serves only to predict. To fit other rows, build the model again."
            )
    if gate.is_as_built:
        return declared.bound
    if gate.broken:
        raise ValueError(
            f"The gate's {listed(gate.broken)} was replaced, so this model no longer has the "
            "gate that was declared. Use the original model here."
        )
    readings = _READINGS.setdefault(model, {})
    name = declared.bound.names.allocation
    state = state_of(model)
    if name not in readings or not is_same_state(readings[name].state, state):
        readings[name] = _Reading(state, bind_user_part(gate))
    return readings[name].bound


def bound_model_of(model: pm.Model | FoundGate) -> BoundModel:
    """Return a model's gate and experts.

    If only some of its data were replaced, as for a prediction, they are as last read before that.
    """
    gate = model if isinstance(model, FoundGate) else gate_of(model)
    try:
        return current_bound_model(gate)
    except RowsDiffer:
        if earlier := _READINGS.get(gate.model, {}).get(gate.declared.bound.names.allocation):
            return earlier.bound
        if gate.is_as_built:
            return gate.declared.bound
        raise
