"""Experts that the user wrote in PyMC, behind the families' interface."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import minimize

from pymc_moe.data.columns import numbers
from pymc_moe.experts.base import Experts, Family, Observed, Outcome
from pymc_moe.experts.parameters import Parameter, Profile
from pymc_moe.experts.user_graph import UserGraph
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.gate import EXCLUDED


@dataclass(frozen=True)
class Custom(Family):
    """The user's graph, and the columns that it reads and the gate does not."""

    graph: UserGraph
    columns: tuple[str, ...]

    def responses(self) -> tuple[str, ...]:
        return self.columns

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        return CustomExperts(n_classes, suffix, self.graph, frame.index.to_numpy())


def _unavailable(what: str) -> NoReturn:
    raise NotImplementedError(f"{what} is not available for experts attached with attach_gate.")


@dataclass(frozen=True, eq=False)
class CustomExperts(Experts):
    """``theta`` holds the user's free variables, by class if "component" is their first dim.

    An encoded row is the graph's columns or, where it has none, the row's position in the data.
    """

    graph: UserGraph
    rows: Ints

    def declare(self) -> list[Parameter]:
        found = []
        for name, dims, value in zip(
            self.graph.names, self.graph.dims, self.graph.start, strict=True
        ):
            is_own = dims[:1] == ("component",)
            axes = {str(axis): range(n) for axis, n in enumerate(value.shape[is_own:])}
            found.append(Parameter(name, axes, shared=not is_own))
        return found

    @property
    def sampled_by_pymc(self) -> bool:
        return True

    def _flatten(self, point: list[Floats]) -> Floats:
        return self.from_values(dict(zip(self.graph.names, map(np.asarray, point), strict=True)))

    def _point(self, theta: Floats) -> list[Floats]:
        return list(map(np.asarray, self.to_values(theta).values()))

    def start(self) -> Floats:
        return self._flatten(self.graph.start)

    def encode(self, frame: pd.DataFrame) -> Floats:
        if self.graph.columns is None:
            return frame.index.to_numpy(float)[:, None]
        for name in self.graph.columns:
            if frame[name].isna().any():
                raise ValueError(
                    f"Column {name!r} has missing values, which attached experts cannot take."
                )
        return np.column_stack([numbers(frame[name]) for name in self.graph.columns])

    def check_new_data(self) -> None:
        if self.graph.columns is None:
            raise ValueError(
                "These experts can only be evaluated on the training rows. To use new data, let "
                "the log density read each row's values from pm.Data containers that hold columns "
                "of the data as they are."
            )

    def live_rows(self) -> Floats | None:
        table = self.graph.current_table()
        if self.graph.columns is None:
            return None
        if len(bad := np.flatnonzero(np.isnan(table[self.rows]).any(axis=0))):
            raise ValueError(f"{self.graph.columns[bad[0]]!r} now has missing values.")
        return table[self.rows]

    def clusterable(self, encoded: Floats) -> Floats:
        if self.graph.columns is None:
            density = self.graph.at_trial_point[encoded[:, 0].astype(int)]
            return density - density.mean(axis=1, keepdims=True)
        return encoded

    def log_density(self, theta: Floats, data: Floats) -> Floats:
        density = self.graph.density(self._point(theta), data)
        if self.graph.columns is None:
            density = density[data[:, 0].astype(int)]
        return np.maximum(density.T, EXCLUDED, order="C", dtype=float)

    def draw(
        self,
        theta: Floats,
        data: Floats,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Climb towards the conditional mode. This serves the search for a start, and no chain."""
        weight = counts.T
        if self.graph.columns is None:
            weight = np.zeros((len(self.graph.current_table()), self.n_classes))
            weight[data[:, 0].astype(int)] = counts.T

        def loss(theta: Floats) -> tuple[float, Floats]:
            value, *gradients = self.graph.objective(self._point(theta), data, weight)
            gradient = self._flatten(gradients)
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            return (-float(value), -gradient) if finite else (1e100, np.zeros(self.size))

        with np.errstate(all="ignore"):
            return minimize(loss, theta, jac=True, method="L-BFGS-B", options={"maxiter": 5}).x

    def coords(self) -> dict[str, list[str]]:
        return {}

    def add_variables(self, encoded: Floats, allocation: Any) -> None:
        pm.Potential("experts", self.graph.log_density[self.rows, allocation], dims="obs")

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        draws = zip(*(posterior[name] for name in self.graph.names), strict=True)
        return np.array([self._flatten(self.graph.unconstrain(*draw)) for draw in draws])

    def profile(self, theta: Floats) -> Profile:
        draws = [self.graph.constrain(*self._point(draw)) for draw in theta]
        names, parts = [], []
        for p, values in zip(self.declare(), zip(*draws, strict=True), strict=True):
            if not p.shared:
                cells = np.ndindex(values[0].shape[1:])
                names += [p.name + (str(list(at)) if at else "") for at in cells]
                parts.append(np.reshape(values, (len(theta), self.n_classes, -1)))
        return Profile(names, np.concatenate(parts, axis=2))

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        _unavailable("The evidence")

    @property
    def observed(self) -> Observed:
        _unavailable("Simulating responses")

    @property
    def outcomes(self) -> list[Outcome]:
        _unavailable("Predicting responses")

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        _unavailable("Predicting responses")

    def simulate(
        self, theta: Floats, encoded: Floats, allocation: Ints, rng: np.random.Generator
    ) -> Floats:
        _unavailable("Simulating responses")
