"""Find the order of a rating scale's answers."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_moe.data.columns import Levels, refuse_identifier
from pymc_moe.data.labels import Label, labels_of
from pymc_moe.data.values import answer_key, find, is_number, loose_key, matching
from pymc_moe.data.wording import declare_missing, listed, plain, rows_text


def checked_order(levels: Any) -> tuple[Any, ...]:
    """Return a ``levels`` argument for one item."""
    if isinstance(levels, str | set | frozenset) or not pd.api.types.is_list_like(levels):
        raise TypeError(f"levels must list the answers from lowest to highest, not {levels!r}.")
    values = tuple(map(plain, levels))
    if len(set(map(answer_key, values))) < max(len(values), 2) or pd.isna(list(values)).any():
        raise ValueError(f"levels must be two or more different answers, not {list(values)}.")
    return values


def _by_label(labels: Sequence[Label], order: Sequence[Any]) -> list[Any]:
    """Return the labels that ``order`` names: by their words if those cover all, or by code.

    A value that names no label is kept as it is.
    """
    words = {loose_key(value) for value in order if isinstance(value, str)}
    words_cover_all = set(map(loose_key, labels)) <= words
    named = []
    for value in order:
        named += matching(labels, value, by_code=not words_cover_all) or [value]
    return named


def ordered_levels(column: pd.Series, order: Sequence[Any] | None) -> Levels:
    """Return an item's levels from lowest to highest, with any that nobody chose.

    ``order`` is the user's list of them. Without one, the column must have an order of its own.
    """
    name = str(column.name)
    if order is not None:
        order = _by_label(labels_of(column), order)
        strays = column[(find(column, order) < 0) & column.notna().to_numpy()]
        if len(strays):
            raise ValueError(
                f"Column {name!r} has {listed(strays.unique())} in {rows_text(len(strays))}, "
                f"which is not among its levels, {listed(order, 12)}. "
                f"{declare_missing(name, strays.iloc[0])}"
            )
        return Levels(name, tuple(order))
    refuse_identifier(column)
    learnt = Levels.learn(column)
    if not learnt.scale and not all(map(is_number, learnt.values)):
        raise ValueError(
            f"The answers to {name!r} have no order: {listed(learnt.values, 12)}. List them from "
            "lowest to highest in levels=, and declare missing any that mean no answer."
        )
    values = learnt.scale or tuple(sorted(learnt.values, key=answer_key))
    if len(values) < 2:
        raise ValueError(
            f"Column {name!r} has fewer than two different answers. Leave it out, or give levels=."
        )
    return Levels(name, values)
