"""The user's own part of a PyMC model, behind the families' interface."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NoReturn

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import Function
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.optimize import minimize

from pymc_moe.data.columns import numbers
from pymc_moe.experts.base import Experts, Family, Observed, Outcome
from pymc_moe.experts.parameters import Block, Parameter, Profile
from pymc_moe.experts.protocols import SampledByPymc
from pymc_moe.experts.updates import OwnUpdate
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership.logit import EXCLUDED
from pymc_moe.own_models import effects
from pymc_moe.own_models.functions import UserFunctions
from pymc_moe.own_models.graph import UserGraph
from pymc_moe.own_models.row_terms import compile_quickly

# What an encoded row of new data begins with, in place of the number of a training row.
_NEW_ROW = -1

# Prepared rows: all the training rows, the numbers of some, (U,), or a table of new data, (U, c).
PreparedRows = slice | np.ndarray


@dataclass(frozen=True)
class Custom(Family):
    """The user's own experts as a family. They read the ``columns``, and the gate does not."""

    columns: tuple[str, ...] = ()

    def responses(self) -> tuple[str, ...]:
        return self.columns

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        return CustomExperts(n_classes, suffix)


def bounded_offset(offset: Floats) -> Floats:
    """Return a finite offset, (K, rows), with the same effect, also where it was −∞."""
    return np.maximum(offset - offset.max(axis=0), -500.0, order="C")


def _unavailable(what: str) -> NoReturn:
    raise NotImplementedError(
        f"{what} is not available for your own experts, under Gate or attach_gate."
    )


