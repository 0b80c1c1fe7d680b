"""PyMC's view of items whose answers are summed block by block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.experts.dependence.blocks import Block
from pymc_moe.experts.observed import GAP
from pymc_moe.kernels.arrays import Floats, Ints


class _Group(NamedTuple):
    """B blocks of one shape, each with c cells and m items.

    Attributes
    ----------
    cells : (B, c), their places among all cells
    items : (B, m), their places among all items
    levels : (c, m), each cell's answers
    """

    cells: Ints
    items: Ints
    levels: Ints


class CellDistribution:
    """The answers to J items, given each row's log weight of all C cells of their ``blocks``.

    The blocks are independent, and within one a cell's probability is proportional to its weight.
    ``answers``, (C, A), marks the answers that make up each cell.
    """

    def __init__(self, blocks: Sequence[Block], answers: Floats) -> None:
        self.answers = answers
        sizes = np.array([block.size for block in blocks])
        first_cell = sizes.cumsum() - sizes
        # Blocks of one shape go together, which keeps the graph small.
        self._groups = []
        for shape in dict.fromkeys(block.shape for block in blocks):
            alike = [b for b, block in enumerate(blocks) if block.shape == shape]
            example = blocks[alike[0]]
            cells = first_cell[alike, None] + np.arange(example.size)
            items = np.array([blocks[b].items for b in alike])
            self._groups.append(_Group(cells, items, example.levels))

    def log_weights(self, probability: pt.TensorVariable) -> pt.TensorVariable:
        """Return the cells' log weights, (..., C), for independent answers' chances, (..., A)."""
        return pt.log(probability + 1e-300) @ self.answers.T

    def dist(self, log_weight: pt.TensorVariable, size: pt.TensorVariable) -> pt.TensorVariable:
        """Draw the answers, (N, J), given ``log_weight``, (N, C)."""
        # The largest of the log weights plus Gumbel noise is a draw from their softmax.
        noisy = pm.Gumbel.dist(log_weight, 1.0)
        parts = []
        for cells, items, levels in self._groups:
            chosen = noisy[:, cells].argmax(axis=-1)
            parts.append(pt.constant(levels)[chosen].reshape((-1, items.size)))
        # The parts have the items group by group, so put them back in their own order.
        order = np.concatenate([group.items.ravel() for group in self._groups])
        return pt.concatenate(parts, axis=1)[:, np.argsort(order)]

    def logp(self, value: pt.TensorVariable, log_weight: pt.TensorVariable) -> pt.TensorVariable:
        """Return the log probability of each row of ``value``, (..., J), with gaps summed out."""
        total = 0.0
        for cells, items, levels in self._groups:
            answers = value[..., items][..., None, :]  # (..., B, 1, m)
            is_possible = (pt.eq(answers, levels) | pt.eq(answers, GAP)).all(axis=-1)
            of_blocks = log_weight[..., cells]  # (..., B, c)
            possible = pt.logsumexp(pt.switch(is_possible, of_blocks, np.float64(-1e300)), axis=-1)
            total += (possible - pt.logsumexp(of_blocks, axis=-1)).sum(axis=-1)
        return total
