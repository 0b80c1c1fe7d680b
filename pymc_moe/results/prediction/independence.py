"""Check that the classes explain the association between every two responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe import limits
from pymc_moe.compat import InferenceData
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import members_of
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from pymc_moe.results.prediction.responses import outcomes_of, replicates
from pymc_moe.validation import check_whole, random_generator


def _clustering(arrays: Mixture, x: Floats, values: Floats) -> Floats | float:
    """Return how much a design's clusters add to the variance of each residual product, (F, F)."""
    if not (design := arrays.design).is_survey:
        return 1.0
    seen, member = arrays.observations, np.empty((arrays.n_classes, len(arrays.rows.weight)))
    arrays.classify(x, member)
    member, sums = member[:, arrays.rows.of_individual[seen.owner]], []
    for (family, at, _), own in zip(arrays.families(), seen.records, strict=True):
        expected = family.expected(x[at], own)
        sums.append(np.broadcast_to(expected, (*member.shape, expected.shape[2])))
    residuals, ratios = np.nan_to_num(values - np.concatenate(sums, axis=2)), []
    for first in residuals.transpose(2, 0, 1):
        products = np.einsum("kn,knf->nf", member * first, residuals)
        products -= np.average(products, axis=0, weights=design.weight[seen.owner])
        products = members_of(seen.owner, np.arange(len(products))) @ products
        ratios.append(design.variance(products) / (design.weight**2 @ products**2 + 1e-300))
    return np.maximum(ratios, 1.0) * design.widening**2


def local_independence(
    model: pm.Model, idata: InferenceData, *, n_replicates: int = 500, random_seed: Any = None
) -> pd.DataFrame:
    """Compare each pair of responses' association with that in posterior predictive replicates.

    The association is the correlation among those who answered both; for a categorical item, that
    of each level's indicator. A pair's discrepancy is the mean squared gap between its correlations
    and the replicates' mean, in units of the replicates' standard deviation. Under a survey design
    correlations are weighted, and the observed gap is divided by the effect of clustering.

    Returns
    -------
    pandas.DataFrame
        By pair, worst first: ``n`` who answered both, ``discrepancy``, ``p_value`` (the share of
        replicates with at least that discrepancy), and the ``observed`` and ``expected`` values of
        the correlation that fits worst. A p-value near zero suggests one more class, or dropping
        one of the two. Such p-values are conservative.
    """
    check_whole(20, n_replicates=n_replicates)
    bound, rng = bound_model_of(model), random_generator(random_seed)
    arrays = bound.arrays.one_by_one()
    seen = arrays.observations
    response, names = pd.factorize(pd.Series([outcome.response for outcome in outcomes_of(arrays)]))
    limits.check_memory(
        3.0 * n_replicates * len(response) ** 2, "The pairwise check", "Use fewer n_replicates."
    )

    def values(responses: Sequence[Floats]) -> Floats:
        return np.hstack(
            [f.outcome_values(own) for f, own in zip(arrays.experts, responses, strict=True)]
        )

    actual = np.ma.masked_invalid(values(seen.records))
    present, centre = 1.0 - np.ma.getmaskarray(actual), actual.mean(axis=0).filled(0.0)
    weighted = present * (arrays.design.weight[seen.owner, None])
    n, size = present.T @ present, np.maximum(weighted.T @ present, 1e-300)

    def correlation(y: Floats) -> Floats:
        y = (y - centre) * present
        mean, products = y.T @ weighted / size, y.T @ (y * weighted)
        spread = np.maximum((y**2).T @ weighted - size * mean**2, 1e-300) ** 0.5
        products -= size * mean * mean.T
        return np.clip(products / np.maximum(spread * spread.T, 1e-300), -1, 1)

    x = Draws.read(bound, idata).x
    x = x[evenly(n_replicates, len(x))]
    found = np.array(
        [
            correlation(actual.filled(0.0)),
            *(correlation(values(y)) for y in replicates(arrays, x, rng)),
        ]
    )
    expected = found[1:].mean(axis=0)
    squares = (found - expected) ** 2 / (found[1:].var(axis=0) + 1e-12)
    squares[0] /= _clustering(arrays, x.mean(axis=0), actual.filled(np.nan))
    starts = np.flatnonzero(np.diff(response, prepend=-1))
    sizes, pairs = np.bincount(response), np.triu_indices(len(names), 1)
    totals = np.add.reduceat(np.add.reduceat(squares, starts, axis=1), starts, axis=2)
    discrepancy = totals[:, *pairs] / np.outer(sizes, sizes)[pairs]
    # Sorted by pair and then by falling gap, each pair's first cell is its worst.
    pair = (response[:, None] * len(names) + response).ravel()
    order = np.lexsort((-squares[0].ravel(), pair))
    worst = order[np.searchsorted(pair[order], pairs[0] * len(names) + pairs[1])]
    table = pd.DataFrame(
        {
            "first": names[pairs[0]],
            "second": names[pairs[1]],
            "n": n.ravel()[worst].astype(int),
            "discrepancy": discrepancy[0],
            "p_value": (discrepancy[1:] >= discrepancy[0]).mean(axis=0),
            "observed": found[0].ravel()[worst],
            "expected": expected.ravel()[worst],
        }
    )
    table = table[table["n"] > 2].set_index(["first", "second"])
    return table.sort_values(["p_value", "discrepancy"], ascending=[True, False])
