"""How well a number of classes predicts clusters that were held out, for survey designs."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.climbing import climb
from pymc_moe.model.mixture import Mixture
from pymc_moe.sampling.parallel import offload, parallel_map

_N_FOLDS = 10


def _mode(arrays: Mixture, start: Floats, precision: Floats) -> Floats:
    """Return the posterior mode nearest to ``start``, with normal priors of this precision."""
    mode, _ = climb(arrays, start, precision, prior_weight=1.0, n_iterations=500)
    return mode


def _score(
    arrays: Mixture, start: Floats, precision: Floats, is_held: Flags
) -> tuple[float, float]:
    """Fit without the individuals ``is_held``; return their weighted log density, and weight."""
    rows = arrays.rows
    held_weight = np.bincount(rows.of_individual, arrays.design.weight * is_held)
    other_rows = replace(rows, weight=np.maximum(rows.weight - held_weight, 0.0))
    others = replace(arrays, observations=replace(arrays.observations, rows=other_rows))
    pointwise = np.empty(len(rows.weight))
    arrays.classify(_mode(others, start, precision), pointwise=pointwise)
    return float(held_weight @ pointwise), float(held_weight.sum())


def held_out_clusters(arrays: Mixture, x: Floats) -> tuple[Floats, Floats]:
    """Return each fold's weighted log density, and its weight (Wieczorek and others 2022).

    The fit without a fold is the weighted mode nearest to the best of the draws ``x``, with an
    N(0, 1) prior on each standardised coefficient. Folds are the same for every number of classes.
    """
    # The gate's and the latent's parameters get a vague prior, and then the shrunk ones theirs.
    precision = np.zeros(arrays.size)
    precision[: arrays.layout.n_leading] = 0.1
    for shrinkage in arrays.with_gate(baseline=None).shrinkages:
        precision[shrinkage.index] = 1.0 / np.minimum(arrays.units[shrinkage.index], 1.0) ** 2
    best_draw = max(x, key=lambda draw: arrays.classify(draw)[0])
    mode = offload(partial(_mode, arrays, best_draw, precision))
    fold = arrays.design.folds(_N_FOLDS)
    scores = parallel_map(
        partial(_score, arrays, mode, precision, fold == held) for held in range(fold.max() + 1)
    )
    log_density, weight = np.transpose(scores)
    return log_density, weight
