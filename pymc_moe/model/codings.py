"""What is learnt from the training rows beside the formulas, and the checks on their columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_moe.data.columns import Levels
from pymc_moe.data.formula import Terms, parse_gate
from pymc_moe.data.imputation import Imputer, warn_of_unseen
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.screening import screen
from pymc_moe.experts.base import Experts
from pymc_moe.experts.dependence.binding import with_terms
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.terms import BY_CLASS, DIRECT
from pymc_moe.experts.protocols import answers_per_item, plain_parts
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.experts.regression.mixed import MixedExperts
from pymc_moe.experts.trait import with_trait
from pymc_moe.experts.unit_effects import OnGrid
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
    hosts = (host for family in experts for host, _ in plain_parts(family))
    direct = (
        own for f in experts if isinstance(f, Extended) for own in f.columns.matrices.values()
    )
    effects = (own.covariance.matrix for own in experts if isinstance(own, MixedExperts))
    return [*(h.matrix for h in hosts if isinstance(h, RegressionExperts)), *effects, *direct]


def direct_columns(experts: tuple[Experts, ...], frame: pd.DataFrame) -> Floats:
    """Return the model columns that act directly on responses, (N, Q)."""
    own = (family.columns.of(frame) for family in experts if isinstance(family, Extended))
    return np.hstack([np.empty((len(frame), 0)), *own])


def _check_completable(spec: Specification, covariates: pd.DataFrame) -> None:
    for term in (Terms((own,)) for terms in spec.direct_formulas for own in terms.products):
        gaps = [name for name in term.columns if name in covariates and covariates[name].hasnans]
        if gaps and (others := [name for name in term.columns if name not in covariates]):
            raise ValueError(
                f"impute=True cannot complete {gaps[0]!r} in a direct effect's term with "
                f"{others[0]!r}, which may vary within a unit. Leave out that term, or those rows."
            )


def check_direct_in_panel(spec: Specification, used: pd.DataFrame) -> None:
    """Raise if a covariate that acts on a panel's responses would have to be imputed."""
    for name in (name for terms in spec.direct_formulas for name in terms.columns):
        if used[name].hasnans:
            raise ValueError(
                f"With time=, impute=True cannot complete {name!r}, which has direct effects. "
                "Leave out those effects, or the units that lack it."
            )


def check_references(spec: Specification, matrices: list[ModelMatrix]) -> None:
    """Raise if a reference level is given for a column that is no factor."""
    for name in spec.reference or ():
        if not any(name in matrix.levels for matrix in matrices):
            raise ValueError(
                f"reference names {name!r}, which holds numbers. To make it a factor, write "
                f"C({name})."
            )


def _on_grids(
    experts: tuple[Experts, ...], nodes: int | None, used: pd.DataFrame, owner: Ints
) -> tuple[Experts, ...]:
    """Return the families, any quadrature with so many ``nodes``, or as many as the data need."""

    def settled(family: OnGrid) -> Experts:
        if nodes is not None:
            return replace(family, n_nodes=nodes)
        label = np.full(owner.max() + 1, UNKNOWN)
        given = Covariates(np.empty((0, len(label)))), [family], [family.encode(used)], label
        seen = Observations.collapse(*given, owner=owner)
        return family.with_enough_nodes(seen.data[0], 1.0 * seen.sizes)

    return tuple(settled(own) if isinstance(own, OnGrid) else own for own in experts)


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
    experts = with_trait(experts, owner.max() + 1 < len(owner)) if spec.trait else experts
    given = {DIRECT: spec.direct or {}, BY_CLASS: spec.direct_by_class or {}}
    direct = {kind: {n: parse_gate(f) for n, f in own.items()} for kind, own in given.items()}
    experts = with_terms(experts, used, spec.pairs or (), direct, spec.prior)
    return _on_grids(experts, spec.nodes, used, owner)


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
