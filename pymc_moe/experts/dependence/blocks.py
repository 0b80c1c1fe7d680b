"""The blocks of items that terms tie together, and their cells."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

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
        """How many combinations of answers the tilted items alone have."""
        return math.prod(self.shape[: len(self.acting)])

    @cached_property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @cached_property
    def levels(self) -> Ints:
        """Each cell's answers, (cells, items)."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T
