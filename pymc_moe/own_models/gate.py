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
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.classes import choose_baseline
from pymc_moe.model.declaration import Coded
from pymc_moe.model.gate_graph import UserTensors
from pymc_moe.model.graph import constants_of, coords_of, declare
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.model.specification import Specification
from pymc_moe.own_models.discovery import gate_of
from pymc_moe.own_models.experts import Custom
from pymc_moe.priors.base import Prior

# How many of the latest results of ``gate_data`` a gate remembers, to know them once they are set.
_MOST_CODED = 8


def Gate(
    name: str,
    data: Any,
    gate: str | Iterable[str] = "1",
    *,
    prior: Prior = Specification.prior,
    baseline: Any = "largest",
    standardize: bool = True,
    offset: pt.TensorLike | None = None,
    observed: Any = None,
    dims: str = "obs",
    classes: str = "component",
) -> pt.TensorVariable:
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
    model = pm.modelcontext(None)
    frame = frames.as_frame(data)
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
    spec = Specification(Custom(), gate, len(components), prior=prior, standardize=standardize)
    spec.refuse_in_own_model("Gate")
    if column is None:
        bound = BoundModel.build(frame, replace(spec, baseline=baseline))
    else:
        # The baseline may be one of the labels, which the specification does not know yet.
        bound = _with_labels(BoundModel.build(frame, spec), column, components, baseline)
    names = GateNames(allocation=model.name_for(name), component=classes, obs=dims)
    bound = replace(bound, components=components, names=names)
    check_names_are_free(model, bound)
    tensors = UserTensors(
        offset=_checked_offset(offset, (len(frame), len(components))),
        observed=observed if isinstance(observed, pt.TensorVariable) else None,
    )
    return declare(bound, model, frame, tensors)


def components_of(model: pm.Model, dim: str) -> list[Any]:
    """Return the classes' names, from the model's coordinate for them."""
    values = model.root.coords.get(dim)
    if values is None:
        raise ValueError(
            f"The model needs a coordinate for the classes: pm.Model(coords={{{dim!r}: range(K)}})."
        )
    return list(map(plain, values))


def shape_of(tensor: pt.TensorVariable) -> tuple[int, ...]:
    """Return the shape that a tensor has with the model's present data."""
    return tuple(pm.draw(tensor.shape, mode="FAST_COMPILE").tolist())


def check_names_are_free(model: pm.Model, bound: BoundModel) -> None:
    """Raise if the model has a name that the gate needs, or its dimension for other rows."""
    names = bound.names
    root = model.root
    prior = bound.arrays.gate.prior
    needed = {"beta", "beta_raw", "share", "allocation", "label", "gate_design", "gate_row"}
    needed.update(prior.local_names, prior.hyper_names, constants_of(bound), coords_of(bound))
    # The coordinate of the classes is the user's own.
    needed.discard("component")
    in_use = {*root.named_vars, *root.coords}
    if taken := sorted({names(name) for name in needed} & in_use):
        raise ValueError(
            f"The gate needs the names {listed(taken)}, which the model already uses. Rename "
            "those, or put the gate in a nested model: with pm.Model('name')."
        )
    if names.obs in root.coords:
        length = root.dim_lengths[names.obs].eval()
        if length != len(bound.individuals):
            raise ValueError(
                f"The dimension {names.obs!r} has length {length:,}, and the gate has "
                f"{rows_text(len(bound.individuals))}. Name another with dims=."
            )


def _refuse_gaps(frame: pd.DataFrame, columns: Iterable[str]) -> None:
    """Raise if one of the gate's columns is absent, or has a missing value."""
    frames.require_columns(frame, columns)
    for name in columns:
        if n := int(frame[name].isna().sum()):
            raise ValueError(
                f"Column {name!r} is missing in {rows_text(n)}, and a gate in your own model needs "
                "every row's covariates. Leave those rows out first."
            )


def _column_of(observed: Any, frame: pd.DataFrame, name: str) -> pd.Series | None:
    """Return the argument ``observed`` as a column of the frame, by default called ``name``."""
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
    """Return the model with the known classes in ``column``, and the baseline among them."""
    named = Levels(str(column.name), tuple(components))
    # Numbers that are not all among the classes' names are taken as positions among them.
    holds_positions = (
        pd.api.types.is_numeric_dtype(column) and not column.dropna().isin(components).all()
    )
    labels = Levels(named.column, tuple(range(len(components)))) if holds_positions else named
    label = labels.codes(column)
    if (label == UNKNOWN).all():
        raise ValueError(f"The classes in {labels.column!r} are all missing.")
    mixture = bound.arrays
    observations = Observations.collapse(
        mixture.rows.covariates(slice(None)), mixture.experts, mixture.observations.records, label
    )
    baseline_place, _ = choose_baseline(baseline, len(components), named, label)
    mixture = mixture.with_gate(baseline=baseline_place, n_pinned=len(components))
    return replace(
        bound,
        specification=replace(bound.specification, labels=labels.column, baseline=baseline),
        labels=labels,
        baseline_rank=None,
        arrays=replace(mixture, observations=observations),
    )


def _checked_offset(
    offset: pt.TensorLike | None, expected: tuple[int, int]
) -> pt.TensorVariable | None:
    """Return the user's offset as a tensor, or raise unless it has the ``expected`` shape."""
    if offset is None:
        return None
    tensor = pt.as_tensor(offset).astype("float64")
    shape = shape_of(tensor)
    if shape != expected:
        raise ValueError(
            f"offset must have shape (rows, classes) = {expected}, not {shape}. An offset that is "
            "the same in every class has no effect."
        )
    return tensor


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
    declared = gate_of(pm.modelcontext(model)).declared
    frame = frames.as_frame(data)
    bound = declared.bound
    spec = bound.specification
    # "gate_row" points into a matrix of distinct rows. Of the user's own models, only those of
    # attach_gate have it.
    is_attached = "gate_row" in declared.values and not declared.is_built_in
    is_partly_labelled = any(rows is not None for rows in declared.classes.values())
    has_structure = spec.survey or spec.impute or spec.unit is not None or spec.groups
    if is_attached or is_partly_labelled or has_structure:
        raise ValueError(
            "pm.set_data cannot give other rows to a model with survey, impute, unit, groups, "
            "attach_gate or labels on some rows. Pass them as data to membership or "
            "class_probabilities."
        )
    rows = frames.select(frame, spec.covariates, spec.missing)
    _refuse_gaps(rows, spec.covariates)
    values: dict[str, np.ndarray] = {bound.names("gate_design"): bound.matrix.of(rows).T}
    if declared.is_built_in:
        rows = rows.assign(**{name: np.nan for name in spec.responses if name not in rows})
        values["gate_row"] = np.arange(len(rows))
        for family in bound.arrays.experts:
            values |= containers(family, family.encode(rows))
    else:
        # Once the user sets these values, the gate finds here which rows they came from.
        declared.coded.insert(0, Coded(frame, values))
        del declared.coded[_MOST_CODED:]
    return dict(values)
