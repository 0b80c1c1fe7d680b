"""The part of a PyMC model that sums the responses over the completions of their covariates."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_moe.experts.base import Experts
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.latents.base import LatentGraph


def _log_density(model: pm.Model, family: Experts, encoded: Floats, allocation: Any) -> Any:
    """Return that of other rows, (N,), as a function of the model's own parameters."""
    coords = {dim: values for dim, values in model.coords.items() if values is not None}
    with pm.Model(coords=coords | {"obs": range(len(encoded))}, model=None) as scratch:
        family.add_variables(encoded, classes := allocation.type())
    scratch.rvs_to_transforms.update(dict.fromkeys(scratch.free_RVs))
    (found,) = scratch.logp([scratch[family.observed.name]], jacobian=False, sum=False)
    ours = {scratch.rvs_to_values[own]: model[own.name] for own in scratch.free_RVs}
    found = found.reshape((len(encoded), -1)).sum(axis=1)
    return graph_replace(found, ours | {classes: allocation}, strict=False)


def add_completed_responses(
    bound: BoundModel, model: pm.Model, allocation: Any, latent: LatentGraph
) -> None:
    """Add a potential that makes the logp exact where an imputed covariate acts on responses.

    The observed variables take such a gap at its mean. The potential exchanges their density for
    Σ_m P(completion m | class) f(y | class, m). The same is done for the later classes, if
    the ``latent`` has covariates.
    """
    arrays, seen = bound.arrays, bound.arrays.observations
    rows, some = arrays.rows, arrays.rows.completions
    assert some is not None
    people = np.flatnonzero(rows.of_individual >= rows.n_complete)
    row = rows.of_individual[people] - rows.n_complete
    size = np.diff(some.starts)[row, None]
    # Each one's completions, padded with the last; then the pattern with the gaps at their means.
    which = some.starts[row, None] + np.minimum(np.arange(size.max()), size - 1)
    patterns = np.column_stack([rows.completed_pattern[which], seen.pattern[people]]).ravel()
    owner, record, times = np.arange(len(patterns)), patterns, 1.0
    if seen.members is not None:
        pairs = seen.members[patterns].tocoo()
        owner, record, times = pairs.row, pairs.col, pairs.data
    classes, total = allocation[people], pt.zeros(len(patterns))
    if latent.log_chance:
        total = latent.log_chance(people.repeat(size.max() + 1), patterns)
    for family, encoded in zip(arrays.experts, seen.encoded, strict=True):
        if family.n_direct and not latent.log_chance:
            own = _log_density(model, family, encoded[record], classes[owner // (size.max() + 1)])
            total = total[owner].inc(times * own)
    total = total.reshape((len(people), -1))
    beta = bound.matrix.scaling.from_user(model["beta"])
    gate = pt.special.log_softmax(pt.dot(beta, some.x), axis=0)[classes[:, None], which]
    gate += np.log(some.chance[which] * (np.arange(size.max()) < size) + 1e-300)
    exact = pt.logsumexp(gate + total[:, :-1], axis=1) - pt.logsumexp(gate, axis=1)
    pm.Potential("completed_responses", (exact - total[:, -1]).sum())
