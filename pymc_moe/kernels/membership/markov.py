"""The recursions of a Markov chain of classes.

Shapes: K classes, T waves, U histories, V records, W distinct rows of the transitions' covariates,
and Q nodes of a grid, or one. Histories are the last axis, so that loops over them vectorise.

A *record* is a distinct set of answers at one wave. A *step* leads from one wave to the next, and a
*move* is a change of class in it. A *history* is an individual's records, with the covariates of
their steps.

Unsigned indices spare the loops a test for negative ones. The fast exponential and logarithm lose a
NaN, so adding ``0.0 * argument`` to their results brings it back.
"""

from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import in_place_kernel, kernel, log_positive
from pymc_moe.kernels.membership.logit import softmax

# Added to the chance of every answer and move, so that the recursions never divide by zero.
_LEAST = 1e-130


def move_order(order: Ints) -> Ints:
    """Return the move that each one copies, (..., K(K − 1)), when class k takes class order[k].

    Moves are in the order of their origins, then destinations. Where two classes copy the same one,
    the moves between them copy another move from that class.

    >>> move_order(np.array([1, 0, 2]))
    array([2, 3, 0, 1, 5, 4])
    >>> move_order(np.array([1, 1]))
    array([1, 1])
    """
    n = order.shape[-1]
    old_origin, old_destination = np.nonzero(~np.eye(n, dtype=bool))
    origin = order[..., old_origin]
    destination = order[..., old_destination]
    # Staying is no move, so the destinations after the origin are one place earlier.
    place = np.where(destination >= origin, destination - 1, destination)
    return origin * (n - 1) + np.maximum(place, 0)


