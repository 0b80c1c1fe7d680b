"""The classes of a model: how many, their names, who is known to be in each, and the baseline."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe import limits
from pymc_moe.data.columns import Levels
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.kernels.arrays import Ints
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.model.specification import Specification


class Baseline(NamedTuple):
    """The class whose coefficients are zero.

    Attributes
    ----------
    place : its position among the classes; None if every class has coefficients
    rank : the rank by size of the class that the start should put there; None if labels fix that
    """

    place: int | None
    rank: int | None


def _rank(baseline: object, n_classes: int, labels: Levels | None) -> int:
    """Return the rank by size that ``baseline`` asks for."""
    rank = baseline
    if isinstance(baseline, str):
        rank = {"largest": 0, "smallest": n_classes - 1}.get(baseline)
    if isinstance(rank, bool) or not isinstance(rank, Integral) or not 0 <= int(rank) < n_classes:
        named = f"one of the labels ({listed(labels.values)}), " if labels else ""
        raise ValueError(
            f"baseline must be 'largest', 'smallest', {named}a rank by size from 0 to "
            f"{n_classes - 1}, or None, not {baseline!r}."
        )
    return int(rank)


def choose_baseline(
    baseline: object, n_classes: int, labels: Levels | None, label: Ints
) -> Baseline:
    """Return what the argument ``baseline`` asks for. ``label`` has known classes, or UNKNOWN."""
    if baseline is None:
        # With one class there is nothing for coefficients to tell apart.
        return Baseline(place=0 if n_classes == 1 else None, rank=None)
    if labels is None:
        return Baseline(place=0, rank=_rank(baseline, n_classes, None))
    if baseline in labels.values:
        return Baseline(place=labels.values.index(baseline), rank=None)
    sizes = np.bincount(label[label != UNKNOWN])
    largest_first = np.argsort(-sizes, kind="stable")
    return Baseline(place=int(largest_first[_rank(baseline, len(sizes), labels)]), rank=None)


def known_classes(labels: Levels | None, rows: pd.DataFrame) -> Ints:
    """Return the class that each row is known to be in, or UNKNOWN."""
    if labels is None or labels.column not in rows:
        return np.full(len(rows), UNKNOWN)
    return labels.codes(rows[labels.column])


def _names_from_labels(labels: Levels, n_classes: int) -> list[Any]:
    """Return the labels, and names of the same type for any further classes."""
    names = list(labels.values)
    if not names:
        raise ValueError(f"The labels in column {labels.column!r} are all missing.")
    if n_classes < len(names):
        raise ValueError(
            f"n_classes is {n_classes}, but column {labels.column!r} has {len(names)} labels: "
            f"{listed(names)}."
        )
    further = range(1, n_classes - len(names) + 1)
    if all(type(name) is int for name in names):
        return names + [max(names) + n for n in further]
    has_one_type = len({type(name) for name in names}) == 1
    if has_one_type and not further:
        return names
    return [str(name) for name in names] + [f"unlabelled {n}" for n in further]


def class_names(
    spec: Specification, labels: Levels | None, n_people: int, used: pd.DataFrame
) -> list[Any]:
    """Return the classes' names. Raise if the records ``used`` cannot have so many classes."""
    n_labels = len(labels.values) if labels else 0
    n_classes = int(spec.n_classes or n_labels)
    if n_classes > n_people:
        few = rows_text(len(used)) if spec.unit is None else f"{n_people} of {spec.unit!r}"
        raise ValueError(f"n_classes is {n_classes}, but the data has only {few} to fit.")
    advice = "Use a smaller n_classes."
    if labels:
        advice = f"Use a smaller n_classes, or check column {spec.labels!r}."
    limits.check_count(n_classes, limits.MOST_CLASSES, "classes", advice)
    names = list(range(n_classes)) if labels is None else _names_from_labels(labels, n_classes)
    if labels and not spec.experts and n_classes > n_labels:
        raise ValueError(
            "Without experts there can be no class beyond the labels: leave out n_classes."
        )
    if spec.responses and labels is None and used[spec.responses].isna().all(axis=None):
        raise ValueError(f"Every response is missing in every row: {listed(spec.responses)}.")
    return names
