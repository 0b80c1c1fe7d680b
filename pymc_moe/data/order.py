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


def _by_label(labels: Sequence[Label], given: Sequence[Any]) -> list[Any]:
    """Return the labels that ``given`` names: by their words if those cover all, or by code."""
    by_code = not set(map(loose_key, labels)) <= {loose_key(v) for v in given if isinstance(v, str)}
    found = (matching(labels, value, by_code=by_code) or [value] for value in given)
    return [label for own in found for label in own]


def ordered_levels(column: pd.Series, given: Sequence[Any] | None) -> Levels:
    """Return an item's levels from lowest to highest, with any that nobody chose."""
    name = str(column.name)
    if given is not None:
        given = _by_label(labels_of(column), given)
        strays = column[(find(column, given) < 0) & column.notna().to_numpy()]
        if len(strays):
            raise ValueError(
                f"Column {name!r} has {listed(strays.unique())} in {rows_text(len(strays))}, "
                f"which is not among its levels, {listed(given, 12)}. "
                f"{declare_missing(name, strays.iloc[0])}"
            )
        return Levels(name, tuple(given))
    refuse_identifier(column)
    found = Levels.learn(column)
    if not found.scale and not all(map(is_number, found.values)):
        raise ValueError(
            f"The answers to {name!r} have no order: {listed(found.values, 12)}. List them from "
            "lowest to highest in levels=, and declare missing any that mean no answer."
        )
    values = found.scale or tuple(sorted(found.values, key=answer_key))
    if len(values) < 2:
        raise ValueError(
            f"Column {name!r} has fewer than two different answers. Leave it out, or give levels=."
        )
    return Levels(name, values)
