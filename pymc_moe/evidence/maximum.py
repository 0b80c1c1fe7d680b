"""The likelihood's own maximum, as other programs report it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.array_model import ArrayModel
from pymc_moe.model.climbing import climb
from pymc_moe.model.short_runs import fresh_starts
from pymc_moe.sampling.search import split_starts

# While maxima are sought, a trace of the prior keeps probabilities off 0 and 1, from where a climb
# would not come back. The last climb has next to none.
_SEEKING, _FINAL = 0.01, 1e-5
# A continuous class this far out in its prior has collapsed onto a point or a plane.
_COLLAPSED = -1000.0
# About how many products of a row, a class and a column the random starts may cost at each step.
_WORK, _FEWEST_STARTS, _MOST_STARTS = 3e6, 4, 32


class Maximum(NamedTuple):
    """A log likelihood, and the parameters that have it."""

    value: float
    x: Floats


def _is_spurious(arrays: ArrayModel, x: Floats) -> bool:
    """Return whether a class with its own variance rests on a few points.

    The likelihood has no bound there, so only the other maxima count.
    """
    arrays.classify(x, member := np.empty((arrays.n_classes, len(arrays.rows.weight))))
    for family, at, _ in arrays.families():
        for host, places in family.plain_parts:
            if (variance := host.outcome_variances(theta := x[at][places])) is None:
                continue
            is_small = (member @ arrays.rows.weight).min() < host.width + 1
            if (is_small and not (variance == variance[0]).all()) or not (
                host.log_prior(theta)[0] > _COLLAPSED
            ):
                return True
    return False


def _best(arrays: ArrayModel, starts: Iterable[Floats], n_steps: int, n_kept: int) -> list[Maximum]:
    points = (climb(arrays, x, 0.0, _SEEKING, n_steps)[0] for x in starts)
    found = [Maximum(arrays.classify(x)[0], x) for x in points if not _is_spurious(arrays, x)]
    return sorted(found, key=lambda own: -own.value)[:n_kept]


def usual_starts(arrays: ArrayModel) -> int:
    """Return how many random starts a model can afford. Large data have few maxima."""
    cost = arrays.n_classes * len(arrays.rows.weight) * (len(arrays.rows.x) + 10)
    return int(np.clip(_WORK / cost, _FEWEST_STARTS, _MOST_STARTS))


def maximise(
    arrays: ArrayModel, known: list[Floats], n_starts: int, rng: np.random.Generator
) -> Maximum:
    """Climb from ``known`` points and from random ones, then regroup the best one's classes."""
    n_starts *= arrays.n_classes > max(arrays.gate.n_pinned, 1) and bool(arrays.experts)
    with np.errstate(all="ignore"):
        rough = _best(arrays, fresh_starts(arrays, n_starts, rng), 20, 1 + n_starts // 6)
        found = _best(arrays, [*known, *(own.x for own in rough)], 300, 3)
        for _ in range(arrays.n_classes * (n_starts >= _FEWEST_STARTS and bool(found))):
            before = found[0].value
            found += _best(arrays, split_starts(arrays, found[0].x, rng), 150, 1)
            found.sort(key=lambda own: -own.value)
            if found[0].value < before + 0.1:
                break
        if not found:
            x = climb(arrays, known[0], 0.0, 1.0, 300)[0]
            return Maximum(arrays.classify(x)[0], x)
        for own in [own for own in found if own.value > found[0].value - 0.5][: 1 + n_starts // 16]:
            if not _is_spurious(
                arrays, x := climb(arrays, own.x, 0.0, _FINAL, 2000, None, 1e-4)[0]
            ):
                found.append(Maximum(arrays.classify(x)[0], x))
    return max(found, key=lambda own: own.value)
