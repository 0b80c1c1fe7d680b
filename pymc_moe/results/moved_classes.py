"""Whether the gate's covariates have changed what the classes are."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, softmax

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.kernels.posterior.matching import assign
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import climb
from pymc_moe.model.design_variance import mild_precision
from pymc_moe.model.first_step import TWO_STEP, early_terms
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.display import percentages
from pymc_moe.results.draws import Draws

# A warning needs more than this share of individuals to change class.
_MUCH = 0.1
# The chance that noise passes for a change.
_FALSE_ALARMS = 0.001
# With more distinct rows than this, the check uses only this many individuals, evenly spaced.
_MOST_ROWS = 10_000
# How many further climbs start from random experts.
_N_RESTARTS = 3


def _restricted_mode(arrays: Mixture, x: Floats, kept_columns: Ints) -> tuple[Floats, float]:
    """Return the best mode found when the gate has only ``kept_columns``, and its gain.

    The gain is in log density, over the best point that holds the experts as they are in ``x``.
    """
    precision = mild_precision(arrays)
    free_in_gate = arrays.gate.index[:, kept_columns].ravel()
    held, held_height = climb(
        arrays, x, precision, prior_weight=1.0, n_iterations=50, free=free_in_gate
    )

    # One climb starts from there, and the others from experts scattered around their mean.
    rng = np.random.default_rng(0)
    experts = arrays.expert_index
    noise = 0.5 * rng.standard_normal((_N_RESTARTS, *experts.shape))
    starts = np.tile(held, (1 + _N_RESTARTS, 1))
    starts[1:, experts] = held[experts].mean(axis=0) + noise
    free = np.append(free_in_gate, range(arrays.layout.n_leading, arrays.size))
    modes = [
        climb(arrays, start, precision, prior_weight=1.0, n_iterations=150, free=free)
        for start in starts
    ]
    best, best_height = max(modes, key=lambda mode: mode[1])
    return best, best_height - held_height


def _membership(arrays: Mixture, x: Floats, share: Floats) -> Floats:
    """Return the class probabilities, (K, U), of the U distinct patterns of responses.

    They follow from the experts in ``x``, (D,), and the ``share``, (K,), with no covariates.
    """
    return softmax(arrays.log_density(x) + np.log(share + 1e-300)[:, None], axis=0)


def moved_classes(bound: BoundModel, draws: Draws) -> Iterator[str]:
    """Yield a warning if the classes would be others without the gate's covariates.

    The fit is compared with the mode of the model that lacks them, on the same rows. If the model
    is true, both estimate the same experts. Twice the gap in the smaller model's log likelihood is
    then at most about a χ² on their parameters.
    """
    arrays = bound.arrays.without_random_terms()
    # The smaller model keeps the intercept, and the terms that also act on the responses.
    term_stays = early_terms(bound)
    if all(term_stays) or TWO_STEP in draws.groups["posterior"].attrs:
        return
    has_latent_class = arrays.n_classes > max(arrays.gate.n_pinned, 1)
    can_climb = arrays.is_differentiable and not arrays.needs_pymc
    if not (has_latent_class and arrays.gate.has_intercept and can_climb):
        return
    if not arrays.latent.keeps_class:
        # The comparison below is of each individual's one class.
        return
    if len(arrays.rows.weight) > _MOST_ROWS:
        arrays = arrays.one_by_one(evenly(_MOST_ROWS, arrays.design.n))

    # Start from the fit's experts, with a gate that gives everyone the fit's shares.
    x = draws.x[:, : arrays.size].mean(axis=0)
    share = draws.of("share").mean(axis=0)
    beta = arrays.gate.beta(x)  # A view of x.
    beta[:] = 0.0
    beta[:, 0] = np.log(share + 1e-12)
    terms = zip(bound.matrix.term_places, term_stays, strict=True)
    kept_columns = np.concatenate([columns for columns, stays in terms if stays])
    with one_blas_thread():
        mode, gain = _restricted_mode(arrays, x, kept_columns)
    _, share_without = arrays.classify(mode)

    # Match the two sets of classes so that the fewest individuals change theirs.
    membership = _membership(arrays, x, share)
    membership_without = _membership(arrays, mode, share_without)
    weight = arrays.rows.by_pattern(arrays.rows.weight[None])[0]
    # Whoever moves leaves one class and joins another, so half the absolute difference counts.
    gaps = np.abs(membership[:, None] - membership_without) @ weight / weight.sum() / 2
    order = assign(gaps, arrays.gate.n_pinned)
    moved = gaps[range(len(gaps)), order].sum()

    # The weights' design effect is doubled, as a rough allowance for any clusters.
    design_effect = 2 * np.mean(arrays.design.weight**2) if arrays.design.is_survey else 1.0
    critical_value = chdtri(arrays.size - arrays.layout.n_leading, _FALSE_ALARMS)
    if moved > _MUCH and 2 * gain > design_effect * critical_value:
        yield (
            f"The covariates have moved the classes: about {moved:.0%} of individuals would be "
            "in another without them, and the shares would be "
            f"{percentages(share_without[order])}, not {percentages(share)}. To settle the "
            "classes by the responses alone, use two_step=True."
        )
