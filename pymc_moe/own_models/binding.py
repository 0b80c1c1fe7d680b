"""Bind a model that the user wrote or changed, with all outside the gate as one family."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_moe.data import frames
from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Ints
from pymc_moe.kernels.membership.completions import Covariates
from pymc_moe.model.bound_model import BoundModel, check_summable
from pymc_moe.model.declaration import DENSITY, OFFSET, mark_of, values_of
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.own_models.experts import Custom, CustomExperts
from pymc_moe.own_models.found_gate import FoundGate, are_same_values
from pymc_moe.own_models.graph import RowsDiffer, Seam, UserGraph, matching_columns
from pymc_moe.own_models.labelling import are_names, missing_dimension_doubts
from pymc_moe.own_models.offset_term import with_user_offset


class _CurrentRows(NamedTuple):
    """The rows that a gate's containers now hold.

    Attributes
    ----------
    bound : the gate as declared, but with these rows as its frame
    data : all the user's columns of them; None if the model came from ``build_model``
    covariates : their model matrix
    """

    bound: BoundModel
    data: pd.DataFrame | None
    covariates: Covariates


def _current_rows(gate: FoundGate) -> _CurrentRows:
    """Return the declared rows, or those that ``gate_data`` coded and ``pm.set_data`` put in."""
    bound = gate.declared.bound
    if not gate.has_other_rows:
        return _CurrentRows(bound, gate.declared.data, bound.arrays.rows.covariates(slice(None)))
    name = bound.names("gate_design")
    matrix = values_of(gate.model, gate.model[name])
    for data, containers in gate.declared.coded:
        if are_same_values(containers[name], matrix):
            frame = frames.select(data, list(bound.matrix.terms.columns), {})
            positions = np.arange(len(frame))
            bound = replace(bound, frame=frame, records=positions, owner=positions, doubts=())
            return _CurrentRows(bound, data, Covariates(np.ascontiguousarray(containers[name].T)))
    raise ValueError(f"{name!r} holds values that gate_data did not give. Set it with that.")


def _known_classes(gate: FoundGate, bound: BoundModel) -> Ints:
    """Return each individual's known class, or ``UNKNOWN``, as the model now observes them."""
    observations = bound.arrays.observations
    n = len(bound.individuals)
    last_class = bound.arrays.n_classes - 1
    has_declared_rows = len(observations.pattern) == n
    label = observations.label[observations.pattern] if has_declared_rows else np.full(n, UNKNOWN)
    # The classes that the PyMC model observes override those that were declared.
    for rv in gate.variables(gate.declared.classes):
        if rv not in gate.model.observed_RVs:
            continue
        rows = gate.declared.classes[rv.name]
        if rows is None:
            rows = np.arange(n)
        values = np.asarray(values_of(gate.model, rv))
        if values.shape != rows.shape:
            raise RowsDiffer(f"{rv.name!r} has {len(values):,} classes for the gate's {n:,} rows.")
        if not np.isin(values, np.arange(last_class + 1)).all():
            raise ValueError(f"{rv.name!r} must lie between 0 and {last_class}.")
        label[rows] = values
    return label


def _marked_input(
    gate: FoundGate, outputs: Sequence[TensorVariable], mark: str, place: int
) -> TensorVariable | None:
    """Return input ``place`` of the operation with this mark in the graph of ``outputs``, if any.

    The search does not go through the model's other random variables.
    """
    other_rvs = [rv for rv in gate.model.basic_RVs if rv not in outputs]
    for variable in ancestors(outputs, other_rvs):
        if mark_of(variable) == mark:
            return variable.owner.inputs[place]
    return None


