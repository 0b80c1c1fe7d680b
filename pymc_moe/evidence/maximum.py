"""The likelihood's own maximum, as other programs report it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_moe.experts.protocols import outcome_variances, plain_parts
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.climbing import climb
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.pilot import piles_of, run_on_pile
from pymc_moe.model.short_runs import Run, draw_counts, fresh_starts
from pymc_moe.model.within_spread import expected_counts, measures
from pymc_moe.sampling.search import split_starts

# While maxima are sought, a trace of the prior keeps probabilities off 0 and 1, from where a climb
# would not come back. The last climb has next to none.
_SEEKING_PRIOR = 0.01
_FINAL_PRIOR = 1e-5
# A continuous class this far out in its prior has collapsed onto a point or a plane.
_COLLAPSED = -1000.0
# About how many products of a row, a class and a column the random starts may cost at each step.
_WORK = 3e6
_FEWEST_STARTS = 4
_MOST_STARTS = 32


class Maximum(NamedTuple):
    """A log likelihood, and the parameters that have it."""

    value: float
    x: Floats


def _rests_on_one_value(arrays: Mixture, x: Floats) -> bool:
    """Return whether a class with a variance of its own has collapsed onto one value."""
    return any(
        np.ptp(measure.fitted) > 0 and measure.is_collapsed.any()
        for measure in measures(arrays, x[None], expected_counts(arrays, x), with_t=True)
    )


def _is_spurious(arrays: Mixture, x: Floats) -> bool:
    """Return whether a class with its own variance rests on a few points, or on one value.

    The likelihood has no bound there, so only the other maxima count.
    """
    with_variances = []
    for family, of_family, _ in arrays.families():
        for host, places in plain_parts(family):
            theta = x[of_family][places]
            variance = outcome_variances(host, theta)
            if variance is not None:
                with_variances.append((host, theta, variance))
    if not with_variances:
        return False
    smallest_class = expected_counts(arrays, x).sum(axis=1).min()
    for host, theta, variance in with_variances:
        is_shared = (variance == variance[0]).all()
        if smallest_class < host.width + 1 and not is_shared:
            return True
        log_prior, _ = host.log_prior(theta)
        if not log_prior > _COLLAPSED:
            return True
    return _rests_on_one_value(arrays, x)


def _highest_first(maxima: Iterable[Maximum]) -> list[Maximum]:
    return sorted(maxima, key=lambda maximum: -maximum.value)


def _best(arrays: Mixture, starts: Iterable[Floats], n_steps: int, n_kept: int) -> list[Maximum]:
    """Climb ``n_steps`` from each start, and return the highest points that are not spurious."""
    maxima = []
    for start in starts:
        x, _ = climb(
            arrays, start, precision=0.0, prior_weight=_SEEKING_PRIOR, n_iterations=n_steps
        )
        if not _is_spurious(arrays, x):
            maxima.append(Maximum(arrays.classify(x)[0], x))
    return _highest_first(maxima)[:n_kept]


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
        """Return the best maxima from the points, each with one class put on the ``pile``."""
        starts = []
        for x in points:
            counts = draw_counts(sizes, expected_counts(arrays, x) + 1e-300, rng)
            run = run_on_pile(arrays, Run(replace(arrays.start(), x=x), counts), pile)
            arrays.restart_membership(run.state.x)
            run.advance(arrays, sizes, 3, rng)
            starts.append(run.point(arrays))
        rough = _best(arrays, starts, n_steps=20, n_kept=1 + len(starts) // 4)
        return _best(arrays, [near.x for near in rough], n_steps=300, n_kept=2)

    tried = [
        (maximum, pile) for pile in piles_of(arrays, ends) for maximum in best_with(pile, known)
    ]
    if not tried:
        return []
    first, pile = max(tried, key=lambda pair: pair[0].value)
    maxima = [first, *best_with(pile, fresh_starts(arrays, n_starts, rng))]
    # So small a class has neighbouring maxima, with a few other members.
    highest = max(maxima, key=lambda maximum: maximum.value)
    return maxima + best_with(pile, [highest.x] * (n_starts // 2))


def _regrouped(arrays: Mixture, maxima: list[Maximum], rng: np.random.Generator) -> list[Maximum]:
    """Add maxima that regroup the highest one's classes, while that gains. The highest is first."""
    if not maxima:
        return maxima
    for _ in range(arrays.n_classes):
        highest = maxima[0]
        regrouped = _best(arrays, split_starts(arrays, highest.x, rng), n_steps=150, n_kept=1)
        maxima = _highest_first(maxima + regrouped)
        if maxima[0].value < highest.value + 0.1:
            break
    return maxima


def _finished(arrays: Mixture, points: list[Maximum], n_wanted: int) -> list[Maximum]:
    """Climb on from the highest points with next to no prior. Pass over any that then collapse."""
    maxima: list[Maximum] = []
    for near in points:
        if maxima and (len(maxima) == n_wanted or near.value < maxima[0].value - 0.5):
            break
        x, _ = climb(
            arrays, near.x, precision=0.0, prior_weight=_FINAL_PRIOR, n_iterations=2000, flat=1e-4
        )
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
    has_unknown_class = arrays.n_classes > max(arrays.gate.n_pinned, 1)
    if not (has_unknown_class and arrays.experts):
        n_starts = 0
    with np.errstate(all="ignore"):
        starts = fresh_starts(arrays, n_starts, rng)
        rough = _best(arrays, starts, n_steps=20, n_kept=1 + n_starts // 6)
        points = _best(arrays, known + [near.x for near in rough], n_steps=300, n_kept=3)
        if n_starts >= _FEWEST_STARTS:
            points += _with_classes_at_ends(arrays, known, n_starts, rng)
            points = _regrouped(arrays, _highest_first(points), rng)
        if maxima := _finished(arrays, points, n_wanted=1 + n_starts // 16):
            return max(maxima, key=lambda maximum: maximum.value)
        mode, _ = climb(arrays, known[0], precision=0.0, prior_weight=1.0, n_iterations=300)
        if _rests_on_one_value(arrays, mode):
            return Maximum(np.nan, mode)
        return Maximum(arrays.classify(mode)[0], mode)
