"""Express the gated mixture as a PyMC model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from pymc_moe.experts.base import Family
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.trait import LOADING
from pymc_moe.kernels.arrays import Ints
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.completed_responses import add_completed_responses
from pymc_moe.model.declaration import MODELS, OFFSET, Declaration, mark, signature, values_of
from pymc_moe.model.defaults import with_suitable_defaults
from pymc_moe.model.fingerprint import FINGERPRINT
from pymc_moe.model.names import BLIND, MIRRORED, name_code
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.model.specification import Specification, takes_options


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
        A term ``(1 | school)`` gives each school a random intercept for each class.
    n_classes : int
        By default, with ``labels``, the number of distinct labels.
    prior : NormalGamma, GroupNormalGamma, SSVS, Ridge, Horseshoe or DirichletLaplace
        For the gate's coefficients. The intercept always has its own N(0, 10).
    baseline : "largest", "smallest", int, a label, or None
        The class whose coefficients are zero, by size or rank in size (0 is the largest). An
        integer that is one of the labels means that label. With None every class has its own
        shrunk coefficients, and they are reported as contrasts with the largest class.
    standardize : bool
        Centre and scale the covariates that the prior sees: a column with two values by their
        gap, any other by its standard deviation. Squares and interactions are first freed of their
        lower-order terms. ``beta`` is in the data's units either way.
    labels : str, optional
        A column of known classes, missing where unknown.
    weights : str, optional
        A column of whole numbers: how many identical individuals each row stands for.
    missing : list or dict, optional
        Values that mean no answer: a list for all responses, or a list for each named column.
        A column's empty list keeps all of its values, also one that looks like such a code.
    survey : Survey, optional
        The sample's weights, strata and clusters. Only :func:`sample` fits such a model: its
        ``logp`` is that of the unweighted rows.
    impute : bool
        Keep rows that lack covariates of the gate or of direct effects, taken to be missing at
        random. By default they are left out, with a warning.
    unit : str, optional
        A column that names who was measured. All rows of a unit share one class, and must agree
        in the gate's covariates, the labels and the weights.
    reference : dict, optional
        By factor, the level that the others are compared with, as a label or a code. By default it
        is the first.
    pairs : list of pairs of str, optional
        Items that go together within a class. Each pair gets a log odds ratio, which the classes
        share and ``prior`` shrinks. :func:`refine` finds them for you.
    direct : dict or str, optional
        By response, a formula of the covariates that act on it within a class; or one formula for
        every response. The classes share these effects, and ``prior`` shrinks them.
    direct_by_class : dict or str, optional
        The same, for effects that each class has for itself.
    trait : bool
        Give each individual a standard normal trait, on which every item of ``Bernoulli`` and
        ``Ordinal`` has a ``loading``. With one class that is an item response model.
    nodes : int, optional
        How many points integrate a trait, or a random intercept of a response that is not plainly
        Gaussian. By default, so many that twice as many change nothing.
    time : str, optional
        With ``unit``, the column of each row's wave: numbers, dates, numbered names such as "w2",
        or an ordered categorical. A unit then has a class at each wave, and the gate gives the
        first. A wave with no row is one with no answers, and has the unit's latest earlier
        covariates, or else its first.
    transitions : str or list of str, optional
        The covariates of each move's log odds against staying, from the row of arrival. ``prior``
        shrinks all but time's own. "C(wave)" gives each interval its own matrix. That term is added
        if the intervals differ in length, unless the formula has the time already.
    waves : list, optional
        All the values of ``time``, from first to last. It settles a doubtful order, and confirms
        that a rare time is a wave.
    equal_intervals : bool
        Give all intervals one matrix, even if they differ in length.
    accept : str or list of str, optional
        Patterns in a unit's rows that are meant, and so not to be refused: "repeats" of whole
        rows, "codings" that seem to change between waves, and "endings" after some answer.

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
    bound = BoundModel.build(data, Specification(experts, gate, n_classes, **options))
    return express(with_suitable_defaults(bound)[0])


def coords_of(bound: BoundModel) -> dict[str, Any]:
    """Return the model's dimensions that do not count rows."""
    arrays, names = bound.arrays, list(bound.matrix.names)
    coords = {
        "component": bound.components,
        "free_component": [bound.components[k] for k in arrays.gate.free_classes],
        "covariate": names,
        "shrunk_covariate": list(bound.matrix.shrunk),
    }
    for family in arrays.experts:
        coords |= family.coords()
    coords |= arrays.latent.coords(bound.components)
    for term in arrays.gate.terms:
        coords |= term.coords()
    return {name: values for name, values in coords.items() if len(values)}


