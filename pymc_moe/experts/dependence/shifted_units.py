"""Direct effects on a regression that has random effects.

A unit's rows depend on each other, so its density cannot be shifted row by row. But to the density
a direct effect is only a further slope. So the host is evaluated with the covariates among its own
model columns, while the effects keep their own prior, names and tables.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array, eye_array

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.dependence.residuals import Records, Residual
from pymc_moe.experts.dependence.shifted import WithShifts
from pymc_moe.experts.protocols import (
    Described,
    IndividualEffects,
    Quadrature,
    RandomSlopes,
    UnitLogDensity,
    WholeUnits,
)
from pymc_moe.experts.unit_effects import Prepared
from pymc_moe.kernels.arrays import Floats, Ints


class UnitData(NamedTuple):
    """The data of U units: for the host as it is, and for the *wide* one, with more columns."""

    of_host: Prepared
    of_wide: Prepared


class _Places(NamedTuple):
    """Where the wide regression's parameters come from.

    Attributes
    ----------
    slopes : (K, Q), the places of the direct effects among the wide regression's parameters
    others : the places of all its other parameters
    source : for each of ``others``, the place in ``theta`` from which it is copied
    """

    slopes: Ints
    others: Ints
    source: Ints


@dataclass(frozen=True, eq=False)
class ShiftedUnits(
    WithShifts[UnitData],
    WholeUnits[UnitData],
    IndividualEffects[UnitData],
    RandomSlopes,
    UnitLogDensity,
):
    """A regression with random effects, to whose linear predictor Q covariates add x'γ."""

    @property
    def _n_columns(self) -> int:
        """How many model columns the host has of its own."""
        return len(self.host.matrix.names)

    @cached_property
    def wide(self) -> Any:
        """The host with Q more model columns, in which each class has all of its own slopes.

        Its model matrix has only names for the new columns, so it cannot encode a frame.
        """
        further = [f"direct effect {column}" for column in range(self.n_direct)]
        matrix = replace(self.host.matrix, names=(*self.host.matrix.names, *further))
        return replace(self.host, matrix=matrix, common=())

    @cached_property
    def _places(self) -> _Places:
        columns = self._n_columns + np.arange(self.n_direct)
        others = np.delete(self.wide.places, columns, axis=1).ravel()
        source = self._host_places[self.host.places].ravel()
        # What the classes share is in every class's row, but must count once in a gradient.
        others, first = np.unique(others, return_index=True)
        return _Places(self.wide.places[:, columns], others, source[first])

    def _wide_theta(self, theta: Floats) -> Floats:
        """Return the parameters of :attr:`wide`."""
        wide_theta = np.empty(self.wide.size)
        wide_theta[self._places.slopes] = self.slopes(theta)[:, 0]
        wide_theta[self._places.others] = theta[self._places.source]
        return wide_theta

    def _wide_rows(self, encoded: Floats) -> Floats:
        """Return encoded rows with the covariates after the response and the host's columns."""
        of_host, x = self.split(encoded)
        end = 1 + self._n_columns
        return np.hstack([of_host[:, :end], x.T, of_host[:, end:]])

    # Data

    def prepare(self, encoded: Floats) -> UnitData:
        """Take each record as a unit of its own."""
        return self.prepare_units(encoded, eye_array(len(encoded), format="csr"))

    def prepare_units(self, encoded: Floats, members: csr_array) -> UnitData:
        of_host, _ = self.split(encoded)
        return UnitData(
            self.host.prepare_units(of_host, members),
            self.wide.prepare_units(self._wide_rows(encoded), members),
        )

    def host_data(self, data: UnitData) -> list[Any]:
        return [data.of_host]

    # The density

    def log_density(self, theta: Floats, data: UnitData) -> Floats:
        return self.wide.log_density(self._wide_theta(theta), data.of_wide)

    def gradient(self, theta: Floats, data: UnitData, weight: Floats) -> Floats:
        by_wide = self.wide.gradient(self._wide_theta(theta), data.of_wide, weight)
        slopes, others, source = self._places
        gradient = np.asarray(np.bincount(source, by_wide[others], self.size), float)
        self.pull_back_slopes(by_wide[slopes][:, None], gradient)
        return gradient

    def residuals(self, theta: Floats, records: Records) -> list[Residual]:
        encoded = self._wide_rows(records.encoded)
        wide_records = records._replace(encoded=encoded, data=records.data.of_wide)
        return self.wide.residuals(self._wide_theta(theta), wide_records)

    def add_unit_log_density(
        self, encoded: Floats, allocation: pt.TensorVariable, owner: Ints
    ) -> pt.TensorVariable:
        _, shift = self.add_terms(encoded, allocation)
        of_host, _ = self.split(encoded)
        return self.host.add_unit_log_density(of_host, allocation, owner, shift)

    # Each individual's effects

    @property
    def effect_names(self) -> list[str]:
        return self.host.effect_names

    @property
    def effect_matrix(self) -> ModelMatrix:
        return self.host.effect_matrix

    def effects_given(
        self, theta: Floats, data: UnitData, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        return self.wide.effects_given(self._wide_theta(theta), data.of_wide, rng)

    def shown_effects(self, effects: Floats) -> Floats:
        return self.host.shown_effects(effects)

    def given_effects(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        effects: Floats,
        rng: np.random.Generator | None,
    ) -> Floats:
        wide_rows = self._wide_rows(encoded)
        return self.wide.given_effects(self._wide_theta(theta), wide_rows, allocation, effects, rng)


@dataclass(frozen=True, eq=False)
class ShiftedUnitsOnGrid(ShiftedUnits, Quadrature[UnitData], Described):
    """Direct effects on a regression whose random intercept is integrated out on a grid."""

    @property
    def n_nodes(self) -> int:
        return self.host.n_nodes

    def with_nodes(self, n_nodes: int) -> Self:
        return replace(self, hosts=(self.host.with_nodes(n_nodes),))

    def with_enough_nodes(self, data: UnitData, sizes: Floats) -> Self:
        return self.with_nodes(self.wide.with_enough_nodes(data.of_wide, sizes).n_nodes)

    def grid_error(self, theta: Floats, data: UnitData, counts: Floats) -> float:
        return self.wide.grid_error(self._wide_theta(theta), data.of_wide, counts)

    def effects_at(self, chance: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self.host.effects_at(chance, rng)

    def sentences(self) -> list[str]:
        return self.host.sentences()
