"""The likelihood of rows whose covariates have gaps, summed over weighted completions.

A *completion* is one way of filling in a row's missing covariates.

Shapes: K classes, P columns of the model matrix, and M completions of S rows. As in :mod:`logit`, π
is the gate's probabilities, and f each class's density of the responses.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import exp_negative, kernel
from pymc_moe.kernels.membership.logit import (
    BLOCK,
    add_offset,
    add_scores,
    keep_residuals,
    logits,
    softmax,
)


class Completions(NamedTuple):
    """The completions of S rows, row after row. A row has at most ``BLOCK`` of them.

    Attributes
    ----------
    x : (P, M), their model matrix
    chance : (M,), their probabilities, which sum to one in each row
    starts : (S + 1,); row s has the completions ``starts[s]:starts[s + 1]``
    direct : (M, Q), their values of the Q model columns that act directly on the responses
    """

    x: Floats
    chance: Floats
    starts: Ints
    direct: Floats

    @property
    def whose(self) -> Ints:
        """Each completion's row, (M,)."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def average(self, values: Floats) -> Floats:
        """Average ``values``, (..., M), over each row's completions, (..., S)."""
        return np.add.reduceat(values * self.chance, self.starts[:-1], axis=-1)

    def take(self, rows: Ints) -> "Completions":
        """Return the completions of some rows, in that order."""
        size = np.diff(self.starts)[rows]
        starts = np.append(0, size.cumsum())
        places = np.arange(starts[-1]) + np.repeat(self.starts[rows] - starts[:-1], size)
        x = np.ascontiguousarray(self.x[:, places])
        direct = np.ascontiguousarray(self.direct[places])
        return Completions(x, self.chance[places], starts, direct)


class Covariates(NamedTuple):
    """What the gate reads of N individuals.

    Attributes
    ----------
    x : (P, N), the model matrix. For an individual with gaps it holds the completions' mean
    gap : (N,), each one's row of ``completions``, or −1 if nothing is missing
    completions
    group : (N,), each one's group, if groups have intercepts
    """

    x: Floats
    gap: Ints | None = None
    completions: Completions | None = None
    group: Ints | None = None


@kernel
def completed_likelihood(
    beta: Floats,
    completions: Completions,
    log_f: Floats,
    weight: Floats,
    gradient: Floats,
    offset: Floats | None,
) -> tuple[Floats, Floats, Floats]:
    """Return each row's ℓ = log Σ_k π̄_k f_k, (S,), a weighted sum of π, (K,), and the memberships.

    Here π̄ = Σ_m chance_m π_m. In the sum of π a completion counts by its chance given the
    responses, on which having a gap may depend.

    ``log_f`` is by row, (K, S). ``gradient``, (K, P) zeros or empty, gets Σ weight · ∂ℓ/∂β.
    ``offset``, (K, M), is added to the completions' logits. Unless ``gradient`` is empty, it is
    overwritten with the gradient in the offset. The memberships are (K, S).
    """
    x, chance, starts, _ = completions
    n_classes, n_rows = log_f.shape
    pointwise = np.empty(n_rows)
    member = np.empty(log_f.shape)
    share = np.zeros(n_classes)
    mean_gate = np.empty(n_classes)
    # For one block's completions: π_mk; pull_mk = weight · ∂ℓ/∂π_mk; and two rows of scratch.
    gate, pull, scratch = np.empty((3, max(n_classes, 2), BLOCK))
    gate = gate[:n_classes]
    first = 0
    while first < n_rows:
        # Take as many rows, up to before ``last``, as have room for their completions in a block.
        start = starts[first]
        last = np.searchsorted(starts, start + BLOCK, side="right") - 1
        n = starts[last] - start
        logits(beta, x, start, n, gate)
        if offset is not None:
            add_offset(offset, start, n, gate)
        softmax(gate, n, scratch[0], scratch[1])
        for s in range(first, last):
            top = log_f[0, s]
            for k in range(1, n_classes):
                top = max(top, log_f[k, s])
            # ``member`` holds in turn f_k / e^top, then f_k / Σ_j π̄_j f_j, and last the membership.
            total = 1e-300
            for k in range(n_classes):
                mean = 0.0
                for m in range(starts[s], starts[s + 1]):
                    mean += chance[m] * gate[k, m - start]
                mean_gate[k] = mean
                member[k, s] = exp_negative(log_f[k, s] - top)
                total += mean * member[k, s]
            pointwise[s] = top + math.log(total)
            for k in range(n_classes):
                member[k, s] /= total
                for m in range(starts[s], starts[s + 1]):
                    pull[k, m - start] = weight[s] * chance[m] * member[k, s]
                member[k, s] *= mean_gate[k]
        # This mean is also each completion's chance given the responses, times the row's weight.
        mean_pull = scratch[0]
        mean_pull[:] = 0.0
        for k in range(n_classes):
            for i in range(n):
                mean_pull[i] += gate[k, i] * pull[k, i]
        for k in range(n_classes):
            total = 0.0
            for i in range(n):
                total += gate[k, i] * mean_pull[i]
                # ∂ℓ/∂η_mk = π_mk (pull_mk − Σ_j π_mj pull_mj).
                pull[k, i] = gate[k, i] * (pull[k, i] - mean_pull[i])
            share[k] += total
        if gradient.size:
            add_scores(pull, x, start, n, gradient)
            if offset is not None:
                keep_residuals(pull, start, n, offset)
        first = last
    # The classes' gradients sum to zero, which gives the first one's.
    for k in range(1, len(gradient)):
        for p in range(gradient.shape[1]):
            gradient[0, p] -= gradient[k, p]
    return pointwise, share, member
