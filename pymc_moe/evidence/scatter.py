"""Find other places for a surplus class."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.short_runs import Run, draw_counts, features_of

# Tries for each scattered start, and the overlap of members above which two are the same.
_TRIES, _SAME_PLACE = 12, 0.75


def scattered_starts(
    arrays: Mixture, x: Floats, spare: Sequence[int], n: int, rng: np.random.Generator
) -> list[Floats]:
    """Return at most n points like ``x``, each with a ``spare`` class in another promising place.

    Many are tried: in each the class begins with somebody's neighbours, or with one side of their
    class. Those who fit badly are likelier to be that somebody.
    """
    rows, size, features = arrays.rows, arrays.observations.sizes, features_of(arrays)
    member, fit = np.empty((arrays.n_classes, len(rows.weight))), np.empty(len(rows.weight))
    arrays.classify(x, member, fit)
    counts, tried = rows.by_pattern(member * rows.weight) + 1e-300, []
    chance = rows.weight * (1.0 + np.exp(np.clip(np.median(fit) - fit, -3.0, 3.0)))
    for seed in rows.pattern[rng.choice(len(fit), _TRIES * n, p=chance / chance.sum())]:
        k, own = rng.choice(spare), counts + 1e-12 * counts.sum(axis=0)
        own[k], away = 0.0, features - features[seed]
        own, host = own * size / own.sum(axis=0), int(own[:, seed].argmax())
        if rng.random() < 0.7:
            order, most = np.argsort((away**2).sum(axis=1)), max(0.5 * own[host].sum(), 3.0)
            before = size[order].cumsum() - size[order]
            moved = np.zeros(own.shape)
            moved[:, order] = own[:, order] * (before < 2.0 * (most / 2.0) ** rng.random())
        else:
            is_beyond = away @ rng.standard_normal(features.shape[1]) >= 0
            moved = own * is_beyond * (np.arange(len(own)) == host)[:, None]
        own -= moved
        own[k] = moved.sum(axis=0)
        source = np.where(np.arange(len(own)) == k, host, np.arange(len(own)))
        state = replace(arrays.start(), x=x[arrays.places(source)])
        (run := Run(state, draw_counts(size, own + 1e-300, rng))).advance(arrays, size, 4, rng)
        if arrays.gate.has_intercept:
            sizes = run.counts.sum(axis=1) + 1.0
            arrays.gate.beta(state.x)[k, 0] += min(np.log(sizes[k] / sizes[host]), 0.0)
        tried.append((run, np.sqrt(run.counts[k] / max(run.counts[k].sum(), 1.0))))
    kept: list[tuple[Run, Floats]] = []
    for run, place in sorted(tried, key=lambda own: -own[0].score):
        if len(kept) < n and all(place @ other < _SAME_PLACE for _, other in kept):
            kept.append((run, place))
    return [arrays.gate.rebase(run.state.x) for run, _ in kept]
