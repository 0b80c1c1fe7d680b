"""Spend effort on the regions that leave the total evidence in most doubt.

The posterior is divided into regions, and bridge sampling estimates each one's part. An estimate is
*sound* if its two samples, from the posterior and from the importance density, overlap enough. A
*surplus* class is one that the likelihood can do without, so that it may lie in many places.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_moe.evidence.exploration import Exploration
from pymc_moe.evidence.region_evidence import RegionEvidence, refine
from pymc_moe.evidence.regions import Region
from pymc_moe.kernels.arrays import Flags, Floats

_MOST_ROUNDS = 3
# Rounds of exploration go on until one adds less than this to the log evidence.
_LITTLE_GAIN = 0.3


class Errors(NamedTuple):
    """Standard errors of the log evidence.

    Attributes
    ----------
    total
    no_overlap : the part from regions whose two samples do not overlap
    unexplored : the part from places for a surplus class that are not yet found
    """

    total: float
    no_overlap: float
    unexplored: float = 0.0


class _Doubts(NamedTuple):
    """Each region's share of the evidence, its part of the error, and whether that is a guess."""

    share: Floats
    error: Floats
    is_guess: Flags


def _weigh_by_visits(regions: Sequence[RegionEvidence]) -> None:
    """Estimate each unsound region from how often the chains visit it, if they come and go freely.

    Its evidence is that of the sound regions that they also frequent, times its visits over theirs.
    The error comes from how the visits vary between stretches of the chains.
    """
    frequented = [evidence for evidence in regions if evidence.region.is_frequented]
    sound = [evidence for evidence in frequented if evidence.is_sound]
    for evidence in frequented:
        evidence.by_visits = None
    if not sound:
        return
    sound_visits = np.sum([evidence.region.visits.ravel() for evidence in sound], axis=0)
    sound_value = float(logsumexp([evidence.bridged.value for evidence in sound]))
    for evidence in frequented:
        if evidence.is_sound:
            continue
        visits = evidence.region.visits.ravel()
        value = sound_value + math.log(visits.sum() / sound_visits.sum())
        sd = np.std(visits / visits.mean() - sound_visits / sound_visits.mean(), ddof=1)
        # Neighbouring stretches are not quite independent.
        error = 1.5 * float(sd) / math.sqrt(len(visits))
        evidence.by_visits = evidence.bridged._replace(
            value=value, error=error, importance=value, reciprocal=value
        )


def _doubts(regions: Sequence[RegionEvidence]) -> _Doubts:
    """Return how far each region leaves the log of their total evidence in doubt."""
    values = np.array([evidence.estimate.value for evidence in regions])
    errors = np.array([evidence.estimate.error for evidence in regions])
    ceilings = np.array([evidence.estimate.ceiling for evidence in regions])
    is_by_visits = np.array([evidence.by_visits is not None for evidence in regions])
    is_sound = np.array([evidence.is_sound for evidence in regions])
    is_frequented = np.array([evidence.region.is_frequented for evidence in regions])
    share = softmax(values)

    # An estimate by visits is a multiple of the anchors' estimates, so their errors count for its
    # share too.
    is_anchor = is_sound & is_frequented
    carried = share[is_by_visits].sum() / (share[is_anchor].sum() + 1e-300)
    weight = np.where(is_anchor, share * (1.0 + carried), share)
    # Without overlap, a region's evidence may be anything up to its ceiling.
    largest_share = np.exp(np.minimum(ceilings - logsumexp(values), 0.0))
    guess = np.maximum(largest_share, share * errors.clip(1.0, 10.0))
    is_guess = ~(is_sound | is_by_visits)
    return _Doubts(share, np.where(is_guess, guess, weight * errors.clip(0, 10)), is_guess)


def settle(
    regions: Sequence[RegionEvidence], target_error: float, rng: np.random.Generator
) -> Errors:
    """Estimate every region, then refine them until the total is precise or effort runs out."""
    negligible = min(0.7 * target_error, 0.18)
    chosen = list(regions)
    while True:
        refine(chosen, rng)
        _weigh_by_visits(regions)
        share, doubt, is_guess = _doubts(regions)
        total = float(np.linalg.norm(doubt))
        no_overlap = float(np.linalg.norm(doubt[is_guess]))

        # More effort is useful where a region makes much of an error that is too large.
        is_useful = np.zeros(len(regions), dtype=bool)
        if no_overlap > negligible:
            is_useful |= is_guess & (doubt > 0.3 * no_overlap)
        if total > target_error:
            is_useful |= doubt > 0.3 * total
        is_useful &= [evidence.can_refine for evidence in regions]
        if not is_useful.any():
            return Errors(total, no_overlap)

        # Regions in nearly as much doubt as the worst would be next, so they are refined with it.
        chosen = []
        for place in np.flatnonzero(is_useful & (doubt >= 0.7 * doubt[is_useful].max())).tolist():
            regions[place].skip_futile(target_error / max(share[place], 0.1))
            chosen.append(regions[place])


def explore_and_settle(
    exploration: Exploration,
    evidence_of: Callable[[Region], RegionEvidence],
    target_error: float,
    is_rough: bool,
    rng: np.random.Generator,
) -> tuple[list[RegionEvidence], Errors]:
    """Return each region's evidence, and the errors of their total.

    With surplus classes, a few rounds of exploration go on while they find more evidence. The last
    round's gain is taken as a guess of what further ones would find, and counts as an error.
    With ``is_rough`` there are no such rounds, and each region gets only the least effort.
    """
    regions = [evidence_of(region) for region in exploration.regions()]
    if is_rough or exploration.has_surplus:
        for evidence in regions:
            evidence.keep_least_effort()
    if is_rough or not exploration.has_surplus:
        return regions, settle(regions, target_error, rng)

    # This first look only finds the best region, from which the next round starts.
    refine(regions, rng)
    for _ in range(_MOST_ROUNDS):
        best = max(regions, key=lambda evidence: evidence.estimate.value)
        exploration.move_surplus(best.region)
        regions = [evidence_of(region) for region in exploration.regions()]
        # This must precede settling, which adds draws that are not the latest round's.
        is_new = np.array([exploration.is_new(evidence.region) for evidence in regions])
        errors = settle(regions, target_error, rng)
        gain = -math.log(max(_doubts(regions).share[~is_new].sum(), 1e-9))
        if gain < _LITTLE_GAIN:
            break
    return regions, Errors(math.hypot(errors.total, gain), errors.no_overlap, unexplored=gain)
