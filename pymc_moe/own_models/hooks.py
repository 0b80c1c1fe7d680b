"""Wrappers around two of PyMC's functions, which offer no hook for treating a gate's classes.

They are installed when the first gate is declared. Models without a gate pass through unchanged.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling import forward
from pymc.stats import log_density
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_moe.compat import InferenceData, from_groups, groups_of, put_group
from pymc_moe.model.declaration import PENDING, Declaration, mark_of
from pymc_moe.own_models.discovery import gates_of


def is_classes(variable: TensorVariable) -> bool:
    """Return whether a random variable holds a gate's classes."""
    declared = mark_of(variable)
    return isinstance(declared, Declaration) and variable.name in declared.classes


def _redrawing_classes(
    find_stored: Callable[..., list[TensorVariable]],
) -> Callable[..., list[TensorVariable]]:
    """Wrap PyMC's search for the variables that a prediction takes from the posterior.

    PyMC 6 would keep the training rows' classes when it predicts for other rows.
    """

    @functools.wraps(find_stored)
    def wrapped(trace: object, model: pm.Model) -> list[TensorVariable]:
        stored = find_stored(trace, model)
        if not any(is_classes(variable) for variable in stored):
            return stored
        outdated: set[str] = set()
        for gate in gates_of(model.root):
            if gate.has_other_rows:
                outdated.update(gate.declared.classes)
        return [variable for variable in stored if variable.name not in outdated]

    return wrapped


def _with_placeholders(
    idata: InferenceData, model: pm.Model, classes: list[TensorVariable]
) -> InferenceData:
    """Return the posterior alone, with the initial values of these classes in every draw."""
    posterior = groups_of(idata)["posterior"]
    start = model.initial_point(random_seed=0)
    placeholders = {}
    for rv in classes:
        dims = ("chain", "draw", f"{rv.name}_row")
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(start[rv.name]))
        placeholders[rv.name] = (dims, np.broadcast_to(start[rv.name], shape))
    return from_groups({"posterior": posterior.assign(placeholders)})


def _without_classes(compute: Callable[..., InferenceData]) -> Callable[..., InferenceData]:
    """Wrap PyMC's computation of log densities, so that a log prior needs no stored classes.

    PyMC wants every free variable in the posterior, even for a prior that does not read it.
    """

    @functools.wraps(compute)
    def wrapped(idata: InferenceData, **options: Any) -> InferenceData:
        model = pm.modelcontext(options.get("model"))
        absent = [
            rv for rv in model.free_RVs if is_classes(rv) and rv.name not in idata["posterior"]
        ]
        if not absent or options.get("kind") != "prior":
            return compute(idata, **options)
        present = [rv for rv in model.free_RVs if rv not in absent]
        computable = [rv.name for rv in present if set(absent).isdisjoint(ancestors([rv], present))]
        needing_classes = {rv.name for rv in model.free_RVs} - set(computable)
        wanted = options.get("var_names") or computable
        for name in wanted:
            if name in needing_classes:
                raise ValueError(f"The prior of {name!r} needs keep_allocations=True.")
        changed_options = options | {"var_names": wanted, "extend_inferencedata": False}
        log_prior = compute(_with_placeholders(idata, model, absent), **changed_options)
        if options["extend_inferencedata"]:
            return put_group(idata, "log_prior", log_prior)
        return log_prior

    return wrapped


def _install() -> None:
    """Put the wrappers in place of PyMC's functions."""
    forward.get_vars_in_point_list = _redrawing_classes(forward.get_vars_in_point_list)
    log_density.compute_log_density = _without_classes(log_density.compute_log_density)


PENDING.append(_install)
