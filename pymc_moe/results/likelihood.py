"""Each individual's log likelihood, with the classes summed out."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats import log_density
from pytensor.graph.traversal import ancestors

from pymc_moe import limits
from pymc_moe.compat import InferenceData, from_groups, put_group
from pymc_moe.data.wording import listed
from pymc_moe.experts.parameters import Variable
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.declaration import PENDING
from pymc_moe.model.mixture import Mixture
from pymc_moe.own_models import user_part
from pymc_moe.own_models.discovery import bound_model_of, gates_of
from pymc_moe.own_models.hooks import is_classes
from pymc_moe.results.draws import Draws, dataset


def pointwise(arrays: Mixture, x: Floats) -> Iterator[Floats]:
    """Yield the log likelihood of each distinct row, (G,), for each draw in ``x``, (S, D).

    A distinct row stands for all individuals with the same covariates and responses, and its value
    is that of one of them.
    """
    for draw in x:
        values = np.empty(len(arrays.rows.weight))
        with one_blas_thread():
            arrays.classify(draw, pointwise=values)
        yield values


def check_pointwise(bound: BoundModel) -> None:
    """Raise if leaving one individual out is no valid check of the model."""
    bound.refuse_survey(
        "The pointwise log likelihood, and so LOO,",
        "Compare numbers of classes with select_classes, which holds out whole clusters.",
    )
    user_part.check_pointwise(bound.arrays)


def log_likelihood_group(bound: BoundModel, draws: Draws) -> xr.Dataset:
    """Return the ``log_likelihood`` group, with a value for each draw and individual."""
    posterior = draws.groups["posterior"]
    n = bound.arrays.design.n
    limits.check_memory(float(n) * len(draws.x), "The pointwise log likelihood", limits.THIN_FIRST)
    values = np.empty((len(draws.x), n))
    row_of_individual = bound.arrays.rows.of_individual.repeat(bound.arrays.design.sizes)
    for s, by_row in enumerate(pointwise(bound.arrays, draws.x)):
        by_row.take(row_of_individual, out=values[s])
    responses = bound.names("responses")
    variable = Variable((bound.names.obs,), values.reshape(posterior.sizes["chain"], -1, n))
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], bound.names.obs: np.arange(n)}
    group = dataset({responses: variable}, coords)

    observed_data = draws.groups.get("observed_data", xr.Dataset())
    has_one_gate = sum(str(name).endswith("share") for name in posterior) == 1
    if has_one_gate and [observed_data[name].size for name in observed_data] == [n]:
        # ArviZ pairs it with the observed variable by name, and wants only one in the group.
        (observed,) = observed_data
        if observed == responses:
            return group
        return group.assign({observed: group[responses]}).set_coords(responses)
    # Keep what has been computed for any other gates.
    earlier = draws.groups.get("log_likelihood", xr.Dataset())
    kept = [name for name in earlier if str(name).endswith("responses") and name not in group]
    return group.assign(earlier[kept])


def compute_log_likelihood(model: pm.Model, idata: InferenceData) -> InferenceData:
    """Return ``idata``, relabelled, with the ``log_likelihood`` group that ``az.loo`` needs.

    It holds log Σ_k π_ik f_k(y_i) for every draw and individual, as the variable ``responses``,
    and where each gave one value also under that variable's name, as ``az.loo_pit`` wants.
    ``pm.compute_log_likelihood`` gives the same. It conditions on the intercepts of any groups in
    the gate, so LOO then leaves out one individual, and not their group.
    """
    bound = bound_model_of(model)
    check_pointwise(bound)
    draws = Draws.read(bound, idata)
    return from_groups(draws.groups | {"log_likelihood": log_likelihood_group(bound, draws)})


def _summing_classes_out(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap PyMC's ``compute_log_density`` so that a log likelihood has the classes summed out.

    PyMC would condition on each row's class, so that LOO would seem far better than it is.
    """

    @functools.wraps(compute)
    def wrapped(idata: InferenceData, **options: Any) -> Any:
        model = pm.modelcontext(options.get("model"))
        classes = set(filter(is_classes, model.free_RVs))
        if not classes or options.get("kind") == "prior":
            return compute(idata, **options)
        # The observed variables that depend on the classes.
        readers = {rv.name for rv in model.observed_RVs if classes & set(ancestors([rv]))}
        wanted = set(options.get("var_names") or (rv.name for rv in model.observed_RVs))
        wanted -= {rv.name for rv in model.observed_RVs if is_classes(rv)}
        if not readers & wanted:
            return compute(idata, **options)
        if wanted != readers or len(gates_of(model)) > 1:
            raise ValueError(
                "LOO needs each row's class summed out, which joins all that reads it: "
                f"{listed(sorted(readers))}. Use pymc_moe.compute_log_likelihood(model, idata)."
            )
        bound = bound_model_of(model)
        check_pointwise(bound)
        group = log_likelihood_group(bound, Draws.read(bound, idata))
        if options.get("extend_inferencedata", True):
            return put_group(idata, "log_likelihood", group)
        return group

    return wrapped


@PENDING.append
def _install() -> None:
    """Put the wrapper in the place of PyMC's function, once the first gate is declared."""
    log_density.compute_log_density = _summing_classes_out(log_density.compute_log_density)
