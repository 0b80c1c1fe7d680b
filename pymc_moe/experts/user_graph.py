"""Compile what the package needs of experts that the user wrote in PyMC."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_moe.kernels.arrays import Floats


def _matching_columns(container: Any, frame: pd.DataFrame) -> list[str] | None:
    """Return the columns of ``frame`` that a data container holds, if it holds nothing else."""
    values = container.get_value()
    if not isinstance(values, np.ndarray) or values.ndim not in (1, 2) or len(values) != len(frame):
        return None
    numeric = frame.select_dtypes(["number", "bool"])
    names = sorted(numeric.columns, key=lambda name: name != container.name)
    found = [
        next(
            (
                n
                for n in names
                if np.array_equal(numeric[n].to_numpy(float, na_value=np.nan), column)
            ),
            None,
        )
        for column in values.reshape(len(frame), -1).T
    ]
    return None if None in found else [str(name) for name in found]


class UserGraph:
    """The user's free variables, and their log density of each row in each class.

    Functions take each variable on the scale on which PyMC samples it, in the order of ``names``.

    Attributes
    ----------
    names, dims, start : each free variable's name, dimensions and initial value
    columns : the data's columns that the log density reads, or None if it is tied to the training
        rows, as it is unless all its rows come from ``pm.Data`` containers that hold such columns
    """

    def __init__(self, model: pm.Model, log_density: Any, frame: pd.DataFrame) -> None:
        self.log_density, self._variables = log_density, list(model.free_RVs)
        self.names = [variable.name for variable in self._variables]
        self.dims = [tuple(model.named_vars_to_dims.get(name, ())) for name in self.names]
        self._values = [model.rvs_to_values[variable] for variable in self._variables]
        self._transforms = [model.rvs_to_transforms[variable] for variable in self._variables]
        point = model.initial_point(random_seed=0)
        self.start = [point[value.name] for value in self._values]
        self._prior = model.logp()
        self._density, *self._constrained = model.replace_rvs_by_values(
            [log_density, *self._variables]
        )
        shared = [node for node in ancestors([self._density]) if isinstance(node, SharedVariable)]
        matched = {node: _matching_columns(node, frame) for node in shared}
        self._containers = {node: names for node, names in matched.items() if names}
        self._n_rows = len(frame)
        self._by_row = [n for n in shared if np.shape(n.get_value())[:1] == (self._n_rows,)]
        self.columns = self._portable_columns(frame)

    def current_table(self) -> Floats:
        """Return what the containers of ``columns`` hold now, (rows, columns)."""
        for node in self._by_row:
            if (n := len(node.get_value(borrow=True))) != self._n_rows:
                raise ValueError(
                    f"{node.name!r} now has {n:,} rows, but the gate's covariates have "
                    f"{self._n_rows:,}. For other rows, build the model again."
                )
        held = [node.get_value(borrow=True) for node in self._containers]
        return np.column_stack([np.empty((self._n_rows, 0)), *held])

    @property
    def at_trial_point(self) -> Floats:
        """The log density, (rows, K), at a point near the start where the classes differ."""
        return self.density(self._trial_point, self.current_table())

    @cached_property
    def _trial_point(self) -> list[Floats]:
        rng = np.random.default_rng(0)
        return [value + 0.1 * rng.standard_normal(value.shape) for value in self.start]

    def _compile(self, inputs: list[Any], outputs: Any) -> Callable[..., Any]:
        return compile_graph(inputs, outputs, on_unused_input="ignore", allow_input_downcast=True)

    def _portable_columns(self, frame: pd.DataFrame) -> list[str] | None:
        """Try the log density on other rows, at a point where the classes differ."""
        rng, point, whole = np.random.default_rng(0), self._trial_point, self.current_table()
        columns = [name for names in self._containers.values() for name in names]
        if not columns:
            return None
        rows = rng.permutation(len(frame))[: len(frame) // 2 + 1]
        try:
            part = self.density(point, whole[rows])
        except (ValueError, TypeError, AssertionError, IndexError):
            part = None
        expected = self.at_trial_point[rows]
        if (
            len(frame) > 2
            and part is not None
            and part.shape == expected.shape
            and np.allclose(part, expected)
        ):
            return columns
        self._containers = {}
        del self._functions
        return None

    @cached_property
    def _functions(self) -> tuple[list[Any], Any, Callable[..., Any]]:
        inputs = [node.type() for node in self._containers]
        density = clone_replace(self._density, dict(zip(self._containers, inputs, strict=True)))
        return inputs, density, self._compile([*self._values, *inputs], density)

    def _inputs(self, table: Floats) -> list[Floats]:
        ends = np.cumsum([len(names) for names in self._containers.values()], dtype=int)
        parts = zip(self._containers, np.split(table, ends, axis=1), strict=False)
        return [part if node.ndim == 2 else part[:, 0] for node, part in parts]

    def density(self, point: list[Floats], table: Floats) -> Floats:
        """Return the log density, (rows, K), of the rows whose ``columns`` are ``table``."""
        return self._functions[2](*point, *self._inputs(table))

    @cached_property
    def _objective(self) -> Callable[..., Any]:
        inputs, density, _ = self._functions
        weight = pt.matrix()
        value = self._prior + pt.switch(weight > 0, weight * density, 0.0).sum()
        gradients = pytensor.grad(value, self._values, disconnected_inputs="ignore")
        return self._compile([*self._values, *inputs, weight], [value, *gradients])

    def objective(self, point: list[Floats], table: Floats, weight: Floats) -> list[Floats]:
        """Return the log prior plus Σ weight · log density, then its gradient in each variable."""
        return self._objective(*point, *self._inputs(table), weight)

    @cached_property
    def constrain(self) -> Callable[..., list[Floats]]:
        """The function from a point to the variables' own values."""
        return self._compile(self._values, self._constrained)

    @cached_property
    def unconstrain(self) -> Callable[..., list[Floats]]:
        """The inverse of :attr:`constrain`."""
        outputs = [
            variable if transform is None else transform.forward(variable, *variable.owner.inputs)
            for variable, transform in zip(self._variables, self._transforms, strict=True)
        ]
        inputs = [variable.type() for variable in self._variables]
        return self._compile(
            inputs, clone_replace(outputs, dict(zip(self._variables, inputs, strict=True)))
        )
