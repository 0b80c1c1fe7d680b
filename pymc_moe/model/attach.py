"""Put the gate on experts that the user wrote in PyMC."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.data.formula import parse_gate
from pymc_moe.data.frames import as_frame
from pymc_moe.data.wording import listed
from pymc_moe.experts.custom import Custom
from pymc_moe.experts.user_graph import UserGraph
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import constants_of, coords_of, express
from pymc_moe.model.specification import Specification, takes_options
from pymc_moe.validation import DataWarning, warn

_GATE_NAMES = ("beta", "beta_raw", "share", "allocation", "label", "experts", "obs")


@takes_options
def attach_gate(
    data: Any,
    log_density: Any,
    gate: str | Iterable[str] = "1",
    *,
    model: pm.Model | None = None,
    **options: Any,
) -> pm.Model:
    """Add the gate and the allocation to a model that holds the user's own experts.

    :func:`sample` then updates the gate and allocation with this package's steps, and the model's
    other variables with NUTS. There is no evidence, and no prediction of responses.

    Parameters
    ----------
    data : data frame
        Holds the gate's covariates.
    log_density : tensor of shape (rows of ``data``, classes)
        Each row's log density in each class.
    gate, and the keywords of a model
        As in :func:`build_model`.
    model : pymc.Model, optional
        By default the current one. It needs a coordinate "component", with one entry for each
        class, as the first dimension of every variable that differs between classes.

    Returns
    -------
    pymc.Model
        The same model.
    """
    model, frame = pm.modelcontext(model), as_frame(data)
    if model.coords.get("component") is None:
        raise ValueError(
            "The model needs a coordinate for the classes: "
            "pm.Model(coords={'component': range(K)})."
        )
    components = list(model.coords["component"])
    _check_variables(model)
    graph = UserGraph(model, pt.as_tensor(log_density), frame)
    _check_density(graph, len(frame), len(components))
    own = tuple(c for c in dict.fromkeys(graph.columns or ()) if c not in parse_gate(gate).columns)
    spec = Specification(Custom(graph, own), gate, len(components), **options)
    if spec.survey or spec.impute:
        raise ValueError("survey and impute are for the built-in families, not for attach_gate.")
    bound = BoundModel.build(frame, spec)
    if spec.labels is not None and bound.components != components:
        raise ValueError(
            f"With these labels the 'component' coordinate must be {bound.components}."
        )
    bound = replace(bound, components=components)
    scales = *spec.prior.local_names, *spec.prior.hyper_names
    ours = {*_GATE_NAMES, *scales, *constants_of(bound), *coords_of(bound)}
    if taken := sorted(ours & {*model.named_vars, *model.coords} - {"component"}):
        raise ValueError(f"The gate needs the names {listed(taken)}, which the model already uses.")
    return express(bound, model)


def _check_variables(model: pm.Model) -> None:
    if model.name:
        raise ValueError(f"attach_gate needs a model without a name, not {model.name!r}.")
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise ValueError(
            f"The experts' variables must be continuous, and {listed(discrete)} is not."
        )
    dims = {rv.name: tuple(model.named_vars_to_dims.get(rv.name, ())) for rv in model.free_RVs}
    if late := [name for name, own in dims.items() if "component" in own[1:]]:
        raise ValueError(f"'component' must be the first dimension of {listed(late)}.")
    if not any("component" in own for own in dims.values()):
        raise ValueError(
            "No variable has the dimension 'component'. Give it to those that differ between "
            "classes."
        )


def _check_density(graph: UserGraph, n_rows: int, n_classes: int) -> None:
    density = graph.at_trial_point
    if density.shape != (n_rows, n_classes):
        raise ValueError(
            f"log_density must have shape (rows, classes) = {(n_rows, n_classes)}, not "
            f"{density.shape}."
        )
    if len(bad := np.flatnonzero(~np.isfinite(density.max(axis=1)))):
        raise ValueError(
            f"log_density is not finite near the initial point, at row {listed(bad)}. A missing "
            "response must add 0 to it."
        )
    for name, dims, value in zip(graph.names, graph.dims, graph.start, strict=True):
        if "component" in dims and value.shape[:1] != (n_classes,):
            raise ValueError(
                f"{name!r} ties the classes together. The gate gives the class weights, so leave "
                "it out."
            )
        if not dims and n_classes in value.shape:
            warn(
                f"{name!r} has no dims, so it is not relabelled. If it differs by class, give it "
                "dims='component'.",
                DataWarning,
            )
