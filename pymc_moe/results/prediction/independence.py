"""Check that the classes explain the association between every two responses.

A response has one *outcome*, or if it is categorical an indicator for each level.

Shapes: N records (rows of responses), R responses, F outcomes, K classes and S replicates.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe import limits
from pymc_moe.compat import InferenceData
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import members_of
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from pymc_moe.results.prediction.responses import outcomes_of, replicates
from pymc_moe.validation import RandomSeed, check_whole, random_generator


def _outcome_values(arrays: Mixture, responses: Sequence[Floats]) -> Floats:
    """Return the F outcomes of N records, (N, F), from each family's responses."""
    by_family = zip(arrays.experts, responses, strict=True)
    return np.hstack([family.outcome_values(records) for family, records in by_family])


def _design_effects(arrays: Mixture, x: Floats, values: Floats) -> Floats | float:
    """Return the factor by which clustering raises the variance of each association, (F, F).

    An association is here the total product of two outcomes' residuals. ``values``, (N, F), are the
    outcomes, with NaN where missing. Their residuals are from each class's expectation at the
    parameters ``x``, (D,). Without a survey the factor is 1.
    """
    design = arrays.design
    if not design.is_survey:
        return 1.0
    observations = arrays.observations
    owner = observations.owner
    membership_by_row = np.empty((arrays.n_classes, len(arrays.rows.weight)))
    arrays.classify(x, membership_by_row)
    membership = membership_by_row[:, arrays.rows.of_individual[owner]]  # (K, N)

    expected = []
    for (family, places, _), records in zip(arrays.families(), observations.records, strict=True):
        means = family.expected(x[places], records)
        expected.append(np.broadcast_to(means, (*membership.shape, means.shape[2])))
    residuals = np.nan_to_num(values - np.concatenate(expected, axis=2))  # (K, N, F)

    ratios = []
    for residual in residuals.transpose(2, 0, 1):
        products = np.einsum("kn,knf->nf", membership * residual, residuals)
        products -= np.average(products, axis=0, weights=design.weight[owner])
        by_individual = members_of(owner, np.arange(len(products))) @ products
        variance_if_independent = design.weight**2 @ by_individual**2
        ratios.append(design.variance(by_individual) / (variance_if_independent + 1e-300))
    return np.maximum(ratios, 1.0) * design.widening**2


def _mean_by_response(squares: Floats, response: Ints) -> Floats:
    """Average (S, F, F) over each two responses' outcomes, giving (S, R, R).

    ``response``, (F,), numbers each outcome's response; a response's outcomes are adjacent.
    """
    starts = np.flatnonzero(np.diff(response, prepend=-1))
    totals = np.add.reduceat(np.add.reduceat(squares, starts, axis=1), starts, axis=2)
    n_outcomes = np.bincount(response)
    return totals / np.outer(n_outcomes, n_outcomes)


def _worst_cells(squares: Floats, response: Ints, first: Ints, second: Ints) -> Ints:
    """Return for each pair of responses the flat index of its largest cell of ``squares``, (F, F).

    ``response``, (F,), numbers each outcome's response. ``first`` and ``second`` list the pairs.
    """
    n_responses = len(np.unique(response))
    pair_of_cell = (response[:, None] * n_responses + response).ravel()
    # Sorted by pair and then by falling gap, each pair's first cell is its worst.
    order = np.lexsort((-squares.ravel(), pair_of_cell))
    return order[np.searchsorted(pair_of_cell[order], first * n_responses + second)]


def local_independence(
    model: pm.Model,
    idata: InferenceData,
    *,
    n_replicates: int = 500,
    random_seed: RandomSeed = None,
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
    bound = bound_model_of(model)
    rng = random_generator(random_seed)
    arrays = bound.arrays.one_by_one()
    observations = arrays.observations
    # A categorical response has several outcomes: an indicator for each level.
    response, names = pd.factorize(pd.Series([outcome.response for outcome in outcomes_of(arrays)]))
    limits.check_memory(
        3.0 * n_replicates * len(response) ** 2, "The pairwise check", "Use fewer n_replicates."
    )

    observed = np.ma.masked_invalid(_outcome_values(arrays, observations.records))
    centre = observed.mean(axis=0).filled(0.0)
    answered = 1.0 - np.ma.getmaskarray(observed)
    weight = answered * arrays.design.weight[observations.owner, None]
    # How many answered both of two outcomes, and their total weight, (F, F).
    n_both = answered.T @ answered
    weight_both = np.maximum(weight.T @ answered, 1e-300)

    def correlation(y: Floats) -> Floats:
        """Return the correlations of outcomes, (N, F), among those who answered both, (F, F)."""
        y = (y - centre) * answered
        # mean[f, g] is the mean of outcome f among those who also answered g.
        mean = y.T @ weight / weight_both
        cross_products = y.T @ (y * weight) - weight_both * mean * mean.T
        norm = np.maximum((y**2).T @ weight - weight_both * mean**2, 1e-300) ** 0.5
        return np.clip(cross_products / np.maximum(norm * norm.T, 1e-300), -1, 1)

    x = Draws.read(bound, idata).x
    x = x[evenly(n_replicates, len(x))]
    # Along the first axis of what follows, the data come first and then the replicates.
    correlations = np.empty((1 + len(x), len(response), len(response)))
    correlations[0] = correlation(observed.filled(0.0))
    for place, replicate in enumerate(replicates(arrays, x, rng), start=1):
        correlations[place] = correlation(_outcome_values(arrays, replicate))
    expected = correlations[1:].mean(axis=0)
    squared_gaps = (correlations - expected) ** 2 / (correlations[1:].var(axis=0) + 1e-12)
    squared_gaps[0] /= _design_effects(arrays, x.mean(axis=0), observed.filled(np.nan))

    first, second = np.triu_indices(len(names), 1)
    discrepancy = _mean_by_response(squared_gaps, response)[:, first, second]
    worst = _worst_cells(squared_gaps[0], response, first, second)
    table = pd.DataFrame(
        {
            "first": names[first],
            "second": names[second],
            "n": n_both.ravel()[worst].astype(int),
            "discrepancy": discrepancy[0],
            "p_value": (discrepancy[1:] >= discrepancy[0]).mean(axis=0),
            "observed": correlations[0].ravel()[worst],
            "expected": expected.ravel()[worst],
        }
    )
    table = table[table["n"] > 2].set_index(["first", "second"])
    return table.sort_values(["p_value", "discrepancy"], ascending=[True, False])
