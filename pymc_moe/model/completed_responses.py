"""The part of a PyMC model that sums the responses over the completions of their covariates.

A *completion* is one way to fill in an individual's missing covariates. A *pattern* is an
individual's responses, with the covariates that act on them directly or on their transitions.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.experts.protocols import n_direct, unit_log_density
from pymc_moe.kernels.arrays import Ints
from pymc_moe.model.latents.base import LatentGraph
from pymc_moe.model.mixture import Mixture


def _log_responses(
    mixture: Mixture, model: pm.Model, patterns: Ints, classes: pt.TensorVariable
) -> pt.TensorVariable:
    """Return the log density, (n,), of n patterns in their ``classes``.

    Only the families with direct effects count, as a completion changes no other's density.
    """
    observations = mixture.observations
    if observations.members is None:
        owner = np.arange(len(patterns))
        record = patterns
    else:
        members = observations.members[patterns].tocoo()
        times = members.data.astype(np.int64)
        owner = members.row.repeat(times)
        record = members.col.repeat(times)
    total = pt.zeros(len(patterns))
    for family, encoded in zip(mixture.experts, observations.encoded, strict=True):
        if n_direct(family):
            total += unit_log_density(family, model, encoded[record], classes[owner], owner)
    return total


def add_completed_responses(
    mixture: Mixture,
    model: pm.Model,
    allocation: pt.TensorVariable,
    completed_logits: pt.TensorVariable,
    latent: LatentGraph,
) -> None:
    """Add a potential that makes the logp exact where an imputed covariate acts on responses.

    The observed variables take such a gap at its mean. The potential exchanges their density for
    Σ_m P(completion m | class) f(y | class, m). If the ``latent`` has covariates, that is done for
    the later classes instead. ``completed_logits``, (M, K), are the gate's for each completion.
    """
    rows = mixture.rows
    completions = rows.completions
    assert completions is not None
    people = np.flatnonzero(rows.of_individual >= rows.n_complete)
    row = rows.of_individual[people] - rows.n_complete
    n_completions = np.diff(completions.starts)[row, None]
    column = np.arange(n_completions.max())
    # Each person's completions, padded with copies of their last.
    completion = completions.starts[row, None] + np.minimum(column, n_completions - 1)
    # Their patterns; and in a last column, the pattern with the gaps at their means.
    patterns = np.column_stack(
        [rows.completed_pattern[completion], mixture.observations.pattern[people]]
    )

    person = people.repeat(patterns.shape[1])
    if latent.log_chance:
        log_f = latent.log_chance(person, patterns.ravel())
    else:
        log_f = _log_responses(mixture, model, patterns.ravel(), allocation[person])
    log_f = log_f.reshape(patterns.shape)

    # By Bayes' rule, P(m | class) ∝ P(class | m) P(m). The padding has P(m) = 0.
    log_gate = pt.special.log_softmax(completed_logits, axis=1)
    log_joint = log_gate[completion, allocation[people][:, None]]
    log_joint += np.log(
        np.where(column < n_completions, completions.chance[completion], 0) + 1e-300
    )
    exact = pt.logsumexp(log_joint + log_f[:, :-1], axis=1) - pt.logsumexp(log_joint, axis=1)
    pm.Potential("completed_responses", (exact - log_f[:, -1]).sum())
