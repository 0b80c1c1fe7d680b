"""Whether the gate's covariates have changed what the classes are."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, softmax

from pymc_moe.data.wording import joined
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.kernels.posterior.matching import assign
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import climb
from pymc_moe.model.design_variance import mild_precision
from pymc_moe.model.first_step import TWO_STEP, early_terms
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.draws import Draws

# The share of people whose class must differ, and the chance that noise passes for a change.
_MUCH, _FALSE_ALARMS = 0.1, 0.001
_MOST_ROWS, _N_RESTARTS = 10_000, 3


def _without(arrays: Mixture, x: Floats, kept: Ints) -> tuple[Floats, float]:
    """Return a mode in which the gate has only some columns, and its gain on the experts in x."""
    gate, precision = arrays.gate.index[:, kept].ravel(), mild_precision(arrays)
    free, rng = (
        np.append(gate, range(arrays.layout.n_leading, arrays.size)),
        np.random.default_rng(0),
    )
    held, lower = climb(arrays, x, precision, 1.0, 50, gate)
    starts, own = np.tile(held, (1 + _N_RESTARTS, 1)), arrays.expert_index
    starts[1:, own] = held[own].mean(axis=0) + 0.5 * rng.standard_normal((_N_RESTARTS, *own.shape))
    modes = [climb(arrays, start, precision, 1.0, 150, free) for start in starts]
    best, upper = max(modes, key=lambda mode: mode[1])
    return best, upper - lower


def moved_classes(bound: BoundModel, draws: Draws) -> Iterator[str]:
    """Compare the fit with the mode of the model with no gate, on the same rows.

    If the model is true, both estimate the same experts. Twice the gap in the smaller model's log
    likelihood is then at most about a χ² on their parameters.
    """
    arrays, stays = bound.arrays.without_groups(), early_terms(bound)
    is_open = arrays.n_classes > max(arrays.gate.n_pinned, 1) and arrays.gate.has_intercept
    is_open &= arrays.is_differentiable and not arrays.needs_pymc and not bound.panel
    if all(stays) or TWO_STEP in draws.groups["posterior"].attrs or not is_open:
        return
    if len(arrays.rows.weight) > _MOST_ROWS:
        arrays = arrays.one_by_one(evenly(_MOST_ROWS, arrays.design.n))
    kept = [own for own, is_kept in zip(bound.matrix.term_places, stays, strict=True) if is_kept]
    x, share = draws.x[:, : arrays.size].mean(axis=0), draws.of("share").mean(axis=0)
    arrays.gate.beta(x)[:] = 0.0
    arrays.gate.beta(x)[:, 0] = np.log(share + 1e-12)
    with one_blas_thread():
        mode, gain = _without(arrays, x, np.concatenate(kept))
    other, weight = arrays.classify(mode)[1], arrays.rows.by_pattern(arrays.rows.weight[None])[0]
    ours, theirs = (
        softmax(arrays.log_density(point) + np.log(own + 1e-300)[:, None], axis=0)
        for point, own in ((x, share), (mode, other))
    )
    gaps = np.abs(ours[:, None] - theirs) @ weight / weight.sum() / 2
    moved = gaps[range(len(gaps)), order := assign(gaps, arrays.gate.n_pinned)].sum()
    # Clusters add to the weights' design effect.
    effect = 2 * np.mean(arrays.design.weight**2) if arrays.design.is_survey else 1.0
    if moved > _MUCH and 2 * gain > effect * chdtri(
        arrays.size - arrays.layout.n_leading, _FALSE_ALARMS
    ):
        before, after = (joined([f"{own:.0%}" for own in each]) for each in (other[order], share))
        yield (
            f"The covariates have moved the classes: about {moved:.0%} of individuals would be "
            f"in another without them, and the shares would be {before}, not {after}. To settle "
            "the classes by the responses alone, use two_step=True."
        )
