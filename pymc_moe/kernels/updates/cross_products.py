"""Weighted cross-products of a model matrix, as symmetric rank-k updates.

``x`` is X', (P, N), so that each column of X lies together in memory.
"""

import numpy as np
from scipy.linalg import blas

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.compiled import inner_kernel, kernel

# Entries of the matrix weighted at a time: 512 kB, which stays in a core's own cache.
_CHUNK = 65536
# Up to so many columns, the copies that BLAS needs cost more than its faster arithmetic saves.
_NARROW = 64
# Rows of a narrow matrix that are weighted at a time.
_ROWS = 512


@inner_kernel
def _add_tile(left: Floats, x: Floats, q: int, start: int, n: int, tile: Floats) -> None:
    """Add to ``tile`` the 3 × 3 products of ``left`` with columns q to q + 2, over n rows.

    ``left`` holds three weighted columns from row ``start`` on. The nine sums are spelt out, so
    that they stay in registers.
    """
    last = len(x) - 1
    a0 = left[0]
    a1 = left[1]
    a2 = left[2]
    b0 = x[q, start:]
    b1 = x[min(q + 1, last), start:]
    b2 = x[min(q + 2, last), start:]
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
    for i in range(n):
        s00 += a0[i] * b0[i]
        s01 += a0[i] * b1[i]
        s02 += a0[i] * b2[i]
        s10 += a1[i] * b0[i]
        s11 += a1[i] * b1[i]
        s12 += a1[i] * b2[i]
        s20 += a2[i] * b0[i]
        s21 += a2[i] * b1[i]
        s22 += a2[i] * b2[i]
    for place, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
        tile[place // 3, place % 3] += total


@kernel
def _narrow(x: Floats, weight: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Return the lower triangle of X'WX, and X'target, by tiles of 3 × 3 columns."""
    n_columns, n_rows = x.shape
    # The last tiles may reach two past the edge.
    gram = np.zeros((n_columns + 2, n_columns + 2))
    h = np.zeros(n_columns)
    left = np.zeros((3, _ROWS))
    for start in range(0, n_rows, _ROWS):
        n = min(_ROWS, n_rows - start)
        w = weight[start:]
        part = target[start:]
        for p in range(0, n_columns, 3):
            for j in range(min(3, n_columns - p)):
                column = x[p + j, start:]
                weighted = left[j]
                total = 0.0
                for i in range(n):
                    weighted[i] = column[i] * w[i]
                    total += column[i] * part[i]
                h[p + j] += total
            for q in range(0, p + 1, 3):
                _add_tile(left, x, q, start, n, gram[p:, q:])
    return gram[:n_columns, :n_columns], h


@kernel
def _weigh(x: Floats, weight: Floats, target: Floats, start: int, out: Floats, h: Floats) -> None:
    """Write a chunk of √weight · x to ``out``, and add its part of X'target to ``h``."""
    n = out.shape[1]
    root = np.sqrt(weight[start : start + n])
    part = target[start : start + n]
    for p in range(x.shape[0]):
        column = x[p, start : start + n]
        weighted = out[p]
        total = 0.0
        for i in range(n):
            weighted[i] = column[i] * root[i]
            total += column[i] * part[i]
        h[p] += total


def normal_equations(x: Floats, weight: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Return the lower triangle of X'WX, (P, P), and X'target, (P,), for ``x`` = X' of (P, N)."""
    n_columns, n_rows = x.shape
    if x.size <= _CHUNK:
        # The matrix is in cache anyway, and a small fit need not compile the loops.
        return np.asfortranarray((x * weight) @ x.T), x @ target
    if n_columns <= _NARROW:
        gram, h = _narrow(x, weight, target)
        return np.asfortranarray(gram), h
    step = min(n_rows, max(_CHUNK // n_columns, 256))
    gram = np.zeros((n_columns, n_columns), order="F")
    h = np.zeros(n_columns)
    space = np.empty(n_columns * step)
    for start in range(0, n_rows, step):
        chunk = space[: n_columns * min(step, n_rows - start)].reshape(n_columns, -1)
        _weigh(x, weight, target, start, chunk, h)
        gram = blas.dsyrk(1.0, chunk.T, beta=1.0, c=gram, trans=1, lower=1, overwrite_c=1)
    return gram, h