def constants_of(bound: BoundModel) -> dict[str, Any]:
    """Return what ``relabel`` and the results need to know of a model, from ``constant_data``."""
    arrays, rank = bound.arrays, bound.baseline_rank
    blind = [name for part in arrays.shrinkages for name in part.variables(part.start())]
    blind += [f.named(p.name) for f in arrays.experts for p in f.declare() if not p.identifies]
    blind += [own.named() for f in arrays.experts if isinstance(f, Extended) for own in f.effects]
    blind += [block.name for block in arrays.layout.trailing]
    return {
        "baseline_rank": -1 if rank is None else rank,
        # Only the steps can see whether the user's model treats its classes alike.
        "n_labelled_classes": arrays.n_classes if arrays.needs_pymc else arrays.gate.n_pinned,
        BLIND: np.array([name_code(name) for name in ("beta", "share", *blind)], dtype=np.int32),
        FINGERPRINT: np.array(bound.fingerprint, dtype=np.int32),
    } | ({MIRRORED: np.array([name_code(LOADING)], dtype=np.int32)} if len(arrays.mirrored) else {})


def constant_data(bound: BoundModel) -> xr.Dataset:
    """Return :func:`constants_of` as ``pm.sample`` stores them."""
    own = constants_of(bound).items()
    return xr.Dataset({name: ([f"{name}_dim_0"] * np.ndim(value), value) for name, value in own})


def express(bound: BoundModel) -> pm.Model:
    """Return a new model with a bound model's variables."""
    model = pm.Model(model=None)
    declare(bound, model)
    return model


def declare(bound: BoundModel, model: pm.Model, data: Any = None, **own: Any) -> Any:
    """Add a bound model's variables to ``model``, and return each individual's class.

    ``data`` is the whole frame, if the experts are the user's. ``own`` has what ``Gate`` adds: its
    ``offset``, and ``observed`` if that is a tensor.
    """
    if pytensor.config.floatX != "float64":
        raise ValueError("pymc_moe needs double precision: set pytensor.config.floatX = 'float64'.")
    root = model.root
    names = bound.names
    mixture = bound.arrays
    seen = mixture.observations
    before, n_free = set(root.named_vars), len(root.free_RVs)
    with model:
        for name, values in coords_of(bound).items():
            # Relabelling renames rows. Were their number not constant, PyMC's predictive sampling
            # would take that for new data, and draw the gate from its prior.
            if names(name) not in root.coords:
                root.add_coord(names(name), values, length=pt.constant(len(values), dtype="int64"))
        if names.obs not in root.coords:
            root.add_coord(names.obs, length=len(bound.individuals))
        if bound.specification.unit is not None and "obs" not in root.coords:
            root.add_coord("obs", length=len(bound.records))
        for name, value in constants_of(bound).items():
            pm.Data(name, value)
        logits, share = _add_gate(bound, own)
        coefficients = [rv.name for rv in root.free_RVs[n_free:]]
        allocation, classes = _add_allocation(root, bound, logits, own)
        share = pm.Deterministic("share", share(allocation), dims=names.component)
        n_free = len(root.free_RVs)
        latent = mixture.latent.add_variables(allocation, seen, mixture.gate.prior, names)
        classes |= dict.fromkeys(mixture.latent.allocation_names)
        coefficients += [rv.name for rv in root.free_RVs[n_free:] if rv.name not in classes]
        n_free = len(root.free_RVs)
        for family, encoded in zip(mixture.experts, seen.records, strict=True):
            family.add_unit_variables(encoded, latent.record_classes, bound.owner)
        if isinstance(seen.rows, TiedRows):
            add_completed_responses(bound, root, allocation, latent)
    added = {name: variable for name, variable in root.named_vars.items() if name not in before}
    declared = Declaration(
        bound,
        data,
        coefficients,
        classes,
        [rv.name for rv in root.free_RVs[n_free:]],
        {name: signature(root, variable) for name, variable in added.items()},
        {name: values_of(root, variable) for name, variable in added.items()},
    )
    for name in (marked := [*coefficients, *classes, *declared.experts]):
        mark(root[name], declared)
    if not marked:
        share.tag.declaration = declared
    MODELS.add(root)
    return allocation


