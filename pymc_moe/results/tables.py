"""Tables of posterior means and intervals, and the rule that selects covariates."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.results.draws import Draws, flat
from pymc_moe.results.level_pairs import direction
from pymc_moe.results.terms import (
    ON_AVERAGE,
    agreement,
    contrasts,
    select_terms,
    term_rule,
    term_sizes,
)


def describe(values: Floats, index: pd.Index, level: float) -> pd.DataFrame:
    """Return the mean, sd and interval of draws, (S, ...), flattened to ``index``."""
    values = values.reshape(len(values), len(index))
    lower, upper = interval(values, level) if len(index) else ([], [])
    return pd.DataFrame(
        {"mean": values.mean(axis=0), "sd": values.std(axis=0), "lower": lower, "upper": upper},
        index,
    )


def with_odds(table: pd.DataFrame, draws: Floats) -> pd.DataFrame:
    """Add to a table of log odds the odds ratio at the draws' median, and its bounds."""
    logs: Any = np.median(draws, 0).ravel() if draws.size else [], table["lower"], table["upper"]
    pairs = zip(("odds_ratio", "odds_lower", "odds_upper"), logs, strict=True)
    return table.assign(**{name: np.exp(np.minimum(own, 700.0)) for name, own in pairs})


def selection_rule(bound: BoundModel, level: float) -> str:
    """Say how a coefficient of membership is selected."""
    prior = bound.arrays.gate.prior
    if prior.included(np.array(prior.start()[0], dtype=float)[None, None]) is not None:
        return "Selected: the inclusion probability is above 0.5."
    if prior.by_term:
        return term_rule(bound, level)
    return f"Selected: the {level * 100:g}% interval of the odds ratio does not include 1."


def crossed(**axes: Any) -> pd.Index:
    """Return an index of every combination of the axes' values, which keep their order."""
    levels = [list(values) for values in axes.values()]
    codes = np.indices([len(values) for values in levels]).reshape(len(levels), -1)
    index = pd.MultiIndex(levels, codes, names=list(axes))
    return index if len(levels) > 1 else index.get_level_values(0)


def select(
    part: Shrinkage, raw: Floats, shown: Floats, inclusion: Floats | None, level: float
) -> tuple[Floats, Flags]:
    """Return the probability behind each of a block's coefficients, and whether it is selected.

    The draws, (S, R, C), are ``raw`` as the prior sees them, and ``shown`` as a reader does.
    """
    if inclusion is not None:
        return inclusion, inclusion > 0.5
    (low, high), probability = interval(shown, level), direction(shown)
    selected = (low > 0) | (high < 0)
    for r, t in product(range(raw.shape[1]), np.flatnonzero(part.sizes > 1)):
        agrees = agreement(raw[:, r, own := part.owner == t])
        probability[r, own], selected[r, own] = agrees, agrees > level
    return probability, selected


def _inclusion(bound: BoundModel, draws: Draws) -> Floats | None:
    """Return the probability, (K − 1, C), that a contrast with the reference is in the model."""
    if (included := bound.arrays.gate.prior.included(draws.scales[0].local)) is None:
        return None
    free = np.ones((len(included), bound.arrays.n_classes), dtype=bool)
    if draws.baseline is not None:
        free[np.arange(len(free)), draws.baseline] = False
    full = np.zeros((*free.shape, included.shape[2]))
    full[free] = included.reshape(-1, included.shape[2])
    either = np.maximum(full, full[:, draws.reference, None]).mean(axis=0)
    return np.delete(either, draws.reference, axis=0)


