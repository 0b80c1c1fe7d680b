"""Follow a covariate into the offset that a user adds to the gate.

When a prediction gives a covariate another value, the offset's data that hold it must change too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.own_models.experts import CustomExperts, bounded_offset

# A column is a smooth function of a covariate if its steps from row to row, in the covariate's
# order, add up to less than this fraction of what they do in a random order.
_SMOOTH = 0.1


def _row_arrays(experts: CustomExperts) -> dict[pt.TensorVariable, np.ndarray]:
    """Return the containers and constants with an entry for each row that the offset reads."""
    graph = experts.graph
    arrays = {}
    for node in ancestors([graph.offset]):
        values = node.data if isinstance(node, Constant) else graph.data.get(node)
        if isinstance(values, np.ndarray) and graph.seam.n_rows in values.shape:
            arrays[node] = values
    return arrays


def _as_table(values: np.ndarray, n_rows: int) -> np.ndarray:
    """Return an array with one axis of ``n_rows`` as (rows, columns)."""
    return np.moveaxis(values, values.shape.index(n_rows), 0).reshape(n_rows, -1)


def _from_table(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a table, (rows, columns), in the shape of the array ``values`` that it came from."""
    axis = values.shape.index(len(table))
    return np.moveaxis(table.reshape(np.moveaxis(values, axis, 0).shape), 0, axis)


def _is_smooth(table: np.ndarray, covariate: Floats) -> Flags:
    """Return whether each column of ``table``, (N, C), is a smooth function of ``covariate``."""
    _, row_of_each_value = np.unique(covariate, return_index=True)
    in_order = table[row_of_each_value].astype(float)
    shuffled = np.random.default_rng(0).permutation(in_order)
    steps = np.abs(np.diff(in_order, axis=0)).sum(axis=0)
    # Columns of two values mark groups, whose intercepts are rightly held.
    has_many = np.array([len(np.unique(column)) > 2 for column in in_order.T])
    return has_many & (steps < _SMOOTH * np.abs(np.diff(shuffled, axis=0)).sum(axis=0))


def _follows_levels(table: np.ndarray, covariate: pd.Series) -> Flags:
    """Return which columns of ``table``, (N, C), vary with a factor's levels and nothing else."""
    level, _ = pd.factorize(covariate)
    _, first_row_of_level = np.unique(level, return_index=True)
    is_same_within_levels = (table == table[first_row_of_level][level]).all(axis=0)
    return is_same_within_levels & (table != table[0]).any(axis=0)


def _follows_numbers(node: pt.TensorVariable, table: np.ndarray, covariate: pd.Series) -> Flags:
    """Return which columns of ``table``, (N, C), are a numeric covariate itself.

    Raise if the table, which holds the data of ``node``, could not take other values of it.
    """
    numbers = covariate.to_numpy(float)
    is_copy = (table == numbers[:, None]).all(axis=0)
    if table.dtype.kind == "f":
        # A column that was computed from the covariate outside the model would stay as it is.
        cannot_follow = (_is_smooth(table, numbers) & ~is_copy).any()
    else:
        # Whole numbers cannot hold the values in between.
        cannot_follow = is_copy.any()
    if cannot_follow:
        what = repr(node.name) if node.name else "an array"
        name = covariate.name
        raise ValueError(
            f"The gate's offset reads {what}, which goes with {name!r} but cannot be computed for "
            "other values of it. Put the column in the model as floats, with "
            f"pm.Data({name!r}, ...), and compute the offset from that."
        )
    return is_copy


class _Follower(NamedTuple):
    """An array that the offset reads, and which of its table's columns go with the covariate."""

    values: np.ndarray
    follows: Flags


@dataclass(frozen=True, eq=False)
class MovedOffset:
    """The gate's offset as a function of one covariate.

    Attributes
    ----------
    covariate : its values in the model's N rows
    has_levels : whether it is like a factor, and is only ever set to values that some row has
    followers : the offset's arrays of data that must change with it
    function : from the user's variables and such arrays to the offset
    """

    covariate: pd.Series
    has_levels: bool
    followers: Sequence[_Follower]
    function: Callable[..., Floats]

    @classmethod
    def of(
        cls, experts: CustomExperts, covariate: pd.Series, has_levels: bool
    ) -> "MovedOffset | None":
        """Return how a user's offset follows a covariate, or None if it does not read that.

        Raise if it seems to read the covariate in a way that cannot be followed.
        """
        followers = {}
        for node, values in _row_arrays(experts).items():
            table = _as_table(values, len(covariate))
            if has_levels:
                follows = _follows_levels(table, covariate)
            else:
                follows = _follows_numbers(node, table, covariate)
            if follows.any():
                followers[node] = _Follower(values, follows)
        if not followers:
            return None
        function = experts.functions.offset_given(list(followers))
        return cls(covariate, has_levels, list(followers.values()), function)

    def at(self, thetas: Floats, value: Any) -> Floats:
        """Return the offset, (S, K, N), for draws of the user's variables and a covariate's value.

        ``value`` is one for all rows, or numbers, (N,).
        """
        inputs = []
        for values, follows in self.followers:
            table = _as_table(values, len(self.covariate)).copy()
            if self.has_levels:
                # Every row takes the values of the first row that has this level.
                table[:, follows] = table[np.argmax(self.covariate == value), follows]
            else:
                table[:, follows] = np.reshape(value, (-1, 1))
            inputs.append(_from_table(table, values))
        return np.array([bounded_offset(self.function(theta, *inputs)) for theta in thetas])
