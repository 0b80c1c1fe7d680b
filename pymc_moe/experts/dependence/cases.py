"""Code rows of answers as the *cases* that ``kernels/responses/tilt.py`` sums.

Within a block, a row's log probability is log Σ (weights of the cells that its answers allow),
less log Σ (weights of all cells). A *slot* adds up the allowed cells that agree on the tilted
items, and so does not depend on the covariates. If a row answered every tilted item, the first sum
is one slot. Otherwise it is a *case*: a sum of slots, each weighted by the covariates' tilt.
The second sum is always a case. ``blocks.py`` explains blocks, cells and tilted items.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_moe.experts.dependence.blocks import Block
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership.rows import distinct
from pymc_moe.kernels.responses.tilt import Cases

# The sign of a case's value in the log probability.
_ALLOWED = 1
_NORMALISER = -1


class Coded(NamedTuple):
    """U rows, as sums of the values of cases and of the logs of slots.

    Attributes
    ----------
    cases
    cell, slot : cell[i], counted over all blocks, is added to slot[i]
    known : (blocks, U), the slot of a row's answers. If the row left a tilted item unanswered it
        has no slot, and this is one past the last.
    gap_case, gap_row : for want of a slot, row gap_row[i] has the case gap_case[i]
    normaliser : (blocks, U), a row's case that sums over all cells
    """

    cases: Cases
    cell: Ints
    slot: Ints
    known: Ints
    gap_case: Ints
    gap_row: Ints
    normaliser: Ints


class _Run(NamedTuple):
    """Cases that have the same slots: one entry of each of the arrays of :class:`Cases`."""

    numbers: list[int]
    items: Ints
    columns: Ints
    x: Floats
    acts: Flags


class _Coder:
    """Gathers the slots and the runs of one block after another."""

    def __init__(self, blocks: Sequence[Block], first_answer: Ints, x: Floats) -> None:
        self._first_answer = first_answer
        self._x = x
        # The runs are padded to these, so that they stack.
        self._most_items = max(len(block.acting) for block in blocks)
        self._most_columns = max(len(block.columns) for block in blocks)
        self._most_answers = max(max(block.shape) for block in blocks)
        self._most_fast_cells = 0
        self._runs: list[_Run] = []
        self._n_cases = 0
        self.cells: list[Ints] = []
        self.slots: list[Ints] = []
        self.n_slots = 0
        # How many cells the earlier blocks have. The caller advances it.
        self.first_cell = 0

    def add_slots(self, block: Block, answers: Floats) -> int:
        """Add a slot for each cell of the tilted items that ``answers`` allow. Return the first."""
        allowed = np.flatnonzero(((block.levels == answers) | np.isnan(answers)).all(axis=1))
        # The tilted items come first, and so vary slowest.
        tilted_cells, slot = np.unique(allowed * block.n_tilted // block.size, return_inverse=True)
        first_slot = self.n_slots
        self.cells.append(self.first_cell + allowed)
        self.slots.append(first_slot + slot)
        self.n_slots += len(tilted_cells)
        return first_slot

    def add_run(self, block: Block, answers: Floats, rows: Ints, sign: int) -> Ints:
        """Add a case for each value of the covariates among ``rows`` that gave these ``answers``.

        Return each row's case.
        """
        first_slot = self.add_slots(block, answers)

        # The tilted items that are summed over, the fastest to vary first.
        unknown = np.flatnonzero(np.isnan(answers[: len(block.acting)]))[::-1]
        items = np.zeros((self._most_items, 2), dtype=np.int64)
        acts = np.zeros((self._most_items, self._most_columns), dtype=bool)
        for j, place in enumerate(unknown):
            first_answer = self._first_answer[block.items[place]]
            items[j] = [first_answer, first_answer + block.shape[place]]
            acts[j, : len(block.columns)] = np.isin(block.columns, block.acting[place])

        # The kernel splits those items into a fast and a slow half, so as to sum by a matrix
        # product. The fast half gets somewhat more than the square root of their number of cells.
        n_cells = np.cumprod([1, *(block.shape[place] for place in unknown)])
        n_fast_items = min(int(np.searchsorted(n_cells, 1.5 * n_cells[-1] ** 0.5)), len(unknown))
        self._most_fast_cells = max(self._most_fast_cells, int(n_cells[n_fast_items]))

        # The cases go in the order of the rows, which keeps the look-ups near each other.
        x = self._x[np.ix_(block.columns, rows)]
        first_row, value_of_row = distinct(x)
        case_of_value = np.argsort(np.argsort(first_row))
        first_case = self._n_cases
        self._n_cases += len(first_row)

        padding = (0, self._most_columns - len(x))
        bounds = [first_case, self._n_cases, first_slot, self.n_slots]
        run = _Run(
            numbers=[*bounds, n_fast_items, len(unknown), sign],
            items=items,
            columns=np.pad(block.columns, padding),
            x=np.pad(x[:, np.sort(first_row)], (padding, (0, 0))),
            acts=acts,
        )
        self._runs.append(run)
        return first_case + case_of_value[value_of_row]

    def cases(self) -> Cases:
        """Return all the runs so far, as the kernel takes them."""
        return Cases(
            runs=np.array([run.numbers for run in self._runs]),
            items=np.array([run.items for run in self._runs]),
            columns=np.array([run.columns for run in self._runs]),
            x=np.ascontiguousarray(np.hstack([run.x for run in self._runs])),
            acts=np.array([run.acts for run in self._runs]),
            sizes=(self._most_fast_cells, self._most_answers),
        )


def code_rows(blocks: Sequence[Block], first_answer: Ints, answers: Floats, x: Floats) -> Coded:
    """Code ``answers``, (U, J), and covariates ``x``, (Q, U).

    ``first_answer``, (J,), says where each item's answers begin among those of all items.
    """
    coder = _Coder(blocks, first_answer, x)
    n_rows = len(answers)
    known = np.full((len(blocks), n_rows), -1, dtype=np.int64)
    normaliser = np.empty((len(blocks), n_rows), dtype=np.int64)
    gap_cases: list[Ints] = [np.empty(0, dtype=np.int64)]
    gap_rows: list[Ints] = [np.empty(0, dtype=np.int64)]
    for b, block in enumerate(blocks):
        no_answers = np.full(len(block.items), np.nan)
        normaliser[b] = coder.add_run(block, no_answers, np.arange(n_rows), _NORMALISER)

        in_block = answers[:, block.items]
        first_row, pattern = distinct(in_block.T)
        ends = np.bincount(pattern).cumsum()
        rows_by_pattern = np.split(np.argsort(pattern, kind="stable"), ends[:-1])
        for pattern_answers, rows in zip(in_block[first_row], rows_by_pattern, strict=True):
            if np.isnan(pattern_answers[: len(block.acting)]).any():
                gap_cases.append(coder.add_run(block, pattern_answers, rows, _ALLOWED))
                gap_rows.append(rows)
            else:
                known[b, rows] = coder.add_slots(block, pattern_answers)
        coder.first_cell += block.size

    return Coded(
        cases=coder.cases(),
        cell=np.concatenate(coder.cells),
        slot=np.concatenate(coder.slots),
        known=np.where(known < 0, coder.n_slots, known),
        gap_case=np.concatenate(gap_cases),
        gap_row=np.concatenate(gap_rows),
        normaliser=normaliser,
    )
