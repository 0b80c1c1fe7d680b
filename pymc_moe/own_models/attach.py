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
from pymc_moe.kernels.membership.logit import EXCLUDED
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.declaration import DENSITY, mark
from pymc_moe.model.graph import declare
from pymc_moe.model.specification import Specification, takes_options
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.own_models.experts import Custom, CustomExperts
from pymc_moe.own_models.gate import check_room, components_of
from pymc_moe.own_models.graph import containers_of, matching_columns
from pymc_moe.validation import DataWarning, warn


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

    This is :func:`Gate` and a potential, for experts that are easier to write as a log density. It
    also takes weights, labels, units and rows with missing covariates. It cannot predict responses.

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
    components, density = components_of(model, "component"), pt.as_tensor(log_density)
    _check_variables(model)
    shape = tuple(pm.draw(density.shape, mode="FAST_COMPILE").tolist())
    if shape != (expected := (len(frame), len(components))):
        raise ValueError(f"log_density must have shape (rows, classes) = {expected}, not {shape}.")
    found = (matching_columns(c.get_value(), c.name, frame) for c in containers_of([density]))
    read = dict.fromkeys(name for names in found for name in names or ())
    own = tuple(name for name in read if name not in parse_gate(gate).columns)
    spec = Specification(Custom(own), gate, len(components), repeats_rows=True, **options)
    if spec.survey or spec.impute:
        raise ValueError("survey and impute are for the built-in families, not for attach_gate.")
    if spec.pairs or spec.direct_formulas or spec.trait:
        raise ValueError(
            "trait, pairs and direct are for the built-in families, not for attach_gate."
        )
    spec.refuse_in_own_model("attach_gate")
    bound = BoundModel.build(frame, spec)
    if spec.labels is not None and bound.components != components:
        raise ValueError(
            f"With these labels the 'component' coordinate must be {bound.components}."
        )
    bound = replace(bound, components=components)
    if gaps := [name for name in own if bound.frame[name].iloc[bound.records].isna().any()]:
        raise ValueError(
            f"Column {gaps[0]!r} has missing values, which attached experts cannot take."
        )
    check_room(model, bound)
    allocation = declare(bound, model, frame)
    allocation = allocation if spec.unit is None else allocation[bound.owner]
    with model:
        pm.Potential("experts", mark(density[bound.records, allocation], DENSITY), dims="obs")
    _check_density(model, bound_model_of(model))
    return model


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


def _check_density(model: pm.Model, bound: BoundModel) -> None:
    (experts,), seen = bound.arrays.experts, bound.arrays.observations
    assert isinstance(experts, CustomExperts)
    graph, theta = experts.graph, experts.trial_theta(0)
    is_bad = (experts.log_density(theta, seen.data[0]).max(axis=0) <= EXCLUDED)[seen.record]
    if is_bad.any():
        raise ValueError(
            "log_density is not finite near the initial point, at row "
            f"{listed(np.unique(bound.records[is_bad]))}. A missing response must add 0 to it."
        )
    for variable, value in zip(graph.variables, graph.start, strict=True):
        dims, n_classes = model.named_vars_to_dims.get(variable.name, ()), experts.n_classes
        if "component" in dims and value.shape[:1] != (n_classes,):
            raise ValueError(
                f"{variable.name!r} ties the classes together. The gate gives the class weights, "
                "so leave it out."
            )
        if not dims and n_classes in value.shape:
            warn(
                f"{variable.name!r} has no dims, so it is not relabelled. If it differs by class, "
                "give it dims='component'.",
                DataWarning,
            )
