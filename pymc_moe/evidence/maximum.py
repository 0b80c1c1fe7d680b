"""The likelihood's own maximum, as other programs report it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.climbing import climb
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.pilot import piles_of, run_on_pile
from pymc_moe.model.short_runs import Run, draw_counts, fresh_starts
from pymc_moe.model.within_spread import expected_counts, measures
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


def _rests_on_one_value(arrays: Mixture, x: Floats) -> bool:
    """Return whether some class does so, by a variance of its own."""
    found = measures(arrays, x[None], expected_counts(arrays, x), with_t=True)
    return any(np.ptp(measure.fitted) > 0 and measure.is_collapsed.any() for measure in found)


def _is_spurious(arrays: Mixture, x: Floats) -> bool:
    """Return whether a class with its own variance rests on a few points, or on one value.

    The likelihood has no bound there, so only the other maxima count.
    """
    hosts = [
        (host, x[at][places], variance)
        for family, at, _ in arrays.families()
        for host, places in family.plain_parts
        if (variance := host.outcome_variances(x[at][places])) is not None
    ]
    if not hosts:
        return False
    counts = expected_counts(arrays, x)
    for host, theta, variance in hosts:
        is_small = counts.sum(axis=1).min() < host.width + 1
        if is_small and not (variance == variance[0]).all():
            return True
        if not host.log_prior(theta)[0] > _COLLAPSED:
            return True
    return _rests_on_one_value(arrays, x)


def _best(arrays: Mixture, starts: Iterable[Floats], n_steps: int, n_kept: int) -> list[Maximum]:
    points = (climb(arrays, x, 0.0, _SEEKING, n_steps)[0] for x in starts)
    found = [Maximum(arrays.classify(x)[0], x) for x in points if not _is_spurious(arrays, x)]
    return sorted(found, key=lambda own: -own.value)[:n_kept]


def usual_starts(arrays: Mixture) -> int:
    """Return how many random starts a model can afford. Large data have few maxima."""
    cost = arrays.n_classes * len(arrays.rows.weight) * (len(arrays.rows.x) + 10)
    return int(np.clip(_WORK / cost, _FEWEST_STARTS, _MOST_STARTS))


def _with_classes_at_ends(
    arrays: Mixture, known: list[Floats], n_starts: int, rng: np.random.Generator
) -> list[Maximum]:
    """Return maxima from starts with a class at an end of a scale, as few random starts are.

    Each end is tried beside the classes of the ``known`` points, and the best beside random ones.
    """
    ends = {
        measure.name: np.array([measure.values.min(), measure.values.max()])
        for measure in measures(arrays, known[0][None], expected_counts(arrays, known[0]))
        if measure.scale and not measure.is_shared
    }
    sizes = arrays.observations.sizes

    def best_with(pile: Flags, points: Iterable[Floats]) -> list[Maximum]:
        starts = []
        for x in points:
            counts = draw_counts(sizes, expected_counts(arrays, x) + 1e-300, rng)
            run = run_on_pile(arrays, Run(replace(arrays.start(), x=x), counts), pile)
            arrays.restart_membership(run.state.x)
            run.advance(arrays, sizes, 3, rng)
            starts.append(run.point(arrays))
        rough = _best(arrays, starts, 20, 1 + len(starts) // 4)
        return _best(arrays, (near.x for near in rough), 300, 2)

    tried = [
        (maximum, pile) for pile in piles_of(arrays, ends) for maximum in best_with(pile, known)
    ]
    if not tried:
        return []
    first, pile = max(tried, key=lambda pair: pair[0].value)
    found = [first, *best_with(pile, fresh_starts(arrays, n_starts, rng))]
    # So small a class has neighbouring maxima, with a few other members.
    highest = max(found, key=lambda maximum: maximum.value)
    return found + best_with(pile, [highest.x] * (n_starts // 2))


def _finished(arrays: Mixture, found: list[Maximum], n_wanted: int) -> list[Maximum]:
    """Climb on from the highest points with next to no prior. Pass over any that then collapse."""
    maxima: list[Maximum] = []
    for near in found:
        if maxima and (len(maxima) == n_wanted or near.value < maxima[0].value - 0.5):
            break
        x = climb(arrays, near.x, 0.0, _FINAL, 2000, None, 1e-4)[0]
        if not _is_spurious(arrays, x):
            maxima.append(Maximum(arrays.classify(x)[0], x))
    return maxima


def maximise(
    arrays: Mixture, known: list[Floats], n_starts: int, rng: np.random.Generator
) -> Maximum:
    """Climb from ``known`` points and from random ones, then regroup the best one's classes.

    Where every maximum is spurious, the posterior's mode stands in. If that too has a class on one
    value, the maximum is NaN.
    """
    n_starts *= arrays.n_classes > max(arrays.gate.n_pinned, 1) and bool(arrays.experts)
    with np.errstate(all="ignore"):
        rough = _best(arrays, fresh_starts(arrays, n_starts, rng), 20, 1 + n_starts // 6)
        found = _best(arrays, [*known, *(own.x for own in rough)], 300, 3)
        if n_starts >= _FEWEST_STARTS:
            found += _with_classes_at_ends(arrays, known, n_starts, rng)
            found.sort(key=lambda own: -own.value)
        for _ in range(arrays.n_classes * (n_starts >= _FEWEST_STARTS and bool(found))):
            before = found[0].value
            found += _best(arrays, split_starts(arrays, found[0].x, rng), 150, 1)
            found.sort(key=lambda own: -own.value)
            if found[0].value < before + 0.1:
                break
        if maxima := _finished(arrays, found, 1 + n_starts // 16):
            return max(maxima, key=lambda maximum: maximum.value)
        x = climb(arrays, known[0], 0.0, 1.0, 300)[0]
        return Maximum(np.nan if _rests_on_one_value(arrays, x) else arrays.classify(x)[0], x)
