"""Search for the best modes of a mixture."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.posterior.matching import assign
from pymc_moe.model.climbing import climb
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.short_runs import (
    Run,
    approach_experts,
    draw_counts,
    features_of,
    has_own_labels,
    seeded_runs,
)
from pymc_moe.priors.ridge import Ridge

# The search looks at a random sample of larger data.
_MOST_INDIVIDUALS = 20_000
# Rounds without the gate: how many runs go on, and for how many iterations.
_ROUNDS = ((24, 8), (12, 16), (4, 30))
# The steps of a whole climb, and of one that only ranks the runs.
_CLIMB = 200
_GLANCE = 6
_MOST_SPLITS = 10
# Log densities within this much of each other do not tell two modes apart.
_NEARLY_EQUAL = 2.0


def _search_without_gate(arrays: Mixture, rng: np.random.Generator) -> tuple[list[Run], list[Run]]:
    """Start many runs, and keep halving them. Return the finalists, best first, and the rest."""
    size = arrays.observations.sizes
    n_starts, _ = _ROUNDS[0]
    runs = list(seeded_runs(arrays, n_starts, rng))
    dropped: list[Run] = []
    for n_runs, n_iterations in _ROUNDS:
        dropped = runs[n_runs:] + dropped
        runs = runs[:n_runs]
        for run in runs:
            run.advance(arrays, size, n_iterations, rng)
        runs.sort(key=lambda run: -run.score)
        if not has_own_labels(arrays):
            runs = _distinct(runs)
    if has_own_labels(arrays):
        runs.insert(0, _best_labelling(arrays, runs[0], size, rng))
    return runs, dropped


def _distinct(runs: list[Run]) -> list[Run]:
    """Keep the first of those that are alike, which leaves the next round to other solutions."""
    kept: list[Run] = []
    for run in runs:
        if not any(run.is_like(other) for other in kept):
            kept.append(run)
    return kept


def _best_labelling(arrays: Mixture, best: Run, size: Ints, rng: np.random.Generator) -> Run:
    """Let two classes swap their members, for as long as that gives a better run."""
    for _ in range(arrays.n_classes):
        before = best
        for j, k in combinations(range(arrays.n_classes), 2):
            run = Run(arrays.start(), best.counts.copy())
            run.counts[[j, k]] = run.counts[[k, j]]
            for _ in range(4):
                approach_experts(arrays, run.state, run.counts, rng)
            run.advance(arrays, size, 8, rng)
            if run.score > best.score + _NEARLY_EQUAL:
                best = run
        if best is before:
            break
    return best


class _Mode(NamedTuple):
    """A finalist: its log density, its parameters, and each distinct row's class probabilities."""

    score: float
    x: Floats
    membership: Floats


def _finish(arrays: Mixture, run: Run, n_steps: int = _CLIMB) -> _Mode:
    """Bring in the gate, under a mild prior that favours no class, and climb to the mode."""
    x = run.point(arrays)
    score = run.score
    # The joint mode of a hierarchical model can lie deep in a funnel.
    if arrays.is_differentiable and not arrays.needs_pymc:
        x, score = climb(arrays, x, 1.0 / arrays.variance(run.state.scales), 1.0, n_steps)
    membership = np.empty((arrays.n_classes, len(arrays.rows.weight)))
    arrays.classify(x, membership)
    return _Mode(score, x, membership)


def _principal_side(features: Floats, weight: Floats, rng: np.random.Generator) -> Flags:
    """Return each pattern's side of the mean, along a class's first principal component."""
    centred = features - np.average(features, axis=0, weights=weight)
    # The floor keeps a response that is constant in this class from being blown up.
    centred /= np.sqrt(np.average(centred**2, axis=0, weights=weight) + 0.05)
    direction = rng.standard_normal(features.shape[1:])
    for _ in range(15):
        direction = (weight * (centred @ direction)) @ centred
        direction /= np.linalg.norm(direction) + 1e-300
    return centred @ direction > 0


