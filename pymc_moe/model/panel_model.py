"""A model whose individuals have a class at each wave. An individual's own class is the first."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_moe.experts.base import Experts
from pymc_moe.experts.trait import Trait
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership import markov
from pymc_moe.kernels.responses.quadrature import integrate
from pymc_moe.model.histories import Histories
from pymc_moe.model.membership.markov import Markov
from pymc_moe.model.mixture import Mixture


class Recursion(NamedTuple):
    """The histories' log density given their first class, (K, U); the chances of a trait's nodes
    given both, (K, Q, U); and the messages."""

    log_f: Floats
    nodes: Floats
    messages: markov.Messages


@dataclass(frozen=True, eq=False)
class PanelModel(Mixture):
    """The later classes are summed out. A trait sees single records, at each of its nodes."""

    gate: Markov
    climbs = True

    @property
    def histories(self) -> Histories:
        """Those of the patterns."""
        assert self.observations.histories is not None
        return self.observations.histories

    @cached_property
    def units(self) -> Floats:
        units, size = super().units, np.sqrt((self.histories.x**2).mean(axis=1))
        self.gate.slopes(units)[:] /= np.where(size > 0, size, 1.0)
        return units

    @property
    def can_draw_experts(self) -> bool:
        return super().can_draw_experts and not len(self.mirrored)

    def recursion(self, x: Floats) -> Recursion:
        """Go back through the waves."""
        log_f, log_weights, own = np.zeros((self.n_classes, 1, 1)), None, self.histories
        for family, at, data in self.families():
            if isinstance(family, Trait):
                found, log_weights = family.at_nodes(x[at], data.data), family.log_weights
            else:
                found = family.log_density(x[at], data)
            log_f = log_f + found.reshape(self.n_classes, -1, found.shape[1])
        chance = self.gate.matrices(x, own.x)
        nodes, *rest = markov.backward(np.ascontiguousarray(log_f), chance, own.record, own.step)
        if log_weights is None:
            return Recursion(nodes[:, 0], np.ones((1, 1, 1)), markov.Messages(chance, *rest))
        return Recursion(integrate(nodes, log_weights), nodes, markov.Messages(chance, *rest))

    def log_density(self, x: Floats) -> Floats:
        return self.recursion(x).log_f

    def carry(
        self, weight: Floats, history: Ints, messages: markov.Messages, slot: Ints, n_slots: int
    ) -> tuple[Floats, Floats]:
        """Return the ``flows`` and the records' ``counts`` of :func:`markov.forward`."""
        flows, own = np.zeros((self.n_classes, self.n_classes, n_slots)), self.histories
        counts = np.zeros((*weight.shape[:2], self.observations.n_records + 1))
        weight, slot = np.ascontiguousarray(weight), np.ascontiguousarray(slot)
        markov.forward(weight, history, *messages, own.record, own.step, slot, flows, counts)
        return flows, np.ascontiguousarray(counts[..., :-1])

    def _expected(self, found: Recursion, counts: Floats) -> tuple[Floats, Floats]:
        own, weight = self.histories, counts[:, None] * found.nodes
        every = np.arange(counts.shape[1])
        return self.carry(weight, every, found.messages, own.step, len(own.given))

    def record_counts(self, x: Floats, counts: Floats) -> Floats:
        return self._expected(self.recursion(x), counts)[1].sum(axis=1)

    def log_likelihood(self, x: Floats) -> tuple[float, Floats]:
        found = self.recursion(x)
        value, slope, expected = self.gate.gradient(x, self.observations, found.log_f)
        flows, counts = self._expected(found, expected)
        parts = [slope, markov.residuals(flows, found.messages.chance) @ self.histories.x.T]
        for family, at, data in self.families():
            if isinstance(family, Trait):
                by_node = counts.reshape(-1, counts.shape[2])
                parts.append(family.gradient_at_nodes(x[at], data.data, by_node))
            else:
                parts.append(family.gradient(x[at], data, counts.sum(axis=1)))
        return value, np.concatenate(parts, axis=None)

    def paths(self, x: Floats, first: Ints, rng: np.random.Generator) -> Ints:
        history = self.observations.pattern
        (_, nodes, (chance, ahead, _)), path = self.recursion(x), [first]
        node = markov.choose(nodes[first, :, history], rng) if nodes.size > 1 else 0
        for t, step in enumerate(self.histories.step[:, history]):
            path.append(markov.choose(chance[path[-1], :, step] * ahead[node, t, :, history], rng))
        return np.array(path)

    def counted(
        self, counts: Floats, x: Floats | None = None, rng: np.random.Generator | None = None
    ) -> list[tuple[Experts, slice, Any, Floats]]:
        assert x is not None
        assert rng is not None
        _, nodes, (chance, ahead, _) = self.recursion(x)
        # Those with one history and the same classes so far go on together, however many they are.
        current, history = np.nonzero(counts)
        size = counts[current, history].astype(np.int64)
        node = np.zeros_like(history)
        if nodes.size > 1:
            group, node, size = markov.share_out(size, nodes[current, :, history], rng)
            current = current[group]
            history = history[group]
        found = np.zeros((self.n_classes, self.observations.n_records + 1))
        np.add.at(found, (current, self.histories.record[0, history]), size)
        for t, step in enumerate(self.histories.step):
            weights = chance[current, :, step[history]] * ahead[node, t, :, history]
            group, current, size = markov.share_out(size, weights, rng)
            node = node[group]
            history = history[group]
            np.add.at(found, (current, self.histories.record[t + 1, history]), size)
        # The last column gathers the waves at which a unit has no record.
        by_record = np.ascontiguousarray(found[:, :-1])
        return [(*own, by_record) for own in self.families()]

    def simulate_classes(
        self, x: Floats, first: Ints, rng: np.random.Generator, completions: Ints | None = None
    ) -> Ints:
        seen, own, path = self.observations, self.histories, [first]
        history, chance = seen.pattern, self.gate.matrices(x, own.x)
        if completions is not None:
            has_gaps = self.rows.of_individual >= self.rows.n_complete
            history = np.where(has_gaps, self.rows.completed_pattern[completions], history)
        for step in own.step[:, history]:
            path.append(markov.choose(chance[path[-1], :, step], rng))
        return np.array(path)[own.wave, seen.owner]
