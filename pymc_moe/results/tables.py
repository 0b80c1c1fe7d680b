"""Tables of posterior means and intervals, and the rule that selects covariates."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.draws import interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws


def describe(values: Floats, index: pd.Index, level: float) -> pd.DataFrame:
    """Return the mean, sd and interval of draws, (S, ...), flattened to ``index``."""
    values = values.reshape(len(values), len(index))
    lower, upper = interval(values, level) if len(index) else ([], [])
    return pd.DataFrame(
        {"mean": values.mean(axis=0), "sd": values.std(axis=0), "lower": lower, "upper": upper},
        index,
    )


def crossed(**axes: Any) -> pd.Index:
    """Return an index of every combination of the axes' values, which keep their order."""
    levels = [list(values) for values in axes.values()]
    codes = np.indices([len(values) for values in levels]).reshape(len(levels), -1)
    index = pd.MultiIndex(levels, codes, names=list(axes))
    return index if len(levels) > 1 else index.get_level_values(0)


def _inclusion(bound: BoundModel, draws: Draws) -> Floats | None:
    """Return the probability, (K, P), that a contrast with the reference is in the model."""
    arrays = bound.arrays
    included = arrays.prior.included(draws.scales[0].local) if arrays.gate_shrinkage else None
    if included is None:
        return None
    free = np.ones((len(included), arrays.n_classes), dtype=bool)
    if draws.baseline is not None:
        free[np.arange(len(free)), draws.baseline] = False
    full = np.zeros((*free.shape, included.shape[2]))
    full[free] = included.reshape(-1, included.shape[2])
    either = np.maximum(full, full[:, draws.reference, None]).mean(axis=0)
    return np.pad(either, ((0, 0), (int(arrays.has_intercept), 0)), constant_values=np.nan)


def gate_table(bound: BoundModel, draws: Draws, level: float) -> tuple[pd.DataFrame, str]:
    """Return ``Summary.gate``, and the rule by which its covariates are selected."""
    others = np.delete(np.arange(bound.arrays.n_classes), draws.reference)
    beta = draws.of("beta")
    beta = beta[:, others] - beta[:, [draws.reference]]
    index = crossed(component=[draws.classes[k] for k in others], covariate=bound.design.names)
    table = describe(beta, index, level)
    log_odds = {
        "odds_ratio": np.median(beta, axis=0).ravel() if beta.size else [],
        "odds_lower": table["lower"],
        "odds_upper": table["upper"],
    }
    table = table.assign(
        **{name: np.exp(np.minimum(value, 700.0)) for name, value in log_odds.items()}
    )
    if (inclusion := _inclusion(bound, draws)) is not None:
        table["inclusion"] = inclusion[others].ravel()
        selected, rule = (
            table["inclusion"] > 0.5,
            "Selected: the inclusion probability is above 0.5.",
        )
    else:
        selected = (table["lower"] > 0) | (table["upper"] < 0)
        rule = f"Selected: the {level * 100:g}% interval of the odds ratio does not include 1."
    candidate = bound.design.scaling.factor != 0
    candidate[0] &= not bound.arrays.has_intercept
    return table.assign(selected=selected & np.tile(candidate, len(others))), rule