def _split_and_merge(arrays: Mixture, mode: _Mode, rng: np.random.Generator) -> Iterator[Run]:
    """Yield runs in which the class that would be missed least takes half of another.

    A poor mode usually spends two classes on one group, and one class on two.
    """
    rows = arrays.rows
    size = arrays.observations.sizes
    features = features_of(arrays)
    n_pinned = arrays.gate.n_pinned
    member = mode.membership + 1e-12
    share = member @ rows.weight / rows.weight.sum()
    # How each row's log likelihood would change if a class's share went to the others, (K, G).
    change = np.log(member.sum(axis=0) - member + 1e-12) - np.log(1.0 - share + 1e-9)[:, None]
    spare = n_pinned + int((change @ rows.weight)[n_pinned:].argmax())
    member[spare] = 0.0
    member *= rows.weight / member.sum(axis=0)
    # A completion's own pattern has no individuals.
    counts = rows.by_pattern(member) + np.where(size == 0, 1e-300, 0.0)
    for k in np.argsort(-counts.sum(axis=1))[: min(arrays.n_classes - 1, _MOST_SPLITS)]:
        halves = counts.copy()
        halves[spare] = counts[k] * _principal_side(features, counts[k] + 1e-12, rng)
        halves[k] -= halves[spare]
        run = Run(replace(arrays.start(), x=mode.x.copy()), draw_counts(size, halves, rng))
        arrays.restart_membership(run.state.x)
        run.state.x[arrays.added] = 0.0
        run.advance(arrays, size, 10, rng)
        yield run


def split_starts(arrays: Mixture, x: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield points like ``x``, in which the least useful class has half of another."""
    membership = np.empty((arrays.n_classes, len(arrays.rows.weight)))
    arrays.classify(x, membership)
    return (run.point(arrays) for run in _split_and_merge(arrays, _Mode(0.0, x, membership), rng))


def _climb_to_modes(arrays: Mixture, rng: np.random.Generator) -> list[_Mode]:
    """Return the modes that the search reaches, best first."""
    if arrays.experts:
        runs, dropped = _search_without_gate(arrays, rng)
    else:
        # Every class is known, and the gate has one mode.
        runs = [Run(arrays.start(), np.zeros((arrays.n_classes, 1)), [0.0])]
        dropped = []
    modes = [_finish(arrays, run) for run in runs]
    modes.sort(key=lambda mode: -mode.score)
    # Classes that the covariates predict well can beat those that suit the responses best.
    if dropped and len(arrays.rows.x) > 1 and arrays.is_differentiable and not arrays.needs_pymc:
        best_dropped = max(dropped, key=lambda run: _finish(arrays, run, _GLANCE).score)
        outsider = _finish(arrays, best_dropped)
        if outsider.score > modes[0].score + _NEARLY_EQUAL:
            modes = [outsider]
    for _ in range(arrays.n_classes - arrays.gate.n_pinned):
        before = modes[0]
        modes += [_finish(arrays, run) for run in _split_and_merge(arrays, before, rng)]
        modes.sort(key=lambda mode: -mode.score)
        if modes[0].score < before.score + _NEARLY_EQUAL:
            break
    return modes


def find_modes(
    arrays: Mixture, baseline_rank: int | None, rng: np.random.Generator
) -> list[Floats]:
    """Return parameter vectors at the best modes found, all with the same class as baseline.

    Modes of nearly equal height are all returned, so that chains disagree if they really differ.
    """
    if arrays.n_classes == 1:
        start = arrays.start()
        if arrays.climbs:
            return [climb(arrays, start.x, 1.0 / arrays.variance(start.scales), 1.0, _CLIMB)[0]]
        return [start.x]
    searched = arrays.without_random_terms().with_gate(prior=Ridge(1.0), baseline=None)
    if len(arrays.rows.weight) > _MOST_INDIVIDUALS:
        sample = rng.choice(arrays.design.n, _MOST_INDIVIDUALS, replace=False)
        searched = searched.one_by_one(np.sort(sample))
    modes = _climb_to_modes(searched, rng)
    best = modes[0]

    # Every mode gets the labels under which its members are most like these, (K, G).
    members = best.membership * searched.rows.weight
    if baseline_rank is not None:
        by_size = np.argsort(-members.sum(axis=1), kind="stable")
        members = members[np.append(by_size[baseline_rank], np.delete(by_size, baseline_rank))]
    pinned = np.arange(arrays.gate.n_pinned)
    points: list[Floats] = []
    for mode in modes:
        cost = -members @ mode.membership.T
        # The same classes under other fixed labels are no other solution.
        is_copy = bool(points) and (assign(cost, 0)[pinned] != pinned).any()
        if mode.score >= best.score - _NEARLY_EQUAL and not is_copy:
            x = np.pad(mode.x, (0, arrays.layout.n_trailing))
            x = x[arrays.places(assign(cost, arrays.gate.n_pinned))]
            if x[arrays.mirrored] @ best.x[arrays.mirrored] < 0:
                x[arrays.mirrored] *= -1.0
            points.append(arrays.gate.rebase(x))
    return points
