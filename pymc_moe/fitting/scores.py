"""The columns of a comparison's table that need no chains."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_moe.evidence import criteria
from pymc_moe.evidence.held_out import held_out_clusters
from pymc_moe.evidence.laplace import approximate
from pymc_moe.evidence.maximum import rests_on_one_value
from pymc_moe.evidence.surplus_starts import surplus_classes
from pymc_moe.fitting.maxima import Maxima
from pymc_moe.fitting.recipe import Recipe
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import Peak, highest_first
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.classification import answered_membership, relative_entropy
from pymc_moe.sampling.parallel import offload
from pymc_moe.sampling.search import starting_points, with_mild_gate

# A model's row of the comparison's table, or a part of it: values by column.
Row = dict[str, Any]

_COLLAPSED = (
    "Each solution that was found has a class on one value of a response. If that value means no "
    "answer, declare it missing; if it is a floor or a ceiling, use a Regression with censored=, "
    "or group the values and use Ordinal."
)


def class_columns(bound: BoundModel, x: Floats) -> Row:
    """Return how distinct and how large the classes are, on average over points ``x``, (S, D)."""
    probability, weight = answered_membership(bound, x)
    shares = np.mean([bound.arrays.classify(point)[1] for point in x], axis=0)
    return {
        "entropy": relative_entropy(probability, weight),
        "certainty": float(np.average(probability.max(axis=0), weights=weight)),
        "smallest_share": float(shares.min()),
    }


def peak_columns(bound: BoundModel, maximum: Peak) -> Row:
    """Return the columns that describe one maximum of the likelihood."""
    # A maximum lacks any groups' intercepts, which end the vector. They are taken as zero.
    x = np.pad(maximum.x, (0, bound.arrays.layout.n_trailing))
    row = class_columns(bound, x[None])
    # A maximum over the groups' intercepts would not be the likelihood's, which integrates them.
    if bound.arrays.gate.random_terms:
        return row
    row |= criteria.of_maximum(bound, maximum)
    if "bic" in row:
        # As in mclust, the charge is for assigning everyone to their likeliest class.
        probability, weight = answered_membership(bound, x[None])
        row["icl"] = row["bic"] - 2.0 * float(weight @ np.log(probability.max(axis=0)))
    return row


def maximum_columns(bound: BoundModel, maxima: Maxima) -> Row:
    """Return the row of a model whose maxima are known, but which has had no chains."""
    row = {"reliable": True, "note": "", "sampled": False} | peak_columns(bound, maxima.maximum)
    if "log_likelihood" in row:
        row |= {"n_starts": maxima.n_starts, "n_reached": maxima.n_reached}
    searched = with_mild_gate(bound.arrays)
    if rests_on_one_value(searched, maxima.modes[0].x):
        row |= {"collapsed": True, "reliable": False, "note": _COLLAPSED}
    return row


def held_out_columns(arrays: Mixture, x: Floats) -> Row:
    """Return the log density of a survey's held-out clusters, in all and by fold.

    The fits start from the best of the points ``x``, (S, D).
    """
    scores, weights = held_out_clusters(arrays, x)
    return {
        "held_out": float(scores.sum()),
        "fold_scores": scores.tolist(),
        "fold_weights": weights.tolist(),
    }


class ScoresAtModes(NamedTuple):
    """Further columns of a model's row, and the points from which its chains should start."""

    columns: Row
    starts: tuple[Floats, ...]


def _approximated(arrays: Mixture, modes: list[Peak], seed: int) -> tuple[Row, list[Peak]]:
    """Return the columns that approximate the evidence from the modes, and the modes best first."""
    # The 3 keeps this stream apart from those of the search for maxima.
    rng = np.random.default_rng([seed, arrays.n_classes, 3])
    with np.errstate(all="ignore"):
        approximation = approximate(arrays, [mode.x for mode in modes], rng)
    by_evidence = zip(approximation.by_mode.tolist(), modes, strict=True)
    ranked = highest_first(Peak(value, mode.x) for value, mode in by_evidence)
    columns = {
        "approximation": approximation.value,
        "ceiling": approximation.ceiling,
        "is_close": approximation.is_close,
        "has_surplus": bool(arrays.experts and surplus_classes(arrays, ranked[0].x)),
    }
    # Where the approximation is poor, the modes' heights are the better guide.
    return columns, ranked if approximation.is_close else modes


def score_at_modes(bound: BoundModel, maxima: Maxima, recipe: Recipe) -> ScoresAtModes:
    """Score a model as far as that can be done from its modes."""
    arrays = bound.arrays
    is_survey = arrays.design.is_survey
    modes = maxima.modes
    columns: Row = {}
    if recipe.refine or (arrays.gate.random_terms and not is_survey):
        columns["needs_chains"] = True
    elif recipe.evidence and not is_survey:
        columns, modes = offload(partial(_approximated, arrays, modes, recipe.entropy))
    starts = starting_points(arrays, with_mild_gate(arrays), modes, bound.baseline_rank)
    if is_survey and not recipe.refine:
        columns = held_out_columns(arrays, np.array(starts[:1]))
    return ScoresAtModes(columns, tuple(starts))
