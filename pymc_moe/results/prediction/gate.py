"""What the covariates alone say about class."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.columns import numbers
from pymc_moe.kernels.arrays import Floats
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import read_fit
from pymc_moe.results.prediction.intervals import row_intervals
from pymc_moe.results.prediction.population import Population, training_levels, training_values
from pymc_moe.results.tables import crossed, describe
from pymc_moe.validation import check_probability


def class_probabilities(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    level: float = 0.95,
    max_draws: int | None = 1000,
) -> pd.DataFrame:
    """Return each row's class probabilities from its covariates alone, with intervals.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    data : data frame, optional
        Needs only the gate's covariates. By default the training rows.
    level : float
        The probability inside each interval.
    max_draws : int or None
        Use at most so many draws.

    Returns
    -------
    pandas.DataFrame
        One row for each input row. ``result["mean"]``, ``result["lower"]`` and ``result["upper"]``
        each have a column for every class.
    """
    bound, draws = read_fit(model, idata)
    x = draws.for_new_rows(max_draws)
    coded = CodedRows.read(bound, data, "gate")

    def evaluate(draw: Floats, rows: slice) -> Floats:
        return coded.arrays.chance(draw, rows).T

    return row_intervals(coded, x, evaluate, draws.classes, "component", level)


def _effects(population: Population, x: Floats) -> Iterator[tuple[str, Floats]]:
    """Yield each average marginal effect's name and its draws, (S, K), given draws ``x``, (S, D).

    A factor has an effect for each level after its first. A numeric covariate has one slope, which
    is a finite difference.
    """
    bound = population.bound
    settings: dict[str, list[Any]] = {}
    steps = {}
    for name in bound.matrix.free_columns:
        if levels := training_levels(bound, name):
            settings[name] = levels
            continue
        values = numbers(population.frame[name])
        fitted_values = training_values(bound, name)
        step = 1e-5 * fitted_values.std()
        # Stepping inward at either end keeps within the range of a spline or a logarithm.
        low = np.where(values - step < fitted_values.min(), values, values - step / 2)
        low = np.where(values + step > fitted_values.max(), values - step, low)
        settings[name] = [low, low + step]
        steps[name] = step

    for name, averages in population.averages(x, settings).items():
        for value, average in zip(settings[name][1:], averages[1:], strict=True):
            change = population.draws_of(average.minus(averages[0]))
            if name in steps:
                yield name, change / steps[name]
            else:
                yield f"{name}: {value} vs {settings[name][0]}", change


def marginal_effects(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    level: float = 0.95,
    max_draws: int | None = 500,
) -> pd.DataFrame:
    """Return the average marginal effect of each covariate on each class's probability.

    For a numeric covariate that is the slope per unit, through every term that uses it, and any
    column that was computed beforehand as its square or product; for a
    factor or a column with two values, the difference from its first level. Both are averaged over
    the rows, with the model's weights and subset if the rows have their columns. Effects need no
    reference class, and sum to zero over the classes. A gate's offset follows a covariate that it
    reads, and is otherwise held as it is.

    The parameters are those of :func:`class_probabilities`.

    Returns
    -------
    pandas.DataFrame
        By component and covariate: ``mean``, ``sd``, ``lower`` and ``upper``.
    """
    check_probability(level=level)
    bound, draws = read_fit(model, idata)
    x = draws.for_new_rows(max_draws)
    effects = dict(_effects(Population.of(bound, data), x))
    # A gate with no covariates has no effects to stack.
    values = np.stack(list(effects.values()), axis=2) if effects else np.empty((len(x), 0))
    return describe(values, crossed(component=draws.classes, covariate=effects), level)
