"""Who is in which class at each wave of a panel, and how many move.

A *flow* is the joint chance of being in class k at one wave and in class j at the next.

A *distinct row* stands for all individuals with the same covariates and responses. If its
covariates have gaps, each way of filling them in is a *completion*.

Shapes: S draws of D parameters, K classes, T waves and G distinct rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.membership.markov import Messages
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.latents.markov import chain_of, histories_of
from pymc_moe.model.mixture import Mixture


def occupancy(flows: Floats) -> Floats:
    """Turn flows between waves, (K, K, T − 1, ...), into the classes' chances, (K, T, ...)."""
    at_first_wave = flows[:, :, :1].sum(axis=1)
    on_arrival = flows.sum(axis=0)
    return np.concatenate([at_first_wave, on_arrival], axis=1)


def posterior_flows(mixture: Mixture, x: Floats) -> Floats:
    """Return each distinct row's flows given its responses, (K, K, T − 1, G).

    They are the mean over the draws ``x``, (S, D).
    """
    chain = chain_of(mixture)
    observations = mixture.observations
    # A row with gaps has an entry for each completion, and any other row one.
    matrix, history, row, completion_chance = mixture.rows.unfolded()
    row_starts = np.flatnonzero(np.diff(row, prepend=-1))
    n_steps = observations.n_waves - 1
    n_rows = len(mixture.rows.weight)
    n_slots = n_steps * n_rows
    # ``forward`` adds each entry's flows at each step into a slot: here one for each step and row.
    slot = np.arange(n_steps)[:, None] * n_rows + row
    total = np.zeros((mixture.n_classes, mixture.n_classes, n_slots))
    with one_blas_thread():
        for draw in x:
            recursion = chain.backward(draw, mixture.emissions)
            # The chances of the first class and the completion, which sum to one within a row.
            log_gate = log_softmax(mixture.logits(draw, matrix, row), axis=0)
            log_joint = log_gate + recursion.log_f[:, history]
            largest = np.maximum.reduceat(log_joint.max(axis=0), row_starts)
            first = completion_chance * np.exp(log_joint - largest[row])
            first /= np.add.reduceat(first.sum(axis=0), row_starts)[row]

            weight = first[:, None]
            has_grid = recursion.nodes.size > 1
            if has_grid:
                # With a trait, each entry is split between the nodes of its grid, by their chances.
                weight = weight * recursion.nodes[..., history]
            flows, _ = chain.forward(
                observations, weight, history, recursion.messages, slot, n_slots
            )
            total += flows
    return total.reshape(*total.shape[:2], n_steps, n_rows) / len(x)


def prior_flows(mixture: Mixture, x: Floats, by_row: bool) -> Iterator[Floats]:
    """Yield the flows given the covariates alone, for each draw in ``x``, (S, D).

    With ``by_row`` they are each distinct row's, (K, K, T − 1, G), and otherwise their weighted
    mean, (K, K, T − 1, 1).
    """
    chain = chain_of(mixture)
    observations = mixture.observations
    histories = histories_of(observations)
    n_steps, n_histories = histories.step.shape
    # A row with gaps has an entry for each completion, and any other row one.
    matrix, history, row, entry_weight = mixture.rows.unfolded()
    if by_row:
        n_columns = len(mixture.rows.weight)
        column = row
    else:
        n_columns = 1
        column = np.zeros_like(row)
        entry_weight = entry_weight * mixture.rows.weight[row] / mixture.rows.weight.sum()
    slot = np.arange(n_steps)[:, None] * n_columns + column
    # A message is what later answers say of a class. Messages of 1 leave the responses out.
    silent = np.ones((1, n_steps, mixture.n_classes, n_histories))
    for draw in x:
        first = softmax(mixture.logits(draw, matrix, row), axis=0) * entry_weight
        messages = Messages(chain.matrices(draw, histories.x), silent, silent)
        flows, _ = chain.forward(
            observations, first[:, None], history, messages, slot, n_steps * n_columns
        )
        yield flows.reshape(*flows.shape[:2], n_steps, n_columns)


def population_flows(mixture: Mixture, x: Floats) -> Floats:
    """Return the share of all who make each move, by covariates alone, (S, K, K, T − 1)."""
    with one_blas_thread():
        return np.array([flows[..., 0] for flows in prior_flows(mixture, x, by_row=False)])
