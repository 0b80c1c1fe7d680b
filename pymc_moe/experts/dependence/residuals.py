"""The residuals of a family's responses, from which the scores of further terms are made.

A residual is the slope of a record's log density in something that a term would add to: an item's
logits, a mean, or a linear predictor. It takes the record's *state* as known. That is its class, or
with a trait one of K × Q classes and nodes, where state kQ + q is class k at node q.

Shapes: S states, V distinct records, F occasions, and a columns of one response.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_moe.experts.base import Experts
from pymc_moe.experts.dependence.terms import (
    DIRECT,
    PAIR,
    Side,
    has_items,
    item_scores,
    response_sides,
)
from pymc_moe.experts.protocols import answers_per_item, plain_parts
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.kernels.arrays import Floats, Ints


class Records(NamedTuple):
    """One family's view of the data.

    A *record* is one row of responses, and a *pattern* is all the records of a unit. An *occasion*
    is one record within one pattern.

    Attributes
    ----------
    encoded : (V, c), the distinct records
    data : what the family prepared from them
    sample : (M,), which of them each record of the sample is
    pattern, record : (F,), which pattern and which distinct record each occasion is
    """

    encoded: Floats
    data: Any
    sample: Ints
    pattern: Ints
    record: Ints


@dataclass(frozen=True, eq=False)
class Residual:
    """One response's residuals, which are zero in its gaps.

    Attributes
    ----------
    side : the response
    kinds : the kinds of term, such as PAIR and DIRECT, that the family could give it
    values : (S, V, a), or (S, F, a) if they are by occasion
    is_by_occasion : whether they depend on the unit's other records, as with random effects
    mean : for an item, the expectation of its scores, (S, 1 or V, a)
    variance : for an item, (S, V, a²), what the model expects of :func:`outer` of the values
    covariances : by name, the items that are not independent of this one given the state. Each has
        a function that returns what the model expects of :func:`outer` of the two, (S, V, ab).
    """

    side: Side
    kinds: tuple[str, ...]
    values: Floats
    is_by_occasion: bool = False
    mean: Floats | None = None
    variance: Floats | None = None
    covariances: Mapping[str, Callable[[], Floats]] = field(default_factory=dict)


class OwnResiduals(ABC):
    """The experts give their own residuals, as the defaults in :func:`residuals` do not fit."""

    @abstractmethod
    def residuals(self, theta: Floats, records: Records) -> list[Residual]:
        """Return the residuals of each response that could have a further term."""


def residuals(family: Experts, theta: Floats, records: Records) -> list[Residual]:
    """Return the residuals of each of a family's responses that could have a further term."""
    if isinstance(family, OwnResiduals):
        return family.residuals(theta, records)
    if all(has_items(host) for host, _ in plain_parts(family)):
        return item_residuals(family, theta, records)
    if isinstance(family, Shiftable):
        n_records = len(records.encoded)
        no_shift = np.zeros((1, len(family.shift_units), n_records))
        weight = np.ones((family.n_classes, n_records))
        _, slopes = family.shifted_gradient(theta, records.data, no_shift, weight)
        return shift_residuals(family, slopes)
    return []


def outer(first: Floats, second: Floats) -> Floats:
    """Return all products of the columns of (..., a) and (..., b), as (..., ab)."""
    products = first[..., :, None] * second[..., None, :]
    return products.reshape(*products.shape[:-2], -1)


def shift_residuals(
    family: Experts, slopes: Floats, is_by_occasion: bool = False
) -> list[Residual]:
    """Return residuals, given the log density's ``slopes`` in J responses' shifts, (K, J, any)."""
    return [
        Residual(side, (DIRECT,), slopes[:, j, :, None], is_by_occasion)
        for j, side in enumerate(response_sides(family, []))
    ]


def scores_of_items(family: Experts, records: Records) -> dict[str, tuple[Side, Floats]]:
    """Return by name each item's side, and the scores of its answers, (levels, a)."""
    sample = records.encoded[records.sample]
    items: dict[str, tuple[Side, Floats]] = {}
    for host, _ in plain_parts(family):
        columns = slice(len(items), len(items) + len(answers_per_item(host)))
        scores = item_scores(host, sample[:, columns])
        for side, by_level in zip(response_sides(host, scores), scores, strict=True):
            items[side.name] = (side, by_level)
    return items


def item_residuals(family: Experts, theta: Floats, records: Records) -> list[Residual]:
    """Return s(y) − E s(y) for each item, where s is its scores. Constant items are left out."""
    expected = family.expected(theta, records.encoded)
    responses = np.array([outcome.response for outcome in family.outcomes], dtype=object)
    residuals = []
    for place, (side, scores) in enumerate(scores_of_items(family, records).values()):
        if scores.size == 0:
            continue
        chance = expected[..., responses == side.name]
        if chance.shape[2] < len(scores):
            # A yes/no item has one outcome, the chance of a yes.
            chance = np.concatenate([1 - chance, chance], axis=2)
        mean = chance @ scores
        variance = chance @ outer(scores, scores) - outer(mean, mean)

        answer = records.encoded[:, place]
        is_answered = ~np.isnan(answer)[:, None]
        values = scores[np.nan_to_num(answer).astype(int)] - mean
        residuals.append(
            Residual(
                side,
                (PAIR, DIRECT),
                values=np.where(is_answered, values, 0.0),
                mean=mean,
                variance=np.where(is_answered, variance, 0.0),
            )
        )
    return residuals
