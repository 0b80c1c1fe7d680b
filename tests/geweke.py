"""Geweke's joint-distribution test, in many short independent runs.

Each run starts from a draw of parameters and data by PyMC's own forward sampler, then alternates a
transition of ours with new data. If the transition is right, the joint distribution stays as it
was, so any statistic's change has mean zero, with an exact standard error.
"""

import numpy as np
import pymc as pm

from pymc_moe.model.mixture import State
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling.moves.conditional import AllocationMove

# Under 1 in 200 seeds would fail a right sampler, on about 100 statistics.
LIMIT = 4.1


def prior_draws(model, n, seed):
    """Return n states, each with its classes and responses, by PyMC's forward sampler."""
    arrays, classes = bound_model_of(model).arrays, bound_model_of(model).names.allocation
    variables = model.basic_RVs + model.deterministics
    values = dict(
        zip((v.name for v in variables), pm.draw(variables, n, random_seed=seed), strict=True)
    )
    x = np.zeros((n, arrays.size))
    for block in arrays.layout.free_blocks:
        block.write(x, values[block.name])
    for family, at, _ in arrays.families():
        x[:, at] = family.restore(values)
    draws = []
    for s in range(n):
        own = {name: value[s] for name, value in values.items()}
        state = State(x[s], [part.restore(own) for part in arrays.shrinkages], None)
        # In a user's model the responses are free variables, and so part of the state.
        built_in = [] if arrays.needs_pymc else arrays.experts
        responses = [
            own[f.observed.name].reshape(len(arrays.observations.owner), -1) for f in built_in
        ]
        draws.append((state, own[classes], responses))
    return draws


def with_responses(arrays, responses):
    """Return the problem with other responses, and its own gaps."""
    seen = arrays.observations
    encoded = seen.records
    for rows, new in zip(encoded, responses, strict=True):
        old = rows[:, : new.shape[1]]
        old[:] = np.where(np.isnan(old), np.nan, new)
    return arrays.subset(slice(None), encoded)


def statistics(arrays, state, z):
    """Bounded functions of everything, summed over the labels that a permutation shuffles."""
    bounded = np.arcsinh(np.clip(state.x, -50, 50))
    own = bounded[np.hstack([arrays.gate.index, arrays.expert_index])]
    free = own[arrays.gate.free_classes]
    shared = np.delete(bounded, np.append(arrays.gate.index, arrays.expert_index))
    parts = [free.sum(0), np.abs(free).sum(0), own[0], np.abs(own[0]), shared, np.abs(shared)]
    parts += [(free * np.roll(free, 1, axis=1)).sum(0), free[0] * free[-1]]
    variance = arrays.variance(state.scales)
    for shrinkage, (local, hyper) in zip(arrays.shrinkages, state.scales, strict=True):
        size = np.minimum(state.x[shrinkage.index] ** 2 / variance[shrinkage.index], 20)
        scale = np.tanh(np.log(local + 1e-30) / 4).mean(1)
        parts += [
            scale.sum(0),
            np.log(hyper).sum(0),
            (scale[:, :1] * np.log(hyper)).sum(0),
            [size.sum()],
        ]
    eta = arrays.gate.beta(state.x) @ arrays.rows.x[:, arrays.rows.of_individual]
    if (offset := arrays.gate.row_offset(state.x, arrays.observations)) is not None:
        eta += offset[:, arrays.rows.of_individual]
    log_gate = (eta - np.logaddexp.reduce(eta))[z, np.arange(len(z))]
    log_expert = arrays.log_density(state.x)[z, arrays.observations.pattern]
    parts.append(
        [np.exp(log_gate).sum(), np.arcsinh(log_expert).sum(), (z == 0).sum(), z[0] == z[1]]
    )
    return np.concatenate([np.asarray(part, dtype=float) for part in parts])


def worst_z(model, make_moves, n=700, rounds=3, repeats=1, seed=0):
    """Return the largest |z| among the statistics' changes under ``make_moves(problem)``."""
    base, rng = bound_model_of(model).arrays, np.random.default_rng(seed)
    encoded = base.observations.records
    changes = []
    for state, z, responses in prior_draws(model, n, seed):
        arrays = with_responses(base, responses) if responses else base
        before = statistics(arrays, state, z)
        for turn in range(rounds):
            if turn:
                families = zip(base.families(), encoded, strict=True)
                given = base.simulate_classes(state.x, z, rng), base.observations.owner, rng
                new = [f.simulate(state.x[at], own, *given) for (f, at, _), own in families]
                arrays = with_responses(base, new)
            state.counts = counts = arrays.rows.count(z, arrays.n_classes)
            for move in make_moves(arrays) * repeats:
                move(state, rng, False)
            if state.counts is None:
                AllocationMove(arrays)(state, rng, False)
            z = z if state.counts is counts else arrays.rows.allocate(state.counts, rng)
        changes.append(statistics(arrays, state, z) - before)
    changes = np.array(changes)
    moved = changes.std(axis=0) > 1e-9
    assert moved.sum() >= 5
    return np.abs(changes.mean(axis=0)[moved] / changes.std(axis=0)[moved] * np.sqrt(n)).max()
