"""What is learnt from the training rows beside the formulas, and the checks on their columns."""

import numpy as np
import pandas as pd

from pymc_moe.data.columns import Levels
from pymc_moe.data.formula import Terms, parse_gate
from pymc_moe.data.imputation import Imputer, warn_of_unseen
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.screening import screen
from pymc_moe.experts import protocols
from pymc_moe.experts.base import Experts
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
    classes = np.where(label[:, None] == UNKNOWN, np.nan, label[:, None] == np.arange(label.max()))
    members = members_of(owner, np.arange(len(owner)))
    own = (mean_by(f.clusterable(e), members) for f, e in zip(experts, encoded, strict=True))
    return np.hstack([mean_by(classes, members), *own])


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
    for term in (Terms((own,)) for terms in spec.direct_formulas for own in terms.products):
        gaps = [name for name in term.columns if name in covariates and covariates[name].hasnans]
        if gaps and (others := [name for name in term.columns if name not in covariates]):
            raise ValueError(
                f"impute=True cannot complete {gaps[0]!r} in a direct effect's term with "
                f"{others[0]!r}, which may vary within a unit. Leave out that term, or those rows."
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
    """Return a family with any quadrature on so many ``nodes``, or on as many as the data need."""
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


def bind_experts(
    spec: Specification, used: pd.DataFrame, owner: Ints, n_classes: int
) -> tuple[Experts, ...]:
    """Return the families bound to the records, with any trait, pairs and direct effects."""
    kinds = [family.namespace for family in spec.experts]
    repeats = [kinds[: place + 1].count(kind) for place, kind in enumerate(kinds)]
    experts = tuple(
        family.bind(used, n_classes, f"_{n}" if n > 1 else "")
        for family, n in zip(spec.experts, repeats, strict=True)
    )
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
    own = {n: levels for each in others for n, levels in each.levels.items()}
    return {n: levels for n, levels in own.items() if n not in gate.terms.columns} | gate.levels


def learn_imputer(
    spec: Specification,
    people: pd.DataFrame,
    gate: ModelMatrix,
    others: list[ModelMatrix],
    answers: Floats,
    weight: Floats,
) -> Imputer:
    """Return the model of the individuals' covariates."""
    covariates, levels = people[spec.imputable], _factors(gate, others)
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
    """Warn of what may be codes for no answer, and of outliers."""
    items = {o.response for f in experts if answers_per_item(f) for o in f.outcomes}
    numeric = gate.numeric.union(*(own.numeric for own in others))
    labelled = items | (set(_factors(gate, others)) - numeric)
    in_subset = spec.survey.condition.scales if spec.survey and spec.survey.condition else []
    for name in dict.fromkeys([*spec.covariates, *spec.responses, *in_subset]):
        frame = people if name in gate.terms.columns else used
        screen(frame[name][rows_to_screen(frame, name, spec)], is_amount=name not in labelled)
