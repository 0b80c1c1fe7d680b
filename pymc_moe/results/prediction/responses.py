"""What a fit predicts of the responses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pymc_moe import limits
from pymc_moe.compat import InferenceData, from_groups, mend_observed
from pymc_moe.experts.base import Outcome
from pymc_moe.experts.observed import observed_data
from pymc_moe.experts.parameters import Variable
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.model.graph import coords_of, express
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import UNKNOWN, completed
from pymc_moe.own_models.discovery import bound_model_of, gates_of
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import Draws, dataset
from pymc_moe.results.likelihood import pointwise
from pymc_moe.results.prediction.intervals import row_intervals
from pymc_moe.validation import random_generator


def outcomes_of(arrays: Mixture) -> list[Outcome]:
    """Return the outcomes of every family, of which there must be some."""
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
    """
    bound = bound_model_of(model)
    bound.specification.refuse_time("expected_responses", "Use posterior_predictive.")
    names = [outcome.name for outcome in outcomes_of(bound.arrays)]
    x = Draws.read(bound, idata).for_new_rows(max_draws)
    coded = CodedRows.read(bound, data, "covariates")
    arrays = coded.arrays

    (matrix, pattern, row, weight), seen = arrays.rows.unfolded(), arrays.observations

    def evaluate(draw: Floats, rows: slice) -> Floats:
        """A row with gaps is the mean of its completions."""
        at = slice(*np.searchsorted(row, [rows.start, rows.stop]))
        chance = softmax(arrays.logits(draw, matrix[:, at], row[at]), axis=0) * weight[at]
        parts = [
            (chance[..., None] * f.expected(draw[own], encoded[pattern[at]])).sum(axis=0)
            for (f, own, _), encoded in zip(arrays.families(), seen.encoded, strict=True)
        ]
        return np.add.reduceat(np.hstack(parts), np.flatnonzero(np.diff(row[at], prepend=-1)))

    return row_intervals(coded, x, evaluate, names, "response", level)


def log_predictive_density(
    model: pm.Model, idata: InferenceData, data: Any, *, max_draws: int | None = None
) -> pd.Series:
    """Return log p(y_i | x_i, training data) for held-out rows, with the classes summed out.

    Missing responses are integrated out, and so with ``impute`` are missing covariates;
    otherwise such a row is NaN. Weights are not applied: each value is that of one individual.
    With ``unit``, there is one value for each unit, under its name.
    """
    bound = bound_model_of(model)
    x, coded = Draws.read(bound, idata).for_new_rows(max_draws), CodedRows.read(bound, data)
    total = np.full(len(coded.arrays.rows.weight), -np.inf)
    for values in pointwise(coded.arrays, x):
        total = np.logaddexp(total, values)
    found = coded.by_row(total[:, None] - np.log(len(x)), pd.Index(["log_density"]))
    return coded.by_unit(found)["log_density"]


def _completions(arrays: Mixture, x: Floats, allocation: Ints, rng: np.random.Generator) -> Ints:
    """Draw each individual's completion given their class, (N,). With no gap it means nothing."""
    rows, some = arrays.rows, arrays.rows.completions
    assert some is not None
    chance = softmax(arrays.logits(x, some.x, rows.n_complete + some.whose), axis=0) * some.chance
    below = np.pad(chance.cumsum(axis=1), ((0, 0), (1, 0)))
    row, chosen = np.maximum(rows.of_individual - rows.n_complete, 0), np.zeros_like(allocation)
    for k, own in enumerate(below):
        first, last = some.starts[row[allocation == k]], some.starts[row[allocation == k] + 1]
        found = np.searchsorted(own, rng.uniform(own[first], own[last])) - 1
        chosen[allocation == k] = found.clip(first, last - 1)
    return chosen


def replicates(arrays: Mixture, x: Floats, rng: np.random.Generator) -> Iterator[list[Floats]]:
    """For each draw, yield every family's responses for new individuals with the same covariates.

    Their classes are drawn from the gate, except where a label is known.
    """
    seen, rows = arrays.observations, arrays.rows
    encoded, label = seen.records, seen.label[seen.pattern]
    for draw in x:
        allocation = rows.allocate(rows.draw_counts(arrays.chance(draw), rng), rng)
        allocation = np.where(label == UNKNOWN, allocation, label)
        given, chosen = encoded, None
        if isinstance(rows, TiedRows):
            chosen = _completions(arrays, draw, allocation, rng)
            given = completed(arrays.experts, encoded, rows.completions.direct[chosen[seen.owner]])
        classes = arrays.simulate_classes(draw, allocation, rng, chosen)
        yield [
            f.simulate_units(draw[at], own, classes, seen.owner, rng)
            for (f, at, _), own in zip(arrays.families(), given, strict=True)
        ]


def _by_pymc(model: pm.Model, draws: Draws, rng: np.random.Generator) -> InferenceData:
    """Let PyMC simulate the user's own responses, with classes drawn afresh from the gate."""
    classes = [gate.declared.bound.names.allocation for gate in gates_of(model)]
    posterior = draws.groups["posterior"].drop_vars(classes, errors="ignore")
    given = from_groups(draws.groups | {"posterior": posterior})
    found = pm.sample_posterior_predictive(given, model, random_seed=rng, progressbar=False)
    mend_observed(model)
    group = found["posterior_predictive"]
    group = group.to_dataset() if isinstance(group, xr.DataTree) else group
    return from_groups(draws.groups | {"posterior_predictive": group})


def posterior_predictive(
    model: pm.Model, idata: InferenceData, *, random_seed: Any = None
) -> InferenceData:
    """Return ``idata``, relabelled, with the ``posterior_predictive`` group that ArviZ expects.

    It holds one replicate of the responses for each draw, coded as ``observed_data`` is, and has no
    gaps. That is draws × rows × responses numbers, so thin a large fit first:
    ``idata.sel(draw=slice(None, None, 10))``.
    """
    bound = bound_model_of(model)
    draws = Draws.read(bound, idata)
    if bound.arrays.design.count is not None:
        bound = bound.one_by_one()
        model = express(bound)
        draws = replace(draws, groups=draws.groups | {"observed_data": observed_data(model)})
    arrays, n = bound.arrays, len(bound.records)
    if any(isinstance(f, CustomExperts) and f.graph.has_responses for f in arrays.experts):
        return _by_pymc(model.root, draws, random_generator(random_seed))
    n_outcomes = len(outcomes_of(arrays))
    limits.check_memory(
        2.0 * len(draws.x) * n * n_outcomes, "The posterior predictive draws", limits.THIN_FIRST
    )
    posterior, variables = draws.groups["posterior"], {}
    by_family = zip(*replicates(arrays, draws.x, random_generator(random_seed)), strict=True)
    for family, values in zip(arrays.experts, by_family, strict=True):
        name, dims = family.observed
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], n, -1)[: 2 + len(dims)]
        variables[name] = Variable(dims, np.array(values, dtype=model[name].dtype).reshape(shape))
    coords = coords_of(bound) | {
        "chain": posterior["chain"],
        "draw": posterior["draw"],
        "obs": np.arange(n),
    }
    return from_groups(draws.groups | {"posterior_predictive": dataset(variables, coords)})
