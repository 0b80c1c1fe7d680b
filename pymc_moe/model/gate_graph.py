"""The gate's part of a PyMC model: its coefficients and logits, the classes, and their shares.

Shapes: N individuals, K classes, and M *completions*: the ways to fill in missing covariates.
The *allocation* is each individual's class.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.kernels.arrays import Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.declaration import OFFSET, mark
from pymc_moe.model.observations import UNKNOWN


@dataclass(frozen=True, eq=False)
class UserTensors:
    """What a user gave ``Gate``.

    Attributes
    ----------
    offset : what is added to the logits, (N, K), if anything
    observed : everyone's known class, (N,), if that was given as a tensor
    """

    offset: pt.TensorVariable | None = None
    observed: pt.TensorVariable | None = None


@dataclass(frozen=True, eq=False)
class GateGraph:
    """The gate's tensors.

    Attributes
    ----------
    logits : (N, K), each individual's. With gaps, they are those of the mean over completions.
    share : a function of the allocation, (N,), that returns the classes' shares, (K,)
    completed_logits : (M, K), each completion's, if any covariate has gaps
    """

    logits: pt.TensorVariable
    share: Callable[[pt.TensorVariable], pt.TensorVariable]
    completed_logits: pt.TensorVariable | None = None


def add_logits(bound: BoundModel, user: UserTensors | None) -> GateGraph:
    """Add the coefficients of the gate and of its terms to the current model."""
    gate = bound.arrays.gate
    block = gate.declare()
    assert block.user_units is not None
    scaled = block.add_variable(bound.names) if block.places.size else None
    # The logits read beta, which is right under any labelling, where beta_raw needs its baseline.
    beta = gate.scaling.from_user(block.user_units.add_variable(scaled, bound.names))
    if user is None:
        return _by_distinct_row(bound, beta)
    return _by_individual(bound, beta, user.offset)


def _by_individual(
    bound: BoundModel, beta: pt.TensorVariable, offset: pt.TensorVariable | None
) -> GateGraph:
    """Return the logits of a ``Gate``, whose model matrix has a row for each individual."""
    rows = bound.arrays.rows
    dims = (bound.names.obs, bound.names("covariate"))
    matrix = pm.Data("gate_design", rows.x.T[rows.of_individual], dims=dims)
    logits = pt.dot(matrix, beta.T)
    if offset is not None:
        logits = mark(pt.add(logits, offset), OFFSET)
    return GateGraph(logits, lambda allocation: pt.special.softmax(logits, axis=1).mean(axis=0))


def _by_distinct_row(bound: BoundModel, beta: pt.TensorVariable) -> GateGraph:
    """Return the logits of a built-in gate, which are computed once for each distinct row."""
    rows = bound.arrays.rows
    weight = bound.arrays.design.weight
    # pm.Data would copy the whole model matrix, so it starts empty and then borrows it.
    matrix = pm.Data("gate_design", rows.x.T[:0])
    matrix.set_value(rows.x.T, borrow=True)
    row = pm.Data("gate_row", rows.of_individual, dims=bound.names.obs)
    offsets = [term.add_variables(rows, bound.names) for term in bound.arrays.gate.terms]
    logits = sum(offsets, start=pt.dot(matrix, beta.T))

    if rows.completions is None:
        counts = pt.zeros(logits.shape)[row, 0].inc(weight)
        share = counts.sum(axis=1) @ pt.special.softmax(logits, axis=1) / counts.sum()
        return GateGraph(logits[row], lambda allocation: share)

    # The rows with gaps come last. Their class probabilities are the mean over their completions.
    n_complete = rows.n_complete
    completions = rows.completions
    completed_row = n_complete + completions.whose
    completed_logits = pt.dot(beta, completions.x).T
    for offset in offsets:
        completed_logits += offset[completed_row]
    by_completion = pt.special.softmax(completed_logits, axis=1)
    weighted = by_completion * completions.chance[:, None]
    mean = pt.zeros(logits.shape)[completed_row].inc(weighted) + 1e-300
    logits = pt.concatenate([logits[:n_complete], pt.log(mean[n_complete:])])

    def share_given(allocation: pt.TensorVariable) -> pt.TensorVariable:
        counts = pt.zeros(logits.shape)[row, allocation].inc(weight)
        total = counts.sum(axis=1)[:n_complete] @ pt.special.softmax(logits, axis=1)[:n_complete]
        # A completion counts by its chance given the class, as in the sampler.
        evidence = (counts[completed_row] * by_completion / mean[completed_row]).sum(axis=1)
        total += (completions.chance * evidence) @ by_completion
        return total / counts.sum()

    return GateGraph(logits[row], share_given, completed_logits)


def add_allocation(
    model: pm.Model, bound: BoundModel, logits: pt.TensorVariable, user: UserTensors | None
) -> tuple[pt.TensorVariable, dict[str, Ints | None]]:
    """Add the known and the unknown classes to the current model.

    Return every individual's class, (N,); and by new variable, its individuals, or None for all.
    """
    if bound.arrays.n_classes == 1:
        return pt.zeros((logits.shape[0],), dtype="int64"), {}
    names = bound.names
    name = names.allocation.removeprefix(names.prefix)
    observations = bound.arrays.observations
    label = observations.label[observations.pattern]
    known = np.flatnonzero(label != UNKNOWN)
    unknown = np.flatnonzero(label == UNKNOWN)

    if len(known) == 0 or (user and len(unknown) == 0):
        observed = label if len(known) else None
        if user and user.observed is not None:
            observed = user.observed
        classes = pm.Categorical(name, logit_p=logits, observed=observed, dims=names.obs)
        return classes, {classes.name: None}

    known_dim = names("labelled_obs")
    model.add_coord(known_dim, known)
    labels = pm.Categorical("label", logit_p=logits[known], observed=label[known], dims=known_dim)
    # Predictions from built-in experts keep the known classes.
    allocation = pt.as_tensor(label)
    if user:
        allocation = allocation[known].set(labels)
    if len(unknown) == 0:
        return allocation, {labels.name: known}

    unknown_dim = names("unlabelled_obs")
    model.add_coord(unknown_dim, unknown)
    classes = pm.Categorical(name, logit_p=logits[unknown], dims=unknown_dim)
    return allocation[unknown].set(classes), {labels.name: known, classes.name: unknown}
