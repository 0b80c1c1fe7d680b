"""Geweke's joint-distribution test, in many short independent runs.

Each run starts from a draw of parameters and data by PyMC's own forward sampler, then alternates a
transition of ours with new data. If the transition is right, the joint distribution stays as it
was, so any statistic's change has mean zero, with an exact standard error.
"""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_moe.model.array_model import Observations, State
from pymc_moe.model.bound_model import mixture_of
from pymc_moe.sampling.moves.conditional import AllocationMove

# Under 1 in 200 seeds would fail a right sampler, on about 100 statistics.
LIMIT = 4.1


def prior_draws(model, n, seed):
    """Return n states, with the responses drawn with each, by PyMC's forward sampler."""
    problem = mixture_of(model).problem
    variables = model.basic_RVs + model.deterministics
    values = dict(
        zip((v.name for v in variables), pm.draw(variables, n, random_seed=seed), strict=True)
    )
    x = np.zeros((n, problem.size))
    problem.beta(x)[:, problem.free_classes] = values["beta_raw"]
    for family, at, _ in problem.families():
        x[:, at] = family.restore(values)
    draws = []
    for s in range(n):
        own = {name: value[s] for name, value in values.items()}
        state = State(x[s], [part.restore(own) for part in problem.shrinkages], own["allocation"])
        responses = [
            own[f.observed.name].reshape(len(own["allocation"]), -1) for f in problem.experts
        ]
        draws.append((state, responses))
    return draws


def with_responses(problem, responses):
    """Return the problem with other responses, and its own gaps."""
    seen = problem.observations
    encoded = [rows[seen.pattern] for rows in seen.encoded]
    for rows, new in zip(encoded, responses, strict=True):
        old = rows[:, : new.shape[1]]
        old[:] = np.where(np.isnan(old), np.nan, new)
    x = problem.rows.x[:, problem.rows.of_individual]
    return replace(
        problem,
        observations=Observations.collapse(x, problem.experts, encoded, seen.label[seen.pattern]),
    )


def statistics(problem, state):
    """Bounded functions of everything, summed over the labels that a permutation shuffles."""
    bounded = np.arcsinh(np.clip(state.x, -50, 50))
    own = bounded[np.hstack([problem.gate_index, problem.expert_index])]
    free, z = own[problem.free_classes], state.allocation
    shared = np.delete(bounded, np.append(problem.gate_index, problem.expert_index))
    parts = [free.sum(0), np.abs(free).sum(0), own[0], np.abs(own[0]), shared, np.abs(shared)]
    parts += [(free * np.roll(free, 1, axis=1)).sum(0), free[0] * free[-1]]
    variance = problem.variance(state.scales)
    for shrinkage, (local, hyper) in zip(problem.shrinkages, state.scales, strict=True):
        size = np.minimum(state.x[shrinkage.index] ** 2 / variance[shrinkage.index], 20)
        scale = np.tanh(np.log(local + 1e-30) / 4).mean(1)
        parts += [
            scale.sum(0),
            np.log(hyper).sum(0),
            (scale[:, :1] * np.log(hyper)).sum(0),
            [size.sum()],
        ]
    eta = problem.beta(state.x) @ problem.rows.x[:, problem.rows.of_individual]
    log_gate = (eta - np.logaddexp.reduce(eta))[z, np.arange(len(z))]
    log_expert = problem.log_density(state.x)[z, problem.observations.pattern]
    parts.append(
        [np.exp(log_gate).sum(), np.arcsinh(log_expert).sum(), (z == 0).sum(), z[0] == z[1]]
    )
    return np.concatenate([np.asarray(part, dtype=float) for part in parts])


def worst_z(model, make_moves, n=700, rounds=3, repeats=1, seed=0):
    """Return the largest |z| among the statistics' changes under ``make_moves(problem)``."""
    base, rng = mixture_of(model).problem, np.random.default_rng(seed)
    encoded = [rows[base.observations.pattern] for rows in base.observations.encoded]
    changes = []
    for state, responses in prior_draws(model, n, seed):
        problem = with_responses(base, responses)
        before = statistics(problem, state)
        for turn in range(rounds):
            if turn:
                families = zip(base.families(), encoded, strict=True)
                new = [
                    f.simulate(state.x[at], rows, state.allocation, rng)
                    for (f, at, _), rows in families
                ]
                problem = with_responses(base, new)
            for move in make_moves(problem) * repeats:
                move(state, rng, False)
            if state.allocation is None:
                AllocationMove(problem)(state, rng, False)
        changes.append(statistics(problem, state) - before)
    changes = np.array(changes)
    moved = changes.std(axis=0) > 1e-9
    assert moved.sum() >= 5
    return np.abs(changes.mean(axis=0)[moved] / changes.std(axis=0)[moved] * np.sqrt(n)).max()
