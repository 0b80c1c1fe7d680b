"""What a panel's fit says of moves: their probabilities, and each unit's own path."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.derived import descendants, rederived
from pymc_moe.data.wording import listed
from pymc_moe.kernels.membership.markov import most_likely
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.latents.markov import histories_of
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.panel import derived_covariates
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import read_fit
from pymc_moe.results.transitions.dead_ends import dead_end_warnings, dead_ends
from pymc_moe.results.transitions.flows import occupancy, population_flows, posterior_flows
from pymc_moe.results.transitions.tables import matrix_table, panel_of
from pymc_moe.validation import FitWarning, check_choice, check_probability, warn


def _with_covariates(bound: BoundModel, at: Mapping[str, Any]) -> Mixture:
    """Return the fitted individuals as if they all had the covariates' values in ``at``."""
    panel = panel_of(bound)
    arrays = bound.arrays
    if not isinstance(at, Mapping) or any(
        np.ndim(value) or pd.isna(value) for value in at.values()
    ):
        raise TypeError(f"at must give covariates one value each, as in {{'age': 30}}, not {at!r}.")
    covariates = [name for name in panel.matrix.terms.columns if name != bound.specification.time]
    if unknown := [name for name in at if name not in covariates]:
        raise ValueError(
            f"at names {listed(unknown)}, but the transitions' covariates are "
            f"{listed(covariates, 12) or 'none'}. For each wave's matrix, use by_wave=True."
        )

    fitted = bound.frame.iloc[bound.records]
    derived = derived_covariates(bound.specification, fitted)
    frame = fitted.assign(**at)
    # A column that was computed from a covariate follows it, unless it has a value of its own.
    following = [column for column in derived if column.name not in at]
    # A covariate that has been set no longer advances with time, nor does any computed from it.
    held = set(at)
    for name in at:
        frame = rederived(following, frame, name)
        held.update(descendants(derived, name))
    bound = replace(bound, panel=replace(panel, clocks=panel.clocks.without(held)))
    return replace(arrays, observations=bound.observe(frame, bound.owner, arrays.design))


def transition_probabilities(
    model: pm.Model,
    idata: InferenceData,
    *,
    at: Mapping[str, Any] | None = None,
    by_wave: bool = False,
    level: float = 0.95,
    max_draws: int | None = 1000,
) -> pd.DataFrame:
    """Return, of those in each class, the share who are in each class a wave later.

    It is an average over the fitted individuals and the waves, with any weights, in which each
    counts by their chance of being in the origin. Where the intervals differ in length, that
    average mixes them: use ``by_wave``.

    Parameters
    ----------
    model : pymc.Model
        With ``time``.
    idata : inference data
    at : dict, optional
        Values that everyone is given of some covariates, as in ``{"age": 30, "sex": "Female"}``.
    by_wave : bool
        Give a matrix for each wave of arrival.
    level : float
        The probability inside each interval.
    max_draws : int or None
        Use at most so many draws.

    Returns
    -------
    pandas.DataFrame
        By ``origin`` and ``destination``, after any ``wave``: ``mean``, ``sd``, ``lower`` and
        ``upper``. ``result["mean"].unstack()`` is the matrix. The row of a class after which no
        one is seen is NaN.
    """
    check_probability(level=level)
    check_choice((False, True), by_wave=by_wave)
    bound, draws = read_fit(model, idata)
    panel = panel_of(bound)
    arrays = bound.arrays
    if at is not None:
        arrays = _with_covariates(bound, at)
    # (draw, wave, origin, destination)
    flows = np.moveaxis(population_flows(arrays, draws.thinned(max_draws)), 3, 1)
    is_dead_end = dead_ends(bound, draws)
    if by_wave:
        return matrix_table(flows, level, draws.classes, is_dead_end, wave=panel.waves.names[1:])
    return matrix_table(flows.sum(axis=1), level, draws.classes, is_dead_end)


def _one_wave_longer(arrays: Mixture) -> Mixture:
    """Return the panel with a further wave, which has no records and the last covariates."""
    observations = arrays.observations
    histories = histories_of(observations)
    record = np.pad(histories.record, ((0, 1), (0, 0)), constant_values=observations.n_records)
    step = np.vstack([histories.step, histories.step[-1]])
    longer = replace(histories, record=record, step=step)
    return replace(arrays, observations=replace(observations, histories=longer))


def class_paths(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    forecast: bool = False,
    max_draws: int | None = 500,
) -> pd.DataFrame:
    """Return each unit's class probabilities at every wave, given all of its responses.

    Parameters
    ----------
    model : pymc.Model
        With ``time``.
    idata : inference data
    data : data frame, optional
        New units' rows, at any of the fitted waves. By default the training rows.
    forecast : bool
        Add the wave "next", after the last, with the covariates and the matrix of the last
        interval. So it lies as far ahead as that interval is long.
    max_draws : int or None
        Use at most so many draws.

    Returns
    -------
    pandas.DataFrame
        By unit and wave, also those that the unit missed: a column for each class, and ``path``,
        the most likely whole sequence. That can differ from each wave's likeliest class. A unit
        that lacks a covariate is left out, unless the model imputes.
    """
    check_choice((False, True), forecast=forecast)
    bound, draws = read_fit(model, idata)
    panel = panel_of(bound)
    coded = CodedRows.read(bound, data)
    arrays = coded.arrays
    if len(coded.positions) == 0:
        raise ValueError("No row of data has every covariate.")
    for message in dead_end_warnings(bound, draws):
        warn(message, FitWarning)
    waves = list(panel.waves.names)
    n_fitted_waves = len(waves)
    if forecast:
        arrays = _one_wave_longer(arrays)
        waves.append("next")

    flows = posterior_flows(arrays, draws.for_new_rows(max_draws))
    chance = occupancy(flows)  # (K, waves, rows)
    # A forecast has no say in the path through the fitted waves, and adds its likeliest class.
    fitted_path = most_likely(flows[:, :, : n_fitted_waves - 1])
    forecast_class = chance[:, n_fitted_waves:].argmax(axis=0)
    path = np.vstack([fitted_path, forecast_class])  # (waves, rows)

    individual_of_unit = coded.by_unit(pd.DataFrame({"place": coded.individual}))["place"]
    individual_of_unit = individual_of_unit[individual_of_unit >= 0]
    row = arrays.rows.of_individual[individual_of_unit]
    index = pd.MultiIndex.from_product(
        [individual_of_unit.index, waves],
        names=[bound.specification.unit, bound.specification.time],
    )
    table = pd.DataFrame(chance.T[row].reshape(len(index), -1), index, draws.classes)
    path_names = pd.Index(draws.classes)[path.T[row].ravel()]
    # The user may have named a class "path".
    table.insert(len(table.columns), "path", path_names, allow_duplicates=True)
    return table
