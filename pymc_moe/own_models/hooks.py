"""Two of PyMC's functions, wrapped once a gate exists, as they have no hook for its classes.

Models without a gate pass through unchanged.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling import forward
from pymc.stats import log_density
from pytensor.graph.traversal import ancestors

from pymc_moe.compat import from_groups, groups_of, put_group
from pymc_moe.model.declaration import PENDING, Declaration, mark_of
from pymc_moe.own_models.discovery import gates_of


def is_classes(variable: Any) -> bool:
    """Return whether a random variable holds a gate's classes."""
    return (
        isinstance(declared := mark_of(variable), Declaration) and variable.name in declared.classes
    )


def _redrawing_classes(find: Callable[..., Any]) -> Callable[..., Any]:
    """PyMC 6 would keep the training rows' classes when it predicts for other rows."""

    @functools.wraps(find)
    def wrapped(trace: Any, model: pm.Model) -> list[Any]:
        found = find(trace, model)
        if not any(map(is_classes, found)):
            return found
        refilled = [gate for gate in gates_of(model.root) if gate.has_other_rows]
        return [v for v in found if not any(v.name in gate.declared.classes for gate in refilled)]

    return wrapped


def _without_classes(compute: Callable[..., Any]) -> Callable[..., Any]:
    """PyMC wants every free variable in the posterior, even for a prior that does not read it."""

    @functools.wraps(compute)
    def wrapped(idata: Any, **options: Any) -> Any:
        model = pm.modelcontext(options.get("model"))
        absent = [v for v in model.free_RVs if is_classes(v) and v.name not in idata["posterior"]]
        if not absent or options.get("kind") != "prior":
            return compute(idata, **options)
        others = [rv for rv in model.free_RVs if rv not in absent]
        free = [rv.name for rv in others if not set(absent) & set(ancestors([rv], others))]
        if lost := set(options.get("var_names") or ()) & {v.name for v in model.free_RVs} - {*free}:
            raise ValueError(f"The prior of {lost.pop()!r} needs keep_allocations=True.")
        groups, start = groups_of(idata), model.initial_point(random_seed=0)
        sizes = {dim: groups["posterior"].sizes[dim] for dim in ("chain", "draw")}
        unread = {
            rv.name: (
                (*sizes, f"{rv.name}_row"),
                np.broadcast_to(start[rv.name], (*sizes.values(), len(start[rv.name]))),
            )
            for rv in absent
        }
        padded = from_groups({"posterior": groups["posterior"].assign(unread)})
        own = {"var_names": options.get("var_names") or free, "extend_inferencedata": False}
        found = compute(padded, **options | own)
        return put_group(idata, "log_prior", found) if options["extend_inferencedata"] else found

    return wrapped


@PENDING.append
def _install() -> None:
    forward.get_vars_in_point_list = _redrawing_classes(forward.get_vars_in_point_list)
    log_density.compute_log_density = _without_classes(log_density.compute_log_density)
