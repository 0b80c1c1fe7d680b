"""Each row's score for every term that could be added.

Each family gives its responses' residuals, and says which kinds of term they can have. Given all
that is latent, a term's score is then a residual times a partner: another item's residual, or a
covariate. ``Averaging`` turns that into the score of what was observed.

A *row* stands for all individuals with the same data, and a *record* is one set of answers. An
*occasion* is one record of a row, under one way of filling in any missing covariates. A *state* is
a class, along with any node of a trait's grid.

Shapes: G rows of individuals, F occasions, S states, V distinct records; and n terms of q = ab
columns, where the response has a and its partner b.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pymc_moe.experts.dependence.residuals import Records, Residual, outer, residuals
from pymc_moe.experts.dependence.terms import DIRECT, PAIR, Side
from pymc_moe.experts.protocols import added_terms, n_direct
from pymc_moe.kernels.arrays import Floats
from pymc_moe.results.misfit.averaging import Averaging
from pymc_moe.results.misfit.scored_model import ScoredModel
from pymc_moe.results.misfit.terms import Term, own_terms

# Candidates come in batches of about so many numbers.
_BATCH = 4_000_000
# The scores' variance may fall short of the model's by this factor, as noise.
_SLACK = 1.1


class Batch(NamedTuple):
    """n terms of q columns each.

    Attributes
    ----------
    terms
    scores : (G, n, q)
    units : (n,), what a coefficient of 1 is in the user's units; NaN for a term of several columns
    unseen : (n, q, q), the variance that the model expects of their totals beyond what they show.
        Without it, two rare answers that never meet would seem to avoid each other for certain
    """

    terms: list[Term]
    scores: Floats
    units: Floats
    unseen: Floats


class _Factor(NamedTuple):
    """One side of a term, in N places: occasions, or states and records.

    Attributes
    ----------
    side
    values : (N, a)
    expected, shown : (N, a²), the values' outer products, as the model expects them and as they are
    """

    side: Side
    values: Floats
    expected: Floats
    shown: Floats


def _unseen(first: _Factor, seconds: Sequence[_Factor], weight: Floats) -> Floats:
    """Return ``Batch.unseen``, (n, ab, ab), of the products of one factor with each of n others.

    It is the variance that the model expects of their totals, less the variance that they show. The
    factors' N places count by ``weight``, (N,).
    """
    a = first.values.shape[1]
    b = seconds[0].values.shape[1]
    first_expected = first.expected.T * weight
    first_shown = _SLACK * first.shown.T * weight
    excess = np.array(
        [first_expected @ second.expected - first_shown @ second.shown for second in seconds]
    )
    excess = excess.reshape(-1, a, a, b, b).swapaxes(2, 3).reshape(-1, a * b, a * b)
    # Only a shortfall of what is shown counts, so the negative part is dropped.
    values, vectors = np.linalg.eigh(excess)
    return vectors * values.clip(0)[:, None] @ vectors.mT


def _products(first: _Factor, seconds: Sequence[_Factor]) -> Floats:
    """Return the first factor's values times those of each of n others, (N, n, ab)."""
    return outer(first.values[:, None], np.stack([second.values for second in seconds], axis=1))


class _Kind(ABC):
    """A kind of term: which partners a response has in it, and the scores that they make."""

    def __init__(self, averaging: Averaging) -> None:
        self.averaging = averaging

    @abstractmethod
    def partners(self, response: Residual) -> list[Side]:
        """Return all that the response could have a term with."""

    @abstractmethod
    def scores(self, response: Residual, partners: Sequence[Side]) -> tuple[Floats, Floats]:
        """Return ``Batch.scores`` and ``Batch.unseen``, for partners of one width."""


