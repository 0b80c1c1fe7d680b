"""What a fit predicts of the responses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_moe import limits
from pymc_moe.compat import InferenceData, from_groups, mend_observed
from pymc_moe.experts.base import Outcome
from pymc_moe.experts.observed import observed_data
from pymc_moe.experts.parameters import Variable
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.model.graph import coords_of, express
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import UNKNOWN, completed
from pymc_moe.own_models import user_part
from pymc_moe.own_models.discovery import bound_model_of, gates_of
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import Draws, dataset
from pymc_moe.results.likelihood import pointwise
from pymc_moe.results.parts.kinds import latent_results
from pymc_moe.validation import RandomSeed, random_generator


def outcomes_of(arrays: Mixture) -> list[Outcome]:
    """Return the outcomes of every family, or raise if the model has no experts."""
    if not arrays.experts:
        raise ValueError("This model has no experts, and so no responses.")
    return [outcome for family in arrays.experts for outcome in family.outcomes]


def expected_responses(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    level: float = 0.95,
    max_draws: int | None = 1000,
) -> pd.DataFrame:
    """Return each row's expected responses given its covariates, Σ_k π_ik E_k[y], with intervals.

    An item's expectation is the probability of an answer. The parameters and the result's layout
    are those of :func:`class_probabilities`; ``data`` also needs the experts' own covariates.
    With ``time`` it needs each row's unit and wave too, and π is that wave's.
    """
    bound = bound_model_of(model)
    names = [outcome.name for outcome in outcomes_of(bound.arrays)]
    x = Draws.read(bound, idata).for_new_rows(max_draws)
    return latent_results(bound).expected_responses(data, x, names, level)


def log_predictive_density(
    model: pm.Model, idata: InferenceData, data: Any, *, max_draws: int | None = None
) -> pd.Series:
    """Return log p(y_i | x_i, training data) for held-out rows, with the classes summed out.

    Missing responses are integrated out, and so with ``impute`` are missing covariates;
    otherwise such a row is NaN. Weights are not applied: each value is that of one individual.
    With ``unit``, there is one value for each unit, under its name.
    """
    bound = bound_model_of(model)
    x = Draws.read(bound, idata).for_new_rows(max_draws)
    coded = CodedRows.read(bound, data)
    log_total = np.full(len(coded.arrays.rows.weight), -np.inf)
    for log_likelihood in pointwise(coded.arrays, x):
        log_total = np.logaddexp(log_total, log_likelihood)
    log_mean = log_total - np.log(len(x))
    table = coded.by_row(log_mean[:, None], pd.Index(["log_density"]))
    return coded.by_unit(table)["log_density"]


def replicates(arrays: Mixture, x: Floats, rng: np.random.Generator) -> Iterator[list[Floats]]:
    """For each draw, yield every family's responses for new individuals with the same covariates.

    ``x``, (S, D), holds the draws. The classes are drawn from the gate, except where a label is
    known.
    """
    rows = arrays.rows
    observations = arrays.observations
    owner = observations.owner
    records = observations.records
    label = observations.label[observations.pattern]
    for draw in x:
        allocation = rows.allocate(rows.draw_counts(arrays.chance(draw), rng), rng)
        allocation = np.where(label == UNKNOWN, allocation, label)
        if isinstance(rows, TiedRows):
            # The experts read covariates with gaps, which are filled in first.
            completion = arrays.draw_completions(draw, allocation, rng)
            filled = completed(arrays.experts, records, rows.completions.direct[completion[owner]])
        else:
            completion = None
            filled = records
        classes = arrays.simulate_classes(draw, allocation, rng, completion)
        yield [
            family.simulate(draw[places], encoded, classes, owner, rng)
            for (family, places, _), encoded in zip(arrays.families(), filled, strict=True)
        ]


def _by_pymc(model: pm.Model, draws: Draws, rng: np.random.Generator) -> InferenceData:
    """Let PyMC simulate the user's own responses, with classes drawn afresh from the gate."""
    classes = [gate.declared.bound.names.allocation for gate in gates_of(model)]
    posterior = draws.groups["posterior"].drop_vars(classes, errors="ignore")
    without_classes = from_groups(draws.groups | {"posterior": posterior})
    simulated = pm.sample_posterior_predictive(
        without_classes, model, random_seed=rng, progressbar=False
    )
    mend_observed(model)
    group = simulated["posterior_predictive"]
    if isinstance(group, xr.DataTree):
        group = group.to_dataset()
    return from_groups(draws.groups | {"posterior_predictive": group})


def posterior_predictive(
    model: pm.Model, idata: InferenceData, *, random_seed: RandomSeed = None
) -> InferenceData:
    """Return ``idata``, relabelled, with the ``posterior_predictive`` group that ArviZ expects.

    It holds one replicate of the responses for each draw, coded as ``observed_data`` is, and has no
    gaps. That is draws × rows × responses numbers, so thin a large fit first:
    ``idata.sel(draw=slice(None, None, 10))``.
    """
    bound = bound_model_of(model)
    draws = Draws.read(bound, idata)
    if bound.arrays.design.count is not None:
        # With frequency weights a row stands for several individuals, and each gets a replicate.
        bound = bound.one_by_one()
        model = express(bound)
        draws = replace(draws, groups=draws.groups | {"observed_data": observed_data(model)})
    arrays = bound.arrays
    if user_part.has_observed_variables(arrays):
        return _by_pymc(model.root, draws, random_generator(random_seed))

    n_records = len(bound.records)
    n_outcomes = len(outcomes_of(arrays))
    n_floats = 2.0 * len(draws.x) * n_records * n_outcomes
    limits.check_memory(n_floats, "The posterior predictive draws", limits.THIN_FIRST)
    posterior = draws.groups["posterior"]
    variables = {}
    by_family = zip(*replicates(arrays, draws.x, random_generator(random_seed)), strict=True)
    for family, values in zip(arrays.experts, by_family, strict=True):
        name, dims = family.observed
        shape = [posterior.sizes["chain"], posterior.sizes["draw"], n_records]
        if len(dims) > 1:
            shape.append(-1)
        variables[name] = Variable(dims, np.array(values, dtype=model[name].dtype).reshape(shape))
    coords = coords_of(bound) | {
        "chain": posterior["chain"],
        "draw": posterior["draw"],
        "obs": np.arange(n_records),
    }
    return from_groups(draws.groups | {"posterior_predictive": dataset(variables, coords)})
