"""The recursions of a Markov chain of classes.

Shapes: K classes, T waves, U histories, V records, W distinct rows of the transitions' covariates,
and Q nodes of a trait, or one. Histories are the last axis, so that loops over them vectorise.
"""

from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import kernel, log_positive
from pymc_moe.kernels.membership.logit import softmax

# No answer and no move is quite impossible, so no message vanishes.
_LEAST = 1e-130


def move_order(order: Ints) -> Ints:
    """Return the move that each one copies, (..., K(K − 1)), when class k takes class order[k].

    Moves are in the order of their origins, then destinations.

    >>> move_order(np.array([1, 0, 2]))
    array([2, 3, 0, 1, 5, 4])
    """
    n = order.shape[-1]
    origin, destination = (order[..., own] for own in np.nonzero(~np.eye(n, dtype=bool)))
    return origin * (n - 1) + destination - (destination >= origin) * (destination > 0)


@kernel
def chances(logits: Floats) -> Floats:
    """Return the transition probabilities, (K, K, W), from log odds on staying, (K, K − 1, W)."""
    n_classes, _, n = logits.shape
    out, top, total = np.empty((n_classes, n_classes, n)), np.empty(n), np.empty(n)
    for k in range(n_classes):
        for j in range(n_classes):
            row, given = out[k, j], logits[k, min(j - (j > k), n_classes - 2)]
            for w in range(n):
                row[w] = 0.0 if j == k else given[w]
        softmax(out[k], n, top, total)
        for j in range(n_classes - 1):
            row, given = out[k, j + (j >= k)], logits[k, j]
            for w in range(n):
                # NaN must show.
                row[w] += _LEAST + 0.0 * given[w]
        row = out[k, k]
        for w in range(n):
            row[w] += _LEAST
    return out


class Messages(NamedTuple):
    """What later answers say of each move: P(k to j | all) is chance_kj · ahead_j / total_k.

    Attributes
    ----------
    chance : (K, K, W)
    ahead, total : (Q, T − 1, K, U)
    """

    chance: Floats
    ahead: Floats
    total: Floats