def _add_gate(bound: BoundModel, own: Mapping[str, Any]) -> tuple[Any, Callable[[Any], Any]]:
    """Add the coefficients. Return the logits, (N, K), and the shares given the allocation."""
    arrays = bound.arrays
    rows = arrays.rows
    names = bound.names
    covariate = names("covariate")
    block = arrays.gate.declare()
    assert block.user_units is not None
    scaled = block.add_variable(names) if block.places.size else None
    # The logits read beta, which is right under any labelling, where beta_raw needs its baseline.
    beta = arrays.gate.scaling.from_user(block.user_units.add_variable(scaled, names))
    if own:
        matrix = pm.Data("gate_design", rows.x.T[rows.of_individual], dims=(names.obs, covariate))
        logits = pt.dot(matrix, beta.T)
        if own["offset"] is not None:
            logits = mark(pt.add(logits, own["offset"]), OFFSET)
        return logits, lambda allocation: pt.special.softmax(logits, axis=1).mean(axis=0)

    matrix = pm.Data("gate_design", rows.x.T[:0])  # it would copy the whole model matrix
    matrix.set_value(rows.x.T, borrow=True)
    logits, row = pt.dot(matrix, beta.T), pm.Data("gate_row", rows.of_individual, dims=names.obs)
    offset = None
    for term in arrays.gate.terms:
        added = term.add_variables(rows, names)
        offset = added if offset is None else offset + added
    logits = logits if offset is None else logits + offset
    if some := rows.completions:
        whose, each = rows.n_complete + some.whose, pt.dot(beta, some.x).T
        each = pt.special.softmax(each if offset is None else each + offset[whose], axis=1)
        mean = pt.zeros(logits.shape)[whose].inc(each * some.chance[:, None]) + 1e-300
        logits = pt.concatenate([logits[: rows.n_complete], pt.log(mean[rows.n_complete :])])

    def share(allocation: Any) -> Any:
        weight = arrays.design.weight
        counts = pt.zeros(logits.shape)[row, allocation if some else 0].inc(weight)
        chance, n = pt.special.softmax(logits, axis=1), rows.n_complete if some else None
        total = counts.sum(axis=1)[:n] @ chance[:n]
        if some:
            # A completion counts by its chance given the class, as in the sampler.
            total += (some.chance * (counts[whose] * each / mean[whose]).sum(axis=1)) @ each
        return total / counts.sum()

    return logits[row], share


def _add_allocation(
    model: pm.Model, bound: BoundModel, logits: Any, own: Mapping[str, Any]
) -> tuple[Any, dict[str, Ints | None]]:
    """Add the known and unknown classes. Return every individual's, and each variable's rows."""
    seen, names = bound.arrays.observations, bound.names
    label, name = seen.label[seen.pattern], names.allocation.removeprefix(names.prefix)
    known, unknown = np.flatnonzero(label != UNKNOWN), np.flatnonzero(label == UNKNOWN)
    if bound.arrays.n_classes == 1:
        return pt.zeros((logits.shape[0],), dtype="int64"), {}
    if len(known) == 0 or (own and len(unknown) == 0):
        observed = own.get("observed", label if len(known) else None)
        classes = pm.Categorical(name, logit_p=logits, observed=observed, dims=names.obs)
        return classes, {classes.name: None}
    model.add_coord(dim := names("labelled_obs"), known)
    given = pm.Categorical("label", logit_p=logits[known], observed=label[known], dims=dim)
    # Predictions from built-in experts keep the known classes.
    whole = pt.as_tensor(label)[known].set(given) if own else pt.as_tensor(label)
    if len(unknown) == 0:
        return whole, {given.name: known}
    model.add_coord(dim := names("unlabelled_obs"), unknown)
    classes = pm.Categorical(name, logit_p=logits[unknown], dims=dim)
    return whole[unknown].set(classes), {given.name: known, classes.name: unknown}
