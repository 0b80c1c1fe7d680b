"""The blocks of items that terms tie together, and their cells."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pymc_moe.experts.observed import GAP
from pymc_moe.kernels.arrays import Ints


def connected(n_items: int, pairs: Iterable[Sequence[int]]) -> list[Ints]:
    """Return the sets of items that the pairs join, single ones too."""
    first, second = np.array(list(pairs), dtype=np.int64).reshape(-1, 2).T
    graph = csr_array((np.ones(len(first)), (first, second)), shape=(n_items, n_items))
    n_sets, label = connected_components(graph, directed=False)
    return [np.flatnonzero(label == b) for b in range(n_sets)]


@dataclass(frozen=True, eq=False)
class Block:
    """Items that pairs tie together, so that their answers are summed jointly.

    A *cell* is one combination of answers. The *tilted* items, on which covariates act, come first.

    Attributes
    ----------
    items : their places among the family's items
    shape : their numbers of answers
    acting : for each tilted item, the covariates' model columns that act on it
    """

    items: Ints
    shape: tuple[int, ...]
    acting: tuple[Ints, ...] = ()

    @cached_property
    def columns(self) -> Ints:
        """The model columns that act on any of the items."""
        return np.unique(np.concatenate([np.empty(0, dtype=np.int64), *self.acting]))

    @cached_property
    def n_tilted(self) -> int:
        """How many cells the tilted items have between them."""
        return math.prod(self.shape[: len(self.acting)])

    @cached_property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @cached_property
    def levels(self) -> Ints:
        """Each cell's answers, (cells, items)."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T


class CellDistribution:
    """PyMC's view of all items, given each row's log weight of every cell of every block."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        ends = np.cumsum([block.size for block in blocks])
        # Blocks of one shape go together, which keeps the graph small.
        self._groups = []
        for shape in dict.fromkeys(block.shape for block in blocks):
            own = [b for b, block in enumerate(blocks) if block.shape == shape]
            cells = ends[own, None] + np.arange(-math.prod(shape), 0)
            items = np.array([blocks[b].items for b in own])
            self._groups.append((cells, items, blocks[own[0]].levels))

    def dist(self, logit: Any, size: Any) -> Any:
        """Draw the answers."""
        noisy, order = pm.Gumbel.dist(logit, 1.0), [items.ravel() for _, items, _ in self._groups]
        parts = [
            pt.constant(levels)[noisy[:, cells].argmax(axis=-1)].reshape((-1, items.size))
            for cells, items, levels in self._groups
        ]
        return pt.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(order))]

    def logp(self, value: Any, logit: Any) -> Any:
        """Return each row's log probability, with its gaps summed out."""
        total = 0.0
        for cells, items, levels in self._groups:
            given, own = value[:, items][:, :, None], logit[:, cells]
            possible = (pt.eq(given, levels) | pt.eq(given, GAP)).all(axis=-1)
            seen = pt.logsumexp(pt.switch(possible, own, np.float64(-1e300)), axis=-1)
            total += (seen - pt.logsumexp(own, axis=-1)).sum(axis=1)
        return total
