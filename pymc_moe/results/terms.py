"""Which whole terms of the gate's formula predict membership.

A term, such as a factor or a spline, can have several model columns.

Shapes: S draws, K classes, P model columns, and T terms of m columns each.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import evenly, interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws
from pymc_moe.results.level_pairs import Clearest, direction, level_pairs

# Marks the odds of a term that is part of a square or an interaction.
ON_AVERAGE = "on average"
# The columns that :func:`select_terms` returns, and their types.
_COLUMNS = {
    "columns": int,
    "agreement": float,
    "selected": bool,
    "probability": float,
    "pair": object,
    "odds_ratio": float,
    "odds_lower": float,
    "odds_upper": float,
    "pair_probability": float,
}


def other_classes(draws: Draws) -> list[Hashable]:
    """Return the names of all classes but the reference, in order."""
    return [name for k, name in enumerate(draws.classes) if k != draws.reference]


def odds_ratio(log_odds: Floats) -> Floats:
    """Return exp(log odds), capped so that it cannot overflow."""
    return np.exp(np.minimum(log_odds, 700.0))


def contrasts(beta: Floats, reference: int) -> Floats:
    """Return the other classes' coefficients less the reference's, (..., K − 1, P).

    ``beta`` is (..., K, P).
    """
    return np.delete(beta - beta[..., [reference], :], reference, axis=-2)


def agreement(effects: Floats) -> float:
    """Return the probability that two draws of a term's effects, (S, m), point the same way.

    That means a positive inner product. The draws of a term that the prior has shrunk to nothing
    point anywhere, and agree half of the time. Comparing each draw with the mean instead would
    credit a term of many columns with the direction that its own noise gave it.
    """
    if effects.shape[1] == 1:
        n = len(effects)
        n_alike = (effects > 0).sum() ** 2 + (effects < 0).sum() ** 2
    else:
        n = min(len(effects), 2000)
        effects = effects[evenly(n, len(effects))]
        n_alike = np.count_nonzero(effects @ effects.T > 0)
    # The n pairs of a draw with itself do not count.
    return float((n_alike - n) / max(n * (n - 1), 1))


def select_terms(
    bound: BoundModel, draws: Draws, level: float, by_column: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each other class and term, as ``Summary.terms`` describes them.

    The reference class has no rows. ``by_column`` is ``Summary.gate``, which has each single
    column's ``probability`` and whether it is ``selected``.
    """
    matrix = bound.matrix
    prior = bound.arrays.gate.prior
    scaled_beta = contrasts(bound.arrays.gate.beta(draws.x), draws.reference)
    average_effects = matrix.average_effects(scaled_beta)
    pairs_by_term = list(level_pairs(bound))
    by_inclusion = "inclusion" in by_column
    column_probability = by_column["probability"].to_numpy().reshape(-1, len(matrix.names))
    column_selected = by_column["selected"].to_numpy().reshape(-1, len(matrix.names))

    rows = []
    for k in range(scaled_beta.shape[1]):
        for columns, pairs in zip(matrix.slopes_by_term.values(), pairs_by_term, strict=True):
            beta = scaled_beta[:, k, columns]
            effects = average_effects[:, k, columns]
            clearest = pairs.clearest(effects) if pairs else None
            probability = column_probability[k, columns].max()
            is_selected = bool(column_selected[k, columns].any())

            # The coefficients of a term that is part of a square or an interaction are for zero in
            # the other covariates, which may be far from the data. Its average effect decides.
            is_lower_order = bool(matrix.lower.intersection(columns))
            is_shrunk_together = prior.by_term and len(columns) > 1
            if is_lower_order and not by_inclusion and not is_shrunk_together:
                probability = direction(effects).max()
                is_selected = excludes_zero(effects, level)

            # If the prior shrinks each column alone, a term has as many chances of being selected
            # as it has comparisons.
            if not prior.by_term:
                n_comparisons = clearest.n_pairs if clearest else len(columns)
                if prior.hyper_names:
                    # A global scale that is learnt from the data already allows for them.
                    n_comparisons = 1
                bonferroni_level = 1 - (1 - level) / n_comparisons
                if clearest:
                    probability = float(direction(clearest.draws))
                    is_selected = excludes_zero(clearest.draws, bonferroni_level)
                elif is_selected and n_comparisons > 1:
                    is_selected = excludes_zero(beta, bonferroni_level)

            if is_lower_order and clearest:
                clearest = clearest._replace(words=f"{clearest.words}, {ON_AVERAGE}")
            elif is_lower_order and len(columns) == 1:
                clearest = Clearest(n_pairs=1, words=ON_AVERAGE, draws=effects[:, 0])
            row = {
                "columns": len(columns),
                "agreement": agreement(beta),
                "selected": is_selected,
                "probability": probability,
            }
            rows.append(row | _pair_cells(clearest, level))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def _pair_cells(clearest: Clearest | None, level: float) -> dict[str, str | float]:
    """Return the cells on a term's clearest comparison. Without one, its numbers are missing."""
    if clearest is None:
        return {"pair": ""}
    lower, upper = interval(clearest.draws[:, None], level)
    median, odds_lower, odds_upper = odds_ratio(
        np.hstack([np.median(clearest.draws), lower, upper])
    )
    return {
        "pair": clearest.words,
        "odds_ratio": median,
        "odds_lower": odds_lower,
        "odds_upper": odds_upper,
        "pair_probability": float(direction(clearest.draws)),
    }


def excludes_zero(effects: Floats, level: float) -> bool:
    """Return whether the interval of any effect excludes zero, from draws (S, ...)."""
    lower, upper = interval(effects.reshape(len(effects), -1), level)
    return bool(((lower > 0) | (upper < 0)).any())


def term_rule(bound: BoundModel, level: float) -> str:
    """Say how :func:`select_terms` decides."""
    if bound.arrays.gate.prior.by_term:
        return (
            f"Selected: the {level * 100:g}% interval of its effect does not include zero or, for "
            f"a term with several columns, two draws of its effects point the same way with "
            f"probability above {level:g}."
        )
    rule = (
        f"Selected: for a factor, the {level * 100:g}% interval of the difference between any two "
        "levels does not include zero; for any other term, one of its columns is selected"
    )
    if not bound.arrays.gate.prior.hyper_names:
        rule += ", with intervals widened for the number of comparisons (Bonferroni)"
    return f"{rule}."


def term_sizes(bound: BoundModel, draws: Draws) -> Floats:
    """Return the sd over individuals of what each term adds to the log odds, (S, K − 1, T).

    That is √(β'Σβ), where β is the term's coefficients and Σ the covariance of its columns.
    """
    rows = bound.arrays.rows
    scaled_beta = contrasts(bound.arrays.gate.beta(draws.x), draws.reference)
    weight = rows.weight / rows.weight.sum()
    sizes = [scaled_beta[..., :0]]  # Gives the shape if there are no terms.
    for columns in bound.matrix.slopes_by_term.values():
        centred = rows.x[columns] - (rows.x[columns] @ weight)[:, None]
        covariance = (centred * weight) @ centred.T
        beta = scaled_beta[..., columns]
        variance = (beta @ covariance * beta).sum(axis=2, keepdims=True)
        sizes.append(np.sqrt(np.maximum(variance, 0.0)))
    return np.concatenate(sizes, axis=2)
