"""Starting points that put a surplus class in other places.

A class is *surplus* if the likelihood can do without it. A *pattern* is a distinct set of
responses. Counts are by class and pattern, (K, U), and ``sizes``, (U,), is how many have each.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.short_runs import Run, draw_counts, features_of

# Tries for each start that is wanted.
_TRIES = 12
# Two tries are the same if the surplus class's members overlap by this much.
_SAME_PLACE = 0.75


def surplus_classes(arrays: Mixture, x: Floats, leniency: float = 1.0) -> list[int]:
    """Return the classes that the likelihood at ``x`` can do without, the least missed first.

    Without class k, a row's likelihood is multiplied by (1 − posterior_k) / (1 − prior_k), where
    these are its probabilities of the class. A class is surplus if the log likelihood falls by
    less than ``leniency`` times about what BIC would charge for it.
    """
    weight = arrays.rows.weight
    n_pinned = arrays.gate.n_pinned
    membership = np.empty((arrays.n_classes, len(weight)))
    arrays.classify(x, membership)
    posterior = membership + 1e-12
    prior = arrays.chance(x) + 1e-12
    # A class has its experts' parameters, and is allowed ten coefficients in the gate.
    most_loss = 0.5 * leniency * (arrays.expert_index.shape[1] + 10) * math.log(weight.sum() + 1.0)
    surplus: list[int] = []
    while len(surplus) < arrays.n_classes - max(n_pinned, 1):
        prior_elsewhere = 1 - prior / prior.sum(axis=0)
        posterior_elsewhere = 1 - posterior / posterior.sum(axis=0)
        loss = np.log(prior_elsewhere / posterior_elsewhere) @ weight
        loss[:n_pinned] = np.inf
        loss[surplus] = np.inf
        if not loss.min() < most_loss:
            break
        k = int(loss.argmin())
        surplus.append(k)
        posterior[k] = 0.0
        prior[k] = 0.0
    return surplus


class _Try(NamedTuple):
    """A short run from one place for a surplus class.

    ``members``, (U,), is the square root of each pattern's share of that class. So the inner
    product of two tries' ``members`` is their overlap, Bhattacharyya's coefficient.
    """

    run: Run
    members: Floats


def _take_neighbours(
    counts: Floats, sizes: Ints, offsets: Floats, host: int, rng: np.random.Generator
) -> Floats:
    """Return the counts of the patterns nearest to a seed, given their ``offsets`` from it, (U, F).

    The number of individuals is log-uniform, from 2 to half of the seed's class, the ``host``.
    """
    order = np.argsort((offsets**2).sum(axis=1))
    most = max(0.5 * counts[host].sum(), 3.0)
    n_wanted = 2.0 * (most / 2.0) ** rng.random()
    n_nearer = sizes[order].cumsum() - sizes[order]
    nearest = order[n_nearer < n_wanted]
    taken = np.zeros(counts.shape)
    taken[:, nearest] = counts[:, nearest]
    return taken


def _take_one_side(counts: Floats, offsets: Floats, host: int, rng: np.random.Generator) -> Floats:
    """Return the counts of the ``host`` class on one side of a random plane through a seed."""
    is_beyond = offsets @ rng.standard_normal(offsets.shape[1]) >= 0
    taken = np.zeros(counts.shape)
    taken[host, is_beyond] = counts[host, is_beyond]
    return taken


def _try_place(
    arrays: Mixture,
    x: Floats,
    expected: Floats,
    features: Floats,
    k: int,
    seed: int,
    rng: np.random.Generator,
) -> _Try:
    """Empty class k, fill it from around the pattern ``seed``, and take a few steps from there.

    ``expected`` holds the counts under ``x``. ``features``, (U, F), has the coordinates by which
    patterns are near each other.
    """
    sizes = arrays.observations.sizes
    # Class k's members go to the others, even those whom no other class would have.
    counts = expected + 1e-12 * expected.sum(axis=0)
    counts[k] = 0.0
    host = int(counts[:, seed].argmax())
    counts = counts * sizes / counts.sum(axis=0)

    offsets = features - features[seed]
    if rng.random() < 0.7:
        taken = _take_neighbours(counts, sizes, offsets, host, rng)
    else:
        taken = _take_one_side(counts, offsets, host, rng)
    counts -= taken
    counts[k] = taken.sum(axis=0)

    # Class k begins with its host's parameters.
    source = np.arange(arrays.n_classes)
    source[k] = host
    state = replace(arrays.start(), x=x[arrays.places(source)])
    run = Run(state, draw_counts(sizes, counts + 1e-300, rng))
    run.advance(arrays, sizes, 4, rng)
    if arrays.gate.has_intercept:
        class_sizes = run.counts.sum(axis=1) + 1.0
        arrays.gate.beta(state.x)[k, 0] += min(np.log(class_sizes[k] / class_sizes[host]), 0.0)
    return _Try(run, members=np.sqrt(run.counts[k] / max(run.counts[k].sum(), 1.0)))


def surplus_starts(
    arrays: Mixture, x: Floats, surplus: Sequence[int], n: int, rng: np.random.Generator
) -> list[Floats]:
    """Return at most n points like ``x``, each with a ``surplus`` class in another promising place.

    Many places are tried. Each is around one individual, the *seed*, who is more likely to be one
    that fits badly. The class begins with the seed's neighbours, or with part of the seed's class.
    """
    rows = arrays.rows
    features = features_of(arrays)
    membership = np.empty((arrays.n_classes, len(rows.weight)))
    pointwise = np.empty(len(rows.weight))
    arrays.classify(x, membership, pointwise)
    expected = rows.by_pattern(membership * rows.weight) + 1e-300

    chance = rows.weight * (1.0 + np.exp(np.clip(np.median(pointwise) - pointwise, -3.0, 3.0)))
    seeds = rows.pattern[rng.choice(len(pointwise), _TRIES * n, p=chance / chance.sum())]
    tries = []
    for seed in seeds:
        k = int(rng.choice(surplus))
        tries.append(_try_place(arrays, x, expected, features, k, seed, rng))

    kept: list[_Try] = []
    for attempt in sorted(tries, key=lambda attempt: -attempt.run.score):
        is_new = all(attempt.members @ other.members < _SAME_PLACE for other in kept)
        if is_new and len(kept) < n:
            kept.append(attempt)
    return [arrays.gate.rebase(attempt.run.state.x) for attempt in kept]
