"""Who belongs to which class, and how clearly."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import entr

from pymc_moe.compat import InferenceData
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import read_fit
from pymc_moe.results.parts.kinds import latent_results
from pymc_moe.results.row_membership import answered_waves, mean_membership


def relative_entropy(probability: Floats, weight: Floats) -> float:
    """Return 1 − (mean entropy) / log K, which is 1 if everyone's class is certain.

    ``probability``, (K, n), has the class probabilities of n rows, which count by ``weight``, (n,).
    """
    if len(probability) == 1:
        return 1.0
    mean_entropy = np.average(entr(probability).sum(axis=0), weights=weight)
    return float(1.0 - mean_entropy / np.log(len(probability)))


def answered_membership(bound: BoundModel, x: Floats) -> tuple[Floats, Floats]:
    """Return the class probabilities, (K, n), and weights, (n,), of those who gave an answer.

    How well the responses tell the classes apart is judged on these, over the draws ``x``, (S, D).
    An individual whose class can change counts once for each wave at which they answered.
    """
    probability = latent_results(bound).membership_by_wave(bound.arrays, x)
    has_answered = answered_waves(bound)
    weight = np.broadcast_to(bound.arrays.rows.weight, has_answered.shape)
    return probability[:, has_answered], weight[has_answered]


def count_likeliest(arrays: Mixture, probability: Floats) -> Ints:
    """Count the individuals by their likeliest class, (K,).

    ``probability``, (K, G), has the class probabilities of the model's G distinct rows.
    """
    counts = np.bincount(probability.argmax(axis=0), arrays.rows.size, len(probability))
    return counts.astype(np.int64)


def membership(
    model: pm.Model, idata: InferenceData, data: Any = None, *, max_draws: int | None = None
) -> pd.DataFrame:
    """Return each row's posterior probability of each class, given its covariates and responses.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    data : data frame, optional
        New rows, coded as in training. By default the training rows.
    max_draws : int, optional
        Average over at most so many draws, to save time on large data.

    Returns
    -------
    pandas.DataFrame
        One row for each input row, with the same index, and a column for each class. A row that
        lacks a covariate is NaN, unless the model imputes. One with no responses has its
        gate probabilities. With ``time``, they are those at the row's own wave.
    """
    bound, draws = read_fit(model, idata)
    x = draws.for_new_rows(max_draws)
    coded = CodedRows.read(bound, data)
    columns = pd.Index(draws.classes, name="component")
    return latent_results(bound).membership(coded, x, columns)


def classification_table(model: pm.Model, idata: InferenceData) -> pd.DataFrame:
    """Return the mean membership probabilities of individuals, by their likeliest class.

    A row is a likeliest class and a column a true one. A diagonal near 1 means that assigning
    everyone to their likeliest class makes few mistakes. Column ``n`` counts the individuals.
    Under a survey design the probabilities are weighted, and ``n`` is not. They are those of
    :func:`membership` with ``max_draws=1000``.
    """
    bound, draws = read_fit(model, idata)
    weight = bound.arrays.rows.weight
    probability = mean_membership(bound.arrays, draws.thinned(1000))
    n_classes = len(probability)
    is_likeliest = probability.argmax(axis=0) == np.arange(n_classes)[:, None]
    assigned_weight = np.where(is_likeliest, weight, 0.0)  # (K, G)
    total = assigned_weight.sum(axis=1)
    table = pd.DataFrame(
        assigned_weight @ probability.T / np.where(total > 0, total, np.nan)[:, None],
        pd.Index(draws.classes, name="likeliest"),
        pd.Index(draws.classes, name="component"),
    )
    # A class may itself be named "n".
    table.insert(n_classes, "n", count_likeliest(bound.arrays, probability), allow_duplicates=True)
    return table
