"""Which whole terms of the gate's formula predict membership."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import evenly, interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws
from pymc_moe.results.level_pairs import Clearest, direction, level_pairs

# Marks the odds of a term that is part of a square or an interaction.
ON_AVERAGE = "on average"
_COLUMNS = {
    "columns": int,
    "agreement": float,
    "selected": bool,
    "probability": float,
    "pair": object,
}
_COLUMNS |= dict.fromkeys(("odds_ratio", "odds_lower", "odds_upper", "pair_probability"), float)


def contrasts(beta: Floats, reference: int) -> Floats:
    """Return the other classes' coefficients less the reference's, from (..., K, P)."""
    return np.delete(beta - beta[..., [reference], :], reference, axis=-2)


def agreement(effects: Floats) -> float:
    """Return the probability that two draws of a term's effects, (S, m), point the same way.

    Draws from the prior's spike point anywhere. Comparing each draw with the mean instead would
    credit a term of many columns with the direction that its own noise gave it.
    """
    if effects.shape[1] == 1:
        n, alike = len(effects), (effects > 0).sum() ** 2 + (effects < 0).sum() ** 2
    else:
        effects = effects[evenly(n := min(len(effects), 2000), len(effects))]
        alike = np.count_nonzero(effects @ effects.T > 0)
    return float((alike - n) / max(n * (n - 1), 1))


def select_terms(
    bound: BoundModel, draws: Draws, level: float, by_column: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each other class and term, as ``Summary.terms`` describes them.

    ``by_column`` has each column's ``probability`` and ``selected``, by the usual rule.
    """
    matrix, prior, rows = bound.matrix, bound.arrays.gate.prior, []
    scaled = contrasts(bound.arrays.gate.beta(draws.x), draws.reference)
    effects = matrix.average_effects(scaled)
    terms = list(level_pairs(bound))
    by_inclusion = "inclusion" in by_column
    chance, chosen = (
        by_column[name].to_numpy().reshape(-1, len(matrix.names))
        for name in ("probability", "selected")
    )
    for r in range(scaled.shape[1]):
        for places, pairs in zip(matrix.slopes_by_term.values(), terms, strict=True):
            own, clearest = scaled[:, r, places], pairs and pairs.clearest(effects[:, r, places])
            agrees, probability = agreement(own), chance[r, places].max()
            is_selected = bool(chosen[r, places].any())
            is_lower = bool(matrix.lower.intersection(places))
            # Its coefficients are for zero in the other covariates, which may be far from the data.
            if is_lower and not by_inclusion and not (prior.by_term and len(places) > 1):
                probability = direction(effects[:, r, places]).max()
                is_selected = _excludes_zero(effects[:, r, places], level)
            # A global scale that is learnt from the data already allows for the comparisons.
            n = 1 if prior.hyper_names else clearest.n_pairs if clearest else len(places)
            if clearest and not prior.by_term:
                probability = float(direction(clearest.draws))
                is_selected = _excludes_zero(clearest.draws, 1 - (1 - level) / n)
            elif is_selected and n > 1 and not prior.by_term:
                is_selected = _excludes_zero(own, 1 - (1 - level) / n)
            shown = clearest
            if is_lower and clearest:
                shown = clearest._replace(words=f"{clearest.words}, {ON_AVERAGE}")
            elif is_lower and len(places) == 1:
                shown = Clearest(1, ON_AVERAGE, effects[:, r, places[0]])
            pair = _pair(shown, level) if shown else ("", *[np.nan] * 4)
            rows.append((len(places), agrees, is_selected, probability, *pair))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def _pair(clearest: Clearest, level: float) -> tuple[Any, ...]:
    logs = [np.median(clearest.draws), *interval(clearest.draws[:, None], level)]
    odds = np.exp(np.minimum(np.hstack(logs), 700.0))
    return clearest.words, *odds, float(direction(clearest.draws))


def _excludes_zero(effects: Floats, level: float) -> bool:
    low, high = interval(effects.reshape(len(effects), -1), level)
    return bool(((low > 0) | (high < 0)).any())


def term_rule(bound: BoundModel, level: float) -> str:
    """Say how :func:`select_terms` decides."""
    if bound.arrays.gate.prior.by_term:
        return (
            f"Selected: the {level * 100:g}% interval of its effect does not include zero or, for "
            f"a term with several columns, two draws of its effects point the same way with "
            f"probability above {level:g}."
        )
    widened = ", with intervals widened for the number of comparisons (Bonferroni)"
    return (
        f"Selected: for a factor, the {level * 100:g}% interval of the difference between any two "
        "levels does not include zero; for any other term, one of its columns is selected"
        f"{widened * (not bound.arrays.gate.prior.hyper_names)}."
    )


def term_sizes(bound: BoundModel, draws: Draws) -> Floats:
    """Return the sd over individuals of what each term adds to the log odds, (S, K − 1, T)."""
    rows, scaled = bound.arrays.rows, contrasts(bound.arrays.gate.beta(draws.x), draws.reference)
    share, sizes = rows.weight / rows.weight.sum(), [scaled[..., :0]]
    for places in bound.matrix.slopes_by_term.values():
        centred, own = rows.x[places] - (rows.x[places] @ share)[:, None], scaled[..., places]
        variance = (own @ ((centred * share) @ centred.T) * own).sum(axis=2, keepdims=True)
        sizes.append(np.sqrt(np.maximum(variance, 0.0)))
    return np.concatenate(sizes, axis=2)
