"""Move each coefficient of one class together with its prior variance, with classes summed out.

Given the other classes, a row's likelihood is (e^(a+d) + 1) / (e^a + 1) times a constant, where a
is the gate's log odds of this class and d the log ratio of its density to its rivals'.

Shapes: G rows, P columns, B columns in a block.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.compiled import (
    exp_negative,
    inner_kernel,
    inner_strict_kernel,
    strict_kernel,
    weighted_log_sum,
)
from pymc_moe.kernels.membership.logit import BLOCK
from pymc_moe.kernels.membership.rows import SparseColumns
from pymc_moe.kernels.updates.candidates import scan
from pymc_moe.kernels.updates.spare_variances import N_SETS, Pool, offer, take


class Tempering(NamedTuple):
    """A target with the likelihood to the power ``heat``, times a Gaussian factor.

    ``pull``, (P,), is the factor's log gradient at the current coefficients, and ``stiffness``,
    (P, P), its precision; both are empty where there is none. ``backwards`` reverses the sweep.
    """

    heat: float
    pull: Floats
    stiffness: Floats
    backwards: bool


UNTEMPERED = Tempering(heat=1.0, pull=np.empty(0), stiffness=np.empty((0, 0)), backwards=False)


class Blocks(NamedTuple):
    """The columns to visit: block b is ``columns[starts[b]:starts[b + 1]]``, at most ``N_SETS``.

    After the first ``n_common`` blocks, each is one rare column.
    """

    columns: Ints
    starts: Ints
    n_common: int


@inner_kernel
def move_odds(odds: Floats, x: Floats, block: Ints, shift: Floats, n: int, out: Floats) -> None:
    """Write the first n of ``odds``, plus ``shift`` times the columns ``block`` of ``x``."""
    for i in range(n):
        out[i] = odds[i]
    for j in range(len(block)):
        column = x[block[j]]
        step = shift[j]
        for i in range(n):
            out[i] += step * column[i]


@inner_kernel
def evaluate(rows: Floats, ratio: Floats, weight: Floats) -> float:
    """Return the log likelihood, Σ weight · ℓ, with ℓ = log(e^(a+d) + 1) − log(e^a + 1).

    ``rows``, (4, G), has four numbers for each row of the data: ``rows[0]`` holds a, ``rows[1]``
    gets ℓ', ``rows[2]`` gets −ℓ'', and ``rows[3]`` is scratch. ``ratio``, (G,), is d.
    """
    value = 0.0
    factor = rows[3]
    for start in range(0, len(weight), BLOCK):
        n = min(BLOCK, len(weight) - start)
        w = weight[start:]
        d = ratio[start:]
        odds = rows[0, start:]
        slope = rows[1, start:]
        curvature = rows[2, start:]
        # log(e^a + 1) = max(a, 0) + log(1 + e^−|a|). The first terms add up in `linear`, and the
        # second are the logs of `factor`.
        linear = 0.0
        for i in range(n):
            a = odds[i]
            c = a + d[i]
            e_gate = exp_negative(-abs(a))
            e_member = exp_negative(-abs(c))
            # `gate` is 1 / (1 + e_gate), the gate's chance of the likelier of this class and its
            # rivals. `member` is the same given the responses. One division serves for both.
            both = 1.0 / ((1.0 + e_gate) * (1.0 + e_member))
            gate = both * (1.0 + e_member)
            member = both * (1.0 + e_gate)
            # max(a + d, 0) less the constant max(d, 0), which is huge where a label is known.
            inside = a + (d[i] if d[i] < 0.0 else 0.0)
            outside = -d[i] if d[i] > 0.0 else 0.0
            linear += w[i] * ((inside if inside > outside else outside) - (a if a > 0.0 else 0.0))
            factor[i] = (1.0 + e_member) * gate
            posterior = member if c > 0.0 else e_member * member
            prior = gate if a > 0.0 else e_gate * gate
            slope[i] = posterior - prior
            curvature[i] = e_gate * gate * gate - e_member * member * member
        value += linear + weighted_log_sum(factor, w, n)
    return value


@inner_kernel
def _expand(
    rows: Floats, x: Floats, block: Ints, weight: Floats, gradient: Floats, information: Floats
) -> None:
    """Write ℓ' and −ℓ'' along the B columns ``block`` of ``x``, with a positive diagonal.

    ℓ' goes to ``gradient`` and −ℓ'' to ``information``, whose last row is scratch.

    ``rows`` is as :func:`evaluate` left it. The information only shapes a proposal, so with many
    rows a quarter of them is enough for the entries off the diagonal.
    """
    bent = rows[3]  # weight · −ℓ'' · the column
    squares = information[-1]
    thinning = 4 if len(weight) > 12 * BLOCK else 1
    for j in range(len(block)):
        gradient[j] = 0.0
        squares[j] = 0.0
        for other in range(j + 1):
            information[j, other] = 0.0
    for start in range(0, len(weight), BLOCK):
        n = min(BLOCK, len(weight) - start)
        w = weight[start:]
        slope = rows[1, start:]
        curvature = rows[2, start:]
        for j in range(len(block)):
            column = x[block[j], start:]
            score = square = diagonal = 0.0
            for i in range(n):
                weighted = w[i] * column[i]
                score += weighted * slope[i]
                square += weighted * slope[i] * slope[i] * column[i]
                bent[i] = weighted * curvature[i]
                diagonal += bent[i] * column[i]
            gradient[j] += score
            squares[j] += square
            information[j, j] += diagonal
            for other in range(j):
                column = x[block[other], start:]
                total = 0.0
                for i in range(n // thinning):
                    total += bent[i] * column[i]
                information[j, other] += thinning * total
    for j in range(len(block)):
        # A mixture's likelihood need not be concave; the squared scores are never negative.
        information[j, j] = max(information[j, j], 0.5 * squares[j])
        for other in range(j):
            information[other, j] = information[j, other]


@inner_strict_kernel
def _temper(
    tempering: Tempering,
    moved: Ints,
    usual: float,
    shift: Floats,
    gradient: Floats,
    information: Floats,
) -> float:
    """Turn the likelihood's ``gradient`` and ``information`` into the tempered target's.

    They are taken where the columns ``moved`` have changed by ``shift``, and the intercept by
    −``usual`` times that. Returns what the Gaussian factor's log has gained there.
    """
    heat, pull, stiffness, _ = tempering
    if len(pull) == 0:
        return 0.0
    gain = 0.0
    for j in range(len(moved)):
        p = moved[j]
        # The factor's log gradient along this column's move, before the shift and then after it.
        before = pull[p] - usual * pull[0]
        slope = before
        for other in range(len(moved)):
            bend = stiffness[p, moved[other]]
            bend -= usual * (2.0 * stiffness[0, p] - usual * stiffness[0, 0])
            information[j, other] = heat * information[j, other] + bend
            slope -= bend * shift[other]
        gradient[j] = heat * gradient[j] + slope
        # The factor's log is quadratic, so the trapezoid rule is exact.
        gain += 0.5 * (before + slope) * shift[j]
    return gain


@strict_kernel
def spike_sweep(
    beta: Floats,
    pool: Pool,
    x: Floats,
    weight: Floats,
    sparse: SparseColumns,
    blocks: Blocks,
    ratio: Floats,
    noise: Floats,
    space: Floats,
    tempering: Tempering,
    lean: float,
    rates: Floats,
) -> int:
    """Update one class's coefficients and ``pool`` in place.

    Each block is proposed by :func:`candidates.scan`, in a random direction, and a Metropolis test
    makes that exact.

    With a rare column the intercept moves too, so that only the column's few rows change. That is
    cheap, and it is the one direction in which a level that a class never has can roam.

    Parameters
    ----------
    beta : (P,)
    pool : its variances
    x, weight : (P, G) and (G,), the model matrix and the rows' weights
    sparse : the rows in which each rare column differs from its usual value
    blocks
    ratio : (G,), d
    noise : (P, 4), for each turn a standard normal and a uniform for the scan; and at a block's
        first turn, uniforms for its direction and its test
    space : (3, 4, G), scratch, with the log odds a in ``space[0, 0]``
    tempering
    lean : as in :func:`candidates.scan`
    rates : gets each block's probability of acceptance

    Returns
    -------
    The i, 0 or 1, for which ``space[i, 0]`` holds the new log odds.
    """
    heat, pull, stiffness, backwards = tempering
    candidates = np.empty((N_SETS, pool.n_candidates))
    information = np.empty((N_SETS + 1, N_SETS))
    gradient = np.empty(N_SETS)
    shift = np.empty(N_SETS)
    ends = np.empty((2, N_SETS))  # the block's coefficients now, and as proposed
    turns = np.empty(N_SETS, np.int64)
    chosen = np.empty(N_SETS, np.int64)
    moved = np.empty(N_SETS, np.int64)
    # space[0] and space[1] take turns as the current rows and the trial, so nothing is copied.
    now = 0
    value = 0.0
    is_evaluated = False  # whether `value` and the current rows' derivatives are up to date
    for count in range(len(rates)):
        current = space[now]
        trial = space[1 - now]
        b = len(rates) - 1 - count if backwards else count
        first = blocks.starts[b]
        n = blocks.starts[b + 1] - blocks.starts[b]
        for j in range(n):
            turns[j] = first + (j if noise[first, 2] < 0.5 else n - 1 - j)
            p = blocks.columns[turns[j]]
            moved[j] = p
            ends[0, j] = beta[p]
            shift[j] = 0.0
            offer(pool, p, turns[j], candidates[j])

        low = sparse.starts[moved[0]]
        high = sparse.starts[moved[0] + 1]
        is_rare = b >= blocks.n_common
        if is_rare:
            # Gather the column's few rows into a model matrix of one column.
            matrix = sparse.values[low:high].reshape(1, -1)
            block = np.empty(1, np.int64)
            block[0] = 0
            w = sparse.weight[low:high]
            d = space[2, 0]
            usual = sparse.usual[moved[0]]
            rows = trial
            is_evaluated = False
            for i in range(high - low):
                row = np.uint64(sparse.rows[low + i])
                trial[0, i] = current[0, row]
                d[i] = ratio[row]
        else:
            matrix = x
            block = moved[:n]
            w = weight
            d = ratio
            usual = 0.0
            rows = current

        # Side 0 draws the proposal from the expansion here. Side 1 weighs the way back, from the
        # expansion there. In a loop, each inlined kernel is compiled only once.
        log_ratio = 0.0
        new_value = value
        for side in range(2):
            if side == 1:
                for j in range(n):
                    shift[j] = ends[1, j] - ends[0, j]
                move_odds(rows[0], matrix, block, shift, len(w), trial[0])
                rows = trial
                value = new_value
            if side == 1 or not is_evaluated:
                new_value = evaluate(rows, d, w)
            _expand(rows, matrix, block, w, gradient, information)
            log_ratio += _temper(tempering, moved[:n], usual, shift, gradient, information)
            start = ends[side, :n]
            n_drawn = n if side == 0 else 0
            draws = noise[first : first + n_drawn]
            log_proposal = scan(
                start, ends[1 - side], candidates, gradient, information, draws, chosen, lean
            )
            log_ratio += -log_proposal if side == 0 else log_proposal
        lift = -shift[0] * usual  # the intercept's change
        log_ratio += (
            heat * (new_value - value) - lift * (beta[0] + 0.5 * lift) / pool.intercept_variance
        )
        rates[b] = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
        is_evaluated = not is_rare
        if noise[first, 3] >= rates[b]:
            continue

        for j in range(n):
            beta[moved[j]] = ends[1, j]
            take(pool, moved[j], turns[j], chosen[j])
            for q in range(len(pull)):
                pull[q] -= shift[j] * stiffness[moved[j], q] + lift * stiffness[0, q]
        beta[0] += lift
        if is_rare:
            for i in range(high - low):
                current[0, np.uint64(sparse.rows[low + i])] = trial[0, i]
        else:
            now = 1 - now
            value = new_value
    return now
