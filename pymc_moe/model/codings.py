"""Bind the experts and the imputer to the training rows, and check those rows' columns.

Here ``used`` has a row for each of the M records (fitted rows), and ``people`` one for each of the
N individuals. ``owner``, (M,), is each record's individual.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_moe.data.columns import Levels
from pymc_moe.data.formula import Terms, parse_gate
from pymc_moe.data.imputation import Imputer, warn_of_unseen
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.screening import screen
from pymc_moe.experts import protocols
from pymc_moe.experts.base import Experts, Family
from pymc_moe.experts.dependence.binding import with_terms
from pymc_moe.experts.dependence.terms import BY_CLASS, DIRECT
from pymc_moe.experts.protocols import answers_per_item
from pymc_moe.experts.trait import loaded_items, with_trait
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.completions import Covariates
from pymc_moe.model.observations import UNKNOWN, Observations, mean_by, members_of
from pymc_moe.model.refusals import rows_to_screen
from pymc_moe.model.specification import Specification


def answers_of(
    experts: tuple[Experts, ...], encoded: list[Floats], label: Ints, owner: Ints
) -> Floats:
    """Return numbers that stand for each individual's responses and labels, NaN if unknown.

    ``label`` and ``owner``, (M,), are each record's known class and individual.
    """
    # An indicator for each known class but the last.
    indicators = label[:, None] == np.arange(label.max())
    by_record = [np.where(label[:, None] == UNKNOWN, np.nan, indicators)]
    for family, records in zip(experts, encoded, strict=True):
        by_record.append(family.clusterable(records))
    members = members_of(owner, np.arange(len(owner)))
    return np.hstack([mean_by(values, members) for values in by_record])


def matrices_of(experts: tuple[Experts, ...]) -> list[ModelMatrix]:
    """Return the experts' own formulas: of regressions, random effects and direct effects."""
    curves = filter(None, map(protocols.curve_of, experts))
    random_slopes = filter(None, map(protocols.random_slopes_of, experts))
    return [
        *(curve.matrix for curve in curves),
        *(slopes.effect_matrix for slopes in random_slopes),
        *(matrix for family in experts for matrix in protocols.direct_matrices(family)),
    ]


def direct_columns(experts: tuple[Experts, ...], frame: pd.DataFrame) -> Floats:
    """Return the model columns that act directly on responses, (N, Q)."""
    by_family = [protocols.direct_columns(family, frame) for family in experts]
    return np.hstack([np.empty((len(frame), 0)), *by_family])


def _check_completable(spec: Specification, covariates: pd.DataFrame) -> None:
    """Raise if a direct effect's term has both a gap to impute and a column that is not imputed."""
    for formula in spec.direct_formulas:
        for term in formula.products:
            columns = Terms((term,)).columns
            gaps = [name for name in columns if name in covariates and covariates[name].hasnans]
            others = [name for name in columns if name not in covariates]
            if gaps and others:
                raise ValueError(
                    f"impute=True cannot complete {gaps[0]!r} in a direct effect's term with "
                    f"{others[0]!r}, which may vary within a unit. Leave out that term, or those "
                    "rows."
                )


def check_references(spec: Specification, matrices: list[ModelMatrix]) -> None:
    """Raise if a reference level is given for a column that is no factor."""
    for name in spec.reference or ():
        if not any(name in matrix.levels for matrix in matrices):
            raise ValueError(
                f"reference names {name!r}, which holds numbers. To make it a factor, write "
                f"C({name})."
            )


def _on_grid(family: Experts, nodes: int | None, used: pd.DataFrame, owner: Ints) -> Experts:
    """Return the family with ``nodes`` in its grid; if that is None, as many as the data need.

    A family that integrates nothing on a grid is returned as it is.
    """
    quadrature = protocols.quadrature_of(family)
    if quadrature is None:
        return family
    if nodes is not None:
        return quadrature.with_nodes(nodes)
    n_individuals = owner.max() + 1
    no_covariates = Covariates(np.empty((0, n_individuals)))
    label = np.full(n_individuals, UNKNOWN)
    alone = Observations.collapse(
        no_covariates, [family], [family.encode(used)], label, owner=owner
    )
    return quadrature.with_enough_nodes(alone.data[0], alone.sizes.astype(float))


def _bind_families(
    families: Sequence[Family], used: pd.DataFrame, n_classes: int
) -> tuple[Experts, ...]:
    """Bind each family to the records. A second of one kind gets the suffix "_2", and so on."""
    experts = []
    kinds = []
    for family in families:
        kinds.append(family.namespace)
        number = kinds.count(family.namespace)
        suffix = f"_{number}" if number > 1 else ""
        experts.append(family.bind(used, n_classes, suffix))
    return tuple(experts)


def bind_experts(
    spec: Specification, used: pd.DataFrame, owner: Ints, n_classes: int
) -> tuple[Experts, ...]:
    """Return the families bound to the records, with any trait, pairs and direct effects."""
    experts = _bind_families(spec.experts, used, n_classes)
    direct = {
        DIRECT: {name: parse_gate(terms) for name, terms in (spec.direct or {}).items()},
        BY_CLASS: {name: parse_gate(terms) for name, terms in (spec.direct_by_class or {}).items()},
    }
    # A trait wraps one family of items, with whatever terms they have.
    together = loaded_items(experts) if spec.trait else []
    experts = with_terms(experts, used, spec.pairs or (), direct, spec.prior, together)
    if spec.trait:
        experts = with_trait(experts, has_repeats=owner.max() + 1 < len(owner))
    return tuple(_on_grid(family, spec.nodes, used, owner) for family in experts)


def _factors(gate: ModelMatrix, others: list[ModelMatrix]) -> dict[str, Levels]:
    """Return each factor's levels. A column in the gate is a factor only if it is one there."""
    levels = {}
    for matrix in others:
        for name, factor in matrix.levels.items():
            if name not in gate.terms.columns:
                levels[name] = factor
    return levels | gate.levels


def learn_imputer(
    spec: Specification,
    people: pd.DataFrame,
    gate: ModelMatrix,
    others: list[ModelMatrix],
    answers: Floats,
    weight: Floats,
) -> Imputer:
    """Return the model of the covariates of ``people``, which has a row for each individual.

    ``gate`` and ``others`` are the model's formulas, and ``answers`` is from :func:`answers_of`.
    """
    covariates = people[spec.imputable]
    levels = _factors(gate, others)
    _check_completable(spec, covariates)
    warn_of_unseen(covariates, levels)
    return Imputer.learn(covariates, levels, answers, weight)


def screen_columns(
    spec: Specification,
    used: pd.DataFrame,
    people: pd.DataFrame,
    gate: ModelMatrix,
    others: list[ModelMatrix],
    experts: tuple[Experts, ...],
) -> None:
    """Warn of what may be codes for no answer, and of outliers.

    ``used`` has a row for each record, and ``people`` one for each individual.
    """
    items = set()
    for family in experts:
        if answers_per_item(family):
            items |= {outcome.response for outcome in family.outcomes}
    numeric = gate.numeric.union(*(matrix.numeric for matrix in others))
    discrete = items | (set(_factors(gate, others)) - numeric)
    in_subset = spec.survey.condition.scales if spec.survey and spec.survey.condition else []
    for name in dict.fromkeys([*spec.covariates, *spec.responses, *in_subset]):
        frame = people if name in gate.terms.columns else used
        screen(frame[name][rows_to_screen(frame, name, spec)], is_amount=name not in discrete)
