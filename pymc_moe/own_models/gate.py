"""The gate as one variable of a model that the user writes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.data import frames
from pymc_moe.data.columns import Levels
from pymc_moe.data.formula import parse_gate
from pymc_moe.data.wording import listed, plain, rows_text
from pymc_moe.experts.protocols import containers
from pymc_moe.kernels.arrays import Ints
from pymc_moe.model.bound_model import BoundModel, choose_baseline
from pymc_moe.model.declaration import Coded
from pymc_moe.model.gate_graph import UserTensors
from pymc_moe.model.graph import constants_of, coords_of, declare
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.model.specification import Specification
from pymc_moe.own_models.discovery import gate_of
from pymc_moe.own_models.experts import Custom
from pymc_moe.priors.base import Prior

# How many results of ``gate_data`` a gate can recognise.
_MOST_CODED = 8


def Gate(
    name: str,
    data: Any,
    gate: str | Iterable[str] = "1",
    *,
    prior: Prior = Specification.prior,
    baseline: Any = "largest",
    standardize: bool = True,
    offset: Any = None,
    observed: Any = None,
    dims: str = "obs",
    classes: str = "component",
) -> Any:
    """Add each row's class to the current model, with a shrinkage gate on its covariates.

    Index your variables with the result, as in ``mu[z]``. ``pm.sample`` then gives the gate and the
    classes to this package's steps, and the rest to NUTS. The model gains ``beta`` and ``share``.

    Parameters
    ----------
    name : str
    data : data frame
        Holds the gate's covariates, with no gaps.
    gate, prior, baseline, standardize
        As in :func:`build_model`.
    offset : tensor of shape (rows, classes), optional
        Added to the log odds: random intercepts, say, or a Gaussian process.
    observed : str, array or pm.Data, optional
        The known classes, or their column, missing where unknown. Values are entries of the
        classes' coordinate, or positions in it.
    dims : str
        The dimension of the rows, which is added if the model lacks it.
    classes : str
        The coordinate with one entry for each class. Give it to every variable that differs
        between classes. With ``observed`` it is added if the model lacks it.

    Returns
    -------
    tensor of shape (rows,)
        Each row's position in the classes' coordinate.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_moe as moe
    >>> data = moe.datasets.simulate_mixture("separated", random_seed=1)
    >>> with pm.Model(coords={"component": range(4)}) as model:
    ...     z = moe.Gate("z", data, "x1 + x2")
    ...     mu = pm.Normal("mu", 0, 5, dims="component")
    ...     y = pm.StudentT("y", 5, mu=mu[z], observed=data["y1"])
    >>> model.coords["covariate"]
    ('Intercept', 'x1', 'x2')
    """
    model, frame = pm.modelcontext(None), frames.as_frame(data)
    if not all(isinstance(text, str) for text in (name, dims, classes)) or "::" in name:
        raise TypeError("The gate's name, dims and classes must each be one plain name.")
    _refuse_gaps(frame, parse_gate(gate).columns)
    column = _column_of(observed, frame, name)
    if model.root.coords.get(classes) is None and column is not None:
        components = list(Levels.learn(column).values)
    else:
        components = components_of(model, classes)
    if len(components) < 2:
        raise ValueError(
            f"A gate needs two classes or more, and {classes!r} has {len(components)}."
        )
    options: dict[str, Any] = {"prior": prior, "standardize": standardize}
    spec = Specification(Custom(), gate, len(components), **options)
    spec.refuse_in_own_model("Gate")
    bound = BoundModel.build(frame, replace(spec, baseline=baseline) if column is None else spec)
    if column is not None:
        bound = _with_labels(bound, column, components, baseline)
    bound = replace(
        bound, components=components, names=GateNames(model.name_for(name), classes, dims)
    )
    check_room(model, bound)
    tensors = UserTensors(
        offset=_checked_offset(offset, (len(frame), len(components))),
        observed=observed if isinstance(observed, pt.TensorVariable) else None,
    )
    return declare(bound, model, frame, tensors)


def components_of(model: pm.Model, dim: str) -> list[Any]:
    """Return the classes' names, from the model's coordinate for them."""
    if (values := model.root.coords.get(dim)) is None:
        raise ValueError(
            f"The model needs a coordinate for the classes: pm.Model(coords={{{dim!r}: range(K)}})."
        )
    return list(map(plain, values))


def check_room(model: pm.Model, bound: BoundModel) -> None:
    """Raise if the model already uses a name that the gate needs."""
    names, root, prior = bound.names, model.root, bound.arrays.gate.prior
    fixed = "beta", "beta_raw", "share", "allocation", "label", "gate_design", "gate_row"
    ours = {*fixed, *prior.local_names, *prior.hyper_names, *constants_of(bound), *coords_of(bound)}
    if taken := sorted(set(map(names, ours - {"component"})) & {*root.named_vars, *root.coords}):
        raise ValueError(
            f"The gate needs the names {listed(taken)}, which the model already uses. Rename "
            "those, or put the gate in a nested model: with pm.Model('name')."
        )
    if names.obs in root.coords and (n := root.dim_lengths[names.obs].eval()) != len(
        bound.individuals
    ):
        raise ValueError(
            f"The dimension {names.obs!r} has length {n:,}, and the gate has "
            f"{rows_text(len(bound.individuals))}. Name another with dims=."
        )


def _refuse_gaps(frame: pd.DataFrame, columns: Iterable[str]) -> None:
    frames.require_columns(frame, columns)
    for name in columns:
        if n := int(frame[name].isna().sum()):
            raise ValueError(
                f"Column {name!r} is missing in {rows_text(n)}, and a gate in your own model needs "
                "every row's covariates. Leave those rows out first."
            )


def _column_of(observed: Any, frame: pd.DataFrame, name: str) -> pd.Series | None:
    if observed is None:
        return None
    if isinstance(observed, str):
        frames.require_columns(frame, [observed])
        return frame[observed]
    values = observed.eval() if isinstance(observed, pt.TensorVariable) else observed
    if np.shape(values) != (len(frame),):
        raise ValueError(f"observed must have shape ({len(frame)},), not {np.shape(values)}.")
    column = pd.Series(values).set_axis(frame.index)
    return column.rename(name if column.name is None else str(column.name))


def _with_labels(
    bound: BoundModel, column: pd.Series, components: list[Any], baseline: Any
) -> BoundModel:
    labels = Levels(str(column.name), tuple(components))
    positions = Levels(labels.column, tuple(range(len(components))))
    is_coded = pd.api.types.is_numeric_dtype(column) and not column.dropna().isin(components).all()
    labels = positions if is_coded else labels
    label: Ints = labels.codes(column)
    if (label == UNKNOWN).all():
        raise ValueError(f"The classes in {labels.column!r} are all missing.")
    named = Levels(labels.column, tuple(components))
    arrays, seen = bound.arrays, bound.arrays.observations
    seen = Observations.collapse(
        arrays.rows.covariates(slice(None)), arrays.experts, seen.records, label
    )
    place = choose_baseline(baseline, len(components), named, label)[0]
    return replace(
        bound,
        specification=replace(bound.specification, labels=labels.column, baseline=baseline),
        labels=labels,
        baseline_rank=None,
        arrays=replace(
            arrays.with_gate(baseline=place, n_pinned=len(components)), observations=seen
        ),
    )


def _checked_offset(offset: Any, shape: tuple[int, int]) -> Any:
    if offset is None:
        return None
    offset = pt.as_tensor(offset).astype("float64")
    found = tuple(pm.draw(offset.shape, mode="FAST_COMPILE").tolist())
    if found != shape:
        raise ValueError(
            f"offset must have shape (rows, classes) = {shape}, not {found}. An offset that is the "
            "same in every class has no effect."
        )
    return offset


def gate_data(data: Any, model: pm.Model | None = None) -> dict[str, np.ndarray]:
    """Code new rows' covariates as the training rows' were, for ``pm.set_data``.

    Parameters
    ----------
    data : data frame
    model : pymc.Model, optional
        By default the current one. From :func:`build_model`, or with a :func:`Gate`.

    Returns
    -------
    dict
        The new values of the gate's containers, and of those of built-in experts.
    """
    declared, frame = gate_of(pm.modelcontext(model)).declared, frames.as_frame(data)
    bound, spec = declared.bound, declared.bound.specification
    is_attached = "gate_row" in declared.values and not declared.is_built_in
    if (
        is_attached
        or spec.survey
        or spec.impute
        or spec.unit is not None
        or spec.groups
        or any(r is not None for r in declared.classes.values())
    ):
        raise ValueError(
            "pm.set_data cannot give other rows to a model with survey, impute, unit, groups, "
            "attach_gate or labels on some rows. Pass them as data to membership or "
            "class_probabilities."
        )
    rows = frames.select(frame, spec.covariates, spec.missing)
    _refuse_gaps(rows, spec.covariates)
    found: dict[str, Any] = {bound.names("gate_design"): bound.matrix.of(rows).T}
    if declared.is_built_in:
        rows = rows.assign(**{name: np.nan for name in spec.responses if name not in rows})
        found["gate_row"] = np.arange(len(rows))
        for family in bound.arrays.experts:
            found |= containers(family, family.encode(rows))
    else:
        declared.coded[:] = [Coded(frame, found), *declared.coded][:_MOST_CODED]
    return dict(found)