def _seam_of(gate: FoundGate, bound: BoundModel) -> Seam:
    """Return where a gate meets the rest of its model."""
    declared = gate.declared
    classes = {rv: declared.classes[rv.name] for rv in gate.variables(declared.classes)}
    of_other_gates = []
    for other in gate.declarations:
        if other is not declared:
            of_other_gates += [*other.coefficients, *other.classes]

    names_of_gates = [declaration.bound.names for declaration in gate.declarations]
    class_axes = {}
    for name, dims in gate.model.named_vars_to_dims.items():
        axis = bound.names.class_axis(name, dims, names_of_gates)
        if axis is not None and name not in of_other_gates:
            class_axes[name] = axis

    # The table given to attach_gate is the whole density only if nothing else reads the classes.
    # attach_gate adds the potential "experts", which is table[records, classes].
    density = None
    if set(gate.readers(declared.classes)) <= {"experts"} and declared.data is not None:
        density = _marked_input(gate, gate.model.potentials, DENSITY, place=0)
    # That table has a row for each of the user's, also for those that the gate left out.
    n_rows = len(bound.individuals) if density is None else len(bound.frame)
    # The marked operation is logits + offset.
    offset = _marked_input(gate, list(classes), OFFSET, place=1)
    return Seam(
        shape=(bound.arrays.n_classes, n_rows),
        classes=classes,
        coefficients=frozenset(gate.variables(declared.coefficients)),
        of_other_gates=frozenset(gate.variables(of_other_gates)),
        class_axes=class_axes,
        offset=offset,
        density=density,
    )


def _columns_held(graph: UserGraph, data: pd.DataFrame | None) -> dict[TensorVariable, list[str]]:
    """Return the graph's containers that hold columns of the user's data, with their names."""
    columns = {}
    if data is not None:
        for node, values in graph.data.items():
            if names := matching_columns(values, node.name, data):
                columns[node] = names
    return columns


def _with_labels_settled(bound: BoundModel, experts: CustomExperts, label: Ints) -> BoundModel:
    """Return the model with every class pinned to its label, unless the classes are exchangeable.

    A *pinned* class is never relabelled. The classes are not exchangeable if they have known
    members or names, or if the user's part treats them differently.
    """
    n_pinned = bound.arrays.gate.n_pinned
    doubts = bound.doubts
    has_new_members = label.max() >= n_pinned
    has_names = n_pinned == 0 and are_names(bound.components)
    if not (has_new_members or has_names):
        if experts.is_symmetric(n_pinned):
            return bound
        if experts.graph.seam.density is None:
            doubts += missing_dimension_doubts(experts, n_pinned, bound.names.component)
    if bound.baseline_rank:
        doubts += (
            "The model does not treat its classes alike, so "
            f"baseline={bound.specification.baseline!r} cannot be arranged. The first class is the "
            "baseline.",
        )
    pinned = bound.arrays.with_gate(n_pinned=bound.arrays.n_classes)
    return replace(bound, arrays=pinned, baseline_rank=None, doubts=doubts)


def bind_user_part(gate: FoundGate) -> BoundModel:
    """Return a gate's model as it now is, with everything outside the gate as one family."""
    bound, data, covariates = _current_rows(gate)
    what = "A changed model, or one with terms of your own,"
    bound.refuse_survey(what, "Use it as built.")
    bound.refuse_counts(what)
    label = _known_classes(gate, bound)
    seam = _seam_of(gate, bound)
    if bound.specification.unit is not None and seam.density is None:
        raise ValueError(
            "A model with unit= cannot be changed, or given terms of your own. Use it as "
            "built, or write the experts yourself and use attach_gate."
        )
    graph = UserGraph(gate.model, seam)
    experts = CustomExperts(bound.arrays.n_classes, "", graph, _columns_held(graph, data))
    # A record is encoded as its row in the graph's data.
    graph_rows = np.arange(len(label)) if seam.density is None else bound.records
    encoded = graph_rows[:, None].astype(float)
    observations = Observations.collapse(covariates, [experts], [encoded], label, owner=bound.owner)

    bound = _with_labels_settled(bound, experts, label)
    logit = with_user_offset(bound.arrays.gate, experts)
    design = Design.simple(len(label))
    mixture = Mixture(observations, (experts,), logit, design, bound.arrays.latent)
    check_summable(mixture)

    of_gate = (*bound.matrix.terms.columns, bound.specification.labels)
    responses = tuple(name for name in dict.fromkeys(experts.column_names) if name not in of_gate)
    specification = replace(bound.specification, experts=Custom(responses))
    return replace(bound, specification=specification, arrays=mixture)
