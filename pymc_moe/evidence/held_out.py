"""How well a number of classes predicts clusters that were held out, for survey designs."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.climbing import climb
from pymc_moe.model.mixture import Mixture
from pymc_moe.sampling.lending import spread

_N_FOLDS = 10


def _score(
    arrays: Mixture, start: Floats, precision: Floats, is_held: Flags
) -> tuple[float, float]:
    rows, pointwise = arrays.rows, np.empty(len(arrays.rows.weight))
    held = np.bincount(rows.of_individual, arrays.design.weight * is_held)
    rows = replace(rows, weight=np.maximum(rows.weight - held, 0.0))
    rest = replace(arrays, observations=replace(arrays.observations, rows=rows))
    arrays.classify(climb(rest, start, precision, 1.0, 500)[0], pointwise=pointwise)
    return float(held @ pointwise), float(held.sum())


def held_out_clusters(arrays: Mixture, x: Floats) -> tuple[Floats, Floats]:
    """Return each fold's weighted log density, and its weight (Wieczorek and others 2022).

    The fit without a fold is the weighted mode nearest to the best of the draws ``x``, with an
    N(0, 1) prior on each standardised coefficient. Folds are the same for every number of classes.
    """
    precision = np.zeros(arrays.size)
    precision[: arrays.layout.n_leading] = 0.1
    for shrinkage in arrays.with_gate(baseline=None).shrinkages:
        precision[shrinkage.index] = 1.0 / np.minimum(arrays.units[shrinkage.index], 1.0) ** 2
    start = max(x, key=lambda draw: arrays.classify(draw)[0])
    ((start, _),) = spread([partial(climb, arrays, start, precision, 1.0, 500)])
    score, fold = partial(_score, arrays, start, precision), arrays.design.folds(_N_FOLDS)
    return tuple(np.transpose(spread(partial(score, fold == f) for f in range(fold.max() + 1))))