class _Pairs(_Kind):
    """The term δ s(y_j) s(y_l) has the score r_j r_l − E r_j r_l + r_j m_l + m_j r_l.

    Here m is the mean of an item's scores, and r its residual. While m is the same throughout a
    class, the last two parts only move each item's own chances, which says nothing of dependence.
    So of m, only how it changes with a trait is kept.
    """

    def __init__(self, averaging: Averaging, items: Sequence[Residual]) -> None:
        super().__init__(averaging)
        self._items = {item.side.name: item for item in items}

    def partners(self, response: Residual) -> list[Side]:
        # Each pair is listed once, under its earlier item.
        place = list(self._items).index(response.side.name)
        return [item.side for item in self._items.values()][place + 1 :]

    @cached_property
    def _factors(self) -> dict[str, _Factor]:
        """Each item's residuals, by state and record."""
        factors = {}
        for name, item in self._items.items():
            assert item.variance is not None
            values = self.averaging.in_every_state(item.values)
            expected = self.averaging.in_every_state(item.variance)
            factors[name] = _Factor(item.side, values, expected, outer(values, values))
        return factors

    @cached_property
    def _weight(self) -> Floats:
        """The sum of the individuals' squared weights in each state and record, (SV,)."""
        return self.averaging.squared_weights @ self.averaging.states_to_occasions

    def _drift(self, name: str) -> Floats:
        """Return how far an item's mean is from its class's at the middle node, (SV, a)."""
        mean = self._items[name].mean
        assert mean is not None
        by_node = mean.reshape(self.averaging.n_classes, -1, *mean.shape[1:])
        drift = by_node - by_node[:, [by_node.shape[1] // 2]]
        return self.averaging.in_every_state(drift.reshape(mean.shape))

    def scores(self, response: Residual, partners: Sequence[Side]) -> tuple[Floats, Floats]:
        averaging = self.averaging
        first = self._factors[response.side.name]
        seconds = [self._factors[side.name] for side in partners]
        products = _products(first, seconds)
        for place, second in enumerate(seconds):
            if covariance := response.covariances.get(second.side.name):
                products[:, place] -= averaging.in_every_state(covariance())
            if averaging.n_nodes > 1:
                products[:, place] += outer(first.values, self._drift(second.side.name))
                products[:, place] += outer(self._drift(first.side.name), second.values)
        by_row = averaging.states_to_rows @ products.reshape(len(products), -1)
        return by_row.reshape(len(by_row), len(seconds), -1), _unseen(first, seconds, self._weight)


class _DirectEffects(_Kind):
    """The term γ x s(y), or a shift γ x, has the score r x, where r is the response's residual."""

    def __init__(self, averaging: Averaging, scored: ScoredModel) -> None:
        super().__init__(averaging)
        self._covariates = _covariates(averaging, scored)

    def partners(self, response: Residual) -> list[Side]:
        return [covariate.side for covariate in self._covariates.values()]

    def scores(self, response: Residual, partners: Sequence[Side]) -> tuple[Floats, Floats]:
        averaging = self.averaging
        seconds = [self._covariates[side.name] for side in partners]
        mean = averaging.mean(response)
        if response.variance is None:
            # Only an item's variance is known from the model, so nothing is unseen.
            expected = np.zeros_like(outer(mean, mean))
            shown = expected
        else:
            squares = outer(response.values, response.values)
            expected = averaging.states_to_occasions @ averaging.in_every_state(response.variance)
            shown = averaging.states_to_occasions @ averaging.in_every_state(squares)
        first = _Factor(response.side, mean, expected, shown)
        by_row = averaging.occasions_to_rows @ _products(first, seconds).reshape(len(mean), -1)
        unseen = _unseen(first, seconds, averaging.squared_weights)
        return by_row.reshape(len(by_row), len(seconds), -1), unseen


def _covariates(averaging: Averaging, scored: ScoredModel) -> dict[str, _Factor]:
    """Return by name the terms of formulas that could act directly, with values by occasion."""
    covariates = {}

    def add(side: Side, values: Floats) -> None:
        products = outer(values, values)
        covariates[side.name] = _Factor(side, values, products, products)

    # Those that act on some response already are a family's last encoded columns.
    arrays = scored.arrays
    for family, encoded in zip(arrays.experts, arrays.observations.encoded, strict=True):
        columns = np.nan_to_num(encoded[:, encoded.shape[1] - n_direct(family) :])
        for effects, _ in added_terms(family):
            if effects.kind != PAIR:
                for _, side in effects.terms:
                    add(side, columns[:, side.places][averaging.record])
    for side in scored.gate_sides:
        add(side, averaging.gate_columns[:, side.places])
    of_gate = {side.name for side in scored.gate_sides}
    for side in scored.changing_sides:
        if side.name not in of_gate:
            add(side, scored.changing_columns[:, side.places][averaging.record])
    return covariates


class _Group(NamedTuple):
    """Terms that are scored together: a response, and partners that have one width."""

    kind: str
    response: Residual
    partners: list[Side]


def _width(side: Side) -> int:
    return len(side.places)


def unit_of(first: Side, second: Side) -> float:
    """Return what a term's coefficient of 1 is in the user's units; NaN with several columns."""
    shown = np.kron(first.shown, second.shown)
    return shown.item() if shown.size == 1 else np.nan


class Candidates:
    """The terms that a model lacks. Iterating yields their scores at ``x``, (D,), in batches."""

    def __init__(self, scored: ScoredModel, x: Floats) -> None:
        arrays = scored.arrays
        observations = arrays.observations
        averaging = Averaging(arrays, x)
        self._averaging = averaging
        self._responses: list[Residual] = []
        families = zip(arrays.families(), observations.encoded, strict=True)
        for (family, places, data), encoded in families:
            records = Records(
                encoded, data, observations.record, averaging.pattern, averaging.record
            )
            self._responses += residuals(family, x[places], records)

        items = [response for response in self._responses if PAIR in response.kinds]
        self._kinds: dict[str, _Kind] = {
            PAIR: _Pairs(averaging, items),
            DIRECT: _DirectEffects(averaging, scored),
        }
        self._present = set(own_terms(arrays.experts))
        # A pair is the same in either order.
        self._present |= {Term(PAIR, b, a) for kind, a, b in self._present if kind == PAIR}
        self._groups = [
            group
            for response in self._responses
            for kind in response.kinds
            for group in self._groups_of(kind, response)
        ]

    def _groups_of(self, kind: str, response: Residual) -> Iterator[_Group]:
        """Yield the terms of one kind that a response lacks, in groups that fit in a batch."""
        partners = [
            side
            for side in self._kinds[kind].partners(response)
            if Term(kind, response.side.name, side.name) not in self._present
        ]
        n_values = self._averaging.n_places * _width(response.side)
        for width, alike in groupby(sorted(partners, key=_width), key=_width):
            sides = list(alike)
            size = max(1, _BATCH // (n_values * width**2))
            for start in range(0, len(sides), size):
                yield _Group(kind, response, sides[start : start + size])

    def __len__(self) -> int:
        return sum(len(group.partners) for group in self._groups)

    @property
    def n_columns(self) -> int:
        """How many coefficients the candidates have in all."""
        return sum(
            _width(group.response.side) * sum(map(_width, group.partners)) for group in self._groups
        )

    @property
    def n_residuals(self) -> int:
        """How many residuals a record has, over all responses' columns and all states."""
        n_states = self._averaging.n_classes * self._averaging.n_nodes
        return n_states * sum(_width(response.side) for response in self._responses)

    def __iter__(self) -> Iterator[Batch]:
        for kind, response, partners in self._groups:
            scores, unseen = self._kinds[kind].scores(response, partners)
            terms = [Term(kind, response.side.name, side.name) for side in partners]
            units = np.array([unit_of(response.side, side) for side in partners])
            yield Batch(terms, scores, units, unseen)
