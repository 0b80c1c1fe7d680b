"""Follow a covariate into the offset that a user adds to the gate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.own_models.experts import CustomExperts, bounded_offset

# A smooth function of a covariate has steps this much shorter in its order than in a random one.
_SMOOTH = 0.1


def _row_arrays(experts: CustomExperts) -> dict[Any, np.ndarray]:
    """Return the containers and constants with an entry for each row that the offset reads."""
    graph = experts.graph
    arrays = {}
    for node in ancestors([graph.offset]):
        values = node.data if isinstance(node, Constant) else graph.data.get(node)
        if isinstance(values, np.ndarray) and graph.seam.shape[1] in values.shape:
            arrays[node] = values
    return arrays


def _as_table(values: np.ndarray, n_rows: int) -> np.ndarray:
    """Return an array with one axis of ``n_rows`` as (rows, columns)."""
    return np.moveaxis(values, values.shape.index(n_rows), 0).reshape(n_rows, -1)


def _like(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Undo :func:`_as_table` of ``values``."""
    axis = values.shape.index(len(table))
    return np.moveaxis(table.reshape(np.moveaxis(values, axis, 0).shape), 0, axis)


def _is_smooth(table: np.ndarray, covariate: Floats) -> Flags:
    """Return whether each column of ``table``, (N, C), is a smooth function of ``covariate``."""
    in_order = table[np.unique(covariate, return_index=True)[1]].astype(float)
    shuffled = np.random.default_rng(0).permutation(in_order)
    steps = np.abs(np.diff(in_order, axis=0)).sum(axis=0)
    # Columns of two values mark groups, whose intercepts are rightly held.
    has_many = np.array([len(np.unique(column)) > 2 for column in in_order.T])
    return has_many & (steps < _SMOOTH * np.abs(np.diff(shuffled, axis=0)).sum(axis=0))


def _cannot_follow(node: Any, name: Any) -> ValueError:
    what = repr(node.name) if node.name else "an array"
    return ValueError(
        f"The gate's offset reads {what}, which goes with {name!r} but cannot be computed for "
        f"other values of it. Put the column in the model as floats, with pm.Data({name!r}, ...), "
        "and compute the offset from that."
    )


@dataclass(frozen=True, eq=False)
class MovedOffset:
    """The gate's offset as a function of one covariate.

    Attributes
    ----------
    covariate : its values in the model's N rows
    has_levels : whether it is only ever set to values that it has
    arrays : the offset's data that go with it, each with a flag for the columns that do
    function : from the user's variables and such arrays to the offset
    """

    covariate: pd.Series
    has_levels: bool
    arrays: Sequence[tuple[np.ndarray, Flags]]
    function: Callable[..., Floats]

    @classmethod
    def of(
        cls, experts: CustomExperts, covariate: pd.Series, has_levels: bool
    ) -> "MovedOffset | None":
        """Return None if the offset does not read the covariate, and raise if it is unclear how."""
        followers = {}
        for node, values in _row_arrays(experts).items():
            table = _as_table(values, len(covariate))
            if has_levels:
                level = pd.factorize(covariate)[0]
                first = np.unique(level, return_index=True)[1]
                follows = (table == table[first][level]).all(axis=0)
                follows &= (table != table[0]).any(axis=0)
            else:
                numbers = covariate.to_numpy(float)
                follows = (table == numbers[:, None]).all(axis=0)
                is_float = table.dtype.kind == "f"
                if (_is_smooth(table, numbers) & ~follows).any() if is_float else follows.any():
                    raise _cannot_follow(node, covariate.name)
            if follows.any():
                followers[node] = values, follows
        if not followers:
            return None
        function = experts.functions.offset_given(list(followers))
        return cls(covariate, has_levels, list(followers.values()), function)

    def at(self, thetas: Floats, value: Any) -> Floats:
        """Return the offset, (S, K, N), for draws of the user's variables and a covariate's value.

        That is one value for all rows, or numbers, (N,).
        """
        inputs = []
        for values, follows in self.arrays:
            table = _as_table(values, len(self.covariate)).copy()
            if self.has_levels:
                table[:, follows] = table[np.argmax(self.covariate == value), follows]
            else:
                table[:, follows] = np.reshape(value, (-1, 1))
            inputs.append(_like(table, values))
        return np.array([bounded_offset(self.function(theta, *inputs)) for theta in thetas])
