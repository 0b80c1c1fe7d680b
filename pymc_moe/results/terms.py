"""Which whole terms of the gate's formula predict membership."""

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.draws import evenly, interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws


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


def select_terms(bound: BoundModel, draws: Draws, level: float, by_column: Floats) -> pd.DataFrame:
    """Return each other class's and term's ``agreement`` and ``selected``.

    ``by_column``, (K − 1, P), says which columns the usual rule selects.
    """
    scaled = contrasts(bound.arrays.beta(draws.x), draws.reference)
    rows, by_term = [], bound.arrays.prior.by_term
    for r in range(scaled.shape[1]):
        for places in bound.design.slopes_by_term.values():
            own = scaled[:, r, places]
            found, is_selected = agreement(own), bool(by_column[r, places].any())
            if by_term and (len(places) > 1 or bound.design.scaling.factor[places[0]] != 0):
                is_selected = found > level if len(places) > 1 else _excludes_zero(own, level)
            elif is_selected and len(places) > 1 and not bound.arrays.prior.hyper_names:
                is_selected = _excludes_zero(own, 1 - (1 - level) / len(places))
            rows.append((len(places), found, is_selected))
    table = pd.DataFrame(rows, columns=["columns", "agreement", "selected"])
    return table.astype({"columns": int, "agreement": float, "selected": bool})


def _excludes_zero(effects: Floats, level: float) -> bool:
    low, high = interval(effects, level)
    return bool(((low > 0) | (high < 0)).any())


def term_rule(bound: BoundModel, level: float) -> str:
    """Say how :func:`select_terms` decides."""
    if bound.arrays.prior.by_term:
        return (
            f"Selected: the {level * 100:g}% interval of its effect does not include zero or, for "
            f"a term with several columns, two draws of its effects point the same way with "
            f"probability above {level:g}."
        )
    # A global scale that is learnt from the data already allows for the number of columns.
    widened = ", and stays so when its interval is widened for their number (Bonferroni)"
    return f"Selected: one of its columns is{widened * (not bound.arrays.prior.hyper_names)}."


def term_sizes(bound: BoundModel, draws: Draws) -> Floats:
    """Return the sd over individuals of what each term adds to the log odds, (S, K − 1, T)."""
    rows, scaled = bound.arrays.rows, contrasts(bound.arrays.beta(draws.x), draws.reference)
    share, sizes = rows.weight / rows.weight.sum(), [scaled[..., :0]]
    for places in bound.design.slopes_by_term.values():
        centred, own = rows.x[places] - (rows.x[places] @ share)[:, None], scaled[..., places]
        variance = (own @ ((centred * share) @ centred.T) * own).sum(axis=2, keepdims=True)
        sizes.append(np.sqrt(np.maximum(variance, 0.0)))
    return np.concatenate(sizes, axis=2)
