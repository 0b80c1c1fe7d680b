"""The two factors of a term's score, given the class: residuals, and covariates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_moe.experts.base import Experts
from pymc_moe.experts.dependence.binding import has_items
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.terms import Side, item_scores, response_sides
from pymc_moe.experts.dependence.tilted import Tilted
from pymc_moe.experts.protocols import answers_per_item, plain_parts
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture


class Item(NamedTuple):
    """An item's ``place`` in its ``family``, with its ``scores``, (levels, columns)."""

    family: Any
    theta: Floats
    encoded: Floats
    place: int
    scores: Floats


def _outer(first: Floats, second: Floats) -> Floats:
    return (first[..., None] * second[..., None, :]).reshape(*first.shape[:-1], -1)


class Factor(NamedTuple):
    """One side of a term, by class and record unless it is the gate's.

    Attributes
    ----------
    side
    values : (any, a)
    expected, shown : (any, a²), their products with each other, by the model and as they are
    item : if it is one
    """

    side: Side
    values: Floats
    expected: Floats
    shown: Floats
    item: Item | None = None

    @classmethod
    def of(cls, side: Side, values: Floats) -> "Factor":
        """Return one whose products need no model."""
        return cls(side, values, products := _outer(values, values), products)


def _of_items(family: Experts, theta: Floats, encoded: Floats, fitted: Floats) -> Iterator[Factor]:
    expected, first, place = family.expected(theta, encoded), 0, 0
    for host, _ in plain_parts(family):
        scores = item_scores(host, fitted[:, place : place + len(answers_per_item(host))])
        for side, own in zip(response_sides(host, scores), scores, strict=True):
            n = sum(outcome.response == side.name for outcome in host.outcomes)
            chance = expected[..., first : first + n]
            chance = chance if n == len(own) else np.concatenate([1 - chance, chance], axis=2)
            mean, given = chance @ own, ~np.isnan(answer := encoded[:, [place]])
            if own.size:
                values = np.vstack((own[np.nan_to_num(answer[:, 0]).astype(int)] - mean) * given)
                variance = np.concatenate((chance @ _outer(own, own) - _outer(mean, mean)) * given)
                item = Item(family, theta, encoded, place, own)
                yield Factor(side, values, variance, _outer(values, values), item)
            first, place = first + n, place + 1


def residuals(arrays: Mixture, x: Floats) -> Iterator[Factor]:
    """Yield those of each response that can have terms. A gap's are zero."""
    seen = arrays.observations
    for (family, at, data), encoded in zip(arrays.families(), seen.encoded, strict=True):
        if has_items(host := plain_parts(family)[0][0]):
            yield from _of_items(family, x[at], encoded, encoded[seen.record])
        elif isinstance(host, Shiftable):
            sides, ones = response_sides(host, []), np.ones((arrays.n_classes, len(encoded)))
            shift = [np.zeros((1, len(sides), len(encoded)))] * (not isinstance(family, Extended))
            slopes = family.shifted_gradient(x[at], data, *shift, ones)[1]  # type: ignore[attr-defined]
            yield from map(Factor.of, sides, slopes.swapaxes(0, 1).reshape(len(sides), -1, 1))


def covariance(first: Item, second: Item) -> Floats | float:
    """Return that of two items' scores, (KV, ab), which is zero unless they share a block."""
    family, theta, encoded, *_ = first
    places, is_shared = [first.place, second.place], family is second.family
    for b, block in enumerate(family.blocks if is_shared and isinstance(family, Tilted) else ()):
        if np.isin(places, block.items).all():
            tilted, rest, _ = family.chances(theta, b, family.split(encoded)[1])
            u, v = (
                own.scores[block.levels[:, block.items == own.place][:, 0]]
                for own in (first, second)
            )
            u, v, both = (
                tilted.mT @ np.einsum("kcd,cdf->kcf", rest, own.reshape(*rest.shape[1:], -1))
                for own in (u, v, _outer(u, v))
            )
            return np.vstack((both - _outer(u, v)) * ~np.isnan(encoded[:, places].sum(1)[:, None]))
    return 0.0
