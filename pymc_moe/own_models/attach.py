"""Put the gate on experts that the user wrote in PyMC."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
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
from pymc_moe.own_models.experts import Custom
from pymc_moe.own_models.gate import check_names_are_free, components_of, shape_of
from pymc_moe.own_models.graph import containers_of, matching_columns
from pymc_moe.own_models.user_part import experts_of
from pymc_moe.validation import DataWarning, warn


@takes_options
def attach_gate(
    data: Any,
    log_density: pt.TensorLike,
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
    model = pm.modelcontext(model)
    frame = as_frame(data)
    components = components_of(model, "component")
    density = pt.as_tensor(log_density)
    _check_variables(model)
    shape = shape_of(density)
    expected = (len(frame), len(components))
    if shape != expected:
        raise ValueError(f"log_density must have shape (rows, classes) = {expected}, not {shape}.")
    responses = _responses_of(density, frame, gate)
    spec = Specification(Custom(responses), gate, len(components), repeats_rows=True, **options)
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
    for name in responses:
        if bound.frame[name].iloc[bound.records].isna().any():
            raise ValueError(
                f"Column {name!r} has missing values, which attached experts cannot take."
            )
    check_names_are_free(model, bound)
    allocation = declare(bound, model, frame)
    record_classes = allocation if spec.unit is None else allocation[bound.owner]
    with model:
        pm.Potential("experts", mark(density[bound.records, record_classes], DENSITY), dims="obs")
    _check_density(model, bound_model_of(model))
    return model


def _responses_of(
    density: pt.TensorVariable, frame: pd.DataFrame, gate: str | Iterable[str]
) -> tuple[str, ...]:
    """Return the columns that a density's containers hold, other than the gate's covariates."""
    names = []
    for container in containers_of([density]):
        names += matching_columns(container.get_value(), container.name, frame)
    return tuple(name for name in dict.fromkeys(names) if name not in parse_gate(gate).columns)


def _check_variables(model: pm.Model) -> None:
    """Raise unless the model is unnamed, and its variables continuous, with any classes first."""
    if model.name:
        raise ValueError(f"attach_gate needs a model without a name, not {model.name!r}.")
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise ValueError(
            f"The experts' variables must be continuous, and {listed(discrete)} is not."
        )
    dims_of = {rv.name: tuple(model.named_vars_to_dims.get(rv.name, ())) for rv in model.free_RVs}
    if late := [name for name, dims in dims_of.items() if "component" in dims[1:]]:
        raise ValueError(f"'component' must be the first dimension of {listed(late)}.")
    if not any("component" in dims for dims in dims_of.values()):
        raise ValueError(
            "No variable has the dimension 'component'. Give it to those that differ between "
            "classes."
        )


def _check_density(model: pm.Model, bound: BoundModel) -> None:
    """Raise if a row fits no class, or a transform ties the classes. Warn of missing dims."""
    experts = experts_of(bound.arrays)
    assert experts is not None
    observations = bound.arrays.observations
    log_f = experts.log_density(experts.trial_theta(0), observations.data[0])
    is_bad = (log_f.max(axis=0) <= EXCLUDED)[observations.record]
    if is_bad.any():
        raise ValueError(
            "log_density is not finite near the initial point, at row "
            f"{listed(np.unique(bound.records[is_bad]))}. A missing response must add 0 to it."
        )
    n_classes = experts.n_classes
    for variable, value in zip(experts.graph.variables, experts.graph.start, strict=True):
        dims = model.named_vars_to_dims.get(variable.name, ())
        # A transform that ties the classes, such as a Dirichlet's, has one value fewer.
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
