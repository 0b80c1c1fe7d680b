"""Express the gated mixture as a PyMC model."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_moe.experts.base import Family
from pymc_moe.model.array_model import UNKNOWN
from pymc_moe.model.bound_model import ATTRIBUTE, BoundModel
from pymc_moe.model.deterministics import MODELS
from pymc_moe.model.specification import Specification, takes_options
from pymc_moe.priors.shrinkage import add_prior_sd


@takes_options
def build_model(
    data: Any,
    experts: Family | Sequence[Family] | None,
    gate: str | Iterable[str] = "1",
    n_classes: int | None = None,
    **options: Any,
) -> pm.Model:
    """Build a mixture of experts whose class probabilities depend on covariates.

    Individual i is in class k with probability ∝ exp(x_i'β_k), and their responses then come from
    expert k.

    Parameters
    ----------
    data : data frame
        pandas or Polars; or a NumPy array, whose columns are named by number. A missing response
        is integrated out. For a missing covariate, see ``impute``.
    experts : family, list of families, or None
        Such as ``Bernoulli(items)``. Those in a list are independent within a class. None, with
        ``labels``, gives a multinomial logit.
    gate : str or list of str
        A formula's right-hand side, or column names. "1" has no covariates; "0 + ..." no intercept.
    n_classes : int
        By default, with ``labels``, the number of distinct labels.
    prior : NormalGamma, SSVS, Ridge, Horseshoe or DirichletLaplace
        For the gate's coefficients. The intercept always has its own N(0, 10).
    baseline : "largest", "smallest", int, a label, or None
        The class whose coefficients are zero, by size or rank in size (0 is the largest). An
        integer that is one of the labels means that label. With None every class has its own
        shrunk coefficients, and they are reported as contrasts with the largest class.
    standardize : bool
        Centre and scale the covariates that the prior sees: a column with two values by their
        gap, any other by its standard deviation. ``beta`` is in the data's units either way.
    labels : str, optional
        A column of known classes, missing where unknown.
    weights : str, optional
        A column of whole numbers: how many identical individuals each row stands for.
    missing : list or dict, optional
        Values that mean no answer: a list for all responses, or a list for each named column.
    survey : Survey, optional
        The sample's weights, strata and clusters. Fit such a model with :func:`sample`: its
        ``logp`` is that of the unweighted rows.
    impute : bool
        Keep rows that lack some of the gate's covariates, taken to be missing at random. By
        default they are left out, with a warning.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymc_moe as moe
    >>> data = moe.datasets.simulate_survey(200, random_seed=1)
    >>> model = moe.build_model(data, moe.Bernoulli(["radio", "tv", "press"]), "age + rural", 2)
    >>> model.coords["covariate"]
    ('Intercept', 'age', 'rural')
    """
    return express(BoundModel.build(data, Specification(experts, gate, n_classes, **options)))


def coords_of(bound: BoundModel) -> dict[str, Any]:
    """Return the model's dimensions that do not count rows."""
    arrays, names = bound.arrays, list(bound.design.names)
    coords = {
        "component": bound.components,
        "free_component": [bound.components[k] for k in arrays.free_classes],
        "covariate": names,
        "shrunk_covariate": names[int(arrays.has_intercept) :],
    }
    for family in arrays.experts:
        coords |= family.coords()
    return {name: values for name, values in coords.items() if len(values)}


def constants_of(bound: BoundModel) -> dict[str, int]:
    """Return what ``relabel`` needs to know of the model, which it finds in ``constant_data``."""
    rank = bound.baseline_rank
    return {
        "baseline_rank": -1 if rank is None else rank,
        "n_labelled_classes": bound.arrays.n_pinned,
    }


def express(bound: BoundModel, model: pm.Model | None = None) -> pm.Model:
    """Add a bound model's variables to ``model``, by default a new one, and return it."""
    model = pm.Model(model=None) if model is None else model
    if pytensor.config.floatX != "float64":
        raise ValueError("pymc_moe needs double precision: set pytensor.config.floatX = 'float64'.")
    seen, before = bound.arrays.observations, set(model.named_vars)
    with model:
        for name, values in coords_of(bound).items():
            # Relabelling renames rows. Were their number not constant, PyMC's predictive sampling
            # would take that for new data, and draw the gate from its prior.
            length = None if name in model.coords else pt.constant(len(values), dtype="int64")
            model.add_coord(name, values, length=length)
        model.add_coord("obs", length=len(bound.individuals))
        for name, value in constants_of(bound).items():
            pm.Data(name, value)
        allocation = _add_allocation(model, bound, _add_gate(bound))
        for family, encoded in zip(bound.arrays.experts, seen.encoded, strict=True):
            family.add_variables(encoded[seen.pattern], allocation)
    setattr(model, ATTRIBUTE, bound)
    model._pymc_moe_variables = frozenset(model.named_vars)
    model._pymc_moe_own = model._pymc_moe_variables - before
    MODELS.add(model)
    return model


def _add_gate(bound: BoundModel) -> Any:
    """Add the coefficients and class shares, and return each individual's logits, (N, K)."""
    arrays, scaling, rows = bound.arrays, bound.design.scaling, bound.arrays.rows
    beta = pt.zeros(arrays.gate_index.shape)
    if len(arrays.free_classes):
        sd = add_prior_sd(arrays.gate_shrinkage, (len(arrays.free_classes), len(rows.x)))
        raw = pm.Normal("beta_raw", 0.0, sd, dims=("free_component", "covariate"))
        beta = beta[arrays.free_classes].set(raw)
    # The logits read beta, which is right under any labelling, where beta_raw needs its baseline.
    beta = pm.Deterministic("beta", scaling.to_user(beta), dims=("component", "covariate"))
    logits = pt.dot(scaling.from_user(beta), pt.constant(rows.x, name="design")).T
    if some := rows.completions:
        chance = pt.special.softmax(pt.dot(scaling.from_user(beta), some.x).T, axis=1)
        row = np.repeat(np.arange(len(some.starts) - 1), np.diff(some.starts))
        mean = pt.zeros((row[-1] + 1, arrays.n_classes))[row].inc(chance * some.chance[:, None])
        logits = pt.concatenate([logits[: rows.n_complete], pt.log(mean + 1e-300)])
    share = (rows.weight / rows.weight.sum()) @ pt.special.softmax(logits, axis=1)
    pm.Deterministic("share", share, dims="component")
    return logits[rows.of_individual]


def _add_allocation(model: pm.Model, bound: BoundModel, logits: Any) -> Any:
    """Add the known and the unknown classes, and return every individual's, (N,)."""
    seen = bound.arrays.observations
    label = seen.label[seen.pattern]
    known, unknown = np.flatnonzero(label != UNKNOWN), np.flatnonzero(label == UNKNOWN)
    if bound.arrays.n_classes == 1:
        return np.zeros_like(label)
    if len(known) == 0:
        return pm.Categorical("allocation", logit_p=logits, dims="obs")
    model.add_coord("labelled_obs", known)
    pm.Categorical("label", logit_p=logits[known], observed=label[known], dims="labelled_obs")
    if len(unknown) == 0:
        return label
    model.add_coord("unlabelled_obs", unknown)
    allocation = pm.Categorical("allocation", logit_p=logits[unknown], dims="unlabelled_obs")
    return pt.as_tensor(label)[unknown].set(allocation)