@kernel
def backward(
    log_f: Floats, chance: Floats, record: Ints, step: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return log p(history | first class, node), (K, Q, U); then ``ahead`` and ``total``.

    ``log_f`` is (K, Q, V). ``record``, (T, U), is V at an absent wave. ``step`` is (T − 1, U).
    """
    (n_classes, n_nodes, n_records), (n_steps, n) = log_f.shape, step.shape
    out, f = np.empty((n_classes, n_nodes, n)), np.empty((n_classes, n_records + 1))
    ahead = np.empty((n_nodes, n_steps, n_classes, n))
    total, size, scale = np.zeros(ahead.shape), np.empty(n), np.empty(n)
    top, inverse = np.empty(n_records + 1), np.empty(n_records + 1)
    for q in range(n_nodes):
        flaw = 0.0
        for k in range(n_classes):
            row, given = f[k], log_f[k, q]
            for v in range(n_records):
                row[v] = given[v]
                flaw += np.nan if given[v] != given[v] else 0.0
            row[n_records] = 0.0
        softmax(f, n_records + 1, top, inverse)
        for v in range(n_records + 1):
            top[v] -= log_positive(inverse[v])
        for u in range(n):
            scale[u] = flaw
        for t in range(n_steps - 1, -1, -1):
            seen, moved = record[t + 1], step[t]
            for u in range(n):
                size[u] = 0.0
            for k in range(n_classes):
                own, row, later = ahead[q, t, k], f[k], total[q, min(t + 1, n_steps - 1), k]
                for u in range(n):
                    own[u] = (row[np.uint64(seen[u])] + _LEAST) * (later[u] + (t == n_steps - 1))
                    size[u] += own[u]
            for u in range(n):
                scale[u] += log_positive(size[u]) + 0.0 * size[u] + top[np.uint64(seen[u])]
                size[u] = 1.0 / size[u]
            for j in range(n_classes):
                own = ahead[q, t, j]
                for u in range(n):
                    own[u] *= size[u]
                for k in range(n_classes):
                    row, later = chance[k, j], total[q, t, k]
                    for u in range(n):
                        later[u] += row[np.uint64(moved[u])] * own[u]
        for k in range(n_classes):
            row, given, later, seen = out[k, q], log_f[k, q], total[q, 0, k], record[0]
            for u in range(n):
                row[u] = scale[u] + log_positive(later[u]) + 0.0 * later[u]
            for u in range(n):
                row[u] += given[seen[u]] if seen[u] < n_records else 0.0
    return out, ahead, total


@kernel
def forward(
    weight: Floats,
    history: Ints,
    chance: Floats,
    ahead: Floats,
    total: Floats,
    record: Ints,
    step: Ints,
    slot: Ints,
    flows: Floats,
    counts: Floats,
) -> None:
    """Carry I items through the waves. Each has a ``history``, and first ``weight``, (K, Q, I).

    Their expected moves are added to ``flows``, (K, K, any), at ``slot``, (T − 1, I); and their
    expected classes to ``counts``, (K, Q, V + 1).
    """
    n_classes, n_nodes, n = weight.shape
    now, following = np.empty((n_classes, n)), np.empty((n_classes, n))
    moved = np.empty(n, np.uint64)
    for q in range(n_nodes):
        for t in range(len(record)):
            seen = record[t]
            for k in range(n_classes):
                own, given, row = now[k], following[k] if t else weight[k, q], counts[k, q]
                for i in range(n):
                    own[i] = given[i]
                    row[np.uint64(seen[np.uint64(history[i])])] += own[i]
            if t == len(step):
                break
            places, steps = slot[t], step[t]
            for i in range(n):
                moved[i] = steps[np.uint64(history[i])]
            for k in range(n_classes):
                own, given, row = now[k], total[q, t, k], following[k]
                for i in range(n):
                    own[i] /= given[np.uint64(history[i])]
                    row[i] = 0.0
            for j in range(n_classes):
                later, row = ahead[q, t, j], following[j]
                for k in range(n_classes):
                    own, given, out = now[k], chance[k, j], flows[k, j]
                    for i in range(n):
                        flow = own[i] * given[moved[i]] * later[np.uint64(history[i])]
                        row[i] += flow
                        out[np.uint64(places[i])] += flow


@kernel
def residuals(flows: Floats, chance: Floats) -> Floats:
    """Return the gradient in the log odds, (K(K − 1), W), given the expected ``flows``."""
    n_classes, _, n = flows.shape
    out, leaving = np.zeros((n_classes * (n_classes - 1), n)), np.empty(n)
    for k in range(n_classes):
        for j in range(n_classes):
            row = flows[k, j]
            for w in range(n):
                leaving[w] = row[w] + (leaving[w] if j else 0.0)
        for j in range(n_classes - 1):
            row, seen, own = (
                out[k * (n_classes - 1) + j],
                flows[k, j + (j >= k)],
                chance[k, j + (j >= k)],
            )
            for w in range(n):
                row[w] = seen[w] - leaving[w] * own[w]
    return out


def choose(weights: Floats, rng: np.random.Generator) -> Ints:
    """Draw one place in each row of ``weights``, (N, any)."""
    below = weights.cumsum(axis=1)
    return (below[:, :-1] < rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1)


def share_out(size: Ints, weights: Floats, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """Share groups of ``size`` individuals, (N,), among the places of ``weights``, (N, any).

    Returns the group, the place and the size of each part that has anyone in it.
    """
    weights = weights + 1e-300
    drawn = rng.multinomial(size, weights / weights.sum(axis=1, keepdims=True))
    group, place = np.nonzero(drawn)
    return group, place, drawn[group, place]


def most_likely(flows: Floats) -> Ints:
    """Return the likeliest paths, (T, N), of chains with these joint chances, (K, K, T − 1, N)."""
    joint = np.log(flows + 1e-300)
    moves, pointers = joint - np.log(flows.sum(axis=1, keepdims=True) + 1e-250), []
    score = np.log(flows[:, :, 0].sum(axis=1) + 1e-250)
    for t in range(flows.shape[2]):
        each = score[:, None] + moves[:, :, t]
        score = each.max(axis=0)
        pointers.append(each.argmax(axis=0))
    path = [score.argmax(axis=0)]
    for own in reversed(pointers):
        path.append(own[path[-1], np.arange(own.shape[1])])
    return np.array(path[::-1])
