"""What a gate leaves in its model's graph, by which it is found again in any copy."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakSet

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_moe.kernels.arrays import Ints
from pymc_moe.model.bound_model import BoundModel

_MARK = "pymc_moe"
# Marks of the two operations through which the user's own tensors come in.
OFFSET = "offset"
DENSITY = "density"
# Every living model that has a gate, as the draws that ``pm.sample`` returns do not say which model
# they are from.
MODELS: WeakSet[pm.Model] = WeakSet()
# Registrations with PyMC, which wait until the first gate is declared or unpickled, so that merely
# importing the package changes nothing in PyMC.
PENDING: list[Callable[[], None]] = []


def mark(variable: TensorVariable, value: "Declaration | str") -> TensorVariable:
    """Put ``value`` on the operation that makes ``variable``: copies of a model keep those."""
    variable.owner.op = copy.copy(variable.owner.op)
    setattr(variable.owner.op, _MARK, value)
    return variable


def mark_of(variable: TensorVariable) -> "Declaration | str | None":
    """Return what :func:`mark` left on a variable, or None."""
    if variable.owner is None:
        return None
    return getattr(variable.owner.op, _MARK, None)


def values_of(model: pm.Model, variable: TensorVariable) -> np.ndarray | None:
    """Return the contents of a ``pm.Data`` or of an observed variable; None for any other."""
    node = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
    if hasattr(node, "get_value"):
        return node.get_value(borrow=True)
    if hasattr(node, "data"):
        return node.data
    return None if node is variable else node.eval(mode="FAST_COMPILE")


class Signature(NamedTuple):
    """What ``pm.do``, ``pm.observe`` or a change of transform would alter of a variable.

    Attributes
    ----------
    value_name : the name under which PyMC samples it, which shows its transform; None unless free
    parents : the names of the variables that it reads directly
    operations : how often each elementwise operation comes between those and it
    """

    value_name: str | None
    parents: set[str]
    operations: Counter[str]


def _arguments_of(variable: TensorVariable) -> list[TensorVariable]:
    """Return a distribution's parameters; or, for any other variable, the variable itself."""
    node = variable.owner
    if not hasattr(node.op, "dist_params"):
        return [variable]
    try:
        return node.op.dist_params(node)
    except ValueError:
        # A truncated distribution does not say which of its inputs are parameters.
        return node.inputs


def signature(model: pm.Model, variable: TensorVariable) -> Signature | None:
    """Return a variable's signature, or None for a container or a constant."""
    if variable.owner is None:
        return None
    inputs = _arguments_of(variable)
    named = set(model.named_vars.values()) - {variable}
    # The user may change their own offset, and the gate is still the same.
    offsets = {part.owner.inputs[1] for part in ancestors(inputs, named) if mark_of(part) == OFFSET}
    parents = set()
    operations: Counter[str] = Counter()
    for part in ancestors(inputs, named | offsets):
        if part in offsets:
            continue
        if part in named:
            parents.add(part.name)
        elif part.owner and "float" in str(part.type):
            # Copies add and drop views, and shapes can be frozen; neither changes a value.
            op = part.owner.op
            if hasattr(op, "scalar_op") and str(op) != "Identity":
                operations[str(op)] += 1
    value_name = model.rvs_to_values[variable].name if variable in model.free_RVs else None
    return Signature(value_name, parents, operations)


class Coded(NamedTuple):
    """New rows that the user gave ``gate_data``, and by name the ``pm.Data`` values for them."""

    frame: pd.DataFrame
    containers: dict[str, np.ndarray]


@dataclass(eq=False)
class Declaration:
    """A gate as it was declared, which its random variables carry as their mark.

    Attributes
    ----------
    bound : the model with its data, when it was declared
    data : all columns of the user's frame, where the experts are their own
    coefficients : the names of ``beta_raw`` and the prior's scales
    classes : by name, each random variable of classes and its rows; None for all
    experts : the names of the variables of built-in families
    signatures, values : by name, :func:`signature` and :func:`values_of` of each variable that the
        gate added, by which a later change to the model is noticed
    coded : the latest results of ``gate_data``
    """

    bound: BoundModel
    data: pd.DataFrame | None
    coefficients: list[str]
    classes: dict[str, Ints | None]
    experts: list[str]
    signatures: dict[str, Signature | None]
    values: dict[str, np.ndarray | None]
    coded: list[Coded] = field(default_factory=list)

    def __new__(cls, *arguments: object) -> "Declaration":
        # Unlike __init__, this also runs when a model is unpickled in a new process.
        while PENDING:
            PENDING.pop()()
        return super().__new__(cls)

    @property
    def is_built_in(self) -> bool:
        """Whether the whole model came from ``build_model``."""
        return not self.bound.arrays.needs_pymc
