"""Rows of tilted items: their log density and its gradient, from tables.

Whatever depends on the answers alone is computed once for each pattern of answers, and a block's
normaliser once for each value of its covariates. ``cases.py`` explains cases and slots.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_moe.experts.dependence.blocks import Block
from pymc_moe.experts.dependence.cases import code_rows
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import carry, distinct
from pymc_moe.kernels.responses.tilt import LEAST_ABOVE, gather, scatter, sum_cells


class Tables(NamedTuple):
    """The parameters as the rows need them, or a gradient in those.

    Attributes
    ----------
    answers : (K, A), log probabilities, for the items outside blocks
    cells : (K, C), log weights of the blocks' cells
    slopes : (1 or K, A, Q), effects on each answer against its item's first
    """

    answers: Floats
    cells: Floats
    slopes: Floats


class Sums(NamedTuple):
    """What a density leaves for its gradient.

    Attributes
    ----------
    weight : (K, C), the cells' weights, of which each block's largest is one
    mass : (K, slots), their sums in each slot
    slopes : as in :class:`Tables`
    by_case : (K, cases), the kernel's scaled sums
    """

    weight: Floats
    mass: Floats
    slopes: Floats
    by_case: Floats


def _acted_on(blocks: Sequence[Block], first_answer: Ints) -> tuple[Ints, Ints]:
    """Return the answer and the model column of each slope that need not be zero."""
    answers = []
    columns = []
    for block in blocks:
        for place, acting in enumerate(block.acting):
            for level in range(1, block.shape[place]):
                for column in np.unique(acting):
                    answers.append(first_answer[block.items[place]] + level)
                    columns.append(column)
    return np.array(answers, dtype=np.int64), np.array(columns, dtype=np.int64)


class _Links:
    """Links between two tables: column ``source[i]`` of one feeds ``target[i]`` of the other."""

    def __init__(self, source: Ints, target: Ints, n_sources: int, n_targets: int) -> None:
        self._source = source
        self._target = target
        self._n_sources = n_sources
        self._n_targets = n_targets
        self._ones = np.ones(len(source))

    def forward(self, values: Floats) -> Floats:
        """Return each target's sum of its sources' ``values``, (K, n_targets)."""
        return carry(values, self._source, self._target, self._ones, self._n_targets)

    def back(self, values: Floats) -> Floats:
        """Return each source's sum of its targets' ``values``, (K, n_sources)."""
        return carry(values, self._target, self._source, self._ones, self._n_sources)


class TiltedRows:
    """U rows of ``answers``, (U, J), which as indicators are (U, A), with covariates ``x``, (Q, U).

    A row's log density adds up columns of one table of *values*. That holds the cases' values,
    then the slots' logs, and last a zero, for the rows that have no slot.

    Attributes
    ----------
    x
    n_sums : how many sums over cells are held for each class
    latest : for a caller to keep the last :meth:`evaluate`, with the bytes of its parameters
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        first_answer: Ints,
        answers: Floats,
        indicators: Floats,
        x: Floats,
    ) -> None:
        self.x = x
        self.latest: tuple[bytes, Sums | None] = (b"", None)
        coded = code_rows(blocks, first_answer, answers, x)
        self._coded = coded
        self._n_cases = coded.cases.x.shape[1]
        self._n_slots = int(coded.slot.max()) + 1

        sizes = [block.size for block in blocks]
        self.n_sums = self._n_cases + self._n_slots + sum(sizes)
        self._first_cell = np.cumsum([0, *sizes[:-1]])
        self._block_of_cell = np.repeat(range(len(sizes)), sizes)

        n_values = self._n_cases + self._n_slots + 1
        self._cells_to_slots = _Links(coded.cell, coded.slot, sum(sizes), self._n_slots)
        self._gaps_to_rows = _Links(coded.gap_case, coded.gap_row, n_values, len(answers))

        first_row, self._pattern = distinct(answers.T)
        self._pattern_indicators = np.asfortranarray(indicators[first_row])

        # Which values each row needs for itself, and which it shares with its pattern.
        has_covariates = np.array([bool(block.acting) for block in blocks])
        self._values_of_row = coded.normaliser[has_covariates]
        shared = np.vstack([coded.normaliser[~has_covariates], self._n_cases + coded.known])
        self._values_of_pattern = np.ascontiguousarray(shared[:, first_row])

        # The tilt of the answers that a row gave is linear in the slopes.
        self._answer, self._column = _acted_on(blocks, first_answer)
        self._products = np.ascontiguousarray(indicators.T[self._answer] * x[self._column])

    def _by_pattern(self, counts: Floats) -> Floats:
        """Add up ``counts``, (K, U), over the rows with each pattern of answers."""
        totals = np.zeros((len(counts), len(self._pattern_indicators)))
        scatter(counts, self._pattern[None], totals)
        return totals

    def totals(self, counts: Floats) -> Floats:
        """Return how often each class gave each answer, (K, A), given its rows' counts, (K, U)."""
        return self._by_pattern(counts) @ self._pattern_indicators

    def evaluate(self, tables: Tables) -> tuple[Floats, Sums]:
        """Return the log density, (K, U), and what :meth:`gradient` needs."""
        coded = self._coded
        n_cases = self._n_cases
        answers, cells, slopes = tables

        # Scaling each block by its largest weight prevents overflow, and cancels in the density.
        largest = np.maximum.reduceat(cells, self._first_cell, axis=1)
        weight = np.exp(cells - largest[:, self._block_of_cell])
        mass = self._cells_to_slots.forward(weight)

        by_case = np.empty((len(mass), n_cases))
        values = np.empty((len(mass), n_cases + self._n_slots + 1))
        # An empty table in the place of the gradient asks the kernel for the values.
        sum_cells(mass, slopes, coded.cases, by_case, values, mass[:0], slopes)
        values[:, n_cases:-1] = np.log(mass + LEAST_ABOVE)
        values[:, -1] = 0.0

        by_pattern = answers @ self._pattern_indicators.T
        gather(values, self._values_of_pattern, by_pattern)
        log_f = by_pattern.take(self._pattern, axis=1)
        if len(self._products):
            log_f += slopes[:, self._answer, self._column] @ self._products
            gather(values, self._values_of_row, log_f)
        if len(coded.gap_row):
            log_f += self._gaps_to_rows.forward(values)
        return log_f, Sums(weight, mass, slopes, by_case)

    def gradient(self, sums: Sums, counts: Floats) -> Tables:
        """Return the gradient in the tables of Σ counts · log density, for ``counts``, (K, U).

        It goes back through the steps of :meth:`evaluate`, which gave ``sums``.
        """
        coded = self._coded
        n_cases = self._n_cases
        weight, mass, slopes, by_case = sums

        pattern_counts = self._by_pattern(counts)
        by_value = self._gaps_to_rows.back(counts)
        scatter(pattern_counts, self._values_of_pattern, by_value)
        by_slope = np.zeros(slopes.shape)
        if len(self._products):
            scatter(counts, self._values_of_row, by_value)
            # If the classes share one table of slopes, all their members count toward it.
            table_counts = counts if len(slopes) > 1 else counts.sum(axis=0, keepdims=True)
            by_slope[:, self._answer, self._column] = table_counts @ self._products.T

        by_mass = by_value[:, n_cases:-1] / (mass + LEAST_ABOVE)
        sum_cells(mass, slopes, coded.cases, by_case, by_value, by_mass, by_slope)
        by_cell = weight * self._cells_to_slots.back(by_mass)
        return Tables(pattern_counts @ self._pattern_indicators, by_cell, by_slope)


class SummedRows:
    """U units, each of whose log density is the sum of those of some of V tilted ``rows``.

    ``members``, (U, V), says how often each unit has each row. The attributes and methods are
    those of :class:`TiltedRows`.
    """

    def __init__(self, rows: TiltedRows, members: csr_array) -> None:
        self.n_sums = rows.n_sums
        self.latest: tuple[bytes, Sums | None] = (b"", None)
        self._rows = rows
        self._n_units, self._n_rows = members.shape
        entries = members.tocoo()
        self._unit = entries.row
        self._row = entries.col
        self._times = entries.data

    def evaluate(self, tables: Tables) -> tuple[Floats, Sums]:
        """Return the log density, (K, U), and what :meth:`gradient` needs."""
        by_row, sums = self._rows.evaluate(tables)
        return carry(by_row, self._row, self._unit, self._times, self._n_units), sums

    def gradient(self, sums: Sums, counts: Floats) -> Tables:
        """Return the gradient in the tables of Σ counts · log density, for ``counts``, (K, U)."""
        by_row = carry(counts, self._unit, self._row, self._times, self._n_rows)
        return self._rows.gradient(sums, by_row)