@kernel
def chances(logits: Floats) -> Floats:
    """Return the transition probabilities, (K, K, W), with the origin first.

    ``logits``, (K, K − 1, W), holds the log odds of each move against staying.
    """
    n_classes, _, n = logits.shape
    chance = np.empty((n_classes, n_classes, n))
    top = np.empty(n)
    inverse = np.empty(n)
    for k in range(n_classes):
        staying = chance[k, k]
        for w in range(n):
            staying[w] = 0.0
        for move in range(n_classes - 1):
            row = chance[k, move if move < k else move + 1]
            log_odds = logits[k, move]
            for w in range(n):
                row[w] = log_odds[w]
        softmax(chance[k], n, top, inverse)
        for w in range(n):
            staying[w] += _LEAST
        for move in range(n_classes - 1):
            row = chance[k, move if move < k else move + 1]
            log_odds = logits[k, move]
            for w in range(n):
                row[w] += _LEAST + 0.0 * log_odds[w]
    return chance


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

    ``log_f``, (K, Q, V), has the records' log densities. ``record``, (T, U), says which of them a
    history has at each wave, and is V where it has none. ``step``, (T − 1, U), says which of the W
    rows of covariates it has at each step.

    From the last step back, with f the density of the record on arrival,

        ahead_tj ∝ f_tj · total_(t+1)j,   total_tk = Σ_j chance_kj · ahead_tj.
    """
    n_classes, n_nodes, n_records = log_f.shape
    n_steps, n = step.shape
    result = np.empty((n_classes, n_nodes, n))
    ahead = np.empty((n_nodes, n_steps, n_classes, n))
    total = np.zeros(ahead.shape)
    # The densities, scaled to sum to one over the classes, and the log of what they summed to.
    f = np.empty((n_classes, n_records + 1))
    log_sum = np.empty(n_records + 1)
    inverse = np.empty(n_records + 1)
    # What ``ahead`` sums to at one step, and the log of all that has been divided out so far.
    size = np.empty(n)
    log_scale = np.empty(n)
    for q in range(n_nodes):
        nan_or_zero = 0.0
        for k in range(n_classes):
            density = f[k]
            log_density = log_f[k, q]
            for v in range(n_records):
                density[v] = log_density[v]
                nan_or_zero += np.nan if log_density[v] != log_density[v] else 0.0
            # An absent wave says nothing of the class.
            density[n_records] = 0.0
        softmax(f, n_records + 1, log_sum, inverse)
        for v in range(n_records + 1):
            log_sum[v] -= log_positive(inverse[v])
        for u in range(n):
            log_scale[u] = nan_or_zero

        for t in range(n_steps - 1, -1, -1):
            arrival = record[t + 1]
            covariates = step[t]
            # After the last step the total is 1. That step's own is still 0, and stands in for it.
            next_step = min(t + 1, n_steps - 1)
            past_the_end = 1.0 if t == n_steps - 1 else 0.0
            for u in range(n):
                size[u] = 0.0
            for j in range(n_classes):
                message = ahead[q, t, j]
                density = f[j]
                later = total[q, next_step, j]
                for u in range(n):
                    message[u] = (density[np.uint64(arrival[u])] + _LEAST) * (
                        later[u] + past_the_end
                    )
                    size[u] += message[u]
            for u in range(n):
                log_size = log_positive(size[u]) + 0.0 * size[u]
                log_scale[u] += log_size + log_sum[np.uint64(arrival[u])]
                size[u] = 1.0 / size[u]
            for j in range(n_classes):
                message = ahead[q, t, j]
                for u in range(n):
                    message[u] *= size[u]
                for k in range(n_classes):
                    moving = chance[k, j]
                    running = total[q, t, k]
                    for u in range(n):
                        running[u] += moving[np.uint64(covariates[u])] * message[u]

        first = record[0]
        for k in range(n_classes):
            row = result[k, q]
            log_density = log_f[k, q]
            later = total[q, 0, k]
            for u in range(n):
                row[u] = log_scale[u] + log_positive(later[u]) + 0.0 * later[u]
            for u in range(n):
                row[u] += log_density[first[u]] if first[u] < n_records else 0.0
    return result, ahead, total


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
    """Carry I items' weights through the waves, and add up their expected moves and classes.

    The flow from k to j at a step is the weight then in k, times chance_kj · ahead_j / total_k.

    Parameters
    ----------
    weight : (K, Q, I), each item's weight in each first class and node
    history : (I,), each item's history
    chance, ahead, total : the :class:`Messages`
    record, step : as in :func:`backward`
    slot : (T − 1, I), where on the last axis of ``flows`` each step of each item counts
    flows : (K, K, any), which gains the expected moves
    counts : (K, Q, V + 1), which gains each record's expected classes
    """
    n_classes, n_nodes, n = weight.shape
    # The items' weights in each class at this wave and at the next.
    now = np.empty((n_classes, n))
    following = np.empty((n_classes, n))
    covariates = np.empty(n, np.uint64)
    for q in range(n_nodes):
        for t in range(len(record)):
            answered = record[t]
            for k in range(n_classes):
                leaving = now[k]
                arrived = following[k] if t else weight[k, q]
                by_record = counts[k, q]
                for i in range(n):
                    leaving[i] = arrived[i]
                    by_record[np.uint64(answered[np.uint64(history[i])])] += leaving[i]
            if t == len(step):
                break

            slots = slot[t]
            steps = step[t]
            for i in range(n):
                covariates[i] = steps[np.uint64(history[i])]
            for k in range(n_classes):
                leaving = now[k]
                divisor = total[q, t, k]
                arriving = following[k]
                for i in range(n):
                    leaving[i] /= divisor[np.uint64(history[i])]
                    arriving[i] = 0.0
            for j in range(n_classes):
                message = ahead[q, t, j]
                arriving = following[j]
                for k in range(n_classes):
                    leaving = now[k]
                    moving = chance[k, j]
                    by_slot = flows[k, j]
                    for i in range(n):
                        flow = leaving[i] * moving[covariates[i]] * message[np.uint64(history[i])]
                        arriving[i] += flow
                        by_slot[np.uint64(slots[i])] += flow


@kernel
def residuals(flows: Floats, chance: Floats) -> Floats:
    """Return the gradient in the log odds, (K(K − 1), W), given the expected ``flows``.

    For the move from k to j it is flows_kj − chance_kj · Σ_l flows_kl. Both are (K, K, W).
    """
    n_classes, _, n = flows.shape
    gradient = np.zeros((n_classes * (n_classes - 1), n))
    leaving = np.empty(n)
    for k in range(n_classes):
        for j in range(n_classes):
            flow = flows[k, j]
            for w in range(n):
                leaving[w] = flow[w] + (leaving[w] if j else 0.0)
        for move in range(n_classes - 1):
            j = move if move < k else move + 1
            row = gradient[k * (n_classes - 1) + move]
            flow = flows[k, j]
            moving = chance[k, j]
            for w in range(n):
                row[w] = flow[w] - leaving[w] * moving[w]
    return gradient


@in_place_kernel
def draw_later(
    paths: Ints,
    node: Ints,
    history: Ints,
    chance: Floats,
    ahead: Floats,
    total: Floats,
    step: Ints,
    uniform: Floats,
) -> None:
    """Fill in the later rows of ``paths``, (T, N), given the first and the :class:`Messages`.

    ``node`` and ``history``, (N,), are each individual's. ``uniform`` is (T − 1, N).
    """
    for t in range(len(step)):
        for i in range(len(history)):
            k = paths[t, i]
            u = history[i]
            left = uniform[t, i] * total[node[i], t, k, u]
            chosen = 0
            for j in range(len(chance) - 1):
                left -= chance[k, j, step[t, u]] * ahead[node[i], t, j, u]
                chosen += left > 0.0
            paths[t + 1, i] = chosen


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
    """Return each of N individuals' likeliest path of classes, (T, N).

    ``flows``, (K, K, T − 1, N), has the joint probabilities of the classes before and after a step.
    """
    # Viterbi's recursion. The two floors differ so that a class that no one is in leads nowhere.
    log_leaving = np.log(flows.sum(axis=1, keepdims=True) + 1e-250)
    log_moves = np.log(flows + 1e-300) - log_leaving
    best_score = log_leaving[:, 0, 0]
    best_origins = []
    for t in range(flows.shape[2]):
        scores = best_score[:, None] + log_moves[:, :, t]
        best_score = scores.max(axis=0)
        best_origins.append(scores.argmax(axis=0))
    each_chain = np.arange(flows.shape[3])
    backwards = [best_score.argmax(axis=0)]
    for origin in reversed(best_origins):
        backwards.append(origin[backwards[-1], each_chain])
    return np.array(backwards[::-1])
