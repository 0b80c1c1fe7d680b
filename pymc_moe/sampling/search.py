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
_CLIMB, _GLANCE, _MOST_SPLITS = 200, 6, 10
_NEARLY_EQUAL = 2.0


def _search_without_gate(arrays: Mixture, rng: np.random.Generator) -> tuple[list[Run], list[Run]]:
    """Start many runs, and keep halving them. Return the finalists, best first, and the rest."""
    size, runs = arrays.observations.sizes, list(seeded_runs(arrays, _ROUNDS[0][0], rng))
    dropped: list[Run] = []
    for n_runs, n_iterations in _ROUNDS:
        runs, dropped = runs[:n_runs], runs[n_runs:] + dropped
        for run in runs:
            run.advance(arrays, size, n_iterations, rng)
        runs.sort(key=lambda run: -run.score)
        runs = runs if has_own_labels(arrays) else _distinct(runs)
    if has_own_labels(arrays):
        runs.insert(0, _best_labelling(arrays, runs[0], size, rng))
    return runs, dropped


def _distinct(runs: list[Run]) -> list[Run]:
    """Keep the first of those that are alike, which leaves the next round to other solutions."""
    kept: list[Run] = []
    for run in runs:
        kept += [] if any(map(run.is_like, kept)) else [run]
    return kept


def _best_labelling(arrays: Mixture, best: Run, size: Ints, rng: np.random.Generator) -> Run:
    """Let two classes swap their members, for as long as that gives a better run."""
    for _ in range(arrays.n_classes):
        before = best
        for pair in map(list, combinations(range(arrays.n_classes), 2)):
            run = Run(arrays.start(), best.counts.copy())
            run.counts[pair] = run.counts[pair[::-1]]
            for _ in range(4):
                approach_experts(arrays, run.state, run.counts, rng)
            run.advance(arrays, size, 8, rng)
            best = run if run.score > best.score + _NEARLY_EQUAL else best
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
    x, score = run.point(arrays), run.score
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
    rows, size, features = arrays.rows, arrays.observations.sizes, features_of(arrays)
    member = mode.membership + 1e-12
    share = member @ rows.weight / rows.weight.sum()
    kept = np.log(member.sum(axis=0) - member + 1e-12) - np.log(1.0 - share + 1e-9)[:, None]
    spare = arrays.gate.n_pinned + int((kept @ rows.weight)[arrays.gate.n_pinned :].argmax())
    member[spare] = 0.0
    member *= rows.weight / member.sum(axis=0)
    # A completion's own pattern has no individuals.
    counts = rows.by_pattern(member) + (size == 0) * 1e-300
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
    arrays.classify(x, membership := np.empty((arrays.n_classes, len(arrays.rows.weight))))
    return (run.point(arrays) for run in _split_and_merge(arrays, _Mode(0.0, x, membership), rng))


def find_modes(
    arrays: Mixture, baseline_rank: int | None, rng: np.random.Generator
) -> list[Floats]:
    """Return parameter vectors at the best modes found, all with the same class as baseline.

    Modes of nearly equal height are all returned, so that chains disagree if they really differ.
    """
    n_individuals = arrays.design.n
    if arrays.n_classes == 1:
        start = arrays.start()
        if arrays.climbs:
            return [climb(arrays, start.x, 1.0 / arrays.variance(start.scales), 1.0, _CLIMB)[0]]
        return [start.x]
    searched = arrays.without_groups().with_gate(prior=Ridge(1.0), baseline=None)
    if len(arrays.rows.weight) > _MOST_INDIVIDUALS:
        searched = searched.one_by_one(
            np.sort(rng.choice(n_individuals, _MOST_INDIVIDUALS, replace=False))
        )
    # Without experts every class is known, and the gate has one mode.
    plain = Run(searched.start(), np.zeros((arrays.n_classes, 1)), [0.0])
    runs, dropped = _search_without_gate(searched, rng) if arrays.experts else ([plain], [])
    found = [_finish(searched, run) for run in runs]
    found.sort(key=lambda mode: -mode.score)
    # Classes that the covariates predict well can beat those that suit the responses best.
    if dropped and len(arrays.rows.x) > 1 and arrays.is_differentiable and not arrays.needs_pymc:
        outsider = max(dropped, key=lambda run: _finish(searched, run, _GLANCE).score)
        if (mode := _finish(searched, outsider)).score > found[0].score + _NEARLY_EQUAL:
            found = [mode]
    for _ in range(arrays.n_classes - arrays.gate.n_pinned):
        before = found[0]
        found += [_finish(searched, run) for run in _split_and_merge(searched, before, rng)]
        found.sort(key=lambda mode: -mode.score)
        if found[0].score < before.score + _NEARLY_EQUAL:
            break
    best = found[0].membership * searched.rows.weight
    if baseline_rank is not None:
        by_size = np.argsort(-best.sum(axis=1), kind="stable")
        best = best[np.append(by_size[baseline_rank], np.delete(by_size, baseline_rank))]
    modes: list[Floats] = []
    for mode in found:
        cost, pinned = -best @ mode.membership.T, np.arange(arrays.gate.n_pinned)
        # The same classes under other fixed labels are no other solution.
        is_copy = bool(modes) and (assign(cost, 0)[pinned] != pinned).any()
        if mode.score >= found[0].score - _NEARLY_EQUAL and not is_copy:
            x = np.pad(mode.x, (0, arrays.layout.n_trailing))
            x = x[arrays.places(assign(cost, arrays.gate.n_pinned))]
            if x[arrays.mirrored] @ found[0].x[arrays.mirrored] < 0:
                x[arrays.mirrored] *= -1.0
            arrays.gate.rebase(x)
            modes.append(x)
    return modes
