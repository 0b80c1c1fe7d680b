"""Search for the best modes of a mixture."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.matching import assign
from pymc_moe.model.climbing import Objective, Peak, climb, highest_first
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.short_runs import (
    Run,
    approach_experts,
    draw_counts,
    features_of,
    has_own_labels,
    seeded_runs,
)
from pymc_moe.model.starts import principal_side
from pymc_moe.priors.ridge import Ridge
from pymc_moe.sampling.summit import climb_to_top

# The search looks at a random sample of larger data.
_MOST_INDIVIDUALS = 20_000
# Rounds without the gate: how many runs go on, and for how many iterations.
_ROUNDS = ((24, 8), (12, 16), (4, 30))
# The steps of a climb that only ranks the runs.
_RANKING_STEPS = 6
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
    """Drop each run that is like an earlier one, so that the next round tries other solutions."""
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


def _membership(arrays: Mixture, x: Floats) -> Floats:
    """Return each distinct row's class probabilities at ``x``, (K, G)."""
    membership = np.empty((arrays.n_classes, len(arrays.rows.weight)))
    arrays.classify(x, membership)
    return membership


def _can_climb(arrays: Mixture) -> bool:
    """Return whether L-BFGS can finish a mode. That of a user's model can lie deep in a funnel."""
    return arrays.is_differentiable and not arrays.needs_pymc


def mode_near(arrays: Mixture, x: Floats, n_steps: int | None = None) -> Peak:
    """Climb the posterior from ``x``, for ``n_steps`` steps or by default all the way to the mode.

    The prior's scales are held at their starting values, which shrink little.
    """
    precision = 1.0 / arrays.variance(arrays.start().scales)
    if n_steps is None:
        return climb_to_top(Objective(arrays, precision, prior_weight=1.0), x)
    x, value = climb(arrays, x, precision, 1.0, n_steps)
    return Peak(value, x)


def _finish(arrays: Mixture, run: Run, n_steps: int | None = None) -> Peak:
    """Bring in the gate, and climb from where a run is to the mode."""
    if _can_climb(arrays):
        return mode_near(arrays, run.point(arrays), n_steps)
    return Peak(run.score, run.point(arrays))


def _split_and_merge(arrays: Mixture, x: Floats, rng: np.random.Generator) -> Iterator[Run]:
    """Yield runs in which the class that would be missed least takes half of another.

    A poor mode usually spends two classes on one group, and one class on two.
    """
    rows = arrays.rows
    size = arrays.observations.sizes
    features = features_of(arrays)
    n_pinned = arrays.gate.n_pinned
    member = _membership(arrays, x) + 1e-12
    share = member @ rows.weight / rows.weight.sum()
    # How each row's log likelihood would change if a class's share went to the others, (K, G).
    change = np.log(member.sum(axis=0) - member + 1e-12) - np.log(1.0 - share + 1e-9)[:, None]
    spare = n_pinned + int((change @ rows.weight)[n_pinned:].argmax())
    member[spare] = 0.0
    member *= rows.weight / member.sum(axis=0)
    # A pattern that arises only by completing gaps has no individuals, and must not give 0 / 0.
    counts = rows.by_pattern(member) + np.where(size == 0, 1e-300, 0.0)
    for k in np.argsort(-counts.sum(axis=1))[: min(arrays.n_classes - 1, _MOST_SPLITS)]:
        halves = counts.copy()
        halves[spare] = counts[k] * principal_side(features, counts[k] + 1e-12, rng)
        halves[k] -= halves[spare]
        run = Run(replace(arrays.start(), x=x.copy()), draw_counts(size, halves, rng))
        arrays.restart_membership(run.state.x)
        run.state.x[arrays.added] = 0.0
        run.advance(arrays, size, 10, rng)
        yield run


