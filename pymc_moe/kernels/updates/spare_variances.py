"""One class's prior variances, with spare ones from the prior that its coefficients share.

A coefficient that takes a spare leaves its old variance in that place. The spares are independent
draws from the prior before and after, so a few sets of them serve any number of coefficients.
"""

from typing import NamedTuple

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import inner_strict_kernel

# The sets of spares, which coefficients use in turn.
N_SETS = 8


class Pool(NamedTuple):
    """Places for variances: one for each term, then ``N_SETS`` sets of M − 1 spares.

    A term is a column of the model matrix, or several that share a variance. Each chooses among M
    candidates: its own variance, and one set of spares.

    Attributes
    ----------
    variance : all of them, in an order that never changes
    held : for each place, the index in ``variance`` of what it holds now
    term : (P,), each column's place; −1 for the intercept
    intercept_variance : fixed, and the intercept's only candidate
    n_candidates : M
    """

    variance: Floats
    held: Ints
    term: Ints
    intercept_variance: float
    n_candidates: int


@inner_strict_kernel
def _place(pool: Pool, p: int, turn: int, m: int) -> int:
    """Return the place of column p's candidate m, where candidate 0 is its current variance."""
    first = len(pool.held) - (1 + turn % N_SETS) * (pool.n_candidates - 1)
    return first + m - 1 if m > 0 else pool.term[p]


@inner_strict_kernel
def offer(pool: Pool, p: int, turn: int, out: Floats) -> None:
    """Write column p's M candidates to ``out``: its own variance, then the set for its turn."""
    for m in range(len(out)):
        if pool.term[p] < 0:
            out[m] = pool.intercept_variance
        else:
            out[m] = pool.variance[pool.held[_place(pool, p, turn, m)]]


@inner_strict_kernel
def take(pool: Pool, p: int, turn: int, m: int) -> None:
    """Give column p the candidate m of those that :func:`offer` wrote."""
    term = pool.term[p]
    spare = _place(pool, p, turn, m)
    if term >= 0:
        pool.held[term], pool.held[spare] = pool.held[spare], pool.held[term]
