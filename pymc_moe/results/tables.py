"""Tables of posterior means and intervals, and the rule that selects covariates.

Shapes: S draws and K classes.
"""

from collections.abc import Hashable, Iterable
from itertools import product

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.own_models import user_part
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.results.draws import Draws, flat
from pymc_moe.results.level_pairs import direction
from pymc_moe.results.terms import (
    ON_AVERAGE,
    agreement,
    contrasts,
    odds_ratio,
    other_classes,
    select_terms,
    term_rule,
    term_sizes,
)

# A variable of the user's own with more elements than this is left out of the summary.
_MOST_ELEMENTS = 20


def describe(values: Floats, index: pd.Index, level: float) -> pd.DataFrame:
    """Return the mean, sd and interval of draws, (S, ...), flattened to ``index``."""
    values = values.reshape(len(values), len(index))
    lower, upper = interval(values, level) if len(index) else ([], [])
    return pd.DataFrame(
        {"mean": values.mean(axis=0), "sd": values.std(axis=0), "lower": lower, "upper": upper},
        index,
    )


def with_odds(table: pd.DataFrame, draws: Floats) -> pd.DataFrame:
    """Add to a table of log odds the odds ratio at the draws' median, and its bounds.

    ``table`` is what :func:`describe` made of the ``draws``, (S, ...).
    """
    median = np.median(draws, axis=0).ravel() if draws.size else np.empty(0)
    return table.assign(
        odds_ratio=odds_ratio(median),
        odds_lower=odds_ratio(table["lower"].to_numpy()),
        odds_upper=odds_ratio(table["upper"].to_numpy()),
    )


def selection_rule(bound: BoundModel, level: float) -> str:
    """Say how a coefficient of membership is selected."""
    prior = bound.arrays.gate.prior
    # Any local scales will do to ask whether the prior has a notion of inclusion.
    local = np.array(prior.start()[0], dtype=float)[None, None]
    if prior.included(local) is not None:
        return "Selected: the inclusion probability is above 0.5."
    if prior.by_term:
        return term_rule(bound, level)
    return f"Selected: the {level * 100:g}% interval of the odds ratio does not include 1."


def crossed(**axes: Iterable[Hashable]) -> pd.Index:
    """Return an index of every combination of the axes' values, which keep their order."""
    levels = [list(values) for values in axes.values()]
    codes = np.indices([len(values) for values in levels]).reshape(len(levels), -1)
    index = pd.MultiIndex(levels, codes, names=list(axes))
    return index if len(levels) > 1 else index.get_level_values(0)


def select(
    shrinkage: Shrinkage, raw: Floats, shown: Floats, inclusion: Floats | None, level: float
) -> tuple[Floats, Flags]:
    """Return the probability behind each shrunk coefficient, and whether it is selected, (R, C).

    The probability is that of inclusion, if the prior has one. Otherwise it is that of the
    coefficient's likelier sign or, where several are shrunk together, their :func:`agreement`.

    Parameters
    ----------
    shrinkage : Shrinkage
        The prior on R rows of C coefficients.
    raw, shown : (S, R, C)
        The coefficients' draws on the scale of the prior, and in the user's units.
    inclusion : (R, C) or None
        The inclusion probabilities, if the prior has them.
    level : float
    """
    if inclusion is not None:
        return inclusion, inclusion > 0.5
    lower, upper = interval(shown, level)
    probability = direction(shown)
    selected = (lower > 0) | (upper < 0)
    # Coefficients that are shrunk together are selected together.
    for term in np.flatnonzero(shrinkage.sizes > 1):
        in_term = shrinkage.owner == term
        for row in range(raw.shape[1]):
            term_agreement = agreement(raw[:, row, in_term])
            probability[row, in_term] = term_agreement
            selected[row, in_term] = term_agreement > level
    return probability, selected


def _inclusion(bound: BoundModel, draws: Draws) -> Floats | None:
    """Return the probability that each contrast with the reference is in the model, (K − 1, C).

    C counts the shrunk columns. Return None if the prior has no notion of inclusion.
    """
    included = bound.arrays.gate.prior.included(draws.scales[0].local)
    if included is None:
        return None
    n_draws, _, n_columns = included.shape
    # A draw's baseline class has no coefficients, and so no indicators.
    has_coefficients = np.ones((n_draws, bound.arrays.n_classes), dtype=bool)
    if draws.baseline is not None:
        has_coefficients[np.arange(n_draws), draws.baseline] = False
    by_class = np.zeros((*has_coefficients.shape, n_columns))
    by_class[has_coefficients] = included.reshape(-1, n_columns)
    # A contrast is in the model if the coefficient of either of its two classes is.
    either = np.maximum(by_class, by_class[:, draws.reference, None]).mean(axis=0)
    return np.delete(either, draws.reference, axis=0)


