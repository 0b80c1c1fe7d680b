"""Who is in which class at each wave of a panel, and how many move."""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.membership.markov import Messages
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.panel_model import PanelModel


def answered_records(bound: BoundModel) -> Flags:
    """Return whether each record has a response or a known class, (M,).

    Where the package does not know the responses, as in a user's own model, all count.
    """
    spec = bound.specification
    if not spec.responses or not set(spec.responses) <= set(bound.frame.columns):
        return np.ones(len(bound.records), dtype=bool)
    names = spec.responses if spec.labels is None else [*spec.responses, spec.labels]
    return np.asarray(bound.frame[names].notna().any(axis=1))[bound.records]


def answered_waves(bound: BoundModel, arrays: PanelModel) -> Flags:
    """Return whether each distinct row of a panel answered at each wave, (T, G)."""
    is_seen = np.zeros((len(arrays.histories.record), len(arrays.rows.weight)), dtype=bool)
    answered = answered_records(bound)
    row = arrays.rows.of_individual[bound.owner]
    is_seen[arrays.histories.wave[answered], row[answered]] = True
    return is_seen


def occupancy(flows: Floats) -> Floats:
    """Turn flows between waves, (K, K, T − 1, ...), into the classes' chances, (K, T, ...)."""
    return np.concatenate([flows[:, :, :1].sum(axis=1), flows.sum(axis=0)], axis=1)


def own_flows(arrays: PanelModel, x: Floats) -> Floats:
    """Return each row's chance of each move given its responses, (K, K, T − 1, G), over draws."""
    (matrix, history, row, chance), n_steps = arrays.rows.unfolded(), len(arrays.histories.step)
    n_rows, starts = len(arrays.rows.weight), np.flatnonzero(np.diff(row, prepend=-1))
    slot, total = np.arange(n_steps)[:, None] * n_rows + row, np.zeros(1)
    with one_blas_thread():
        for draw in x:
            found = arrays.recursion(draw)
            joint = log_softmax(arrays.logits(draw, matrix, row), axis=0) + found.log_f[:, history]
            joint = chance * np.exp(joint - np.maximum.reduceat(joint.max(axis=0), starts)[row])
            joint /= np.add.reduceat(joint.sum(axis=0), starts)[row]
            weight = joint[:, None] * (found.nodes[..., history] if found.nodes.size > 1 else 1.0)
            total = total + arrays.carry(weight, history, found.messages, slot, n_steps * n_rows)[0]
    return total.reshape(*total.shape[:2], n_steps, n_rows) / len(x)


def _population_flows(arrays: PanelModel, x: Floats) -> Iterator[Floats]:
    (matrix, history, row, chance), own = arrays.rows.unfolded(), arrays.histories
    share, n_steps = chance * arrays.rows.weight[row] / arrays.rows.weight.sum(), len(own.step)
    slot = np.arange(n_steps).repeat(len(row)).reshape(n_steps, -1)
    silent = np.ones((1, n_steps, arrays.n_classes, own.step.shape[1]))
    for draw in x:
        weight = softmax(arrays.logits(draw, matrix, row), axis=0) * share
        messages = Messages(arrays.gate.matrices(draw, own.x), silent, silent)
        yield arrays.carry(weight[:, None], history, messages, slot, n_steps)[0]


def population_flows(arrays: PanelModel, x: Floats) -> Floats:
    """Return the share of all who make each move, by covariates alone, (S, K, K, T − 1)."""
    with one_blas_thread():
        return np.array(list(_population_flows(arrays, x)))
