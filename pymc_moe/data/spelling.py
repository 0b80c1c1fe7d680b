"""Give each answer in a column that is to be fitted one spelling."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.labels import categories, labels_of
from pymc_moe.data.values import answer_key, is_number, look, loose_key
from pymc_moe.data.wording import listed
from pymc_moe.validation import doubt


def _alike(values: Iterable[Any], key: Callable[[Any], Hashable]) -> list[list[Any]]:
    """Return the groups of two or more values that have the same ``key``."""
    groups: dict[Hashable, list[Any]] = {}
    for value in values:
        groups.setdefault(key(value), []).append(value)
    return [group for group in groups.values() if len(group) > 1]


def _spellings(column: pd.Series) -> list[Any]:
    """Return a column's distinct values, the commonest first, but all texts after all others."""
    counts = {value: n for value, n in column.value_counts().items() if n}
    return sorted(counts, key=lambda value: (isinstance(value, str), -counts[value], str(value)))


def _meaning(value: Any) -> Hashable:
    """Return :func:`loose_key`, but with every digit of a number."""
    return answer_key(value) if is_number(value) else loose_key(value)


def _merge(column: pd.Series, groups: list[list[Any]]) -> pd.Series:
    """Return a column in which each group of spellings has become its first."""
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

    Merging by punctuation gets a warning. A categorical column's levels are the user's own, so
    there only Unicode forms are merged, and a file's labels never are. Letter case and spacing are
    left to ``Levels``.
    """
    if (isinstance(column.dtype, np.dtype) and column.dtype.kind != "O") or labels_of(column):
        return column
    texts = [value for value in _spellings(column) if isinstance(value, str)]
    column = _merge(column, _alike(texts, look))
    groups = _alike(_spellings(column), _meaning)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if groups:
            doubt(
                f"Column {column.name!r} has levels that look alike, such as {listed(groups[0])}. "
                "It is categorical, so they are kept apart, each with its own estimates. If they "
                "are one answer, recode them."
            )
        return column
    # A group of texts that differ only in letter case or spacing is left to ``Levels``.
    groups = [
        group
        for group in groups
        if len(set(map(answer_key, group))) > 1 or not isinstance(group[0], str)
    ]
    # That True is "TRUE", or a date its ISO text, needs no warning.
    worded = [group for group in groups if isinstance(_meaning(group[0]), str)]
    if worded:
        warn_of_merging(column.name, worded[0])
    return _merge(column, groups)


def warn_of_merging(name: Hashable, spellings: list[Any]) -> None:
    """Say that some spellings are read as one answer."""
    doubt(
        f"Column {name!r}: spellings that differ only in letter case, spacing or punctuation are "
        "read as one answer, with one set of estimates. To keep them apart, make the column "
        "categorical.",
        private=f"Among them are {listed(spellings)}.",
    )
