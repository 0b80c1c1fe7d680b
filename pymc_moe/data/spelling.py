"""Decide which spellings are one answer."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.labels import categories, labels_of
from pymc_moe.data.values import answer_key, look, loose_key, matching  # noqa: F401
from pymc_moe.data.wording import listed
from pymc_moe.validation import doubt


def _alike(texts: Iterable[str], key: Callable[[str], Any]) -> list[list[str]]:
    groups: dict[Any, list[str]] = {}
    for text in texts:
        groups.setdefault(key(text), []).append(text)
    return [group for group in groups.values() if len(group) > 1]


def _texts(column: pd.Series) -> list[str]:
    """Return a column's texts, the commonest first."""
    counts = [
        (-n, text) for text, n in column.value_counts().items() if n and isinstance(text, str)
    ]
    return [text for _, text in sorted(counts)]


def _merge(column: pd.Series, groups: list[list[str]]) -> pd.Series:
    usual = {text: group[0] for group in groups for text in group[1:]}
    if not usual:
        return column
    merged = column.astype(object).map(lambda value: usual.get(value, value))
    if isinstance(column.dtype, pd.CategoricalDtype):
        kept = [level for level in column.cat.categories if level not in usual]
        return merged.astype(pd.CategoricalDtype(categories(kept), column.cat.ordered))
    return merged


def unify(column: pd.Series) -> pd.Series:
    """Give texts that differ in Unicode form, or in punctuation, their commonest spelling.

    The second gets a warning. A categorical column's levels are the user's own, so there only the
    first are merged, and a file's codes never. Letter case and spacing are left to ``Levels``.
    """
    if (isinstance(column.dtype, np.dtype) and column.dtype.kind != "O") or labels_of(column):
        return column
    column = _merge(column, _alike(_texts(column), look))
    groups = _alike(_texts(column), loose_key)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if groups:
            doubt(
                f"Column {column.name!r} has levels that look alike, such as {listed(groups[0])}. "
                "It is categorical, so they are kept apart, each with its own estimates. If they "
                "are one answer, recode them."
            )
        return column
    groups = [group for group in groups if len(set(map(answer_key, group))) > 1]
    if groups:
        warn_of_merging(column.name, groups[0])
    return _merge(column, groups)


def warn_of_merging(name: Any, spellings: list[Any]) -> None:
    """Say that some spellings are read as one answer."""
    doubt(
        f"Column {name!r}: spellings such as {listed(spellings)} are read as one answer, with one "
        "set of estimates. To keep them apart, make the column categorical."
    )
