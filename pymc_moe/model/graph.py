"""Express the gated mixture as a PyMC model."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from pymc_moe.experts.base import Family
from pymc_moe.experts.protocols import added_terms, mirrored
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.completed_responses import add_completed_responses
from pymc_moe.model.declaration import MODELS, Declaration, mark, signature, values_of
from pymc_moe.model.defaults import with_suitable_defaults
from pymc_moe.model.fingerprint import FINGERPRINT
from pymc_moe.model.gate_graph import UserTensors, add_allocation, add_logits
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.names import BLIND, MIRRORED, name_code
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
        A column of known classes, missing where unknown. With ``time``, each row's label is the
        class at that wave.
    weights : str, optional
        A column of whole numbers: how many identical individuals each row stands for.
    missing : list or dict, optional
        Values that mean no answer: a list for all responses and the labels, or a list for each
        named column. A column's empty list keeps all of its values, also one that looks like such
        a code.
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
        Like ``direct``, for effects that each class has for itself.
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
    """Return the model's dimensions that do not count rows, each with its labels."""
    mixture = bound.arrays
    coords = {
        "component": bound.components,
        "free_component": [bound.components[k] for k in mixture.gate.free_classes],
        "covariate": list(bound.matrix.names),
        "shrunk_covariate": list(bound.matrix.shrunk),
    }
    for family in mixture.experts:
        coords |= family.coords()
    coords |= mixture.latent.coords(bound.components)
    for term in mixture.gate.terms:
        coords |= term.coords()
    return {name: values for name, values in coords.items() if len(values)}


def _blind_variables(mixture: Mixture) -> list[str]:
    """Return the variables that are no guide to which class is which."""
    names = ["beta", "share"]
    for shrinkage in mixture.shrinkages:
        names += shrinkage.variables(shrinkage.start())
    for family in mixture.experts:
        unidentifying = [parameter for parameter in family.declare() if not parameter.identifies]
        names += [family.named(parameter.name) for parameter in unidentifying]
    for family in mixture.experts:
        names += [effects.named() for effects, _ in added_terms(family)]
    return names + [block.name for block in mixture.layout.trailing]


def _mirrored_variables(mixture: Mixture) -> list[str]:
    """Return the variables whose signs can all change at once."""
    return [
        name
        for family in mixture.experts
        for name, block in family.declared.items()
        if np.isin(block.places, mirrored(family)).any()
    ]


def constants_of(bound: BoundModel) -> dict[str, Any]:
    """Return what ``relabel`` and the results need to know of a model, from ``constant_data``."""
    mixture = bound.arrays
    constants = {
        # A constant cannot be None, so −1 stands for that.
        "baseline_rank": -1 if bound.baseline_rank is None else bound.baseline_rank,
        # Only the steps can see whether the user's model treats its classes alike.
        "n_labelled_classes": mixture.n_classes if mixture.needs_pymc else mixture.gate.n_pinned,
        BLIND: np.array([name_code(name) for name in _blind_variables(mixture)], dtype=np.int32),
        FINGERPRINT: np.array(bound.fingerprint, dtype=np.int32),
    }
    if len(mixture.mirrored):
        codes = [name_code(name) for name in _mirrored_variables(mixture)]
        constants[MIRRORED] = np.array(codes, dtype=np.int32)
    return constants


def constant_data(bound: BoundModel) -> xr.Dataset:
    """Return :func:`constants_of` as ``pm.sample`` stores them."""
    variables = {}
    for name, value in constants_of(bound).items():
        dims = [f"{name}_dim_0"] if np.ndim(value) else []
        variables[name] = (dims, value)
    return xr.Dataset(variables)


def express(bound: BoundModel) -> pm.Model:
    """Return a new model with a bound model's variables."""
    model = pm.Model(model=None)
    declare(bound, model)
    return model


def _add_dimensions(bound: BoundModel, root: pm.Model) -> None:
    """Add those of a bound model's dimensions that ``root`` lacks."""
    names = bound.names
    for name, values in coords_of(bound).items():
        # Relabelling renames rows. Were their number not constant, PyMC's predictive sampling
        # would take that for new data, and draw the gate from its prior.
        if names(name) not in root.coords:
            root.add_coord(names(name), values, length=pt.constant(len(values), dtype="int64"))
    if names.obs not in root.coords:
        root.add_coord(names.obs, length=len(bound.individuals))
    if bound.specification.unit is not None and "obs" not in root.coords:
        root.add_coord("obs", length=len(bound.records))


def declare(
    bound: BoundModel,
    model: pm.Model,
    data: pd.DataFrame | None = None,
    user: UserTensors | None = None,
) -> pt.TensorVariable:
    """Add a bound model's variables to ``model``, and return each individual's class, (N,).

    ``data`` is the whole frame, if the experts are the user's own. ``user`` holds the tensors that
    the user gave ``Gate``, and is None for any other gate.
    """
    if pytensor.config.floatX != "float64":
        raise ValueError("pymc_moe needs double precision: set pytensor.config.floatX = 'float64'.")
    root = model.root
    mixture = bound.arrays
    observations = mixture.observations
    names_before = set(root.named_vars)
    first_of_gate = len(root.free_RVs)
    with model:
        _add_dimensions(bound, root)
        for name, value in constants_of(bound).items():
            pm.Data(name, value)
        gate = add_logits(bound, user)
        allocation, classes = add_allocation(root, bound, gate.logits, user)
        share = pm.Deterministic("share", gate.share(allocation), dims=bound.names.component)
        latent = mixture.latent.add_variables(
            allocation, observations, mixture.gate.prior, bound.names
        )
        classes |= latent.classes

        first_of_experts = len(root.free_RVs)
        for family, encoded in zip(mixture.experts, observations.records, strict=True):
            family.add_variables(encoded, latent.record_classes, bound.owner)
        if isinstance(observations.rows, TiedRows):
            add_completed_responses(mixture, root, allocation, gate.completed_logits, latent)

    free = [rv.name for rv in root.free_RVs]
    coefficients = [name for name in free[first_of_gate:first_of_experts] if name not in classes]
    experts = free[first_of_experts:]
    added = {name: var for name, var in root.named_vars.items() if name not in names_before}
    declared = Declaration(
        bound,
        data,
        coefficients,
        classes,
        experts,
        {name: signature(root, variable) for name, variable in added.items()},
        {name: values_of(root, variable) for name, variable in added.items()},
    )
    marked = [*coefficients, *classes, *experts]
    for name in marked:
        mark(root[name], declared)
    if not marked:
        # There is no random variable to carry the declaration.
        share.tag.declaration = declared
    MODELS.add(root)
    return allocation