def gate_table(bound: BoundModel, draws: Draws, level: float) -> tuple[pd.DataFrame, str]:
    """Return ``Summary.gate``, and the rule by which its covariates are selected."""
    gate = bound.arrays.gate
    beta = contrasts(draws.of("beta"), draws.reference)
    others = other_classes(draws)
    table = describe(beta, crossed(component=others, covariate=bound.matrix.names), level)
    table = with_odds(table, beta)
    probability = direction(beta)
    selected = np.zeros(beta.shape[1:], dtype=bool)
    if gate.shrinkage and others:
        raw = contrasts(gate.beta(draws.x), draws.reference)
        inclusion = _inclusion(bound, draws)
        first_slope = int(gate.has_intercept)
        probability[:, first_slope:], selected[:, first_slope:] = select(
            gate.shrinkage, raw[..., first_slope:], beta[..., first_slope:], inclusion, level
        )
        if inclusion is not None:
            probability[:, :first_slope] = np.nan
            table["inclusion"] = probability.ravel()
    # A constant column has no effect to select.
    selected &= bound.matrix.scaling.factor != 0
    table = table.assign(probability=probability.ravel(), selected=selected.ravel())
    return table, selection_rule(bound, level)


def profile_table(bound: BoundModel, draws: Draws, level: float) -> pd.DataFrame:
    """Return ``Summary.profiles``: the experts' parameters, by component and quantity."""
    names, values = bound.arrays.profile(draws.x)
    table = describe(values, crossed(component=draws.classes, quantity=names), level)
    sparse_blocks = [
        (shrinkage, scales)
        for shrinkage, scales in zip(bound.arrays.shrinkages, draws.scales, strict=True)
        if shrinkage.quantities and shrinkage.prior.local_names
    ]
    if not sparse_blocks:
        return table
    probability = np.full(values.shape[1:], np.nan)
    selected = np.zeros(values.shape[1:], dtype=bool)
    for shrinkage, scales in sparse_blocks:
        columns = [names.index(quantity) for quantity in shrinkage.quantities]
        included = shrinkage.prior.included(scales.local)
        inclusion = None if included is None else included.mean(axis=0)
        shown = values[..., columns]
        raw = np.broadcast_to(draws.x[:, shrinkage.index], shown.shape)
        probability[:, columns], selected[:, columns] = select(
            shrinkage, raw, shown, inclusion, level
        )
    return table.assign(probability=probability.ravel(), selected=selected.ravel())


def term_table(bound: BoundModel, draws: Draws, level: float) -> pd.DataFrame:
    """Return ``Summary.terms``: the size and selection of whole terms, by component and term."""
    index = crossed(component=other_classes(draws), term=bound.matrix.slopes_by_term)
    by_column, _ = gate_table(bound, draws, level)
    selection = select_terms(bound, draws, level, by_column).set_axis(index)
    sizes = describe(term_sizes(bound, draws), index, level)
    return pd.concat([sizes, selection], axis=1)


def selected_pairs(bound: BoundModel, gate: pd.DataFrame, terms: pd.DataFrame) -> pd.DataFrame:
    """Return the selected rows of ``terms`` whose odds are not among the gate's selected ones.

    Such a row is a factor that is selected though none of its columns is, or the average effect of
    a term that is part of a square or an interaction.
    """
    has_selected_column = []
    for selected_in_class in gate["selected"].to_numpy().reshape(-1, len(bound.matrix.names)):
        for columns in bound.matrix.slopes_by_term.values():
            has_selected_column.append(selected_in_class[columns].any())
    is_average = terms["pair"].map(lambda words: words.endswith(ON_AVERAGE)).astype(bool)
    is_new = (terms["pair"] != "") & (is_average | ~np.array(has_selected_column, dtype=bool))
    return terms[terms["selected"] & is_new]


def other_variables(bound: BoundModel, draws: Draws) -> tuple[Floats, pd.Index]:
    """Return the draws, (S, Q), and names of the user's small variables that are in no profile."""
    posterior = draws.groups["posterior"]
    n_draws = len(draws.x)
    names = []
    columns = [np.empty((n_draws, 0))]
    for name, role in user_part.variable_roles(bound.arrays).items():
        if role != "other" or posterior[name][0, 0].size > _MOST_ELEMENTS:
            continue
        variable = posterior[name]
        coordinates = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        for labels in product(*coordinates):
            subscript = f"[{', '.join(map(str, labels))}]" if labels else ""
            names.append(f"{name}{subscript}")
        columns.append(flat(variable).reshape(n_draws, -1))
    return np.hstack(columns), pd.Index(names, name="quantity")
