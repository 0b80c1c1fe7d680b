"""Let a plain ``pm.sample()`` find this package's steps for a gate's variables.

That holds also where the user has changed the model, as by ``pm.do`` or ``pm.observe``. PyMC asks
each kind of step for its *competence* with each variable, and assigns it to the most competent.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.graph.traversal import ancestors

from pymc_moe.model.declaration import PENDING, Declaration, mark_of
from pymc_moe.own_models.discovery import gates_of
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.own_models.found_gate import FoundGate
from pymc_moe.own_models.graph import Seam, UserGraph
from pymc_moe.priors.base import INTERCEPT_VARIANCE
from pymc_moe.sampling.pymc_points import Point
from pymc_moe.sampling.steps import whole_steps


class _GateStep(BlockedStep):
    """A step for some variables of a gate whose model the user has changed, as by ``pm.do``."""

    default_blocked = True

    def __init__(
        self, vars: Sequence[pt.TensorVariable], *, model: pm.Model, gate: FoundGate
    ) -> None:
        self.vars = list(vars)
        self.rng = np.random.default_rng()
        self._prepare(gate)

    def _prepare(self, gate: FoundGate) -> None:
        """Find in the model what the step needs."""
        raise NotImplementedError


class ClassStep(_GateStep):
    """Draw each row's class, whatever has become of the gate's log odds."""

    name = "classes"

    def _prepare(self, gate: FoundGate) -> None:
        model = gate.model
        n_classes = gate.declared.bound.arrays.n_classes
        classes = model.values_to_rvs[self.vars[0]]
        n_rows = len(model.initial_point(random_seed=0)[classes.name])
        # The categorical's last input is its probabilities. Their logs act as an offset to the
        # experts' log densities, so nothing need be known of how the model computes them.
        log_odds = pt.log(classes.owner.inputs[-1])
        seam = Seam((n_classes, n_rows), {classes: None}, offset=log_odds)
        self._experts = CustomExperts(n_classes, "", UserGraph(model, seam))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        experts = self._experts
        (value,) = self.vars
        pairs = zip(experts.graph.variables, experts.graph.values, strict=True)
        theta = experts.from_values({rv.name: point[rv_value.name] for rv, rv_value in pairs})
        all_rows = slice(None)
        logits = experts.log_density(theta, all_rows) + experts.offset(theta, all_rows)
        # The largest of the logits plus Gumbel noise is a draw from their softmax.
        chosen = (logits + self.rng.gumbel(size=logits.shape)).argmax(axis=0)
        return point | {value.name: chosen.astype(value.dtype)}, [{}]


class PriorStep(_GateStep):
    """Sample from their prior the coefficients and scales that ``pm.do`` cut off from the data."""

    name = "gate_prior"

    def _prepare(self, gate: FoundGate) -> None:
        self._gate = gate.declared.bound.arrays.gate
        names = gate.declared.bound.names
        by_name = {gate.model.values_to_rvs[value].name: value for value in self.vars}
        self._values = names.unprefixed(by_name)
        # PyMC samples a positive scale as its logarithm, under another name.
        self._logged = {name for name, value in self._values.items() if value.name != names(name)}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        values = {name: point[value.name] for name, value in self._values.items()}
        values |= {name: np.exp(values[name]) for name in self._logged}
        block = self._gate.declare()
        shrinkage = block.shrinkage
        variance = np.full(block.all_places.size, INTERCEPT_VARIANCE)
        if shrinkage:
            scales = shrinkage.restore(values)
            variance[shrinkage.index] = shrinkage.variance(scales.local)
        x = np.sqrt(variance) * self.rng.standard_normal(len(variance))
        if shrinkage:
            values |= shrinkage.variables(shrinkage.update(x, scales, self.rng))
        values[block.name] = block.read(x)
        values |= {name: np.log(values[name]) for name in self._logged}
        drawn = {
            value.name: values[name].astype(value.dtype) for name, value in self._values.items()
        }
        return point | drawn, [{}]


def _is_idle(gate: FoundGate) -> bool:
    """Return whether the gate's coefficients and scales have their prior as their posterior.

    That is so if none of them is observed, no scale was redefined, and nothing else reads them.
    """
    declared = gate.declared
    model = gate.model
    of_gate = set(gate.variables(declared.coefficients))
    others = [
        variable for variable in model.basic_RVs + model.potentials if variable not in of_gate
    ]
    scales = set(declared.coefficients) - {declared.bound.names("beta_raw")}
    is_whole = scales.isdisjoint(gate.redefined) and of_gate.isdisjoint(model.observed_RVs)
    return is_whole and of_gate.isdisjoint(ancestors(others))


def _steps_for(
    gate: FoundGate, free: list[pt.TensorVariable], first: Point | None, options: dict[str, Any]
) -> list[BlockedStep]:
    """Return the steps for those of a gate's variables that PyMC left to this package.

    ``free`` lists such variables of all gates. ``first`` is the point at which chains begin, and
    ``options`` are the user's keywords for NUTS.
    """
    model = gate.model

    def free_values(names: Collection[str]) -> list[pt.TensorVariable]:
        return [model.rvs_to_values[rv] for rv in free if rv.name in names]

    coefficients = free_values(gate.declared.coefficients)
    classes = free_values(gate.declared.classes)
    experts = free_values(gate.declared.experts)
    if gate.is_as_built:
        return whole_steps(gate, first=first) if coefficients or classes or experts else []
    steps: list[BlockedStep] = []
    if coefficients and not _is_idle(gate):
        steps += whole_steps(gate, first=first)
    else:
        if coefficients:
            steps.append(PriorStep(coefficients, model=model, gate=gate))
        steps += [ClassStep([value], model=model, gate=gate) for value in classes]
    # In a changed model even built-in experts count as the user's own, and get PyMC's steps.
    continuous = [value for value in experts if value.dtype == "float64"]
    indicators = [value for value in experts if value not in continuous]
    if continuous:
        steps.append(pm.NUTS(continuous, model=model, initial_point=first, **options))
    if indicators:
        steps.append(pm.BinaryGibbsMetropolis(indicators, model=model))
    return steps


class GateSteps(BlockedStep):
    """The kind of step to which PyMC assigns a gate's variables.

    It has no instances: calling it returns a compound of the steps that suit the model.
    """

    name = "gate"

    def __new__(
        cls,
        vars: Sequence[pt.TensorVariable],
        *,
        model: pm.Model,
        initial_point: Point | None = None,
        **options: Any,
    ) -> CompoundStep:
        free = [model.values_to_rvs[value] for value in vars]
        steps = []
        for gate in gates_of(model.root):
            steps += _steps_for(gate, free, initial_point, options)
        return CompoundStep(steps)

    @staticmethod
    def competence(var: pt.TensorVariable, has_grad: bool) -> Competence:
        is_of_gate = isinstance(mark_of(var), Declaration)
        return Competence.IDEAL if is_of_gate else Competence.INCOMPATIBLE


# Of equally competent steps PyMC takes the first, so this one goes to the front of its list.
PENDING.append(lambda: STEP_METHODS.insert(0, GateSteps))