@dataclass(frozen=True, eq=False)
class CustomExperts(Experts[PreparedRows], OwnUpdate[PreparedRows], SampledByPymc):
    """All of a user's model that bears on the classes. ``theta`` holds its graph's variables.

    An encoded row is the number of a row of the graph's own data or, for new data, −1 and then
    the values of ``columns``.

    Attributes
    ----------
    user_graph : None while the gate is being declared, since the user has yet to write the rest
    columns : for each of the graph's containers that holds columns of the data, their names
    """

    user_graph: UserGraph | None = None
    columns: Mapping[TensorVariable, list[str]] = field(default_factory=dict)

    @property
    def graph(self) -> UserGraph:
        """The user's graph, once the model has been read."""
        assert self.user_graph is not None
        return self.user_graph

    # The parameters

    @cached_property
    def _class_axes(self) -> list[int | None]:
        """Each variable's axis of classes, if it has one on the scale on which it is sampled."""
        axes = []
        for variable, start in zip(self.graph.variables, self.graph.start, strict=True):
            axis = self.graph.seam.class_axes.get(variable.name)
            # A transform can shorten the axis, as that of a Dirichlet does.
            is_whole = axis is not None and start.shape[axis : axis + 1] == (self.n_classes,)
            axes.append(axis if is_whole else None)
        return axes

    def declare(self) -> list[Parameter]:
        if self.user_graph is None:
            return []
        parameters = []
        for variable, start, class_axis in zip(
            self.graph.variables, self.graph.start, self._class_axes, strict=True
        ):
            coords = {
                str(axis): range(length)
                for axis, length in enumerate(start.shape)
                if axis != class_axis
            }
            parameters.append(Parameter(variable.name, coords, shared=class_axis is None))
        return parameters

    @cached_property
    def declared(self) -> dict[str, Block]:
        """Each variable's block, with the classes on the axis where the user has them."""
        blocks = {}
        for (name, block), axis in zip(super().declared.items(), self._class_axes, strict=True):
            # Nothing moves if the classes are first already, or if the variable has none.
            places = np.moveaxis(block.places, 0, axis) if axis else block.places
            blocks[name] = replace(block, places=places)
        return blocks

    @cached_property
    def _places(self) -> list[Ints]:
        """Each variable's places in ``theta``, in its own shape."""
        return [np.asarray(block.places) for block in self.declared.values()]

    def _to_theta(self, values: Iterable[np.ndarray | bool]) -> Floats:
        """Return ``theta``, given each variable's value, or one number for all its entries."""
        theta = np.empty(self.size)
        for places, value in zip(self._places, values, strict=True):
            theta[places] = value
        return theta

    def _from_theta(self, theta: Floats) -> list[Floats]:
        """Return each variable's value, on the scale on which it is sampled."""
        return [np.asarray(value) for value in self.to_values(theta).values()]

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        return self._to_theta(values[name] for name in self.declared)

    def start(self) -> Floats:
        return self._to_theta(self.graph.start)

    def trial_theta(self, seed: int) -> Floats:
        """Return a point near the start, at which the classes differ."""
        return self._to_theta(self.graph.trial_point(seed))

    # What the graph turns out to be like

    @cached_property
    def functions(self) -> UserFunctions:
        """The graph as functions of ``theta``."""
        return UserFunctions(self.graph, self._places)

    @cached_property
    def _is_smooth(self) -> Flags:
        """Which entries of ``theta`` a gradient can move."""
        is_continuous = [
            variable.dtype == "float64" and variable not in self.graph.seam.of_other_gates
            for variable in self.graph.variables
        ]
        return (self._to_theta(is_continuous) > 0) & self.functions.has_gradient

    @property
    def differentiable(self) -> bool:
        return bool(self._is_smooth.all())

    @property
    def has_offset(self) -> bool:
        """Whether ``theta`` also moves the gate, through :meth:`offset`."""
        return self.graph.offset is not None

    @cached_property
    def scaled_effects(self) -> list[effects.ScaledEffects]:
        """The non-centred effects, each with the spread that multiplies them."""
        positive = []
        unbounded = []
        for transform, places in zip(self.graph.transforms, self._places, strict=True):
            kind = getattr(transform, "name", None)
            if kind == "log" and self._is_smooth[places].all():
                positive.append(places)
            elif kind is None and self._is_smooth[places].all():
                unbounded.append(places)
        theta = self.trial_theta(0)
        return effects.find_scaled_effects(self.functions.rows, theta, positive, unbounded)

    @cached_property
    def _group_axes(self) -> list[tuple[int, ...]]:
        """Each variable's axes that go by groups of rows, as those of random effects do."""
        theta = self.trial_theta(0)
        axes = []
        for places in self._places:
            is_smooth = self._is_smooth[places].all()
            axes.append(effects.group_axes(self.functions.rows, theta, places) if is_smooth else ())
        return axes

    @cached_property
    def roles(self) -> dict[str, str]:
        """Each variable's role in a summary, by name: "profile", "effect" or "other".

        An "effect" is a random effect. A "profile" variable goes by class and is in the density.
        A discrete variable has a role only if it goes by class.
        """
        graph = self.graph
        scaled_places = set()
        for scaled in self.scaled_effects:
            scaled_places.update(scaled.effects.tolist())
        roles = {}
        for v, variable in enumerate(graph.variables):
            # A random effect goes by groups, and its spread is in its prior or multiplies it.
            has_parents = not set(graph.variables).isdisjoint(ancestors(variable.owner.inputs))
            is_scaled = scaled_places.issuperset(self._places[v].ravel().tolist())
            goes_by_class = variable.name in graph.seam.class_axes
            if self._group_axes[v] and (has_parents or is_scaled):
                roles[variable.name] = "effect"
            elif goes_by_class and graph.in_density[v]:
                roles[variable.name] = "profile"
            elif goes_by_class or variable.dtype == "float64":
                roles[variable.name] = "other"
        return roles

    def is_symmetric(self, n_pinned: int, more_axes: Mapping[str, int] = {}) -> bool:
        """Return whether the model treats all classes but the first ``n_pinned`` alike.

        ``more_axes`` gives, by a variable's name, an axis to permute with the classes although it
        lacks their dimension.
        """
        for variable, axis in zip(self.graph.variables, self._class_axes, strict=True):
            if axis is None and variable.name in self.graph.seam.class_axes:
                # Its transform ties the classes together, so their parts cannot be exchanged.
                return False
        theta = self.trial_theta(0)
        same_order = np.arange(self.n_classes)
        pinned = same_order[:n_pinned]
        free = same_order[n_pinned:]
        # A swap and a cycle generate every permutation.
        swap = np.append(free[:2][::-1], free[2:])
        cycle = np.roll(free, 1)
        for permuted_free in (swap, cycle):
            order = np.append(pinned, permuted_free)
            permuted = theta.copy()
            self.by_class(permuted)[:] = self.by_class(theta)[order]
            for name, axis in more_axes.items():
                places = self.declared[name].places
                permuted[places] = theta[places.take(order, axis)]
            expected = self._prior_and_rows(theta, order)
            computed = self._prior_and_rows(permuted, same_order)
            if not np.allclose(expected, computed, rtol=1e-9, atol=1e-9, equal_nan=True):
                return False
        return True

    def _prior_and_rows(self, theta: Floats, order: Ints) -> Floats:
        """Return the log prior and the rows' tables, with classes in ``order``, as one vector."""
        density, *offsets = (table[order] for table in self.functions.rows(theta))
        # Only an offset's contrasts have any effect.
        contrasts = [offset - offset[0] for offset in offsets]
        log_prior, _ = self.log_prior(theta)
        return np.append(log_prior, [density, *contrasts])

    def check_rows(self, theta: Floats) -> None:
        """Raise if at this point the rows' classes turn out to be coupled."""
        if self.graph.terms:
            self.graph.terms.check(self._from_theta(theta))

    # Data

    @property
    def column_names(self) -> list[str]:
        """The columns of the data that the graph's containers hold, in order, with any repeats."""
        return [name for names in self.columns.values() for name in names]

    def encode(self, frame: pd.DataFrame) -> Floats:
        if self.user_graph is None:
            # These are the training rows, which are indexed by their positions.
            return frame.index.to_numpy(float)[:, None]
        for name in self.column_names:
            if frame[name].isna().any():
                raise ValueError(
                    f"Column {name!r} has missing values, which your experts cannot take."
                )
        values = [numbers(frame[name]) for name in self.column_names]
        return np.column_stack([np.full(len(frame), _NEW_ROW), *values])

    @cached_property
    def on_new_rows(self) -> Callable[[Floats, Floats], list[Floats]] | None:
        """The rows' tables as a function of ``theta`` and new data, if the model allows that."""
        return self.functions.for_other_rows(self.columns, self.trial_theta(0))

    def clusterable(self, encoded: Floats) -> Floats:
        # The responses are hidden in the graph, so rows count as similar if their densities are.
        by_trial = []
        for seed in range(4):
            theta = self.trial_theta(seed)
            # Random effects are put at their mean. Otherwise the rows would cluster by the chance
            # values that their groups' effects have at this trial point.
            for places, axes in zip(self._places, self._group_axes, strict=True):
                theta[places] = theta[places].mean(axis=axes, keepdims=True)
            log_f = self.log_density(theta, self.prepare(encoded)).clip(-1e3)
            by_trial.append(log_f - log_f.mean(axis=0))
        return np.vstack(by_trial).T

    def prepare(self, encoded: Floats) -> PreparedRows:
        if encoded[0, 0] == _NEW_ROW:
            return encoded[:, 1:]
        rows = encoded[:, 0].astype(np.int64)
        if self.user_graph and np.array_equal(rows, np.arange(self.graph.seam.n_rows)):
            # A slice saves a copy in every call.
            return slice(None)
        return rows

    # Mathematics

    def _tables(self, theta: Floats, data: PreparedRows) -> list[Floats]:
        """Return the log density and any offset of the prepared rows, each (K, U)."""
        if isinstance(data, np.ndarray) and data.ndim == 2:
            assert self.on_new_rows is not None
            return self.on_new_rows(theta, data)
        return [table[:, data] for table in self.functions.rows(theta)]

    def log_density(self, theta: Floats, data: PreparedRows) -> Floats:
        return np.fmax(self._tables(theta, data)[0], EXCLUDED, order="C")

    def offset(self, theta: Floats, data: PreparedRows) -> Floats:
        """Return what is added to the gate's logits, (K, U)."""
        return bounded_offset(self._tables(theta, data)[1])

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        return self.functions.prior(theta)

    def gradient(self, theta: Floats, data: PreparedRows, weight: Floats) -> Floats:
        """Return the gradient in ``theta`` of Σ weight · log f.

        ``weight`` is (K, U), or (2K, U) with weights for the offset below those of the density.
        """
        n_tables = 2 if self.has_offset else 1
        weight_of_all_rows = np.zeros((n_tables * self.n_classes, self.graph.seam.n_rows))
        weight_of_all_rows[: len(weight), data] = weight
        return self.functions.gradient(theta, weight_of_all_rows)

    def draw(
        self,
        theta: Floats,
        data: PreparedRows,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Climb towards the conditional mode. This serves the search for a start, and no chain."""
        can_move = self._is_smooth & (self._to_theta(self.graph.in_density) > 0)
        if not can_move.any():
            return theta

        def loss(theta: Floats) -> tuple[float, Floats]:
            value, gradient = self.log_prior(theta)
            value += np.vdot(counts, self.log_density(theta, data).clip(-1e10))
            if not np.isfinite(value):
                return 1e100, np.zeros(self.size)
            gradient = (gradient + self.gradient(theta, data, counts)) * can_move
            return -value, -gradient

        with np.errstate(all="ignore"):
            return minimize(loss, theta, jac=True, method="L-BFGS-B", options={"maxiter": 5}).x

    # The model and the posterior

    def coords(self) -> dict[str, list[str]]:
        return {}

    def add_variables(self, encoded: Floats, allocation: TensorVariable, owner: Ints) -> None:
        """Add nothing, as the user adds the variables."""

    @cached_property
    def _unconstrain(self) -> Function:
        """A function from the variables' own values to those that PyMC samples."""
        variables = self.graph.variables
        outputs = []
        for variable, transform in zip(variables, self.graph.transforms, strict=True):
            if transform is None:
                outputs.append(variable)
            else:
                outputs.append(transform.forward(variable, *variable.owner.inputs))
        inputs = [variable.type() for variable in variables]
        outputs = clone_replace(outputs, dict(zip(variables, inputs, strict=True)))
        return compile_quickly(inputs, outputs)

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        if not self.size:
            return np.empty(0)
        draws = zip(*(posterior[name] for name in self.declared), strict=True)
        with np.errstate(divide="ignore"):
            return np.array([self._to_theta(self._unconstrain(*draw)) for draw in draws])

    def _entry_names(self, name: str, shape: tuple[int, ...]) -> list[str]:
        """Return a name, such as "mu[age]", for each entry that one class has of a variable."""
        seam = self.graph.seam
        subscripts = []
        for axis, (length, labels) in enumerate(zip(shape, self.graph.labels[name], strict=True)):
            if axis != seam.class_axes[name]:
                # Under attach_gate, quantities go by their positions.
                has_labels = labels is not None and seam.density is None
                subscripts.append(labels if has_labels else range(length))
        if not subscripts:
            return [name]
        return [f"{name}[{', '.join(map(str, entry))}]" for entry in product(*subscripts)]

    @cached_property
    def _profile_function(self) -> tuple[list[str], Function]:
        """The names of the F quantities in the profile, and a function that gives them, (K, F)."""
        graph = self.graph
        starts = compile_quickly(graph.values, graph.constrained)(*graph.start)
        names = []
        parts = [pt.zeros((self.n_classes, 0))]
        for variable, tensor, start in zip(graph.variables, graph.constrained, starts, strict=True):
            if self.roles.get(variable.name) == "profile":
                names += self._entry_names(variable.name, start.shape)
                by_class = pt.moveaxis(tensor, graph.seam.class_axes[variable.name], 0)
                parts.append(by_class.reshape((self.n_classes, -1)))
        return names, compile_quickly(graph.values, pt.concatenate(parts, axis=1))

    def profile(self, theta: Floats) -> Profile:
        names, function = self._profile_function
        return Profile(names, np.array([function(*self._from_theta(draw)) for draw in theta]))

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
