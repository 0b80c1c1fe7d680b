"""Who is in which class at each wave of a panel, and how many move."""

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.membership.markov import Messages
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.latents.markov import chain_of, histories_of
from pymc_moe.model.mixture import Mixture


def answered_records(bound: BoundModel) -> Flags:
    """Return whether each record has a response or a known class, (M,).

    Where the package does not know the responses, as in a user's own model, all count.
    """
    spec = bound.specification
    if not spec.responses or not set(spec.responses) <= set(bound.frame.columns):
        return np.ones(len(bound.records), dtype=bool)
    names = spec.responses if spec.labels is None else [*spec.responses, spec.labels]
    return np.asarray(bound.frame[names].notna().any(axis=1))[bound.records]


def answered_waves(bound: BoundModel, mixture: Mixture) -> Flags:
    """Return whether each distinct row of a panel answered at each wave, (T, G)."""
    histories = histories_of(mixture.observations)
    is_seen = np.zeros((len(histories.record), len(mixture.rows.weight)), dtype=bool)
    answered = answered_records(bound)
    row = mixture.rows.of_individual[bound.owner]
    is_seen[histories.wave[answered], row[answered]] = True
    return is_seen


def occupancy(flows: Floats) -> Floats:
    """Turn flows between waves, (K, K, T − 1, ...), into the classes' chances, (K, T, ...)."""
    return np.concatenate([flows[:, :, :1].sum(axis=1), flows.sum(axis=0)], axis=1)


def own_flows(mixture: Mixture, x: Floats) -> Floats:
    """Return each row's chance of each move given its responses, (K, K, T − 1, G).

    It is the mean over the draws ``x``, (S, D).
    """
    chain = chain_of(mixture)
    observations = mixture.observations
    # A row with gaps appears here once for each completion.
    matrix, history, row, chance = mixture.rows.unfolded()
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    n_steps = len(histories_of(observations).step)
    n_rows = len(mixture.rows.weight)
    n_slots = n_steps * n_rows
    slot = np.arange(n_steps)[:, None] * n_rows + row
    total = np.zeros((mixture.n_classes, mixture.n_classes, n_slots))
    with one_blas_thread():
        for draw in x:
            recursion = chain.backward(draw, mixture.emissions)
            log_gate = log_softmax(mixture.logits(draw, matrix, row), axis=0)
            log_joint = log_gate + recursion.log_f[:, history]
            top = np.maximum.reduceat(log_joint.max(axis=0), starts)
            first = chance * np.exp(log_joint - top[row])
            first /= np.add.reduceat(first.sum(axis=0), starts)[row]
            weight = first[:, None]
            if recursion.nodes.size > 1:
                weight = weight * recursion.nodes[..., history]
            flows, _ = chain.forward(
                observations, weight, history, recursion.messages, slot, n_slots
            )
            total += flows
    return total.reshape(*total.shape[:2], n_steps, n_rows) / len(x)


def record_membership(mixture: Mixture, x: Floats) -> Floats:
    """Return each record's class probabilities at its own wave, (M, K), over draws, (S, D)."""
    observations = mixture.observations
    row = mixture.rows.of_individual[observations.owner]
    return occupancy(own_flows(mixture, x)).T[row, histories_of(observations).wave]


def population_flows(mixture: Mixture, x: Floats) -> Floats:
    """Return the share of all who make each move, by covariates alone, (S, K, K, T − 1)."""
    chain = chain_of(mixture)
    observations = mixture.observations
    histories = histories_of(observations)
    matrix, history, row, chance = mixture.rows.unfolded()
    share = chance * mixture.rows.weight[row] / mixture.rows.weight.sum()
    n_steps, n_histories = histories.step.shape
    slot = np.arange(n_steps).repeat(len(row)).reshape(n_steps, -1)
    # Messages of 1 leave the responses out.
    silent = np.ones((1, n_steps, mixture.n_classes, n_histories))
    by_draw = []
    with one_blas_thread():
        for draw in x:
            weight = softmax(mixture.logits(draw, matrix, row), axis=0) * share
            messages = Messages(chain.matrices(draw, histories.x), silent, silent)
            flows, _ = chain.forward(
                observations, weight[:, None], history, messages, slot, n_steps
            )
            by_draw.append(flows)
    return np.array(by_draw)