def split_starts(arrays: Mixture, x: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield points like ``x``, in which the least useful class has half of another."""
    return (run.point(arrays) for run in _split_and_merge(arrays, x, rng))


def with_mild_gate(arrays: Mixture) -> Mixture:
    """Return the model with no groups and no baseline, and a mild prior that favours no class."""
    return arrays.without_random_terms().with_gate(prior=Ridge(1.0), baseline=None)


def search_model(arrays: Mixture, rng: np.random.Generator) -> Mixture:
    """Return the model that a search climbs in: with a mild gate, and a sample of large data."""
    searched = with_mild_gate(arrays)
    if len(arrays.rows.weight) <= _MOST_INDIVIDUALS:
        return searched
    sample = rng.choice(arrays.design.n, _MOST_INDIVIDUALS, replace=False)
    return searched.one_by_one(np.sort(sample))


def climb_to_modes(arrays: Mixture, rng: np.random.Generator) -> list[Peak]:
    """Return the modes that many starts reach in a :func:`search_model`, best first."""
    if arrays.experts:
        runs, dropped = _search_without_gate(arrays, rng)
    else:
        # Every class is known, and the gate has one mode.
        runs = [Run(arrays.start(), np.zeros((arrays.n_classes, 1)), [0.0])]
        dropped = []
    modes = highest_first(_finish(arrays, run) for run in runs)
    # Classes that the covariates predict well can beat those that suit the responses best.
    if dropped and len(arrays.rows.x) > 1 and _can_climb(arrays):
        best_dropped = max(dropped, key=lambda run: _finish(arrays, run, _RANKING_STEPS).value)
        outsider = _finish(arrays, best_dropped)
        if outsider.value > modes[0].value + _NEARLY_EQUAL:
            modes = [outsider]
    for _ in range(arrays.n_classes - arrays.gate.n_pinned):
        before = modes[0]
        modes += [_finish(arrays, run) for run in _split_and_merge(arrays, before.x, rng)]
        modes = highest_first(modes)
        if modes[0].value < before.value + _NEARLY_EQUAL:
            break
    return modes


def starting_points(
    arrays: Mixture, searched: Mixture, modes: Sequence[Peak], baseline_rank: int | None
) -> list[Floats]:
    """Return the best ``modes`` of ``searched`` as points of ``arrays``, with the same baseline.

    The first mode is the best. Those of nearly equal height are returned too, so that chains
    disagree if they really differ.
    """
    best = modes[0]
    # Every mode gets the labels under which its members are most like these, (K, G).
    members = _membership(searched, best.x) * searched.rows.weight
    if baseline_rank is not None:
        by_size = np.argsort(-members.sum(axis=1), kind="stable")
        members = members[np.append(by_size[baseline_rank], np.delete(by_size, baseline_rank))]
    pinned = np.arange(arrays.gate.n_pinned)
    points: list[Floats] = []
    for mode in modes:
        if mode.value < best.value - _NEARLY_EQUAL:
            continue
        cost = -members @ _membership(searched, mode.x).T
        # Skip a mode that matches the best one more closely once its pinned classes are relabelled:
        # it has the same groups under other labels, and is no new solution.
        if points and (assign(cost, 0)[pinned] != pinned).any():
            continue
        x = np.pad(mode.x, (0, arrays.layout.n_trailing))
        x = x[arrays.places(assign(cost, arrays.gate.n_pinned))]
        if x[arrays.mirrored] @ best.x[arrays.mirrored] < 0:
            x[arrays.mirrored] *= -1.0
        points.append(arrays.gate.rebase(x))
    return points


def find_modes(
    arrays: Mixture, baseline_rank: int | None, rng: np.random.Generator
) -> list[Floats]:
    """Search for the posterior's best modes, and return them as :func:`starting_points`."""
    if arrays.n_classes == 1:
        x = arrays.start().x
        return [mode_near(arrays, x).x if arrays.climbs else x]
    searched = search_model(arrays, rng)
    return starting_points(arrays, searched, climb_to_modes(searched, rng), baseline_rank)
