"""Other measures by which to compare numbers of classes."""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_moe.compat import pointwise_loo
from pymc_moe.data.units import unit_codes
from pymc_moe.evidence.maximum import maximise, usual_starts
from pymc_moe.experts.dependence.shifted import Shifted
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.results.likelihood import pointwise
from pymc_moe.validation import treating_warnings

# The pointwise log likelihood is held for this many draws × rows at a time.
_CHUNK = 10_000_000
# A row whose log likelihood has a smaller range over the draws has no tail of weights to smooth.
_TAME = 3.0


def leave_one_out(arrays: Mixture, x: Floats) -> tuple[float, float]:
    """Return the Pareto-smoothed leave-one-out log density of draws ``x``, and its error."""
    rows = arrays.rows
    _, first = np.unique(rows.of_individual, return_index=True)
    parts = []
    for individuals in np.array_split(first, 1 + len(first) * len(x) // _CHUNK):
        part = arrays.subset(individuals)
        values = np.array(list(pointwise(part, x)))
        each, varies = math.log(len(x)) - logsumexp(-values, axis=0), np.ptp(values, axis=0) > _TAME
        if varies.any():
            with treating_warnings("ignore"):
                each[varies] = pointwise_loo(values[:, varies])
        parts.append(each[part.rows.of_individual])
    each = np.concatenate(parts)
    total = float(each @ rows.size)
    return total, math.sqrt((each - total / rows.size.sum()) ** 2 @ rows.size)


def _answering(arrays: Mixture) -> Floats:
    """Return the weights of those with a response or a label. No other is in the likelihood."""
    seen = arrays.observations
    pairs = zip(arrays.experts, seen.encoded, strict=True)
    n = np.zeros(len(seen.label))
    for family, own in pairs:
        n += seen.to_patterns((~np.isnan(family.outcome_values(own))).sum(axis=1)[None] * 1.0)[0]
    return arrays.design.weight[((n > 0) | (seen.label != UNKNOWN))[seen.pattern]]


def _n_weightless(bound: BoundModel) -> int:
    """Return how many individuals would be in the likelihood but for a weight of zero."""
    spec, frame = bound.specification, bound.frame
    assert spec.survey is not None
    would = spec.survey.in_subset(frame, quiet=True) & frame[spec.responses].notna().any(axis=1)
    would &= frame[spec.required].notna().all(axis=1) & ~bound.is_used
    return len(np.unique(unit_codes(frame, spec.unit)[would]))


def _n_aliased(columns: Floats) -> int:
    """Return how many of some model columns, (P, N), are sums of the others."""
    products = columns @ columns.T
    norm = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    return len(columns) - int(
        np.linalg.matrix_rank(products / np.outer(norm, norm), hermitian=True)
    )


def n_parameters(arrays: Mixture) -> int:
    """Return how many parameters the likelihood has. A column that adds nothing has none."""
    n_classes = arrays.n_classes
    size = arrays.size - len(arrays.rows.x) - (n_classes - 1) * _n_aliased(arrays.rows.x)
    if histories := arrays.observations.histories:
        size -= n_classes * (n_classes - 1) * _n_aliased(histories.x)
    for family, encoded in zip(arrays.experts, arrays.observations.encoded, strict=True):
        if isinstance(family, Shifted):
            encoded = family.split(encoded)[0]
            family = family.host
        if isinstance(family, RegressionExperts):
            columns = family.columns(encoded[~np.isnan(encoded[:, 0])]).T
            by_class = _n_aliased(np.delete(columns, family.common, axis=0))
            size -= _n_aliased(columns) + (n_classes - 1) * by_class
    return int(size)


def of_maximum(bound: BoundModel, x: Floats, rng: np.random.Generator) -> dict[str, Any]:
    """Return the columns that rest on the likelihood's maximum, given posterior draws ``x``.

    As in Mplus, a design's weights are scaled to sum to the number of individuals with a response,
    any with a weight of zero among them.
    """
    # A maximum over the groups' intercepts would not be the likelihood's, which integrates them.
    if bound.groups:
        return {}
    arrays = bound.arrays
    starts = [max(own, key=lambda draw: arrays.classify(draw)[0]) for own in np.array_split(x, 2)]
    value, point = maximise(arrays, starts, usual_starts(arrays), rng)
    weight = _answering(arrays)
    size = n_parameters(arrays)
    if math.isnan(value):
        return {"log_likelihood": value, "n_parameters": size}
    if arrays.design.is_survey:
        scale = (len(weight) + _n_weightless(bound)) / float(weight.sum())
        return {"log_likelihood": value * scale, "n_parameters": size}
    charges = {"aic": 2.0, "bic": math.log(weight.sum())}
    charges["adjusted_bic"] = math.log((weight.sum() + 2) / 24)
    found = {name: each * size - 2.0 * value for name, each in charges.items()}
    return found | {"log_likelihood": value, "n_parameters": size, "maximum": point.tolist()}
