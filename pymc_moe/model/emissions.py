"""All families together: the table of log densities that a latent reads, and its pullback.

A *record* is one row of responses, and a *pattern* is all of an individual's records. The
*pullback* turns a gradient in the table, which is expected counts, into one in the parameters.
Shapes: K classes, U distinct patterns, V distinct records, and D parameters in ``x``.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_moe.experts.base import Experts
from pymc_moe.experts.protocols import (
    gradient_by_node,
    is_sampled_by_pymc,
    log_density_by_node,
    log_node_weights,
    node_chances,
    summed_by_unit,
)
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.logit import EXCLUDED
from pymc_moe.model.observations import UNKNOWN, Observations

# A family, where its parameters lie in ``x``, and the data that it prepared for itself.
PlacedFamily = tuple[Experts, slice, Any]
# Those three, and then how many individuals of each class have each row of that data.
CountedFamily = tuple[Experts, slice, Any, Floats]


@dataclass(frozen=True, eq=False)
class Emissions:
    """The families, which are independent given the class, so that their log densities add up.

    The table comes in two forms. By pattern, (K, U), all of an individual's records are in one
    class. By record, (K, Q, V), each is on its own. If an individual's records share an effect that
    is integrated on a grid, the table has its Q nodes for the latent to sum out; otherwise Q is 1.
    """

    n_classes: int
    families: list[PlacedFamily]
    observations: Observations
    _latest_table: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _log_label(self) -> Floats | None:
        """What rules out all but a pattern's known class, (K, U); None if it is not needed."""
        return self._mask(self.observations.label)

    @cached_property
    def _log_record_label(self) -> Floats:
        """What rules out all but a record's known class, (K, 1, V); or else zeros, (K, 1, 1)."""
        label = self.observations.record_label
        mask = None if label is None else self._mask(label)
        return np.zeros((self.n_classes, 1, 1)) if mask is None else mask[:, None]

    def _mask(self, label: Ints) -> Floats | None:
        """Return log [class k is possible] for n labels, (K, n); None if it would add nothing."""
        if self.families and (label == UNKNOWN).all():
            return None
        is_allowed = (label == UNKNOWN) | (label == np.arange(self.n_classes)[:, None])
        return np.where(is_allowed, 0.0, EXCLUDED)

    @cached_property
    def _unit_data(self) -> list[Any]:
        """Each family's data with a row for each pattern, or None where it needs the records."""
        members = self.observations.members
        return [summed_by_unit(family, data, members) for family, _, data in self.families]

    @cached_property
    def _needs_records(self) -> bool:
        return any(data is None for data in self._unit_data)

    @cached_property
    def _expert_places(self) -> slice:
        """Where all the families' parameters lie in ``x``."""
        if not self.families:
            return slice(0)
        _, first, _ = self.families[0]
        _, last, _ = self.families[-1]
        return slice(first.start, last.stop)

    @cached_property
    def _reads_shared_data(self) -> bool:
        """Whether the table comes from a user's graph, whose ``pm.Data`` may change under it."""
        return any(is_sampled_by_pymc(family) for family, _, _ in self.families)

    def by_pattern(self, x: Floats) -> Floats:
        """Return log f_k of each response pattern, (K, U), with any known classes.

        Do not change the result: several moves of a sweep ask for one table, so the latest is kept.
        """
        if self._reads_shared_data:
            return self._sum_by_pattern(x)
        key = x[self._expert_places].tobytes()
        table = self._latest_table.get(key)
        if table is None:
            table = self._sum_by_pattern(x)
            self._latest_table.clear()
            self._latest_table[key] = table
        return table

    def _sum_by_pattern(self, x: Floats) -> Floats:
        total = self._log_label
        for (family, places, data), unit_data in zip(self.families, self._unit_data, strict=True):
            if unit_data is None:
                log_f = self.observations.to_patterns(family.log_density(x[places], data))
            else:
                log_f = family.log_density(x[places], unit_data)
            total = log_f if total is None else total + log_f
        return np.ascontiguousarray(total)

    def with_counts(self, counts: Floats) -> list[CountedFamily]:
        """Give each family the patterns' ``counts``, (K, U), or those of their records, (K, V)."""
        by_record = self.observations.to_records(counts) if self._needs_records else counts
        counted = []
        for (family, places, data), unit_data in zip(self.families, self._unit_data, strict=True):
            if unit_data is None:
                counted.append((family, places, data, by_record))
            else:
                counted.append((family, places, unit_data, counts))
        return counted

    def pull_back_patterns(self, x: Floats, counts: Floats, gradient: Floats) -> None:
        """Write the experts' gradient of Σ counts · :meth:`by_pattern` into ``gradient``, (D,)."""
        for family, places, data, weight in self.with_counts(counts):
            gradient[places] = family.gradient(x[places], data, weight)

    @cached_property
    def log_node_weights(self) -> Floats | None:
        """The log probabilities of the nodes of :meth:`by_record`, (Q,); None if Q is 1."""
        for family, _, _ in self.families:
            log_weights = log_node_weights(family)
            if log_weights is not None:
                return log_weights
        return None

    def node_chances(self, x: Floats) -> Floats:
        """Return each node's probability, (K, Q, U), given that a pattern is all in class k."""
        for family, places, data in self.families:
            chances = node_chances(family, x[places], data)
            if chances is not None:
                return chances
        return np.ones((self.n_classes, 1, len(self.observations.label)))

    def by_record(self, x: Floats) -> Floats:
        """Return the log density of each distinct record in each class and node, (K, Q, V)."""
        total = self._log_record_label
        for family, places, data in self.families:
            total = total + log_density_by_node(family, x[places], data)
        return np.ascontiguousarray(total)

    def pull_back_records(self, x: Floats, counts: Floats, gradient: Floats) -> None:
        """Write the experts' gradient of Σ counts · :meth:`by_record` into ``gradient``, (D,)."""
        for family, places, data in self.families:
            gradient[places] = gradient_by_node(family, x[places], data, counts)
