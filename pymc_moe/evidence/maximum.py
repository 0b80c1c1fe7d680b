"""The likelihood's own maximum, as other programs report it."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from pymc_moe.experts.protocols import outcome_variances, plain_parts
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.climbing import Objective, Peak, climb, distinct_peaks, highest_first
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.pilot import piles_of, run_on_pile
from pymc_moe.model.short_runs import Run, draw_counts
from pymc_moe.model.starts import random_starts
from pymc_moe.model.within_spread import expected_counts, measures
from pymc_moe.sampling.search import split_starts
from pymc_moe.sampling.summit import climb_to_top

# While maxima are sought, a trace of the prior keeps probabilities off 0 and 1, from where a climb
# would not come back. The last climb has next to none.
_SEEKING_PRIOR = 0.01
_FINAL_PRIOR = 1e-5
# A continuous class this far out in its prior has collapsed onto a point or a plane.
_COLLAPSED = -1000.0
# The budget for one step of all the random starts, as starts × rows × classes × columns.
_WORK = 3e6
_FEWEST_STARTS = 4
_MOST_STARTS = 32
# How many of the highest peaks get the last climb.
_MOST_FINISHED = 3
# Starts are ranked by the height that they reach in this many steps.
_GLANCE = 12


def rests_on_one_value(arrays: Mixture, x: Floats) -> bool:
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
            try:
                variance = outcome_variances(host, theta)
            except np.linalg.LinAlgError:
                # With next to no prior, an empty class's variance can overflow.
                return True
            if variance is not None:
                with_variances.append((host, theta, variance))
    if not with_variances:
        return False
    smallest_class = expected_counts(arrays, x).sum(axis=1).min()
    for host, theta, variance in with_variances:
        is_shared = (variance == variance[0]).all()
        # A class needs more members than parameters, or two values for each.
        fewest = (host.width + 1) * min(1.0, 2.0 / variance.shape[-1])
        if smallest_class < fewest and not is_shared:
            return True
        log_prior, _ = host.log_prior(theta)
        if not log_prior > _COLLAPSED:
            return True
    return rests_on_one_value(arrays, x)


def _tops(arrays: Mixture, starts: Iterable[Floats]) -> list[Peak]:
    """Climb from each start to the top. Return the peaks that are not spurious, highest first."""
    objective = Objective(arrays, precision=0.0, prior_weight=_SEEKING_PRIOR)
    points = [climb_to_top(objective, start).x for start in starts]
    return highest_first(
        Peak(arrays.classify(x)[0], x) for x in points if not _is_spurious(arrays, x)
    )


def likeliest_near(arrays: Mixture, starts: Iterable[Floats], n_kept: int) -> list[Peak]:
    """Take a few steps up the likelihood from each start, and only the best few to the top.

    Return at most ``n_kept`` peaks that are not spurious, highest first.
    """
    rough = []
    for start in starts:
        x, value = climb(arrays, start, 0.0, _SEEKING_PRIOR, _GLANCE)
        rough.append(Peak(value, x))
    promising = (near.x for near in highest_first(rough) if not _is_spurious(arrays, near.x))
    return _tops(arrays, islice(promising, n_kept))


def usual_starts(arrays: Mixture) -> int:
    """Return how many random starts a model can afford. Large data have few maxima."""
    cost = arrays.n_classes * len(arrays.rows.weight) * (len(arrays.rows.x) + 10)
    return int(np.clip(_WORK / cost, _FEWEST_STARTS, _MOST_STARTS))


def has_unknown_classes(arrays: Mixture) -> bool:
    """Return whether some class has no known members, so that there can be several maxima."""
    return bool(arrays.experts) and arrays.n_classes > max(arrays.gate.n_pinned, 1)


def _with_classes_at_ends(
    arrays: Mixture, known: list[Floats], n_starts: int, rng: np.random.Generator
) -> list[Peak]:
    """Return maxima from starts in which one class holds those at an end of a response's scale.

    Few random starts have such a class. Each end is tried with the other classes as in the
    ``known`` points, and then the best end with those at random starts.
    """
    ends = {
        measure.name: np.array([measure.values.min(), measure.values.max()])
        for measure in measures(arrays, known[0][None], expected_counts(arrays, known[0]))
        if measure.scale and not measure.is_shared
    }
    sizes = arrays.observations.sizes

    def best_with(pile: Flags, points: Iterable[Floats]) -> list[Peak]:
        """Put one class of each point on the patterns in ``pile``, and return the best maxima."""
        starts = []
        for x in points:
            counts = draw_counts(sizes, expected_counts(arrays, x) + 1e-300, rng)
            run = run_on_pile(arrays, Run(replace(arrays.start(), x=x), counts), pile)
            arrays.restart_membership(run.state.x)
            run.advance(arrays, sizes, 3, rng)
            starts.append(run.point(arrays))
        return likeliest_near(arrays, starts, n_kept=1 + len(starts) // 4)

    tried = [
        (maximum, pile) for pile in piles_of(arrays, ends) for maximum in best_with(pile, known)
    ]
    if not tried:
        return []
    first, pile = max(tried, key=lambda pair: pair[0].value)
    maxima = [first, *best_with(pile, random_starts(arrays, n_starts, rng))]
    # So small a class has neighbouring maxima, with a few other members.
    highest = max(maxima, key=lambda maximum: maximum.value)
    return maxima + best_with(pile, [highest.x] * (n_starts // 2))


def _regrouped(arrays: Mixture, maxima: list[Peak], rng: np.random.Generator) -> list[Peak]:
    """Add maxima found by splitting and merging the highest one's classes, while that gains.

    Both ``maxima`` and the result have the highest first.
    """
    if not maxima:
        return maxima
    for _ in range(arrays.n_classes):
        highest = maxima[0]
        regrouped = likeliest_near(arrays, split_starts(arrays, highest.x, rng), n_kept=2)
        maxima = highest_first(maxima + regrouped)
        if maxima[0].value < highest.value + 0.1:
            break
    return maxima


def _finished(arrays: Mixture, peaks: list[Peak]) -> list[Peak]:
    """Climb on from the highest peaks with next to no prior. Pass over any that then collapse."""
    maxima: list[Peak] = []
    for near in peaks:
        if maxima and (len(maxima) == _MOST_FINISHED or near.value < peaks[0].value - 0.5):
            break
        x = climb_to_top(Objective(arrays, 0.0, _FINAL_PRIOR), near.x, flat=1e-4).x
        if not _is_spurious(arrays, x):
            maxima.append(Peak(arrays.classify(x)[0], x))
    return maxima


def climb_to_maxima(
    arrays: Mixture, known: list[Floats], n_starts: int, rng: np.random.Generator
) -> list[Peak]:
    """Climb the likelihood from ``known`` points and random ones, then regroup the best's classes.

    Return the end of every climb that was neither abandoned nor spurious, highest first.
    """
    if not has_unknown_classes(arrays):
        n_starts = 0
    peaks = _tops(arrays, known)
    peaks += likeliest_near(arrays, random_starts(arrays, n_starts, rng), 1 + n_starts // 6)
    if n_starts < _FEWEST_STARTS:
        return highest_first(peaks)
    peaks += _with_classes_at_ends(arrays, known, n_starts, rng)
    return _regrouped(arrays, highest_first(peaks), rng)


def highest_maximum(arrays: Mixture, peaks: list[Peak], fallback: Floats) -> Peak:
    """Return the likelihood's maximum, climbing on from the best ``peaks`` with next to no prior.

    Where every maximum is spurious, the posterior's mode near ``fallback`` stands in. If that too
    has a class on one value, the maximum is NaN.
    """
    if maxima := _finished(arrays, distinct_peaks(peaks)):
        return highest_first(maxima)[0]
    mode = climb_to_top(Objective(arrays, precision=0.0, prior_weight=1.0), fallback).x
    if rests_on_one_value(arrays, mode):
        return Peak(np.nan, mode)
    return Peak(arrays.classify(mode)[0], mode)


def maximise(arrays: Mixture, known: list[Floats], n_starts: int, rng: np.random.Generator) -> Peak:
    """Return the :func:`highest_maximum` that ``known`` points and ``n_starts`` others reach."""
    with np.errstate(all="ignore"):
        return highest_maximum(arrays, climb_to_maxima(arrays, known, n_starts, rng), known[0])
