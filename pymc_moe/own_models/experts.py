"""The user's own part of a PyMC model, behind the families' interface."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize

from pymc_moe.data.columns import numbers
from pymc_moe.experts.base import Experts, Family, Observed, Outcome
from pymc_moe.experts.parameters import Block, Parameter, Profile
from pymc_moe.experts.updates import OwnUpdate
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership.logit import EXCLUDED
from pymc_moe.own_models import effects
from pymc_moe.own_models.functions import UserFunctions
from pymc_moe.own_models.row_terms import compile_quickly

_NEW_ROW = -1


@dataclass(frozen=True)
class Custom(Family):
    """The columns that the user's model reads and the gate does not."""

    columns: tuple[str, ...] = ()

    def responses(self) -> tuple[str, ...]:
        return self.columns

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        return CustomExperts(n_classes, suffix)


def bounded_offset(offset: Floats) -> Floats:
    """Return an offset, (K, rows), that rules out a class with −∞ as before, but is finite."""
    return np.maximum(offset - offset.max(axis=0), -500.0, order="C")


def _unavailable(what: str) -> NoReturn:
    raise NotImplementedError(
        f"{what} is not available for your own experts, under Gate or attach_gate."
    )


@dataclass(frozen=True, eq=False)
class CustomExperts(Experts, OwnUpdate):
    """``theta`` holds the graph's variables. There is no graph until the model is read.

    An encoded row is a row of the graph's own data or, for new data, −1 and then ``columns``.

    Attributes
    ----------
    graph : UserGraph
    columns : for each of the graph's containers that holds columns of the data, their names
    """

    graph: Any = None
    columns: Mapping[Any, list[str]] = field(default_factory=dict)

    @cached_property
    def _axes(self) -> list[int | None]:
        """Each variable's axis of classes, if it has one on the scale on which it is sampled."""
        axes = (self.graph.seam.axes.get(variable.name) for variable in self.graph.variables)
        return [
            axis if axis is not None and own.shape[axis:][:1] == (self.n_classes,) else None
            for axis, own in zip(axes, self.graph.start, strict=True)
        ]

    def declare(self) -> list[Parameter]:
        if self.graph is None:
            return []
        found = []
        for variable, value, axis in zip(
            self.graph.variables, self.graph.start, self._axes, strict=True
        ):
            others = {str(a): range(n) for a, n in enumerate(value.shape) if a != axis}
            found.append(Parameter(variable.name, others, shared=axis is None))
        return found

    @cached_property
    def declared(self) -> dict[str, Block]:
        blocks = dict(super().declared)
        for (name, block), axis in zip(list(blocks.items()), self._axes, strict=True):
            if axis:
                blocks[name] = replace(block, places=np.moveaxis(block.places, 0, axis))
        return blocks

    def _flatten(self, point: Any) -> Floats:
        theta = np.empty(self.size)
        for block, value in zip(self.declared.values(), point, strict=True):
            block.write(theta, value)
        return theta

    def _point(self, theta: Floats) -> list[Floats]:
        return list(map(np.asarray, self.to_values(theta).values()))

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        return self._flatten(values[name] for name in self.declared)

    def start(self) -> Floats:
        return self._flatten(self.graph.start)

    def trial_theta(self, seed: int) -> Floats:
        """Return a point near the start, at which the classes differ."""
        return self._flatten(self.graph.trial_point(seed))

    @cached_property
    def functions(self) -> UserFunctions:
        """The graph as functions of ``theta``."""
        return UserFunctions(self.graph, self._places)

    @cached_property
    def _is_smooth(self) -> Flags:
        """Which entries of ``theta`` a gradient can move."""
        seam, has_slope = self.graph.seam, self.functions.has_gradient
        own = (v.dtype == "float64" and v not in seam.foreign for v in self.graph.variables)
        return (self._flatten(own) > 0) & has_slope

    @property
    def sampled_by_pymc(self) -> bool:
        return True

    @property
    def differentiable(self) -> bool:
        return bool(self._is_smooth.all())

    @property
    def has_offset(self) -> bool:
        return self.graph is not None and self.graph.offset is not None

    @cached_property
    def ridges(self) -> list[tuple[int, Ints]]:
        """The places of each log spread, and of the non-centred effects that it multiplies."""
        kinds = (getattr(transform, "name", None) for transform in self.graph.transforms)
        variables = list(zip(kinds, self._places, strict=True))
        is_smooth = [(kind, own) for kind, own in variables if self._is_smooth[own].all()]
        return list(effects.ridges(self.functions.rows, self.trial_theta(0), is_smooth))

    @cached_property
    def _places(self) -> list[Ints]:
        return [np.asarray(block.places) for block in self.declared.values()]

    @cached_property
    def _group_axes(self) -> list[tuple[int, ...]]:
        theta, rows = self.trial_theta(0), self.functions.rows
        return [
            effects.group_axes(rows, theta, own) if self._is_smooth[own].all() else ()
            for own in self._places
        ]

    @cached_property
    def roles(self) -> dict[str, str]:
        """By name, whether a variable is in the "profile", a random "effect", or some "other"."""
        graph, scaled, found = self.graph, {p for _, own in self.ridges for p in own.tolist()}, {}
        each = zip(graph.variables, self._places, self._group_axes, graph.in_density, strict=True)
        for variable, places, grouping, in_density in each:
            has_parents = bool(set(ancestors(variable.owner.inputs)) & set(graph.variables))
            if grouping and (has_parents or scaled.issuperset(places.ravel().tolist())):
                found[variable.name] = "effect"
            elif variable.dtype == "float64" or variable.name in graph.seam.axes:
                is_shown = in_density and variable.name in graph.seam.axes
                found[variable.name] = "profile" if is_shown else "other"
        return found

    def is_symmetric(self, n_pinned: int, more_axes: Mapping[str, int] = {}) -> bool:
        """Return whether the model treats all classes but the first few alike.

        ``more_axes`` gives, by variable, axes to take for the classes' that are not declared so.
        """
        theta, pinned = self.trial_theta(0), np.arange(n_pinned)
        own = zip(self.graph.variables, self._axes, strict=True)
        if any(axis is None and v.name in self.graph.seam.axes for v, axis in own):
            return False

        def seen(theta: Floats, order: Any) -> Floats:
            density, *offset = (part[order] for part in self.functions.rows(theta))
            contrasts = (part - part[0] for part in offset)
            return np.append(self.log_prior(theta)[0], [density, *contrasts])

        free = np.arange(n_pinned, self.n_classes)
        # A swap and a cycle generate every permutation.
        for moved in (np.append(free[1::-1], free[2:]), np.roll(free, 1)):
            order, other = np.append(pinned, moved), theta.copy()
            self.by_class(other)[:] = self.by_class(theta)[order]
            for name, axis in more_axes.items():
                places = self.declared[name].places
                other[places] = theta[places.take(order, axis)]
            if not np.allclose(seen(theta, order), seen(other, slice(None)), 1e-9, 1e-9, True):
                return False
        return True

    def check_rows(self, theta: Floats) -> None:
        """Raise if at this point the rows' classes turn out to be coupled."""
        if self.graph.terms:
            self.graph.terms.check(self._point(theta))

    # Data

    def encode(self, frame: pd.DataFrame) -> Floats:
        if self.graph is None:
            return frame.index.to_numpy(float)[:, None]
        names = [name for own in self.columns.values() for name in own]
        if gaps := [name for name in names if frame[name].isna().any()]:
            raise ValueError(
                f"Column {gaps[0]!r} has missing values, which your experts cannot take."
            )
        return np.column_stack([np.full(len(frame), _NEW_ROW), *(numbers(frame[n]) for n in names)])

    @cached_property
    def _on_new_rows(self) -> Any:
        return self.functions.for_other_rows(self.columns, self.trial_theta(0))

    def check_new_data(self) -> None:
        if self._on_new_rows is None:
            raise ValueError(
                "This model can only be evaluated on the training rows, as it reads more of each "
                "row than numeric columns of the data as they are. For other rows, change its "
                "containers with pm.set_data and gate_data, and pass no data here."
            )

    def clusterable(self, encoded: Floats) -> Floats:
        trials = [self.trial_theta(seed) for seed in range(4)]
        # With effects of their own, each group's rows would be given to the classes in its own way.
        for theta, (own, axes) in product(trials, zip(self._places, self._group_axes, strict=True)):
            theta[own] = theta[own].mean(axis=axes, keepdims=True)
        found = [self.log_density(theta, self.prepare(encoded)).clip(-1e3) for theta in trials]
        return np.vstack([own - own.mean(axis=0) for own in found]).T

    def prepare(self, encoded: Floats) -> Any:
        if encoded[0, 0] == _NEW_ROW:
            return encoded[:, 1:]
        rows = encoded[:, 0].astype(np.int64)
        is_whole = self.graph and np.array_equal(rows, np.arange(self.graph.seam.shape[1]))
        return slice(None) if is_whole else rows

    # Mathematics

    def _rows(self, theta: Floats, data: Any) -> list[Floats]:
        if getattr(data, "ndim", 1) == 2:
            return self._on_new_rows(theta, data)
        return [part[:, data] for part in self.functions.rows(theta)]

    def log_density(self, theta: Floats, data: Any) -> Floats:
        return np.fmax(self._rows(theta, data)[0], EXCLUDED, order="C")

    def offset(self, theta: Floats, data: Any) -> Floats:
        return bounded_offset(self._rows(theta, data)[1])

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        return self.functions.prior(theta)

    def gradient(self, theta: Floats, data: Any, weight: Floats) -> Floats:
        whole = np.zeros((self.n_classes * (1 + self.has_offset), self.graph.seam.shape[1]))
        whole[: len(weight), data] = weight
        return self.functions.slope(theta, whole)

    def draw(
        self, theta: Floats, data: Any, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Climb towards the conditional mode. This serves the search for a start, and no chain."""
        moves = self._is_smooth & (self._flatten(self.graph.in_density) > 0)

        def loss(theta: Floats) -> tuple[float, Floats]:
            value, gradient = self.log_prior(theta)
            value += np.vdot(counts, self.log_density(theta, data).clip(-1e10))
            gradient = (gradient + self.gradient(theta, data, counts)) * moves
            return (-value, -gradient) if np.isfinite(value) else (1e100, np.zeros(self.size))

        if not moves.any():
            return theta
        with np.errstate(all="ignore"):
            return minimize(loss, theta, jac=True, method="L-BFGS-B", options={"maxiter": 5}).x

    # The model and the posterior

    def coords(self) -> dict[str, list[str]]:
        return {}

    def add_variables(self, encoded: Floats, allocation: Any, owner: Ints) -> None:
        """The user adds them."""

    @cached_property
    def _unconstrain(self) -> Any:
        variables, outputs = self.graph.variables, []
        for v, transform in zip(variables, self.graph.transforms, strict=True):
            outputs.append(v if transform is None else transform.forward(v, *v.owner.inputs))
        inputs = [variable.type() for variable in variables]
        outputs = clone_replace(outputs, dict(zip(variables, inputs, strict=True)))
        return compile_quickly(inputs, outputs)

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        if not self.size:
            return np.empty(0)
        draws = zip(*(posterior[name] for name in self.declared), strict=True)
        with np.errstate(divide="ignore"):
            return np.array([self._flatten(self._unconstrain(*draw)) for draw in draws])

    @cached_property
    def _profiled(self) -> tuple[list[str], Any]:
        """The names of the densities' parameters that go by class, and a function for them."""
        graph, names, parts = self.graph, [], [pt.zeros((self.n_classes, 0))]
        shapes = compile_quickly(graph.values, graph.constrained)(*graph.start)
        for place, variable in enumerate(graph.variables):
            axis, labels = graph.seam.axes.get(variable.name), graph.labels[variable.name]
            if self.roles.get(variable.name) != "profile":
                continue
            # Under attach_gate, quantities go by their positions.
            cells = [
                own if own is not None and graph.seam.density is None else range(n)
                for a, (n, own) in enumerate(zip(shapes[place].shape, labels, strict=True))
                if a != axis
            ]
            names += [
                variable.name + f"[{', '.join(map(str, at))}]" * bool(at) for at in product(*cells)
            ]
            parts.append(
                pt.moveaxis(graph.constrained[place], axis, 0).reshape((self.n_classes, -1))
            )
        return names, compile_quickly(graph.values, pt.concatenate(parts, axis=1))

    def profile(self, theta: Floats) -> Profile:
        names, function = self._profiled
        return Profile(names, np.array([function(*self._point(draw)) for draw in theta]))

    @property
    def observed(self) -> Observed:
        _unavailable("Simulating responses")

    @property
    def outcomes(self) -> list[Outcome]:
        _unavailable("Predicting responses")

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        _unavailable("Predicting responses")

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        _unavailable("Simulating responses")
