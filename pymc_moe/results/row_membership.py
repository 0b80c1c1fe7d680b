"""The distinct rows' class probabilities, and which of those rows have answers behind them.

A *distinct row* stands for all individuals with the same covariates and responses.

Shapes: S draws of D parameters, K classes, G distinct rows, M records and T waves.
"""

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture


def mean_membership(arrays: Mixture, x: Floats) -> Floats:
    """Average each distinct row's class probabilities, (K, G), over the draws ``x``, (S, D)."""
    shape = (arrays.n_classes, len(arrays.rows.weight))
    total = np.zeros(shape)
    probability = np.zeros(shape)
    with one_blas_thread():
        for draw in x:
            arrays.classify(draw, membership=probability)
            total += probability
    return total / len(x)


def answered_records(bound: BoundModel) -> Flags:
    """Return whether each record has a response or a known class, (M,).

    Where the package does not know the responses, as in a user's own model, all count.
    """
    spec = bound.specification
    names = spec.responses if spec.labels is None else [*spec.responses, spec.labels]
    has_unnamed_responses = bound.arrays.experts and not spec.responses
    if has_unnamed_responses or not names or not set(names) <= set(bound.frame.columns):
        return np.ones(len(bound.records), dtype=bool)
    return np.asarray(bound.frame[names].notna().any(axis=1))[bound.records]


def answered_waves(bound: BoundModel) -> Flags:
    """Return whether each distinct row answered at each wave, (T, G). Without waves T is 1."""
    observations = bound.arrays.observations
    rows = observations.rows
    is_seen = np.zeros((observations.n_waves, len(rows.weight)), dtype=bool)
    answered = answered_records(bound)
    is_seen[observations.wave[answered], rows.of_individual[bound.owner[answered]]] = True
    return is_seen