def gate_table(bound: BoundModel, draws: Draws, level: float) -> tuple[pd.DataFrame, str]:
    """Return ``Summary.gate``, and the rule by which its covariates are selected."""
    gate, beta = bound.arrays.gate, contrasts(draws.of("beta"), draws.reference)
    others = [name for k, name in enumerate(draws.classes) if k != draws.reference]
    table = describe(beta, crossed(component=others, covariate=bound.matrix.names), level)
    table = with_odds(table, beta)
    probability, selected = direction(beta), np.zeros(beta.shape[1:], dtype=bool)
    if (part := gate.shrinkage) and others:
        raw, inclusion = contrasts(gate.beta(draws.x), draws.reference), _inclusion(bound, draws)
        own = np.s_[..., int(gate.has_intercept) :]
        probability[own], selected[own] = select(part, raw[own], beta[own], inclusion, level)
        if inclusion is not None:
            probability[:, : int(gate.has_intercept)] = np.nan
            table["inclusion"] = probability.ravel()
    selected &= bound.matrix.scaling.factor != 0
    table = table.assign(probability=probability.ravel(), selected=selected.ravel())
    return table, selection_rule(bound, level)


def profile_table(bound: BoundModel, draws: Draws, level: float) -> pd.DataFrame:
    """Return ``Summary.profiles``."""
    names, values = bound.arrays.profile(draws.x)
    table = describe(values, crossed(component=draws.classes, quantity=names), level)
    blocks = zip(bound.arrays.shrinkages, draws.scales, strict=True)
    if not (sparse := [own for own in blocks if own[0].quantities and own[0].prior.local_names]):
        return table
    probability, selected = np.full(values.shape[1:], np.nan), np.zeros(values.shape[1:], bool)
    for part, (local, _) in sparse:
        at, included = list(map(names.index, part.quantities)), part.prior.included(local)
        inclusion = None if included is None else included.mean(axis=0)
        raw = np.broadcast_to(draws.x[:, part.index], values[..., at].shape)
        found = select(part, raw, values[..., at], inclusion, level)
        probability[:, at], selected[:, at] = found
    return table.assign(probability=probability.ravel(), selected=selected.ravel())


def term_table(bound: BoundModel, draws: Draws, level: float) -> pd.DataFrame:
    """Return ``Summary.terms``."""
    others = [name for k, name in enumerate(draws.classes) if k != draws.reference]
    index = crossed(component=others, term=bound.matrix.slopes_by_term)
    chosen = select_terms(bound, draws, level, gate_table(bound, draws, level)[0]).set_axis(index)
    return pd.concat([describe(term_sizes(bound, draws), index, level), chosen], axis=1)


def selected_pairs(bound: BoundModel, gate: pd.DataFrame, terms: pd.DataFrame) -> pd.DataFrame:
    """Return the selected rows of ``terms`` whose odds are not among the gate's selected ones.

    Those are of factors with no selected column, and the average effects of lower-order terms.
    """
    chosen = gate["selected"].to_numpy().reshape(-1, len(bound.matrix.names))
    shown = [own[places].any() for own in chosen for places in bound.matrix.slopes_by_term.values()]
    is_average = terms["pair"].map(lambda words: words.endswith(ON_AVERAGE)).astype(bool)
    is_new = (terms["pair"] != "") & (is_average | ~np.array(shown, dtype=bool))
    return terms[terms["selected"] & is_new]


def other_variables(bound: BoundModel, draws: Draws) -> tuple[Floats, pd.Index]:
    """Return the draws and names of the user's own variables that are in no profile, if few."""
    posterior, names, parts = draws.groups["posterior"], list[str](), [draws.x[:, :0]]
    for family in (own for own in bound.arrays.experts if isinstance(own, CustomExperts)):
        others = (posterior[name] for name, role in family.roles.items() if role == "other")
        for array in (own for own in others if own[0, 0].size <= 20):
            cells = product(*(array[dim].to_numpy() for dim in array.dims[2:]))
            names += [f"{array.name}" + f"[{', '.join(map(str, at))}]" * bool(at) for at in cells]
            parts.append(flat(array).reshape(len(draws.x), -1))
    return np.hstack(parts), pd.Index(names, name="quantity")
