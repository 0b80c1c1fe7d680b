"""A quick and rough fit without covariates, by which a model's defaults are checked.

A *run* is a short chain. A *pile* is a value of a continuous response that many individuals share.
There are U distinct *patterns* of responses, and D parameters.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_moe.data.piles import Scale
from pymc_moe.experts.protocols import outcome_variances
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.short_runs import Run, seeded_runs
from pymc_moe.priors.ridge import Ridge

_MOST_ROWS = 20_000
# The iterations that every run gets, those that the best get next, and the winner's draws.
_FIRST_ROUND = 8
_SECOND_ROUND = 12
_N_DRAWS = 9
# How many piles get a run: of each response, and in all.
_PILES_OF_EACH = 3
_MOST_PILES = 8


def pilot_model(arrays: Mixture) -> Mixture:
    """Return the model that a pilot fits: with no groups and, if it is large, fewer individuals."""
    arrays = arrays.without_random_terms().with_gate(prior=Ridge(1.0), baseline=None)
    if len(arrays.rows.weight) <= _MOST_ROWS:
        return arrays
    chosen = np.random.default_rng(0).choice(arrays.design.n, _MOST_ROWS, replace=False)
    return arrays.one_by_one(np.sort(chosen))


def piles_of(arrays: Mixture, values: Mapping[str, Floats]) -> list[Flags]:
    """Return for each of the largest piles which patterns are on it, (U,).

    ``values`` lists, by response, the values that may be piles.
    """
    observations = arrays.observations
    piles = []
    for family, encoded in zip(arrays.experts, observations.encoded, strict=True):
        if outcome_variances(family, family.start()) is None:
            continue
        for outcome, column in zip(family.outcomes, family.outcome_values(encoded).T, strict=True):
            if outcome.name in values:
                is_on = column[:, None] == values[outcome.name]
                piles += list(observations.pattern_means(is_on.astype(float)).T > 0.5)
    sizes = observations.sizes
    return sorted(piles, key=lambda pile: -sizes[pile].sum())[:_MOST_PILES]


def run_on_pile(arrays: Mixture, run: Run, pile: Flags) -> Run:
    """Return a copy of ``run`` in which one class has just the patterns on the ``pile``, (U,).

    That is the smallest class. Its former members join the largest.
    """
    spare, *_, largest = np.argsort(run.counts.sum(axis=1))
    counts = run.counts.copy()
    counts[largest] += counts[spare]
    counts[spare] = 0.0
    counts[:, pile] = 0.0
    counts[spare, pile] = arrays.observations.sizes[pile]
    return Run(replace(run.state, x=run.state.x.copy()), counts)


def pilot_draws(arrays: Mixture, n_runs: int, scales: Mapping[str, Scale]) -> Floats:
    """Return a few draws, (S, D), from the best of some short runs.

    Further runs start with a class on a pile of the responses in ``scales``, as random starts
    seldom do. The seed is fixed, so that a model is built the same way each time.
    """
    rng = np.random.default_rng(0)
    sizes = arrays.observations.sizes

    def best(runs: list[Run]) -> Run:
        for run in runs:
            run.advance(arrays, sizes, _FIRST_ROUND, rng)
        finalists = sorted(runs, key=lambda run: -run.score)[: 1 + len(runs) // 6]
        for run in finalists:
            run.advance(arrays, sizes, _SECOND_ROUND, rng)
        return max(finalists, key=lambda run: run.score)

    has_classes = arrays.n_classes > 1
    run = best(list(seeded_runs(arrays, n_runs if has_classes else 1, rng)))
    if scales and has_classes:
        largest = {name: scale.values[:_PILES_OF_EACH] for name, scale in scales.items()}
        run = best([run, *(run_on_pile(arrays, run, pile) for pile in piles_of(arrays, largest))])
    draws = []
    for _ in range(_N_DRAWS):
        run.advance(arrays, sizes, 1, rng)
        draws.append(run.point(arrays))
    return np.array(draws)
