"""Other measures by which to compare numbers of classes."""

import math

import numpy as np
from scipy.special import logsumexp

from pymc_moe.compat import pointwise_loo
from pymc_moe.data.units import unit_codes
from pymc_moe.experts.protocols import curve_of
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import Peak
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.results.likelihood import pointwise
from pymc_moe.validation import treating_warnings

# The pointwise log likelihood is held for this many draws × rows at a time.
_CHUNK = 10_000_000
# If a row's log likelihood has a smaller range than this over the draws, its importance weights
# have no long tail, and need no smoothing.
_TAME = 3.0


def leave_one_out(arrays: Mixture, x: Floats) -> tuple[float, float]:
    """Return the Pareto-smoothed leave-one-out log density of draws ``x``, and its error."""
    rows = arrays.rows
    # One individual stands for each distinct row.
    _, representatives = np.unique(rows.of_individual, return_index=True)
    chunks = []
    for individuals in np.array_split(representatives, 1 + len(representatives) * len(x) // _CHUNK):
        part = arrays.subset(individuals)
        log_likelihood = np.array(list(pointwise(part, x)))
        # Plain importance sampling gives the harmonic mean of the likelihood.
        loo = math.log(len(x)) - logsumexp(-log_likelihood, axis=0)
        needs_smoothing = np.ptp(log_likelihood, axis=0) > _TAME
        if needs_smoothing.any():
            with treating_warnings("ignore"):
                loo[needs_smoothing] = pointwise_loo(log_likelihood[:, needs_smoothing])
        chunks.append(loo[part.rows.of_individual])
    by_row = np.concatenate(chunks)
    total = float(by_row @ rows.size)
    return total, math.sqrt((by_row - total / rows.size.sum()) ** 2 @ rows.size)


def _answering_weights(arrays: Mixture) -> Floats:
    """Return the weights of the individuals in the likelihood: with a response or a known class."""
    observations = arrays.observations
    n_answers = np.zeros(len(observations.label))
    for family, encoded in zip(arrays.experts, observations.encoded, strict=True):
        by_record = (~np.isnan(family.outcome_values(encoded))).sum(axis=1, dtype=float)
        n_answers += observations.to_patterns(by_record[None])[0]
    is_answering = (n_answers > 0) | (observations.known != UNKNOWN).any(axis=0)
    return arrays.design.weight[is_answering[observations.pattern]]


def _n_weightless(bound: BoundModel) -> int:
    """Return how many individuals would be in the likelihood but for a weight of zero."""
    spec = bound.specification
    frame = bound.frame
    assert spec.survey is not None
    in_subset = spec.survey.in_subset(frame, quiet=True)
    has_response = frame[spec.responses].notna().any(axis=1)
    has_required = frame[spec.required].notna().all(axis=1)
    is_weightless = in_subset & has_response & has_required & ~bound.is_used
    return len(np.unique(unit_codes(frame, spec.unit)[is_weightless]))


def _n_aliased(columns: Floats) -> int:
    """Return how many of P model columns, (P, N), are redundant: P less their rank."""
    products = columns @ columns.T
    norm = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    rank = np.linalg.matrix_rank(products / np.outer(norm, norm), hermitian=True)
    return len(columns) - int(rank)


def n_parameters(arrays: Mixture) -> int:
    """Return how many parameters the likelihood has. A column that adds nothing has none."""
    n_classes = arrays.n_classes
    # One class's row of the gate is not free.
    size = arrays.size - len(arrays.rows.x) - (n_classes - 1) * _n_aliased(arrays.rows.x)
    of_latent = arrays.latent.model_columns(arrays.observations)
    if of_latent is not None:
        size -= arrays.latent.size // len(of_latent) * _n_aliased(of_latent)
    for family, encoded in zip(arrays.experts, arrays.observations.encoded, strict=True):
        if curve := curve_of(family):
            columns = curve.columns(encoded[~np.isnan(encoded[:, 0])]).T
            # Redundant columns count once in all, and again for each further class that has its
            # own coefficients for them.
            by_class = _n_aliased(np.delete(columns, curve.common, axis=0))
            size -= _n_aliased(columns) + (n_classes - 1) * by_class
    return int(size)


def of_maximum(bound: BoundModel, maximum: Peak) -> dict[str, float | list[float]]:
    """Return the comparison's columns that rest on the maximised likelihood, by name.

    As in Mplus, a design's weights are scaled to sum to the number of individuals with a response.
    That number includes any whose weight is zero.
    """
    arrays = bound.arrays
    log_likelihood = maximum.value
    weight = _answering_weights(arrays)
    size = n_parameters(arrays)
    if math.isnan(log_likelihood):
        return {"log_likelihood": log_likelihood, "n_parameters": size}
    if arrays.design.is_survey:
        scale = (len(weight) + _n_weightless(bound)) / float(weight.sum())
        return {
            "log_likelihood": log_likelihood * scale,
            "n_parameters": size,
            "maximum": maximum.x.tolist(),
        }
    n = weight.sum()
    deviance = -2.0 * log_likelihood
    return {
        "aic": deviance + 2.0 * size,
        "bic": deviance + math.log(n) * size,
        "adjusted_bic": deviance + math.log((n + 2) / 24) * size,
        "log_likelihood": log_likelihood,
        "n_parameters": size,
        "maximum": maximum.x.tolist(),
    }
